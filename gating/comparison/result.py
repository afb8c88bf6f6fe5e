"""`Comparison`: what `compare` returns."""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ...diagnostics.arviz_adapter import inference_data
from ...diagnostics.convergence import Convergence
from ..run import provenance
from ..storage import folders
from ..storage.saved_run import FORMULA
from . import figures, report
from .findings import COLUMNS, DIFFERENCE, FOLD_CHANGE
from .outcome import Outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RECORD = "comparison.json"
_PROVENANCE = ("command", "created", "versions")


class Comparison:
    """Effects with their 95% intervals. A table for which there was nothing to test has no rows."""

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome

    def _table(self, name: str, *keys: str, measure: str = FOLD_CHANGE) -> pd.DataFrame:
        if name in self._outcome.findings:
            return self._outcome.findings[name].table.copy()
        columns = pd.Index(["population", "population_name", *keys, "contrast", measure, *COLUMNS])
        return pd.DataFrame(columns=columns).astype({"significant": bool})

    @property
    def abundance(self) -> pd.DataFrame:
        """`population`, `population_name`, `contrast`, `log2_fold_change`, `low`, `high`, `significant`, and more."""
        return self._table("abundance")

    @property
    def subset_abundance(self) -> pd.DataFrame:
        """As `abundance`, with `subset` and `subset_name`."""
        return self._table("subset_abundance", "subset", "subset_name")

    @property
    def expression(self) -> pd.DataFrame:
        """As `abundance`, with `channel`, and the `difference` of transformed medians for the fold change."""
        return self._table("expression", "channel", measure=DIFFERENCE)

    @property
    def positive(self) -> pd.DataFrame:
        """As `abundance`, with `channel`, for each population's share above a threshold."""
        return self._table("positive", "channel")

    @property
    def positive_counts(self) -> pd.DataFrame:
        """For each `sample`, `population` and `channel`: the `threshold`, `events`, `positive` and `frequency`."""
        return self._outcome.positives.counts.copy() if self._outcome.positives else pd.DataFrame()

    @property
    def left_out(self) -> dict[str, str]:
        """Why each tube that was not compared was left out."""
        return dict(self._outcome.left_out)

    @property
    def convergence(self) -> Convergence:
        """`.converged`, `.verdict` in words, and `.table` with each effect's `rhat` and `ess`."""
        return self._outcome.convergence

    @property
    def warnings(self) -> list[str]:
        """Every warning of the comparison."""
        return self._outcome.warnings

    @property
    def methods(self) -> str:
        """A paragraph that says what was done."""
        return report.methods(self._outcome)

    def to_arviz(self) -> Any:
        """The draws, as `Result.to_arviz` gives a run's.

        Returns:
            Its `posterior` has each table's effects under the table's name, and the scale and degrees of freedom of
            its residuals as `<name>_spread` and `<name>_dof`. Its `observed_data` has each tube's frequency or median.
        """
        return inference_data(self._outcome.datasets())

    def plot(self, kind: str = "effects") -> "Figure":
        """Draw a Matplotlib figure.

        Args:
            kind: "effects" or "tubes". A run also has "subset-effects", "subset-tubes", "expression" and
                "expression-tubes"; and with `positive`, "positive-effects", "positive-tubes" and "thresholds".

        Returns:
            The figure.
        """
        return figures.draw(self._outcome, kind)

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the tables, plots and report.

        Args:
            folder: A folder that is new or empty.

        Returns:
            The folder.
        """
        outcome = self._outcome
        tables = {name: findings.table for name, findings in outcome.findings.items()}
        if outcome.positives:
            tables["positive_counts"] = outcome.positives.counts
        record = {
            **{key: value for key, value in provenance.provenance("compare").items() if key in _PROVENANCE},
            "input": outcome.origin,
            "settings": outcome.options,
            "tubes": outcome.design.sheet.to_dict("index"),
            "left_out": outcome.left_out,
            "relative_to": report.relative_to(outcome),
            "converged": outcome.convergence.converged,
            "warnings": outcome.warnings,
            "methods": self.methods,
        }
        with folders.staged(Path(folder), last=_RECORD) as stage:
            for name, table in tables.items():
                guarded = table.map(lambda cell: FORMULA.sub("'", cell) if isinstance(cell, str) else cell)
                guarded.to_csv(stage / f"{name}.csv", index=False, float_format="%.6g")
            report.write(outcome, stage)
            (stage / _RECORD).write_text(json.dumps(record, indent=1, ensure_ascii=False), "utf-8", "backslashreplace")
        return Path(folder)

    def __repr__(self) -> str:
        calls = [
            f"{name} {findings.table['significant'].sum()} of {findings.table['p_value'].count()}"
            for name, findings in self._outcome.findings.items()
        ]
        return f"Comparison({report.title(self._outcome)}; significant: {', '.join(calls)})"
