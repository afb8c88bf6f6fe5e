"""The tidy table: a row for each cell, with its settings and what it found.

The columns of `results.csv`:

- `cell`, `data`, `model`, each option named: The settings. An option is empty where `gate` chooses it, or the model
  lacks it.
- `seed`: The spec's seed. A simulator gets it, so cells that share it see the same events.
- `fit_seed`: The seed of `gate`: a digest of `seed`, the files' names or the simulator, and the options that are not
  at their defaults.
- `status`, `error`, `warnings`: `done` or `failed`, and why. `cells/<cell>.json` has the traceback.
- `events`, `unassigned`, `populations_found`, `subsets_found`: Over all samples.
- `f`, `macro_f1`, `ari`, `v_measure`: The mean over the samples that have true labels.
- `best_node_f`, `best_node_macro_f1`: The same, when each true population takes its best node of the tree.
- `accuracy`: With `types` and a truth of names, the share of events called by theirs.
- `stability`, `least_stability`, `subset_stability`: The populations' mean and lowest, and the subsets' mean.
- `rare_true`, `rare_found`: The events of the rarest true population, and of the population that holds most of them,
  summed over the samples that have any.
- `converged`, `rhat`, `ess`: The verdict, and the worst R-hat and ESS of the frequencies.
- `seconds`: The time in `gate`. A worker's first cell of a shape includes tracing and compiling.
- `compilations`, `compile_seconds`: The programs that were compiled or loaded from the cache, and the time for that.
- `version`, `run`: The version of cytobayes, and the folder of the saved run.
"""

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
