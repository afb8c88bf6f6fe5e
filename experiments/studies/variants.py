"""Studies of the two published variants: weights that depend on a covariate, and events that are off scale."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from .. import simulators
from .charts import Chart
from .scoring import holder_of
from .study import SIMULATED, Rows, Size, Study, Trial

_CLUSTERS = [simulators.Cluster(place, 1.0) for place in ((0, 0), (6, 0), (0, 6), (6, 6))]
_CONTROL_WEIGHTS, _EFFECTS = np.array([0.55, 0.25, 0.15, 0.05]), np.array([0, 0, 0.7, -0.7])
_TUBE_SPREAD = 0.3  # of each population's log abundance, between tubes of one group
_TUBES = 6  # in each group

_BRIGHT_MEAN, _BRIGHT_COVARIANCE = np.array([6.0, 5.0]), np.array([[1.0, 0.6], [0.6, 1.0]])
_THIRD = 0.4307  # a third of a normal lies more than this many deviations above its mean
_LIMITS = {"one channel": _BRIGHT_MEAN + np.array([_THIRD, np.inf]), "both channels": _BRIGHT_MEAN + _THIRD}


def _estimate(draws: Any, truth: float) -> dict[str, Any]:
    """The columns for one quantity: its posterior median and 95% interval, beside the truth."""
    low, median, high = np.quantile(np.asarray(draws), [0.025, 0.5, 0.975])
    return {"truth": truth, "estimate": median, "low": low, "high": high, "covered": bool(low <= truth <= high)}


def _tube_weights(rng: np.random.Generator, is_treated: np.ndarray) -> np.ndarray:
    """(tubes, clusters). They are logistic-normal, so the model's own sticks did not make them."""
    noise = rng.normal(0, _TUBE_SPREAD, (len(is_treated), len(_CLUSTERS)))
    return softmax(np.log(_CONTROL_WEIGHTS) + np.outer(is_treated, _EFFECTS) + noise, 1)


def _covariate_effect(trial: Trial) -> Rows:
    control, treated = (_tube_weights(np.random.default_rng(0), np.full(400_000, arm)).mean(0) for arm in (0, 1))
    is_treated = np.repeat([False, True], _TUBES)
    names = [f"tube{number}" for number in range(1, len(is_treated) + 1)]
    sheet = pd.DataFrame({"sample": names, "group": np.where(is_treated, "treated", "control")})
    for seed in trial.seeds:
        rng = np.random.default_rng([seed, 1])
        tubes = [simulators.with_weights(rng, _CLUSTERS, row, trial.events) for row in _tube_weights(rng, is_treated)]
        data = {name: tube.events for name, tube in zip(names, tubes, strict=True)}
        options = {"model": "gaussian", "weights": "logistic-sticks", "covariates": "group"}
        result = trial.gate(data, sheet=sheet, seed=seed, **options)
        trial.show("A treated tube", tubes[-1].events, result.labels[names[-1]])
        expected = result.to_arviz(sample_dim="tube").posterior["expected_frequency"]
        effects = np.log2(expected.sel(tube=names[-1]) / expected.sel(tube=names[0]))
        labels = [result.labels[name] for name in names]
        for cluster, truth in enumerate(np.log2(treated / control), 1):
            population = holder_of(labels, [tube.labels == cluster for tube in tubes])
            row = {"seed": seed, "cluster": cluster}
            yield row | {"method": "logistic-sticks", **_estimate(effects.sel(population=population), truth)}
            counts = np.reshape([np.count_nonzero(found == population) for found in labels], (2, _TUBES)).sum(1)
            pooled = rng.beta(counts + 0.5, _TUBES * trial.events - counts + 0.5, (4000, 2))
            yield row | {"method": "pooled counts", **_estimate(np.log2(pooled[:, 1] / pooled[:, 0]), truth)}


def _off_scale(trial: Trial) -> Rows:
    for seed in trial.seeds:
        rng = np.random.default_rng([seed, 2])
        is_bright = rng.random(trial.events) < 0.4
        bright = rng.multivariate_normal(_BRIGHT_MEAN, _BRIGHT_COVARIANCE, trial.events)
        true_values = np.where(is_bright[:, None], bright, rng.normal(size=bright.shape))
        for limited, limits in trial.each(_LIMITS.items(), 1):
            events, row = np.minimum(true_values, limits), {"seed": seed, "limited": limited}
            for model in trial.each(("censored-normal", "gaussian"), 1):
                result = trial.gate({"tube": events}, model=model, seed=seed)
                trial.show(f"A limit in {limited}", events, result.labels["tube"])
                groups = result.to_arviz(sample_dim="tube")
                population = holder_of([result.labels["tube"]], [is_bright])
                weights = groups.posterior["weights"] * (groups.constant_data["component_population"] == population)
                means = (weights * groups.posterior["location"]).sum("component") / weights.sum("component")
                yield row | {"method": model, **_estimate(means.isel(channel=0), _BRIGHT_MEAN[0])}
            recorded = events[is_bright, 0]
            means = rng.normal(recorded.mean(), recorded.std() / np.sqrt(len(recorded)), 4000)
            yield row | {"method": "recorded values", **_estimate(means, _BRIGHT_MEAN[0])}


def _recovery(fits: pd.DataFrame) -> pd.DataFrame:
    """For each condition and method, the means over the seeds. That of `covered` is the intervals' coverage."""
    by = [name for name in ("limited", "method", "cluster") if name in fits]
    columns = fits.assign(width=fits["high"] - fits["low"])[[*by, "truth", "estimate", "width", "covered"]]
    return pd.DataFrame(columns.groupby(by, as_index=False).mean())


STUDIES = {
    "covariate-effect": Study(
        "The log2 fold changes of four populations between two groups of six tubes, by logistic stick-breaking",
        SIMULATED,
        _covariate_effect,
        _recovery,
        [
            Chart("Log2 fold change", ["truth", "estimate"], "cluster", only="method == 'logistic-sticks'"),
            Chart("Share of 95% intervals that hold the truth", ["covered"], "method", paper={"nominal": 0.95}),
        ],
        Size(5, 500),
        Size(1, 300),
    ),
    "off-scale": Study(
        "The mean of a population that has a third of its events on a detector's limit",
        SIMULATED,
        _off_scale,
        _recovery,
        [Chart("Mean in the first channel", ["estimate"], "method", "limited", paper={"truth": _BRIGHT_MEAN[0]})],
        Size(3, 2000),
        Size(1, 2000),
    ),
}
