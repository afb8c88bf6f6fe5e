"""How a result and its convergence show in a notebook."""

from typing import Any

import numpy as np
import pandas as pd

from ...diagnostics.convergence import ESS_LIMIT, RHAT_LIMIT, Convergence
from ..run.provenance import convergence_from_dict
from ..run.run_data import Contents
from .document import mark, template

WITHOUT_CHAINS = {"svi": "a variational approximation", "mode": "a posterior mode"}
_MOST_ROWS = 30
_STUCK = 1e6  # R-hat divides by the spread within the chains


class ShownConvergence(Convergence):
    """A `Convergence` whose table has a `note` where R-hat is not a number, and which shows that note instead."""

    def _rows(self) -> list[dict[str, Any]]:
        """The table's worst rows, formatted for display."""
        ordered = self.table.sort_values(["rhat", "ess"], ascending=[False, True], kind="stable")
        return [
            {
                "quantity": row["quantity"].replace("_", " ") if row["quantity"].isidentifier() else row["quantity"],
                "sample": row["sample"],
                "population": row["population"] or "",
                "R-hat": row["note"] or f"{row['rhat']:.3f}",
                "ESS": f"{row['ess']:,.0f}" if np.isfinite(row["ess"]) else "–",
                "is_poor": row["rhat"] >= RHAT_LIMIT or row["ess"] < ESS_LIMIT,
            }
            for row in ordered.head(_MOST_ROWS).to_dict("records")
        ]

    def __repr__(self) -> str:
        if self.table.empty:
            return self.verdict
        rest = len(self.table) - _MOST_ROWS
        table = pd.DataFrame(self._rows()).drop(columns="is_poor").to_string(index=False)
        if rest > 0:
            table += f"\nand {rest:,} more rows in .table"
        return f"{self.verdict}\n\n{table}"

    def _repr_html_(self) -> str:
        return str(_macros().convergence(self, self._rows(), len(self.table)))


def convergence_of(contents: Contents) -> ShownConvergence:
    """Read a run's convergence from its record.

    Args:
        contents: The run.

    Returns:
        The convergence, whose table has a `note` with a plain reason for each R-hat that is missing.
    """
    convergence = convergence_from_dict(contents.record["convergence"])
    sampler = contents.record["settings"].get("sampler")
    table, note = convergence.table, ""
    if len(table):
        chains, draws = contents.fits[-1].traces["log_density"].shape
        is_missing = table["rhat"].isna()
        reasons = {
            WITHOUT_CHAINS.get(sampler, ""): sampler in WITHOUT_CHAINS,
            "one chain": chains == 1,
            "too few draws": draws < 4,
            "the same in every draw": is_missing & table["ess"].isna(),
            "each chain stays at its own value": is_missing | (table["rhat"] > _STUCK),
        }
        note = np.select([np.broadcast_to(applies, len(table)) for applies in reasons.values()], list(reasons), "")
    return ShownConvergence(table.assign(note=note), convergence.converged, convergence.verdict)


def has_intervals(contents: Contents) -> bool:
    """Whether any of the run's frequencies has an interval."""
    return bool(contents.counts["low"].notna().to_numpy().any())


def population_rows(contents: Contents) -> list[dict[str, Any]]:
    """Each population's `number`, `name`, `events`, `frequency`, `stability` and `mark`, for a template."""
    table = contents.populations.loc[:, ["population", "name", "events", "frequency", "stability"]]
    return [row | {"number": row["population"], "mark": mark(row["population"])} for row in table.to_dict("records")]


def _macros() -> Any:
    """The macros of `display.html`."""
    return template("display.html").module


def result_html(contents: Contents) -> str:
    """Render a run for a notebook.

    Args:
        contents: The run.

    Returns:
        HTML of the populations in their colours, the calls of `decode`, the verdict and the warnings.
    """
    record, counts, calls = contents.record, contents.counts, contents.more_tables.get("specificities")
    has_interval = len(contents.events) == 1 and has_intervals(contents)
    ends = {row["population"]: row for row in counts.to_dict("records")} if has_interval else {}
    populations = [row | {"interval": ends.get(row["number"])} for row in population_rows(contents)[:_MOST_ROWS]]
    if calls is not None:
        calls = calls.sort_values("positive", ascending=False, kind="stable").head(_MOST_ROWS).to_dict("records")
    facts = {
        "samples": list(contents.events),
        "events": sum(entry["finite_events"] for entry in record["inputs"]),
        "markers": contents.preprocessing.markers,
        "populations": populations,
        "population_count": len(contents.populations),
        "has_interval": has_interval,
        "calls": calls,
        "call_count": len(contents.more_tables.get("specificities", ())),
        "warnings": [
            warning for warning in record["warnings"] if not warning.endswith(record["convergence"]["verdict"])
        ],
    }
    return str(_macros().result(record, facts))
