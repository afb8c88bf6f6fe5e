"""`report.html` and the plots beside it."""

import base64
import warnings
from collections.abc import Callable
from importlib import resources
from pathlib import Path

import jinja2
from matplotlib.colors import to_hex

from ..cytometry import InputError
from ..diagnostics.figures import colours
from . import plots
from .contents import Contents
from .tubes import Tubes


def write(contents: Contents, events: Callable[[], Tubes], folder: Path) -> None:
    """Write `plots/` and the page. If the events can no longer be read, the page says why their plots are missing."""
    (folder / "plots").mkdir()
    figures, missing = [], None
    for kind in plots.default_kinds(contents):
        try:
            # Long names or rare glyphs only make a plot less tidy.
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                image = plots.draw(contents, events, kind).png()
        except InputError as error:
            missing = str(error)
            continue
        (folder / "plots" / f"{kind}.png").write_bytes(image)
        figures.append((plots.CAPTIONS[kind], base64.b64encode(image).decode()))
    source = resources.files(__package__ or "").joinpath("report.html").read_text("utf-8")
    page = (
        jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
        .from_string(source)
        .render(
            record=contents.record,
            preprocessing=contents.preprocessing,
            populations=contents.populations.iloc[:, :4].to_numpy().tolist(),
            colours=[to_hex(colour) for colour in colours(len(contents.populations))],
            figures=figures,
            missing=missing,
        )
    )
    (folder / "report.html").write_text(page, "utf-8", "backslashreplace")
