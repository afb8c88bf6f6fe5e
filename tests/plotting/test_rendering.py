"""The quick way to a PNG file draws what Matplotlib's own does."""

import io

import numpy as np
import pytest
from PIL import Image

from cytobayes.plotting.rendering import DOTS_PER_INCH
from cytobayes.plotting.style import PngFigure, plain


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
