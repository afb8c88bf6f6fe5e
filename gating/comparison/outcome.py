"""Everything that a comparison holds, with its diagnostics and its draws in ArviZ's form."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...cytometry.transforms import Transform
from ...diagnostics.arviz_adapter import rhat_and_ess
from ...diagnostics.convergence import ESS_LIMIT, RHAT_LIMIT, Convergence
from .design import Design
from .findings import Findings
from .positive import Positives

_DIMENSIONS = {"abundance": "population", "subset_abundance": "subset", "expression": "median", "positive": "share"}


def feature_names(labels: pd.DataFrame) -> list[str]:
    """A distinct name for each feature, such as "3 CD4+ CD8-" or "CD69 in 3 CD4+ CD8-"."""
    if "subset" in labels:
        names = [f"{row['subset']} {row['subset_name']} (of {row['population']})" for row in labels.to_dict("records")]
    else:
        names = [f"{row['population']} {row['population_name']}" for row in labels.to_dict("records")]
    if "channel" in labels:
        return [f"{channel} in {name}" for channel, name in zip(labels["channel"], names, strict=True)]
    return names


@dataclasses.dataclass(frozen=True, eq=False)
class Outcome:
    """A finished comparison.

    Attributes:
        origin: What was compared, for titles.
        options: What was asked, as JSON can hold it.
        design: The tubes and the contrasts.
        findings: By the name of their table. There is always "abundance".
        relative_to: The populations' denominator in words, or None for the populations that did not change.
        is_gated: Whether the counts carry the uncertainty of a gating.
        positives: The thresholds and counts behind the table "positive".
        left_out: Why a tube was left out, by its name.
        notices: What the user should be told, convergence aside.
        scales: The transform of each channel of the table "expression".
    """

    origin: str
    options: dict[str, Any]
    design: Design
    findings: dict[str, Findings]
    relative_to: str | None
    is_gated: bool
    positives: Positives | None
    left_out: dict[str, str]
    notices: list[str]
    scales: Sequence[Transform] = ()

    def as_shown(self, name: str, values: np.ndarray) -> np.ndarray:
        """(features, ...) values of a table as plots show them: per cent, or medians in the instrument's units."""
        if name != "expression":
            return 100 * values
        shown, step = values.astype(float), len(self.scales)
        for at, scale in enumerate(self.scales):
            shown[at::step] = scale.inverse(shown[at::step])
        return shown

    @functools.cached_property
    def convergence(self) -> Convergence:
        """R-hat and ESS of every effect that was tested."""
        tables = []
        for name, findings in self.findings.items():
            is_tested = findings.table["p_value"].notna().to_numpy()
            rhat, ess = rhat_and_ess(findings.effects.reshape(*findings.dof.shape, -1)[..., is_tested])
            features = np.repeat(feature_names(findings.features.labels), len(self.design.contrasts))
            columns = {"feature": features[is_tested], "contrast": findings.table["contrast"].to_numpy()[is_tested]}
            tables.append(pd.DataFrame({"quantity": name, **columns, "rhat": rhat, "ess": ess}))
        table = pd.concat([table for table in tables if len(table)] or tables, ignore_index=True)
        if table.empty:
            return Convergence(table, None, "Nothing differs between the tubes, so nothing was sampled.")
        figures = f"largest R-hat {table['rhat'].max():.2f}, smallest ESS {table['ess'].min():.0f}"
        if poor := np.count_nonzero((table["rhat"] >= RHAT_LIMIT) | (table["ess"] < ESS_LIMIT)):
            verdict = f"The chains have not converged on {poor} of {len(table)} effects ({figures}); raise --draws."
            return Convergence(table, False, verdict)
        return Convergence(table, True, f"The chains agree on every effect ({figures}).")

    @property
    def warnings(self) -> list[str]:
        """The notices, and the verdict if it is bad."""
        return self.notices + ([self.convergence.verdict] if self.convergence.converged is False else [])

    def datasets(self) -> dict[str, xr.Dataset]:
        """ArviZ's groups `posterior` and `observed_data`."""
        posterior, observed = {}, {}
        chains, draws = self.findings["abundance"].dof.shape
        coordinates: dict[str, Any] = {}
        for name, findings in self.findings.items():
            dimension, is_fitted = _DIMENSIONS[name], np.isfinite(findings.spread[0, 0])
            if not is_fitted.any():
                continue
            coordinates[dimension] = np.array(feature_names(findings.features.labels))[is_fitted]
            posterior[name] = (("chain", "draw", dimension, "contrast"), findings.effects[:, :, is_fitted])
            posterior[f"{name}_spread"] = (("chain", "draw", dimension), findings.spread[:, :, is_fitted])
            posterior[f"{name}_dof"] = (("chain", "draw"), findings.dof)
            observed[name] = ((dimension, "tube"), findings.features.shown[is_fitted])
        contrasts = [contrast.name for contrast in self.design.contrasts]
        return {
            "posterior": xr.Dataset(
                posterior, coordinates | {"chain": range(chains), "draw": range(draws), "contrast": contrasts}
            ),
            "observed_data": xr.Dataset(observed, coordinates | {"tube": self.design.tubes}),
        }
