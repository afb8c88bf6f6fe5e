"""Write and read the data files of a run's folder. docs/output.md gives the format."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd

from ..cytometry import InputError
from ..cytometry.names import safe_file_name
from . import draw_file
from .contents import Contents
from .record import FORMAT_VERSION

RECORD = "run.json"
_TABLES = ("populations", "counts", "anomalies")
_TEXT_COLUMNS = {"populations": "name", "counts": "sample", "anomalies": "sample"}
# A spreadsheet runs a cell that starts with one of these; an apostrophe in front keeps it text.
_FORMULA = re.compile(r"^(?='*[=+\-@\t\r])")
_GUARD = re.compile(r"^'(?='*[=+\-@\t\r])")


def _map_text(table: pd.DataFrame, column: str, pattern: re.Pattern[str], replacement: str) -> pd.DataFrame:
    texts = pd.array([pattern.sub(replacement, text) for text in table[column]], "str")
    return table.assign(**{column: texts}).rename(columns=lambda name: pattern.sub(replacement, name))


def write(contents: Contents, folder: Path) -> None:
    """Write the tables, the draws and the record into an empty folder."""
    for name in _TABLES:
        _map_text(getattr(contents, name), _TEXT_COLUMNS[name], _FORMULA, "'").to_csv(
            folder / f"{name}.csv", index=False
        )
    (folder / "events").mkdir()
    for name, table in contents.events.items():
        table.to_csv(folder / "events" / f"{name}.csv", index=False)
    draw_file.write(contents, folder / "fit.nc")
    (folder / RECORD).write_text(
        json.dumps(contents.record, indent=1, ensure_ascii=False, allow_nan=False),
        "utf-8",
        "backslashreplace",
    )


def _read_table(folder: Path, name: str) -> pd.DataFrame:
    text = _TEXT_COLUMNS[name]
    table = pd.read_csv(folder / f"{name}.csv", converters={text: str})
    return _map_text(table, text, _GUARD, "")


def _read_events(folder: Path, sample: str, count: int) -> pd.DataFrame:
    if sample != safe_file_name(sample):
        raise ValueError(f"{sample!r} is not a sample's name")
    table = pd.read_csv(folder / "events" / f"{sample}.csv")
    if len(table) != count:
        raise ValueError(f"events/{sample}.csv has {len(table)} rows, not {count}")
    return table.astype({name: np.int32 for name in table if name != "probability"})


def read(folder: Path) -> Contents:
    """A saved run."""
    if not (folder / RECORD).is_file():
        raise InputError(
            f"{folder}: there is no {RECORD}, so this is not a saved run; give the folder that --out named"
        )
    try:
        record = json.loads((folder / RECORD).read_text("utf-8"))
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{folder}: it was saved in format {record['format_version']} by a newer cytobayes; upgrade to open it"
            )
        events = {own["sample"]: _read_events(folder, own["sample"], own["events"]) for own in record["inputs"]}
        contents = Contents(record, [], events=events, **{name: _read_table(folder, name) for name in _TABLES})
        contents.fits.extend(draw_file.read(folder / "fit.nc", contents.settings, len(record["fits"])))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{folder}: the saved run is damaged ({type(error).__name__}: {cause}); restore it, or gate again"
        ) from None
    return contents
