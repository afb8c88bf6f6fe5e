"""The plot of a run's named types."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ...cytometry import InputError
from ...cytometry.metadata.type_table import TypeTable
from ...plotting.cell_types import TypedEvents, plot_types
from ...plotting.style import PngFigure
from ...populations.cell_types.fit import TypedFit
from ..run.run_data import Contents
from ..run.study_events import Tubes

CAPTION = (
    "Each type, with its events, on the markers that define it, beside the others of its parent. Lines are the borders "
    "that the tubes share. A type is pale in a marker that it has no sign for."
)


def draw(contents: Contents, events: Callable[[], Tubes]) -> PngFigure:
    """Draw the plot called "types". `events` reads the run's events."""
    if "types" not in contents.record:
        raise InputError("the plot called types needs a run with a table of types; gate or regroup with --types")
    table, tubes, preprocessing = TypeTable.from_dict(contents.record["types"]), events(), contents.preprocessing
    kind = pd.Index(table.names).get_indexer(pd.Index(contents.column(tubes, "type"))) + 1
    population, parents = contents.column(tubes, "population"), table.families()
    edges, fit = np.full((2, *table.signs.shape), np.nan), contents.fits[-1]
    is_renamed = any("types" in step for step in contents.record.get("corrections", ()))
    if isinstance(fit, TypedFit) and not is_renamed and (contents.is_sequence or len(contents.fits) == 1):
        borders = fit.caller.borders
        edges = np.stack([borders.shared.lower, borders.shared.upper]) * borders.units
    typed = TypedEvents(
        values=tubes.values,
        kind=kind,
        names=[f"{name} (other)" if name in parents else name for name in table.names],
        parents=[name if name in parents else table.parents.get(name, "") for name in table.names],
        populations=[
            int(np.bincount(population[kind == at], minlength=1).argmax()) for at in range(1, len(table.names) + 1)
        ],
        signs=table.signs,
        edges=edges,
        markers=preprocessing.markers,
        ticks=lambda channel: preprocessing.axis_ticks(preprocessing.markers[channel]),
    )
    return plot_types(typed)
