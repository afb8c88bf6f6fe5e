"""What all plots share: the figure, the colours, and users' text kept as text."""

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from .palette import colours

__all__ = ["PngFigure", "colours", "grid", "mark_channel", "plain", "shorten", "statement"]


class PngFigure(Figure):
    """A figure that needs no screen and no pyplot, and that notebooks show."""

    def png(self) -> bytes:
        """The figure as a PNG file."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self.png()


def shorten(text: str, width: int) -> str:
    """Text cut in the middle, since names often differ only at their ends; between words, since CD45 is not CD4."""
    if len(text) <= width:
        return text
    head, tail = text[: width - 1 - width // 3], text[len(text) - width // 3 :]
    if " " in head and " " in tail:
        return f"{head.rpartition(' ')[0]} … {tail.partition(' ')[2]}"
    return f"{head}…{tail}"


def plain(text: Any) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def mark_channel(axis: Axis, ticks: tuple[list[float], list[str]] | None, limits: tuple[float, float]) -> None:
    """Set these ticks. A linear channel has none, and its long numbers are written as 50k, so that they fit."""
    if ticks:
        axis.set_ticks(*ticks)
    elif max(map(abs, limits)) >= 10_000:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(EngFormatter(sep=""))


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


def statement(text: str) -> PngFigure:
    """A figure that says in words why there is nothing to draw."""
    figure = PngFigure(figsize=(6, 1.2))
    figure.text(0.5, 0.5, textwrap.fill(text, 72), ha="center", va="center", fontsize=10)
    return figure
