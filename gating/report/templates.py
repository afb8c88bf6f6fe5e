"""The HTML templates, in which users' text is always escaped."""

import math
from importlib import resources

import jinja2
from matplotlib.colors import to_hex

from ...plotting.palette import glyph
from ...plotting.style import colours, shorten
from .methods import counted


def template(name: str) -> jinja2.Template:
    """A template of this package."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"percent": _percent, "thousands": _thousands, "counted": counted, "shorten": shorten}
    return environment.from_string(resources.files(__package__ or "").joinpath(name).read_text("utf-8"))


def mark(number: int) -> dict[str, str]:
    """The colour and the shape that a population has in the plots."""
    return {"colour": to_hex(colours(number)[number]), "glyph": glyph(number)}


def _percent(share: float) -> str:
    """Three significant digits, never in powers of ten."""
    if not math.isfinite(share):
        return "–"
    percent = float(f"{round(100 * share, 7):.3g}")
    return f"{percent:.{max(2 - math.floor(math.log10(percent)), 0)}f}" if percent > 0 else "0"


def _thousands(count: float) -> str:
    return f"{count:,.0f}"
