"""What all plots share: the figure, the colours, and users' text kept as text."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

# The colours of Okabe and Ito, then of Paul Tol, which colour-blind readers can tell apart.
_SAFE = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#D55E00",
    "#332288",
    "#999933",
    "#882255",
    "#44AA99",
    "#117733",
    "#AA4499",
)
_UNASSIGNED = "#BBBBBB"


class PngFigure(Figure):
    """A figure that needs no screen and no pyplot, and that notebooks show."""

    def png(self) -> bytes:
        """The figure as a PNG file."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self.png()


def colours(count: int) -> np.ndarray:
    """RGB rows for unassigned events and for populations 1 to `count`; a number always has the same colour."""
    further = colormaps["turbo"](np.arange(max(0, count - len(_SAFE))) * 0.618 % 0.9 + 0.05)[:, :3]
    return np.vstack([[to_rgb(colour) for colour in (_UNASSIGNED, *_SAFE[:count])], further])


def plain(text: Any) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def grid(panels: int, columns: int, size: Sequence[float] = (3.6, 3.4), **options: Any) -> tuple[PngFigure, list[Axes]]:
    """A figure with this many panels, each of about this size in inches."""
    columns = min(columns, panels)
    rows = math.ceil(panels / columns)
    figure = PngFigure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for own in axes:
        own.tick_params(labelsize=8)
        own.spines[["top", "right"]].set_visible(False)
    for spare in axes[panels:]:
        spare.remove()
    return figure, axes[:panels]
