"""A figure as a PNG file, at a fraction of the cost of `savefig`.

Most of that goes into text, since Matplotlib shapes each string twice and rasterises every letter anew. Here a letter's
outline is loaded once, and a string is one filled path. A figure with a layout engine is also drawn once, not twice.
"""

import functools
import io
from typing import Any, NamedTuple

import numpy as np
import PIL.Image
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
def _letter(letter: str, font: tuple[Any, ...]) -> _Outline:
    def width(text: str) -> float:
        return text_to_path.get_text_width_height_descent(text, _font(font), False)[0]

    vertices, codes = text_to_path.get_text_path(_font(font), letter) if letter.strip() else ([], [])
    vertices, codes = np.array(vertices, float).reshape(-1, 2), np.array(codes, Path.code_type)
    heights = vertices[codes != Path.CLOSEPOLY, 1]
    advance = width(f"|{letter}|") - width("||")
    return _Outline(vertices, codes, advance, heights.min(initial=0), heights.max(initial=0))


@functools.lru_cache(maxsize=4096)
def _outline(text: str, font: tuple[Any, ...]) -> _Outline:
    vertices, codes, widths, bottoms, tops = zip(*(_letter(letter, font) for letter in text), strict=True)
    joined = np.concatenate(vertices)
    joined[:, 0] += np.repeat(np.cumsum([0, *widths[:-1]]), [len(part) for part in codes])
    return _Outline(joined, np.concatenate(codes), sum(widths), min(bottoms), max(tops))


class _Renderer(RendererAgg):
    def _simple(self, text: str, font: FontProperties, is_math: Any) -> tuple[_Outline, float] | None:
        """The outline of plain text, and the pixels in one of its units."""
        if is_math or not text or (not text.isascii() and any(_FIRST_JOINED <= one <= _LAST_JOINED for one in text)):
            return None
        description = tuple(font.get_family()), font.get_style(), font.get_variant(), font.get_weight()
        return _outline(text, description), font.get_size_in_points() * self.dpi / 72 / _UNITS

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


def as_png(figure: Figure) -> bytes:
    """Draw a figure, which is left as it was, and return the content of its PNG file."""
    canvas, dpi, buffer = figure.canvas, figure.dpi, io.BytesIO()
    try:
        figure.set_dpi(DOTS_PER_INCH)
        renderer = _Canvas(figure).get_renderer()
        figure.draw(renderer)
    finally:
        figure.set_canvas(canvas)
        figure.set_dpi(dpi)
    image = PIL.Image.fromarray(np.asarray(renderer.buffer_rgba())).convert("RGB")
    image.save(buffer, "PNG", compress_level=1, dpi=(DOTS_PER_INCH, DOTS_PER_INCH))
    return buffer.getvalue()
