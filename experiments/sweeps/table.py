"""The tidy table: a row for each cell, with its settings and what it found."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ...cytometry.names import FORMULA
from . import measures
from .grid import Cell, default_of, foreign_to

_OUTCOME = {
    "status": object,
    **measures.COLUMNS,
    "compile_seconds": float,
    "compilations": "Int64",
    **dict.fromkeys(("version", "run", "warnings", "error"), object),
}


def _setting(cell: Cell, name: str) -> Any:
    model = cell.settings.get("model")
    value = cell.settings.get(name)
    if value is None and name not in foreign_to(model):
        value = default_of(name, cell.settings)
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else value


def settings_table(cells: Sequence[Cell]) -> pd.DataFrame:
    """Tabulate the cells' settings.

    Args:
        cells: The cells of a sweep.

    Returns:
        A row for each cell, with its id, data, seeds and every option that the spec names. An option is empty where
        `gate` chooses it, or has no use for it.
    """
    columns: dict[str, Any] = {"cell": [cell.id for cell in cells], "data": [cell.data for cell in cells]}
    for name in dict.fromkeys(["model", *(name for cell in cells for name in cell.settings)]):
        values = [_setting(cell, name) for cell in cells]
        is_whole = None in values and {type(value) for value in values} == {int, type(None)}
        columns[name] = pd.Series(values, dtype="Int64" if is_whole else None)
    return pd.DataFrame(columns | {name: [cell.job[name] for cell in cells] for name in ("seed", "fit_seed")})


def with_outcomes(settings: pd.DataFrame, outcomes: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    """Join the cells' outcomes to their settings.

    Args:
        settings: From `settings_table`.
        outcomes: By the cell's id.

    Returns:
        The rows of the cells that have an outcome, with its columns added.
    """
    table = settings.loc[settings["cell"].isin(list(outcomes))].reset_index(drop=True)
    found = [outcomes[cell_id] for cell_id in table["cell"]]
    return table.assign(
        **{name: pd.Series([outcome.get(name) for outcome in found], dtype=kind) for name, kind in _OUTCOME.items()}
    )


def as_csv(table: pd.DataFrame) -> str:
    """The table as CSV text, in which text that a spreadsheet would run as a formula is escaped."""

    def guard(value: Any) -> Any:
        return FORMULA.sub("'", value) if isinstance(value, str) else value

    text = table.select_dtypes(exclude=["number", "bool", "boolean"])
    return table.assign(**{name: text[name].map(guard) for name in text}).to_csv(index=False)
