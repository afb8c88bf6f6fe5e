"""Events in and out: FCS files, tables, AnnData, compensation and transforms.

pandas and FlowUtils are imported where they are used, so that importing this package is quick.
"""

from .errors import CytobayesWarning, InputError
from .fcs.writer import write_fcs
from .preprocessing import Preprocessing as Preprocessing
from .sample import Sample
from .study.read import read
from .study.read import read_column as read_column
from .study.reread import describe_sample as describe_sample
from .study.reread import read_recorded as read_recorded
from .study.study import Study as Study
from .study.study import read_study as read_study

# The other names above serve `gating`, and may change.
__all__ = ["CytobayesWarning", "InputError", "Sample", "read", "write_fcs"]
