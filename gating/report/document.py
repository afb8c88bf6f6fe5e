"""What every page shares: templates that always escape users' text, and one file that needs nothing else.

The scripts are those of `static/` and plotly.js, from Plotly's own package. The page's policy lets only these run, and
lets it fetch nothing. This module needs no JAX.
"""

import base64
import functools
import hashlib
import io
import json
import math
import pkgutil
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import PIL.Image
from markupsafe import Markup
from matplotlib.colors import to_hex

from ...plotting.style import PngFigure, colours, glyph, shorten
from ..fitting.wording import counted

PAGE = "report.html"
PLOTLY = "plotly.min.js"
_MOST_IMAGE_BYTES = 2_000_000  # With plotly.js, the events and the tables, the page stays under 15 MB.


class Image(NamedTuple):
    """A fixed plot that is embedded in a page."""

    caption: str
    data: bytes

    @property
    def source(self) -> Markup:
        return Markup(f"data:image/png;base64,{base64.b64encode(self.data).decode()}")


def save_plot(folder: Path, name: str, draw: Callable[[], PngFigure]) -> bytes:
    """Draw a figure, write it as `plots/<name>.png` in this folder, and return that file's content."""
    # Long names or rare glyphs only make a plot less tidy.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        image = draw().png()
    (folder / "plots").mkdir(exist_ok=True)
    (folder / "plots" / f"{name}.png").write_bytes(image)
    return image


def small_enough(images: Mapping[str, Image]) -> dict[str, Image]:
    """The images, of which the largest are cut to 256 colours until the page can be sent by mail."""
    images = dict(images)
    for name in sorted(images, key=lambda name: -len(images[name].data)):
        if sum(len(image.data) for image in images.values()) <= _MOST_IMAGE_BYTES:
            break
        smaller, original = io.BytesIO(), PIL.Image.open(io.BytesIO(images[name].data))
        original.convert("RGB").quantize(method=PIL.Image.Quantize.FASTOCTREE).save(smaller, "PNG", compress_level=3)
        if smaller.tell() < len(images[name].data):
            images[name] = images[name]._replace(data=smaller.getvalue())
    return images


def packed(array: np.ndarray) -> dict[str, str]:
    """An array as the `type` and the `bytes` that `unpack` in common.js reads."""
    content = array.astype(array.dtype.newbyteorder("<")).tobytes()
    return {"type": array.dtype.name, "bytes": base64.b64encode(content).decode()}


def _file(name: str) -> str:
    package, path = ("plotly", "package_data") if name == PLOTLY else (__package__ or "", "static")
    # A browser reads any line end as a line feed, before it checks the script's hash.
    return (pkgutil.get_data(package, f"{path}/{name}") or b"").decode().replace("\r\n", "\n")


@functools.cache
def _script(name: str) -> tuple[Markup, str]:
    """A script's code, and its hash as a content security policy names it."""
    code = _file(name)
    return Markup(code), f"'sha256-{base64.b64encode(hashlib.sha256(code.encode()).digest()).decode()}'"


def _as_json(data: Any) -> Markup:
    """JSON in which no text can close its element, or open another."""
    text = json.dumps(data, separators=(",", ":"), allow_nan=False)
    return Markup(text.replace("<", r"\u003c").replace(">", r"\u003e").replace("&", r"\u0026"))


def write_page(folder: Path, name: str, scripts: Sequence[str], data: Any = None, /, **variables: Any) -> None:
    """Write `report.html`.

    Args:
        folder: Where.
        name: The file name of a template that extends `base.html`.
        scripts: The file names of the scripts that it needs beside `common.js`, in order.
        data: What they read, as JSON can hold it.
        **variables: Those of the template.
    """
    code = {script: _script(script) for script in ("common.js", *scripts)}
    shared = {
        "style": Markup(_file("page.css")),
        "scripts": {script: text for script, (text, _) in code.items()},
        "script_hashes": Markup(" ".join(digest for _, digest in code.values())),
        "data": _as_json(data),
    }
    (folder / PAGE).write_bytes(template(name).render(**variables, **shared).encode("utf-8", "backslashreplace"))


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__ or "", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        optimized=False,  # a template is compiled to be rendered once
    )
    environment.filters |= {"percent": percent, "stability": stability, "thousands": thousands, "digits": digits}
    environment.filters |= {"counted": counted, "shorten": shorten}
    return environment


def template(name: str) -> jinja2.Template:
    """Load the template of this file name from `templates/`, with escaping on and our filters."""
    return _environment().get_template(name)


def mark(number: int) -> dict[str, str]:
    """The `colour`, in hexadecimal, and the `glyph` that the population of this number has in the plots."""
    return {"colour": to_hex(colours(number)[number]), "glyph": glyph(number)}


def stability(value: float) -> str:
    """A stability to two places, rounded down so that one under the limit never looks as if it met it."""
    return f"{math.floor(100 * value + 1e-6) / 100:.2f}" if math.isfinite(value) else "–"


def digits(value: float) -> str:
    """A number with three significant digits, never in powers of ten."""
    if not math.isfinite(value):
        return "–"
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.{max(2 - math.floor(math.log10(abs(rounded))), 0)}f}" if rounded else "0"


def percent(share: float) -> str:
    """A share as a percentage with three significant digits."""
    return digits(round(100 * share, 7))


def thousands(count: float) -> str:
    """A count, such as 12,000."""
    return f"{count:,.0f}"
