"""Write and read the data files of a run's folder. docs/output.md gives the format."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...cytometry import InputError
from ...cytometry.names import safe_file_name
from ...cytometry.readers.delimited import EXACT_FLOATS
from ..options.settings import names_code
from ..run.provenance import FORMAT_VERSION
from ..run.run_data import Contents
from . import netcdf
from .folders import CHECKPOINTS, RECORD

_TABLES = ("populations", "counts", "anomalies")
_DECODE_TABLES = ("specificities", "uncoded")
_NUMBER_COLUMNS = {
    "counts": ("population", "events", "frequency", "low", "high"),
    "specificities": ("events", "frequency", "low", "high", "positive", "parent_events"),
    "uncoded": ("events", "frequency"),
}
# A spreadsheet runs a cell that starts with one of these; an apostrophe in front keeps it text.
FORMULA = re.compile(r"^(?='*[=+\-@\t\r])")
_GUARD = re.compile(r"^'(?='*[=+\-@\t\r])")


def _map_text(table: pd.DataFrame, columns: Sequence[str], pattern: re.Pattern[str], replacement: str) -> pd.DataFrame:
    for column in set(columns) & set(table):
        numbers, texts = pd.factorize(table[column])
        changed = np.array([pattern.sub(replacement, text) for text in texts], object)
        table = table.assign(**{column: pd.array(changed[numbers], "str")})
    return table.rename(columns=lambda name: pattern.sub(replacement, name))


def _text_columns(table: str, columns: Sequence[str]) -> list[str]:
    """A table's other columns are its channels' medians, or else the text of a sample sheet."""
    if table in _NUMBER_COLUMNS:
        return [name for name in columns if name not in _NUMBER_COLUMNS[table]]
    return [columns[1]]


def _table_names(record: dict[str, Any]) -> tuple[str, ...]:
    return _TABLES + _DECODE_TABLES * (record["command"] == "decode")


def write(contents: Contents, folder: Path) -> None:
    """Write the tables, the draws and the record into an empty folder."""
    for name in _table_names(contents.record):
        table = getattr(contents, name)
        table = _map_text(table, _text_columns(name, list(table)), FORMULA, "'")
        table.to_csv(folder / f"{name}.csv", index=False)
    (folder / "events").mkdir()
    for name, table in contents.events.items():
        _map_text(table, ["specificity"], FORMULA, "'").to_csv(folder / "events" / f"{name}.csv", index=False)
    netcdf.write(contents, folder / "fit.nc")
    (folder / RECORD).write_text(
        json.dumps(contents.record, indent=1, ensure_ascii=False, allow_nan=False),
        "utf-8",
        "backslashreplace",
    )


def _read_table(folder: Path, name: str) -> pd.DataFrame:
    """Text stays as it was written, even if that is "NA" or nothing. Only a number can be missing."""
    path = folder / f"{name}.csv"
    columns = list(pd.read_csv(path, nrows=0))
    text = _text_columns(name, columns)
    missing = {own: [""] for own in columns if own not in text}
    table = pd.read_csv(path, dtype=dict.fromkeys(text, str), keep_default_na=False, na_values=missing, **EXACT_FLOATS)
    return _map_text(table, text, _GUARD, "")


def _read_events(folder: Path, sample: str, count: int) -> pd.DataFrame:
    if sample != safe_file_name(sample):
        raise ValueError(f"{sample!r} is not a sample's name")
    path = folder / "events" / f"{sample}.csv"
    table = pd.read_csv(path, dtype={"specificity": str}, keep_default_na=False, na_values=[""])
    table = _map_text(table.fillna({"specificity": ""}), ["specificity"], _GUARD, "")
    if len(table) != count:
        raise ValueError(f"events/{sample}.csv has {len(table)} rows, not {count}")
    whole = [name for name in table.columns if not name.endswith(("probability", "specificity"))]
    return table.astype(dict.fromkeys(whole, np.int32))


def read(folder: Path, model: Any = None) -> Contents:
    """A saved run. `model` is the code of its variant, if the user gives that."""
    if not (folder / RECORD).is_file():
        if (folder / CHECKPOINTS).is_dir():
            raise InputError(f"{folder}: its run has not finished; wait, or run its command again with --resume")
        raise InputError(
            f"{folder}: there is no {RECORD}, so this is not a saved run; give the folder that --out named"
        )
    try:
        record = json.loads((folder / RECORD).read_text("utf-8"))
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{folder}: it was saved in format {record['format_version']} by a newer cytobayes; upgrade to open it"
            )
        if names_code(record["settings"]):
            raise ValueError("its settings name a model or weights that they do not describe")
        events = {own["sample"]: _read_events(folder, own["sample"], own["events"]) for own in record["inputs"]}
        tables = {name: _read_table(folder, name) for name in _table_names(record)}
        contents = Contents(record, [], events=events, **tables)
        contents.fits.extend(netcdf.read(folder / "fit.nc", contents, model))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{folder}: the saved run is damaged ({type(error).__name__}: {cause}); restore it, or gate again"
        ) from None
    return contents
