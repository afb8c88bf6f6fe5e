"""Each single-stain control before and after compensation."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from .style import PngFigure, grid, plain, shorten

_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


class Stage(NamedTuple):
    """A control under one matrix. The first detector is its dye's own.

    Attributes:
        events: (events, detectors), linear.
        medians: (2, detectors), of the dark and of the bright events.
    """

    events: np.ndarray
    medians: np.ndarray


def plot_control(name: str, stages: Mapping[str, Stage], detectors: Sequence[str], cofactors: np.ndarray) -> PngFigure:
    """Draw a control's own detector against some others. A line joins the medians, and a good matrix makes it level.

    Args:
        name: The control's.
        stages: The control under each matrix, by a title.
        detectors: Their names, the dye's own first.
        cofactors: (detectors,), of the arcsinh axes.

    Returns:
        The figure, with a row for each stage.
    """
    columns = len(detectors) - 1
    figure, axes = grid(len(stages) * columns, columns, (2.6, 2.2), sharex=True, sharey="col")
    # Fixed margins, since laying out so many panels takes longer than computing the matrix.
    figure.set_layout_engine(None)
    width, height = figure.get_size_inches()
    figure.subplots_adjust(0.75 / width, 0.5 / height, 1 - 0.1 / width, 1 - 0.6 / height, 0.35, 0.25)
    figure.suptitle(plain(f"{shorten(name, 40)}: {detectors[0]}"), fontsize=11)
    for row, (title, stage) in enumerate(stages.items()):
        shown, line = np.arcsinh(stage.events / cofactors), np.arcsinh(stage.medians / cofactors)
        rise = stage.medians[1] - stage.medians[0]
        for other, panel in enumerate(axes[row * columns : (row + 1) * columns], 1):
            panel.plot(shown[:, 0], shown[:, other], ".", markersize=1.5, markeredgewidth=0, color="#44546A")
            panel.plot(line[:, 0], line[:, other], "o-", markersize=3, linewidth=1, color="#D55E00")
            panel.set_title(f"{title}: {round(rise[other] / rise[0], 3) + 0.0:+.1%}", fontsize=9, y=1)
            panel.set_ylabel(plain(shorten(detectors[other], 28)), fontsize=8)
            if row == len(stages) - 1:
                panel.set_xlabel(plain(detectors[0]), fontsize=8)
                _mark(panel, cofactors[0], cofactors[other])
    return figure


def _mark(panel: Axes, *cofactors: float) -> None:
    """Mark both arcsinh axes at zero and at the powers of ten."""
    for axis, cofactor in zip((panel.xaxis, panel.yaxis), cofactors, strict=True):
        powers = [p for p in range(9) if 1 < np.arcsinh(10**p / cofactor) < axis.get_view_interval()[1]]
        labels = ["10" + str(power).translate(_SUPERSCRIPTS) for power in powers]
        axis.set_ticks([0, *(np.arcsinh(10**power / cofactor) for power in powers)], ["0", *labels])
