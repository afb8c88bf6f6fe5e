"""`decode`: from combinatorial multimer colours to counts of each specificity."""

import time
from typing import Any

from . import pipeline
from .fitting.multimer import MultimerFitter
from .options.option import verb_with
from .options.table import DecodeOptions
from .result import Result, result_of


@verb_with(DecodeOptions)
def decode(data: Any = None, **options: Any) -> Result:
    """Count the cells of each specificity in a combinatorial, or a classical, multimer assay.

    Several samples are fitted together, and counted apart.

    Args:
        data: As in `gate`.
        **options

    Returns:
        A result whose populations are the subtypes, and which has `specificities` and `uncoded`.

    Raises:
        InputError: For a bad file or option, before any sampling.
        SamplerError: If a chain stops being finite.
    """
    began = time.perf_counter()
    return result_of(pipeline.run(data, MultimerFitter(DecodeOptions(**options)), began))
