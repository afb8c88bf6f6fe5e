"""What each step of cleaning took from each tube."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.colors import to_rgb

from .style import PngFigure, plain, shorten, statement

_MOST_TUBES = 60
_WIDTH, _HEIGHT, _GAP = 150, 96, 18  # of a panel, in pixels
_LEFT, _TOP = 150, 62
_DOTS_PER_INCH = 110
_KEPT, _FLAGGED, _GROUND = "#44546A", "#D55E00", "#F3F3F3"


class Dots(NamedTuple):
    """What one step did in one tube.

    Attributes:
        axes: What the two coordinates are.
        points: (points, 2).
        is_flagged: (points,).
        share: Of the whole tube, that the step took.
    """

    axes: tuple[str, str]
    points: np.ndarray
    is_flagged: np.ndarray
    share: float


def plot_cleaning(tubes: Mapping[str, Mapping[str, Dots]], steps: list[str]) -> PngFigure:
    """Draw a dot plot for each tube and step, with the flagged events in orange and their share of the tube.

    The panels are painted into one image, since hundreds of axes would take longer to draw than a fit.

    Args:
        tubes: By the tube's name, and then by each step that ran in it. Of very many, those that lost most are shown.
        steps: The names of the steps, in order.

    Returns:
        The figure, with a row for each tube and a column for each step that ran.
    """
    steps = [step for step in steps if any(step in tube for tube in tubes.values())]
    if not steps:
        return statement("No step of cleaning could run on these files.")
    kept = {name: 1 - sum(dots.share for dots in tube.values()) for name, tube in tubes.items()}
    worst = sorted(tubes, key=kept.__getitem__)[:_MOST_TUBES]
    names = [name for name in tubes if name in worst]
    width, height = _LEFT + len(steps) * (_WIDTH + _GAP), _TOP + len(names) * (_HEIGHT + _GAP)
    image = np.ones((height, width, 3), np.float32)
    figure = PngFigure(figsize=(width / _DOTS_PER_INCH, height / _DOTS_PER_INCH))
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set_axis_off()
    for column, step in enumerate(steps):
        left = _LEFT + column * (_WIDTH + _GAP)
        x, y = next(tube[step].axes for tube in tubes.values() if step in tube)
        axes.text(left, 16, step, fontsize=10, weight="bold")
        axes.text(left, 22, plain(f"→ {shorten(x, 22)}\n↑ {shorten(y, 22)}"), fontsize=7, va="top")
        for row, name in enumerate(names):
            top, dots = _TOP + row * (_HEIGHT + _GAP), tubes[name].get(step)
            if dots:
                image[top : top + _HEIGHT, left : left + _WIDTH] = _panel(dots, step == "time")
            share = f"{dots.share:.1%}" if dots else "skipped"
            axes.text(left, top - 3, share, fontsize=8, color=_FLAGGED)
    for row, name in enumerate(names):
        label = f"{plain(shorten(name, 20))}\n{kept[name]:.1%} kept"
        axes.text(_LEFT - 8, _TOP + row * (_HEIGHT + _GAP) + _HEIGHT / 2, label, fontsize=8, ha="right", va="center")
    if len(names) < len(tubes):
        axes.text(4, 22, f"The {len(names)} of {len(tubes)} tubes\nthat lost most", fontsize=8, va="top")
    axes.imshow(image, interpolation="nearest", aspect="auto")
    return figure


def _panel(view: Dots, is_time: bool) -> np.ndarray:
    """(height, width, 3): a dot plot, darker where dots fall together."""
    image = np.tile(np.array(to_rgb(_GROUND), np.float32), (_HEIGHT, _WIDTH, 1))
    is_finite = np.isfinite(view.points).all(1)
    points, is_flagged = view.points[is_finite], view.is_flagged[is_finite]
    if not len(points):
        return image
    low, high = np.quantile(points, [0.002, 0.998], axis=0)
    if is_time:
        low[1], high[1] = -0.5, 0.5
    position = np.clip((points - low) / np.where(high > low, high - low, 1), 0, 1)
    columns, rows = (2 + position * (_WIDTH - 5, _HEIGHT - 5)).astype(int).T
    for colour, chosen, opacity in ((_KEPT, ~is_flagged, 0.45), (_FLAGGED, is_flagged, 0.8)):
        dots = np.zeros((_HEIGHT, _WIDTH, 1))
        np.add.at(dots, (_HEIGHT - 1 - rows[chosen], columns[chosen]), 1)
        image += (1 - (1 - opacity) ** dots) * (to_rgb(colour) - image)
    return image
