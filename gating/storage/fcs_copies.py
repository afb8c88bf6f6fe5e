"""`--write-fcs`: a copy of each input with its events' populations, for FlowJo and its like.

A matrix from `--spillover` is not put in. The inputs are read again, and must not have changed. Keywords keep their
spelling; `$FIL` is the copy's name, and `$ORIGINALITY` is `Appended`.

A table's copy holds its columns of numbers. In a file that mixes integers and floats, log-amplified integers are
stored linear.
"""

import contextlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...cytometry import InputError
from ...cytometry.fcs.annotated_copy import Original, Parameter, from_data_set, from_table, write_copy
from ...cytometry.fcs.reader import choose_data_set
from ...cytometry.fcs.text import is_fcs
from ...cytometry.names import safe_file_name
from ...cytometry.readers.dispatch import load
from ...cytometry.readers.files import read_bytes
from ...cytometry.study.reread import require_unchanged
from ...cytometry.study.sample_column import group_rows

FOLDER = "fcs"
_NAME_KEYWORD = "CYTOBAYES_POPULATION_"
Record = Mapping[str, Any]


def check(inputs: Sequence[Record]) -> None:
    """Refuse inputs that could not be copied, before time is spent on them.

    Args:
        inputs: The `inputs` of `run.json`.
    """
    for record in inputs:
        if record["path"] is None:
            raise InputError(
                f"sample {record['sample']} came from memory, so there is no file to copy; "
                "gate its file, or drop --write-fcs"
            )
        if not os.path.isfile(record["path"]):
            raise InputError(
                f"{record['path']}: --write-fcs reads the input again, but this is no longer a file or is a pipe; "
                "put the file there, or drop the option"
            )


def write(
    folder: Path,
    inputs: Sequence[Record],
    events: Mapping[str, pd.DataFrame],
    *,
    offsets: str | None = None,
    names: Sequence[str] = (),
) -> list[Path]:
    """Write `fcs/<sample>.fcs` under `folder` for each input.

    Args:
        folder: The run's folder.
        inputs: The `inputs` of `run.json`.
        events: Each sample's table of events, with `population`, `probability` and perhaps `subset`.
        offsets: The option that the run was read with.
        names: The name of each population, which becomes the keyword `CYTOBAYES_POPULATION_<number>`.

    Returns:
        The new files, in the order of `inputs`.
    """
    check(inputs)
    (folder / FOLDER).mkdir(exist_ok=True)
    # One range for all files, so that a gate drawn in one fits the others.
    tops = {
        level: max(int(events[record["sample"]][level].to_numpy().max(initial=1)) for record in inputs)
        for level in ("population", "subset")
        if level in events[inputs[0]["sample"]]
    }
    paths, opened = [], {}
    for record in inputs:
        column, value = record.get("part") or (None, None)
        key = record["path"], record["dataset"], column
        if key not in opened:
            opened = {key: _open(record, column, offsets, inputs)}
        original, groups = opened[key]
        if value is not None:
            original = original._replace(events=original.events[groups.get(value, [])])
        table = events[record["sample"]]
        if len(table) != len(original.events):
            raise InputError(
                f"{record['path']}: sample {record['sample']} has {len(original.events):,} events but "
                f"{len(table):,} labels; gate it again"
            )
        parameters = [
            Parameter("population", table["population"].to_numpy(), tops["population"]),
            Parameter("probability", np.nan_to_num(table["probability"].to_numpy(float))),
        ]
        if "subset" in tops:
            parameters.append(Parameter("subset", table["subset"].to_numpy(), tops["subset"]))
        paths.append(folder / FOLDER / f"{safe_file_name(record['sample'])}.fcs")
        kept = {key: text for key, text in original.keywords.items() if not key.startswith(_NAME_KEYWORD)}
        named = {f"{_NAME_KEYWORD}{number}": name for number, name in enumerate(names, 1)}
        write_copy(paths[-1], original._replace(keywords=kept | named), parameters)
    return paths


def _open(
    record: Record, column: str | None, offsets: str | None, inputs: Sequence[Record]
) -> tuple[Original, dict[str, np.ndarray]]:
    """The whole file, and the rows of each sample if it holds several."""
    path, dataset = record["path"], record["dataset"]
    content, checksum = read_bytes(Path(path), path)
    require_unchanged(record, checksum.result())
    original = from_data_set(choose_data_set(content, path, dataset)[0], offsets) if is_fcs(content) else None
    del content
    if original and column is None:
        return original, {}
    # The sample column has to be read as it was for the run, which divided it by its gain.
    recording = load(path, path, dataset=dataset, compensate=False, offsets=offsets, text_column=column)
    if column is None:
        return from_table(recording), {}
    # Older runs made a sample of every spelling.
    sizes = {other["part"][1]: other["events"] for other in inputs if other["path"] == path}
    groups = {}
    with contextlib.suppress(InputError):  # A noisy id may have too many values.
        groups = group_rows(recording, column, as_spelled=True)[1]
    if sizes != {value: len(rows) for value, rows in groups.items()}:
        groups = group_rows(recording, column)[1]
    return original or from_table(recording), groups
