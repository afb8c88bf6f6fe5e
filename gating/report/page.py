"""`report.html` and the plots beside it."""

import base64
import functools
import io
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from PIL import Image

from ...cytometry import InputError
from ...diagnostics.convergence import ESS_LIMIT, RHAT_LIMIT, STABILITY_LIMIT
from ...plotting.style import PngFigure
from ..run.levels import WHY_SUBSETS_VARY
from ..run.run_data import Contents
from ..run.study_events import Tubes
from . import groups, methods, plots, selection
from .html import has_intervals, mark, population_rows, template

_PLACED = (
    "tree",
    "subsets",
    "cleaning",
    "scatter",
    "markers",
    "samples",
    "heatmap",
    "frequencies",
    "traces",
    "weights",
    "co-clustering",
    "predictive",
)
_COUNT_COLUMNS = ("sample", "population", "events", "frequency", "low", "high", "stretched", "population_name")
_MOST_CELLS = 20_000  # Of one table; the CSV files have the rest.
_MOST_IMAGE_BYTES = 5_500_000  # With their encoding and the tables, the page stays under 10 MB.


class _Image(NamedTuple):
    """A plot that is embedded in the page."""

    caption: str
    data: bytes
    format: str = "png"

    @property
    def source(self) -> str:
        return f"data:image/{self.format};base64,{base64.b64encode(self.data).decode()}"


def write(contents: Contents, events: Callable[[], Tubes], folder: Path) -> None:
    """Write `plots/` and `report.html`. If the events can no longer be read, the page says why their plots are missing.

    Args:
        contents: The run.
        events: Reads the run's events. It is called only for a plot that needs them.
        folder: An existing folder, without `plots/`.
    """
    (folder / "plots").mkdir()
    images, missing = {}, {}
    for kind, caption, draw in _plots(contents, events):
        try:
            # Long names or rare glyphs only make a plot less tidy.
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                image = draw().png()
        except InputError as error:
            missing.setdefault(str(error), []).append(kind)
            continue
        (folder / "plots" / f"{kind}.png").write_bytes(image)
        images[kind] = _Image(caption, image)
    _keep_small(images)

    further = [image for kind, image in images.items() if kind not in _PLACED]
    page = template("report.html").render(
        images=images, further=further, missing=missing, **_template_variables(contents)
    )
    (folder / "report.html").write_text(page, "utf-8", "backslashreplace")


def _plots(contents: Contents, events: Callable[[], Tubes]) -> Iterator[tuple[str, str, Callable[[], PngFigure]]]:
    """Each saved plot's name, its caption, and a function that draws it."""
    for kind in plots.default_kinds(contents):
        is_bare = kind == "frequencies" and not has_intervals(contents)
        caption = "Each population's frequency." if is_bare else plots.CAPTIONS[kind]
        yield kind, caption, functools.partial(plots.draw, contents, events, kind)


def _keep_small(images: dict[str, _Image]) -> None:
    """Turn the largest into JPEG until the page can be sent by mail. The files in `plots/` stay as they are."""
    for kind in sorted(images, key=lambda kind: -len(images[kind].data)):
        if sum(len(image.data) for image in images.values()) <= _MOST_IMAGE_BYTES:
            return
        smaller = io.BytesIO()
        Image.open(io.BytesIO(images[kind].data)).convert("RGB").save(smaller, "JPEG", quality=80, subsampling=0)
        if smaller.tell() < len(images[kind].data):
            images[kind] = images[kind]._replace(data=smaller.getvalue(), format="jpeg")


def _rows(table: pd.DataFrame | None) -> list[dict[str, Any]] | None:
    return None if table is None else table.to_dict("records")


def _template_variables(contents: Contents) -> dict[str, Any]:
    """What `report.html` shows, apart from the plots."""
    record, counts = contents.record, contents.counts
    by_population: dict[int, dict[str, Any]] = {}
    for row in _rows(counts) or []:
        by_population.setdefault(row["population"], {})[row["sample"]] = row
    populations = [row | {"counts": by_population.get(row["number"], {})} for row in population_rows(contents)]
    extra = [column for column in counts if column not in _COUNT_COLUMNS]
    known = {row["sample"]: row for row in _rows(counts.drop_duplicates("sample")) or []}
    # Events outside a parent population, or with a missing value, were not gated and are in no percentage.
    gated = {entry["sample"]: entry["finite_events"] for entry in record["inputs"]}
    samples = [
        {
            "name": name,
            "events": gated[name],
            "unassigned": gated[name] - int(np.count_nonzero(table["population"].to_numpy())),
            "extra": [known.get(name, {}).get(column, "") for column in extra],
        }
        for name, table in contents.events.items()
    ]
    codes = list(record.get("decoding", {}).get("codes", ()))
    return {
        "record": record,
        "preprocessing": contents.preprocessing,
        "populations": populations,
        "has_stability": bool(contents.populations["stability"].notna().to_numpy().any()),
        **groups.subset_facts(contents),
        "why_subsets_vary": WHY_SUBSETS_VARY,
        "samples": samples,
        "extra_columns": extra,
        "most_cells": _MOST_CELLS,
        "has_intervals": has_intervals(contents),
        "selection": selection.sentences(record),
        "parent": methods.parent_sentence(record),
        "code_marks": {name: mark(number) for number, name in enumerate(codes, 1)},
        "convergence": record.get("convergence") if contents.kind.has_draws else None,
        "model": contents.kind,
        "limits": {"rhat": RHAT_LIMIT, "ess": ESS_LIMIT, "stability": STABILITY_LIMIT},
        "specificities": _rows(contents.more_tables.get("specificities")),
        "uncoded": _rows(contents.more_tables.get("uncoded")),
        "methods": methods.describe(record, contents.preprocessing),
        "settings": list(_flatten(record["settings"])),
    }


def _flatten(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The settings that are not None, with nested names joined by dots."""
    for name, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{name}.")
        elif value is not None:
            yield f"{prefix}{name}", value
