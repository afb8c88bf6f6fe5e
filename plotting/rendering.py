"""A figure as a PNG file, at a fraction of the cost of `savefig`.

Most of that goes into text and ticks, since Matplotlib rasterises every letter anew and builds five artists for each
tick. Here a letter's outline is loaded once, a string is one filled path, and one tick is stamped along its axis.
"""

import contextlib
import functools
import io
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import PIL.Image
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.backends.backend_agg import FigureCanvasAgg, RendererAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Affine2D

DOTS_PER_INCH = 110
_UNITS = 100.0  # of an outline, in one em
_FIRST_JOINED, _LAST_JOINED = "\u0300", "\u1fff"  # Accents and scripts such as Arabic need Matplotlib's shaping.


class _Outline(NamedTuple):
    """Some text with its baseline at 0. It reaches from `bottom` to `top`, and the next letter starts at `width`."""

    vertices: np.ndarray
    codes: np.ndarray
    width: float
    bottom: float
    top: float


@functools.cache
def _font(description: tuple[Any, ...]) -> FontProperties:
    family, style, variant, weight = description
    return FontProperties(family=list(family), style=style, variant=variant, weight=weight, size=_UNITS)


@functools.cache
def _width(text: str, font: tuple[Any, ...]) -> float:
    return text_to_path.get_text_width_height_descent(text, _font(font), False)[0]


@functools.cache
def _letter(letter: str, font: tuple[Any, ...]) -> _Outline:
    vertices, codes = text_to_path.get_text_path(_font(font), letter) if letter.strip() else ([], [])
    vertices, codes = np.array(vertices, float).reshape(-1, 2), np.array(codes, Path.code_type)
    heights = vertices[codes != Path.CLOSEPOLY, 1]
    advance = _width(f"|{letter}|", font) - _width("||", font)
    return _Outline(vertices, codes, advance, heights.min(initial=0), heights.max(initial=0))


@functools.lru_cache(maxsize=4096)
def _outline(text: str, font: tuple[Any, ...]) -> _Outline:
    vertices, codes, widths, bottoms, tops = zip(*(_letter(letter, font) for letter in text), strict=True)
    joined = np.concatenate(vertices)
    joined[:, 0] += np.repeat(np.cumsum([0, *widths[:-1]]), [len(part) for part in codes])
    return _Outline(joined, np.concatenate(codes), sum(widths), min(bottoms), max(tops))


def _described(font: FontProperties) -> tuple[Any, ...]:
    return tuple(font.get_family()), font.get_style(), font.get_variant(), font.get_weight()


def ems(text: str, font: FontProperties) -> float:
    """The width of a line of text, as a multiple of its font's size."""
    description = _described(font)
    return sum(_letter(letter, description).width for letter in text) / _UNITS


class _Renderer(RendererAgg):
    def _simple(self, text: str, font: FontProperties, is_math: Any) -> tuple[_Outline, float] | None:
        """The outline of plain text, and the pixels in one of its units."""
        if is_math or not text or (not text.isascii() and any(_FIRST_JOINED <= one <= _LAST_JOINED for one in text)):
            return None
        return _outline(text, _described(font)), font.get_size_in_points() * self.dpi / 72 / _UNITS

    def get_text_width_height_descent(self, s: str, prop: FontProperties, ismath: Any) -> tuple[float, float, float]:
        if (found := self._simple(s, prop, ismath)) is None:
            return super().get_text_width_height_descent(s, prop, ismath)
        outline, scale = found
        return scale * outline.width, scale * (outline.top - outline.bottom), -scale * outline.bottom

    def draw_text(
        self, gc: Any, x: float, y: float, s: str, prop: Any, angle: float, ismath: Any = False, mtext: Any = None
    ) -> None:
        if (found := self._simple(s, prop, ismath)) is None:
            return super().draw_text(gc, x, y, s, prop, angle, ismath, mtext)
        outline, scale = found
        gc.set_linewidth(0)
        gc.set_snap(False)
        place = Affine2D().scale(scale).rotate_deg(angle).translate(round(x), round(self.height - y))
        return self.draw_path(gc, Path(outline.vertices, outline.codes), place, gc.get_rgb())


class _Canvas(FigureCanvasAgg):
    def __init__(self, figure: Figure) -> None:
        super().__init__(figure)
        self._quick = _Renderer(*self.get_width_height(physical=True), figure.dpi)

    def get_renderer(self) -> RendererAgg:
        return self._quick


class _StampedAxis(Artist):
    """Stands in for an axis of which `_can_stamp` holds, while that is hidden."""

    def __init__(self, axis: Axis) -> None:
        super().__init__()
        self._axis = axis
        self.set_zorder(axis.get_zorder())

    def draw(self, renderer: Any) -> None:
        axis, is_x = self._axis, isinstance(self._axis, XAxis)
        tick, places = axis.majorTicks[0], axis.get_majorticklocs()
        formatter, (low, high) = axis.get_major_formatter(), sorted(axis.get_view_interval())
        edge = axis.axes.bbox.y0 if is_x else axis.axes.bbox.x0
        for place, text in zip(places, formatter.format_ticks(list(places)), strict=True):
            if low - 1e-9 * (high - low) <= place <= high + 1e-9 * (high - low):
                tick.update_position(place)
                tick.label1.set_text(text)
                tick.draw(renderer)
                if text and axis.label.get_text():
                    box = tick.label1.get_window_extent(renderer)
                    edge = min(edge, box.y0 if is_x else box.x0)
        edge -= renderer.points_to_pixels(axis.labelpad)
        (axis.label.set_y if is_x else axis.label.set_x)(edge)
        axis.label.draw(renderer)


def _can_stamp(axis: Axis) -> bool:
    """Whether an axis has like ticks, none minor, its labels on the usual side, and no common factor beside them."""
    is_usual = axis.get_label_position() in ("bottom", "left") and not axis.majorTicks[0].label2.get_visible()
    if not (axis.get_visible() and is_usual and len(axis.majorTicks) == 1) or len(axis.get_minorticklocs()):
        return False
    axis.get_major_formatter().set_locs(list(axis.get_majorticklocs()))
    return not axis.get_major_formatter().get_offset()


@contextlib.contextmanager
def _stamping(figure: Figure) -> Iterator[None]:
    """Stamp the ticks of a figure's plain axes. A layout engine must measure the real ones, so it gets those."""
    panels = [axes for axes in figure.axes if type(axes) is Axes and axes.axison and figure.get_layout_engine() is None]
    with contextlib.ExitStack() as undo:
        for axis in filter(_can_stamp, [axis for axes in panels for axis in (axes.xaxis, axes.yaxis)]):
            axis.set_visible(False)
            undo.callback(axis.set_visible, True)
            undo.callback(axis.axes.add_artist(_StampedAxis(axis)).remove)
        yield


def as_png(figure: Figure) -> bytes:
    """Draw a figure, which is left as it was, and return the content of its PNG file."""
    canvas, dpi, buffer = figure.canvas, figure.dpi, io.BytesIO()
    try:
        figure.set_dpi(DOTS_PER_INCH)
        renderer = _Canvas(figure).get_renderer()
        with _stamping(figure):
            figure.draw(renderer)
    finally:
        figure.set_canvas(canvas)
        figure.set_dpi(dpi)
    image = PIL.Image.fromarray(np.asarray(renderer.buffer_rgba())).convert("RGB")
    image.save(buffer, "PNG", compress_level=1, compress_type=zlib.Z_RLE, dpi=(DOTS_PER_INCH, DOTS_PER_INCH))
    return buffer.getvalue()
