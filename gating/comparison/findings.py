"""What abundance, expression and per cent positive share: one regression, its table of effects, and the calls."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import log_expit

from ...inference.regression import gibbs
from ...inference.regression.counts import working_values
from ...inference.regression.effects import FALSE_DISCOVERY_RATE, Effect, against_unchanged, q_values
from ...models.regression import RegressionData
from .design import Design

FOLD_CHANGE, DIFFERENCE = "log2_fold_change", "difference"
COLUMNS = ("low", "high", "significant", "p_value", "q_value", "reference_mean", "mean", "note")


@dataclasses.dataclass(frozen=True, eq=False)
class Features:
    """Things that have a value in each tube.

    Attributes:
        labels: A row for each, with the columns that identify it in a table.
        shown: (features, tubes), the plain frequencies or medians, for plots and means. NaN where there is none.
        values: (features, tubes), on the scale of the regression.
        noise: (features, tubes), their variances from counting and gating.
        observed: (features, tubes), whether each value exists.
        size: (features,), the log of the events that each rests on.
        unit: (features,), what one unit of `values` is in the table; None if they are logs, reported as log2.
        is_share: (features,), whether a value is the log odds of a share, whose own fold change is to be reported.
        is_composition: Whether the features are the parts of a tube, and are compared with those that do not change.
        shared_variance: (features, columns), of each coefficient, from gating errors that the tubes share.
        constant: (features,), why one is the same in every tube, so that its effect is 0 and needs no test; or "".
    """

    labels: pd.DataFrame
    shown: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    observed: np.ndarray
    size: np.ndarray
    constant: np.ndarray
    unit: np.ndarray | None = None
    is_share: np.ndarray | None = None
    is_composition: bool = False
    shared_variance: np.ndarray | None = None


class Findings(NamedTuple):
    """A regression's outcome.

    Attributes:
        features: What was tested.
        table: A row for each contrast of each feature.
        effects: (chain, draw, features, contrasts), in the table's units. NaN for what was not tested.
        spread: (chain, draw, features), the scale of the residuals between tubes, in the units of the values.
        dof: (chain, draw), their degrees of freedom.
    """

    features: Features
    table: pd.DataFrame
    effects: np.ndarray
    spread: np.ndarray
    dof: np.ndarray

    @property
    def measure(self) -> str:
        """The name of the table's column of effects."""
        return FOLD_CHANGE if self.features.unit is None else DIFFERENCE


def count_features(
    labels: pd.DataFrame,
    shown: np.ndarray,
    counts: np.ndarray,
    totals: np.ndarray,
    design: Design,
    is_composition: bool,
) -> Features:
    """Make features of counts.

    Args:
        labels: As in `Features`, like `shown`.
        counts: (features, tubes).
        totals: (features, tubes), out of how many.
        design: The comparison's.
        is_composition: Whether they are the parts of a tube, or else binomial shares.

    Returns:
        The features. Those that are none or all of their totals in every tube are constant.
    """
    values, noise = working_values(counts, totals, design.matrix, design.coefficient_sd, not is_composition)
    events, others = counts.sum(1), (totals - counts).sum(1)
    constant = np.select(
        [totals.sum(1) == 0, events < 0.5, others < 0.5], ["", "no events", "the whole of its denominator"], ""
    )
    is_share = None if is_composition else np.ones(len(counts), bool)
    size = np.log(1 + np.minimum(events, others))
    return Features(labels, shown, values, noise, totals > 0, size, constant, None, is_share, is_composition)


def _is_answerable(observed: np.ndarray, design: Design) -> np.ndarray:
    """(features, contrasts), whether enough independent units have a value on each side."""
    of_unit = np.eye(design.units.max() + 1)[design.units]
    answerable = []
    for contrast in design.contrasts:
        units = (((observed[:, None] & contrast.arms) @ of_unit) > 0).sum(-1)
        answerable.append(units.min(1) >= 2 if design.levels else (units.min(1) >= 1) & (units.sum(1) >= 3))
    return np.column_stack(answerable)


def _arm_means(shown: np.ndarray, arms: np.ndarray) -> np.ndarray:
    """(features, 2), over the tubes that have a value."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(shown) @ arms.T / (np.isfinite(shown).astype(float) @ arms.T)


def estimate(rng: np.random.Generator, features: Features, design: Design, draws: int) -> Findings:
    """Fit the regression, and tabulate its effects. `call_discoveries` fills in `significant` and `q_value`.

    Args:
        rng: The source of randomness.
        features: What to test.
        design: The comparison's.
        draws: How many to keep from each chain.

    Returns:
        The findings.
    """
    answerable = _is_answerable(features.observed, design)
    is_constant = features.constant != ""
    is_fitted, shape = answerable.any(1) & ~is_constant, answerable.shape
    effects = np.full((gibbs.CHAINS * draws, *shape), np.nan, np.float32)
    spread = np.full((gibbs.CHAINS, draws, shape[0]), np.nan, np.float32)
    dof = np.full((gibbs.CHAINS, draws), np.nan)
    p_value, unchanged = np.full((2, *shape), np.nan)
    if is_fitted.any():
        fit, centre = _fit(rng, features, is_fitted, design, draws)
        spread[..., is_fitted], dof = fit.spread, fit.dof
        laws = [part.reshape(-1, *part.shape[2:]) for part in (fit.coefficients, fit.mean, fit.variance)]
        for at, contrast in enumerate(design.contrasts):
            effect = Effect(*(part[..., contrast.column] for part in laws))
            if features.shared_variance is not None:
                effect = effect.widened(rng, features.shared_variance[is_fitted, contrast.column])
            if features.is_composition:
                effect, unchanged[is_fitted, at] = against_unchanged(rng, effect)
            change = effect.draws * contrast.per_unit
            if features.is_share is not None:
                baseline = centre + laws[0][..., contrast.intercept]
                change = np.where(
                    features.is_share[is_fitted], log_expit(baseline + change) - log_expit(baseline), change
                )
            effects[:, is_fitted, at] = change * (1 / np.log(2) if features.unit is None else features.unit[is_fitted])
            p_value[is_fitted, at] = effect.tail_probability()
    effects[:, ~answerable], p_value[~answerable] = np.nan, np.nan
    middle, low, high = np.where(is_constant[:, None], 0, np.quantile(effects, [0.5, 0.025, 0.975], 0).astype(float))

    means = np.stack([_arm_means(features.shown, contrast.arms) for contrast in design.contrasts], 1)
    note = np.where(
        is_constant[:, None], features.constant[:, None], np.where(answerable, "", "too few tubes have a value")
    )
    findings = Findings(features, pd.DataFrame(), effects.reshape(gibbs.CHAINS, draws, *shape), spread, dof)
    cells = (low, high, np.zeros(shape, bool), p_value, np.full(shape, np.nan), means[..., 0], means[..., 1], note)
    columns = {findings.measure: middle, **dict(zip(COLUMNS, cells, strict=True))}
    if features.is_composition:
        columns["unchanged"] = unchanged
    table = features.labels.iloc[np.repeat(np.arange(shape[0]), shape[1])].reset_index(drop=True)
    table["contrast"] = [contrast.name for contrast in design.contrasts] * shape[0]
    return findings._replace(table=table.assign(**{name: values.ravel() for name, values in columns.items()}))


def _fit(
    rng: np.random.Generator, features: Features, chosen: np.ndarray, design: Design, draws: int
) -> tuple[gibbs.Draws, np.ndarray]:
    """The draws for the chosen features, and the mean that was taken from the values of each."""
    observed, size = features.observed[chosen], features.size[chosen]
    values, noise = (np.where(observed, part[chosen], 1.0) for part in (features.values, features.noise))
    centre = np.average(values, 1, observed / (1 + noise))
    data = RegressionData(
        design.matrix, design.coefficient_sd, noise, observed, size - size.mean(), design.donor, features.is_composition
    )
    return gibbs.sample(rng, values - centre[:, None], data, draws), centre


def call_discoveries(*family: Findings) -> None:
    """Fill in `q_value` and `significant`, holding the false discovery rate over all rows of these tables."""
    tables: Sequence[pd.DataFrame] = [findings.table for findings in family]
    adjusted = q_values(np.concatenate([table["p_value"] for table in tables]))
    for table, q_value in zip(tables, np.split(adjusted, np.cumsum([len(table) for table in tables])), strict=False):
        table["q_value"] = q_value
        table["significant"] = (q_value <= FALSE_DISCOVERY_RATE) & (table["low"] * table["high"] > 0)
