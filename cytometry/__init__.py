"""Events in and out: FCS files, tables, AnnData, compensation and transforms.

pandas, FlowIO and FlowUtils are imported where they are used, so that importing this package is quick.
"""

from .errors import CytobayesWarning, InputError
from .fcs_writer import write_fcs
from .preprocessing import Preprocessing
from .reading import read, read_column
from .recorded import describe_sample, read_recorded
from .sample import Sample
from .study import Study, read_study

__all__ = [
    "CytobayesWarning",
    "InputError",
    "Preprocessing",
    "Sample",
    "Study",
    "describe_sample",
    "read",
    "read_column",
    "read_recorded",
    "read_study",
    "write_fcs",
]
