"""Events in and out: FCS files, tables, compensation and transforms.

pandas, FlowIO and FlowUtils are imported where they are used, so that importing this package is quick.
"""

from .errors import CytobayesWarning, InputError
from .fcs_writer import write_fcs
from .preprocessing import Preprocessing
from .reading import read, read_column
from .sample import Sample
from .study import Study, read_study

__all__ = [
    "CytobayesWarning",
    "InputError",
    "Preprocessing",
    "Sample",
    "Study",
    "read",
    "read_column",
    "read_study",
    "write_fcs",
]
