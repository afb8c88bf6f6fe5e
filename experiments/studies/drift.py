"""Studies of `--shifts`: drift in a simulation, and between laboratories."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from .. import public_data, simulators
from ..quiet import health
from .charts import Chart
from .scoring import f_scores
from .study import PUBLIC, SIMULATED, Rows, Size, Study, Trial

_LABORATORIES = ("Miami", "NHLBI", "Stanford", "Yale")


def _both_models(
    trial: Trial, data: Mapping[str, pd.DataFrame], truth: list[np.ndarray], shown: Sequence[str], seed: int
) -> Rows:
    """F and macro F1 are over all samples at once, so a population that is split by sample counts as split."""
    for model in ("plain", "shifts"):
        result = trial.gate(data, shifts=model == "shifts", seed=seed)
        found = np.concatenate(list(result.labels.values()))
        trial.show(f"All samples: {model}", pd.concat(data.values())[list(shown)], found, shown)
        frequency = result.counts.pivot(index="sample", columns="population", values="frequency").to_numpy()
        apart = [np.abs(one - other).sum() / 2 for one, other in itertools.combinations(frequency, 2)]
        yield {
            "seed": seed,
            "model": model,
            **f_scores(np.concatenate(truth), found),
            "F within samples": result.score(truth)["f"].mean(),
            "total variation between samples": float(np.mean(apart)),
            **health(result),
        }


def _simulated(trial: Trial) -> Rows:
    channels = pd.Index(["V1", "V2", "V3", "V4"])
    for seed in trial.seeds:
        samples = simulators.drifting_study(seed, count=trial.events)
        data = {
            f"batch{number}": pd.DataFrame(sample.events, columns=channels) for number, sample in enumerate(samples, 1)
        }
        yield from _both_models(trial, data, [sample.labels for sample in samples], ("V1", "V2"), seed)


def _laboratories(trial: Trial) -> Rows:
    tables = {name: trial.read(*public_data.find(f"labelled/hipc_tcell/{name}_P1A.csv.gz")) for name in _LABORATORIES}
    truth = [table.pop("label").to_numpy() for table in tables.values()]
    for seed in trial.seeds:
        yield from _both_models(trial, tables, truth, ("CD4", "CD8"), seed)


def _means(fits: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(fits.drop(columns="seed").groupby("model", as_index=False).mean())


_CHARTS = [
    Chart("F over all samples at once, and within each", ["F", "F within samples"], "model"),
    Chart("Total variation between two samples' frequencies", ["total variation between samples"], "model"),
]
STUDIES = {
    "drift": Study(
        "Four batches whose five clusters shift by two deviations, with and without --shifts",
        SIMULATED,
        _simulated,
        _means,
        _CHARTS,
        Size(5, 3000),
        Size(1, 1000),
    ),
    "laboratories": Study(
        "One HIPC donor in four laboratories, with and without --shifts",
        PUBLIC,
        _laboratories,
        _means,
        _CHARTS,
        Size(1),
        Size(1, 1000),
    ),
}
