"""Studies of `--shifts`: drift in a simulation, and between laboratories."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from . import public_data, simulators
from .study_tools import Rows, Study, f_scores, health, quiet_gate

_LABORATORIES = ("Miami", "NHLBI", "Stanford", "Yale")


def _both_models(data: Mapping[str, Any], truth: list[np.ndarray], seed: int) -> Rows:
    """Scores are over all samples at once, so a population that is split by sample counts as split."""
    for shifts in (False, True):
        result = quiet_gate(data, shifts=shifts, seed=seed)
        frequency = result.counts.pivot(index="sample", columns="population", values="frequency").to_numpy()
        apart = [np.abs(one - other).sum() / 2 for one, other in itertools.combinations(frequency, 2)]
        yield {
            "seed": seed,
            "model": "shifts" if shifts else "plain",
            **f_scores(np.concatenate(truth), np.concatenate(list(result.labels.values()))),
            "F within samples": result.score(truth)["f"].mean(),
            "samples apart": float(np.mean(apart)),
            **health(result),
        }


def _simulated(seeds: range) -> Rows:
    for seed in seeds:
        samples = simulators.drifting_study(seed)
        data = {f"batch{number}": own.events for number, own in enumerate(samples, 1)}
        yield from _both_models(data, [own.labels for own in samples], seed)


def _laboratories(seeds: range) -> Rows:
    tables = {name: pd.read_csv(*public_data.find(f"labelled/hipc_tcell/{name}_P1A.csv.gz")) for name in _LABORATORIES}
    truth = [table.pop("label").to_numpy() for table in tables.values()]
    for seed in seeds:
        yield from _both_models(tables, truth, seed)


def _means(table: pd.DataFrame) -> pd.DataFrame:
    return table.drop(columns="seed").groupby("model", as_index=False).mean()


def _conclude(table: pd.DataFrame) -> str:
    plain, shifted = (table.loc[table["model"] == name, "F"].mean() for name in ("plain", "shifts"))
    return (
        f"Over all samples at once, mean F is {shifted:.3f} with shifts and {plain:.3f} without. "
        "`samples apart` is the total variation between two samples' frequencies."
    )


STUDIES = {
    "drift": Study("Four batches whose clusters shift by two deviations", _simulated, _conclude, 5, _means),
    "laboratories": Study("One donor in four laboratories, with and without shifts", _laboratories, _conclude, 1),
}
