"""Write and read the data files of a run's folder. docs/output.md gives the format."""

import io
import json
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...cytometry import InputError
from ...cytometry.names import FORMULA, safe_file_name
from ...cytometry.readers.delimited import EXACT_FLOATS
from ...cytometry.readers.text_encoding import to_utf8
from ..fitting.registry import fitter_of
from ..options.loading import names_code
from ..options.models import model_called
from ..run import medians, type_tables
from ..run.levels import LEVEL_TABLES, OPTIONAL_NUMBERS
from ..run.provenance import FORMAT_VERSION
from ..run.run_data import Contents
from ..run.selection import cleaning_table
from . import format_1, moved_inputs, netcdf
from .folders import CHECKPOINTS, RECORD

# The tables of every run, each with its columns of numbers; or None if all but the second are numbers.
_TABLES = {
    "populations": None,
    "counts": ("population", "events", "frequency", "low", "high", "stretched", *type_tables.SHARE_COLUMNS),
    "anomalies": None,
}
_TABLE_ENDS = "tables.json"  # how each table ends, which tells one that was cut short from one that was saved again
_EVENT_TEXT = ("specificity", "flag", "type")
_GUARD = re.compile(r"^'(?='*[=+\-@\t\r])")


def _map_text(table: pd.DataFrame, columns: Sequence[str], pattern: re.Pattern[str], replacement: str) -> pd.DataFrame:
    for column in set(columns) & set(table):
        numbers, texts = pd.factorize(table[column])
        changed = np.array([pattern.sub(replacement, text) for text in texts], object)
        table = table.assign(**{column: pd.array(changed[numbers], "str")})
    return table.rename(columns=lambda name: pattern.sub(replacement, name))


def _tables_of(record: dict[str, Any], has: Callable[[str], bool]) -> dict[str, Sequence[str] | None]:
    """Those of every run, those of its model, and those of medians and of parent types if it `has` them."""
    return (
        _TABLES
        | dict.fromkeys(filter(has, medians.TABLES))
        | {name: numbers for name, numbers in type_tables.TABLES.items() if has(name)}
        | fitter_of(model_called(record["settings"]["model"])).tables
    )


def _text_columns(columns: Sequence[str], number_columns: Sequence[str] | None) -> list[str]:
    """A table's further columns are either its channels' medians, or the text of a sample sheet."""
    if columns[0] == "sample" and number_columns is None:
        return ["sample", "population_name"]
    if number_columns is None:
        return [columns[1], *({"parent_type"} & set(columns[-1:]))]
    return [name for name in columns if name not in number_columns]


def write(contents: Contents, folder: Path) -> None:
    """Write the tables, the draws and the record into an empty folder."""
    ends = {}
    for name, number_columns in _tables_of(contents.record, lambda name: name in contents.more_tables).items():
        table = getattr(contents, name) if name in _TABLES else contents.more_tables[name]
        table = _map_text(table, _text_columns(list(table), number_columns), FORMULA, "'")
        text = table.to_csv(index=False, lineterminator="\n")
        (folder / f"{name}.csv").write_bytes(text.encode())
        ends[name] = {"rows": len(table), "last_line": text[:-1].rpartition("\n")[2]}
    (folder / _TABLE_ENDS).write_text(json.dumps(ends, indent=1), "utf-8")
    if contents.record.get("cleaning"):
        _map_text(cleaning_table(contents.record), ["sample"], FORMULA, "'").to_csv(
            folder / "cleaning.csv", index=False
        )
    (folder / "events").mkdir()
    for name, table in contents.events.items():
        _map_text(table, _EVENT_TEXT, FORMULA, "'").to_csv(folder / "events" / f"{name}.csv", index=False)
    netcdf.write(contents, folder / "fit.nc")
    (folder / RECORD).write_text(
        json.dumps(contents.record, indent=1, ensure_ascii=False, allow_nan=False),
        "utf-8",
        "backslashreplace",
    )


def _read_table(path: Path, number_columns: Sequence[str] | None, end: Mapping[str, Any] | None) -> pd.DataFrame:
    """Text stays as it was written, even if that is "NA" or nothing. Only a number can be missing.

    A spreadsheet may have saved the table again, in its own encoding, digits and separators. `end` is the table's
    entry of `tables.json`, if the run has that.
    """
    try:
        content = path.read_bytes()
        # Every line that we write ends in a line feed. The spreadsheets that leave out the last one use CRLF.
        if not content.endswith(b"\n") and b"\r" not in content:
            last_line = content.rpartition(b"\n")[2]
            if end is None or end["last_line"].encode()[:-1].startswith(last_line):
                raise ValueError("it is cut short")
        try:
            content.decode()
        except UnicodeDecodeError:
            content = to_utf8(content, str(path))[0]
        dialect: dict[str, Any] = {"sep": ";", "decimal": ","} if re.match(rb"[^,\n]*;", content) else {}
        columns = list(pd.read_csv(io.BytesIO(content), nrows=0, **dialect))
        text = _text_columns(columns, number_columns)
        missing = {name: [""] for name in columns if name not in text}
        types: Any = dict.fromkeys(text, str)
        table = pd.read_csv(
            io.BytesIO(content), dtype=types, keep_default_na=False, na_values=missing, **dialect, **EXACT_FLOATS
        )
        if end is not None and len(table) != end["rows"]:
            raise ValueError(f"it has {len(table)} rows, not {end['rows']}")
        return _map_text(table, text, _GUARD, "")
    except (ValueError, IndexError) as error:
        raise ValueError(f"{path.name}: {error}") from None


def _require_whole(contents: Contents) -> None:
    """Refuse populations or counts with fewer rows than the fits have, as a run without `tables.json` may."""
    if contents.kind.command == "gate":
        sizes = [fit.frequency.shape[-1] for fit in contents.fits]
        count = sizes[-1] if contents.is_sequence else sum(sizes)
    else:
        count = max(int(table["population"].to_numpy().max()) for table in contents.events.values())
    is_separate = len(contents.fits) > 1 and not contents.is_sequence
    for name, rows in {"populations": count, "counts": count if is_separate else count * len(contents.events)}.items():
        if (found := len(getattr(contents, name))) < rows:
            raise ValueError(f"{name}.csv: it has {found} rows, not {rows}")


def _read_events(folder: Path, sample: str, count: int) -> pd.DataFrame:
    if sample != safe_file_name(sample):
        raise ValueError(f"{sample!r} is not a sample's name")
    path = folder / "events" / f"{sample}.csv"
    table = pd.read_csv(path, dtype=dict.fromkeys(_EVENT_TEXT, str), keep_default_na=False, na_values=[""])
    table = _map_text(table.fillna(dict.fromkeys(_EVENT_TEXT, "")), _EVENT_TEXT, _GUARD, "")
    if len(table) != count:
        raise ValueError(f"events/{sample}.csv has {len(table)} rows, not {count}")
    whole = [name for name in table.columns if not name.endswith("probability") and name not in _EVENT_TEXT]
    return table.astype(dict.fromkeys(whole, np.int32))


def read(folder: Path, model: Any = None, inputs: Any = None) -> Contents:
    """A saved run. The user may give the code of its variant as `model`, and where its files are now as `inputs`."""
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
        events = {entry["sample"]: _read_events(folder, entry["sample"], entry["events"]) for entry in record["inputs"]}
        record["inputs"] = moved_inputs.relocated(record["inputs"], folder, inputs)
        ends = json.loads((folder / _TABLE_ENDS).read_text("utf-8")) if (folder / _TABLE_ENDS).exists() else {}
        is_old = record["format_version"] == 1
        tables = {
            name: _read_table(folder / f"{name}.csv", numbers, ends.get(name))
            for name, numbers in _tables_of(record, lambda name: (folder / f"{name}.csv").exists()).items()
            if not (is_old and name in LEVEL_TABLES)
        }
        if "tree" in tables:
            tables["tree"] = tables["tree"].astype(OPTIONAL_NUMBERS)
        common: dict[str, Any] = {name: tables.pop(name) for name in _TABLES}
        contents = Contents(record, [], events=events, more_tables=tables, **common)
        contents.fits.extend(netcdf.read(folder / "fit.nc", contents, model))
        _require_whole(contents)
        if is_old:
            contents = format_1.upgraded(contents)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{folder}: the saved run is damaged ({type(error).__name__}: {cause}); restore it, or gate again"
        ) from None
    return contents
