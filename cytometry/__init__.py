"""Events in and out: FCS files, tables, AnnData, compensation and transforms.

pandas, FlowIO and FlowUtils are imported where they are used, so that importing this package is quick.
"""

from .errors import CytobayesWarning, InputError
from .fcs_writer import write_fcs
from .preprocessing import Preprocessing as Preprocessing
from .reading import read
from .reading import read_column as read_column
from .recorded import describe_sample as describe_sample
from .recorded import read_recorded as read_recorded
from .sample import Sample
from .study import Study as Study
from .study import read_study as read_study

# The other names above serve `gating`, and may change.
__all__ = ["CytobayesWarning", "InputError", "Sample", "read", "write_fcs"]
