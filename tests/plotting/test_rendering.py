"""The quick way to a PNG file draws what Matplotlib's own does."""

import io

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import binary_dilation

from cytobayes.plotting.rendering import DOTS_PER_INCH
from cytobayes.plotting.style import PngFigure, fixed_grid, mark_channel, plain


def ink(png):
    """The corners of what is drawn, and how much of it there is."""
    darkness = 1 - np.asarray(Image.open(io.BytesIO(png)).convert("L")) / 255
    rows, columns = np.nonzero(darkness > 0.3)
    return [rows.min(), rows.max(), columns.min(), columns.max()], darkness.sum()


@pytest.mark.parametrize("text", ["CD45RA+ γδ; 10³ high", plain("$x_$ <b>"), "e\u0301 two\nlines", "$x^2$"])
@pytest.mark.parametrize("style", [{}, {"rotation": 90, "ha": "right"}, {"weight": "bold", "va": "top"}])
def test_text_lies_where_matplotlib_puts_it(text, style):
    figure, own = PngFigure(figsize=(4, 4)), io.BytesIO()
    figure.text(0.5, 0.5, text, size=9, **style)
    canvas, (corners, amount) = figure.canvas, ink(figure.png())
    assert (figure.canvas, figure.dpi) == (canvas, 100)
    figure.savefig(own, dpi=DOTS_PER_INCH)
    expected_corners, expected_amount = ink(own.getvalue())
    np.testing.assert_allclose(corners, expected_corners, atol=6)
    assert amount == pytest.approx(expected_amount, rel=0.2)


@pytest.mark.parametrize("top", [9, 1e7])  # the second gets a common factor beside its axis
def test_stamped_ticks_lie_where_matplotlib_puts_them_and_leave_the_figure_as_it_was(top):
    (figure, (axes,)), own = fixed_grid(1, 1, (3, 2), (0.8, 0.6, 0.3)), io.BytesIO()
    mark_channel(axes.xaxis, ([0, 2, 5, 40], ["0", "10³", "10⁴", "beyond"]), (0, 6))
    axes.set(xlim=(0, 6), ylim=(0, top), xlabel="CD4", ylabel="CD8")
    children, quick = axes.get_children(), figure.png()
    assert (axes.get_children(), axes.xaxis.get_visible()) == (children, True)
    figure.savefig(own, dpi=DOTS_PER_INCH)
    found, expected = (np.asarray(Image.open(io.BytesIO(png)).convert("L")) < 160 for png in (quick, own.getvalue()))
    assert not (found & ~binary_dilation(expected, iterations=4)).any()
    assert not (expected & ~binary_dilation(found, iterations=4)).any()
