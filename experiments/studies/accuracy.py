"""Our populations on what an instrument gives: a raw FCS file, and events that are clipped or rounded."""

import numpy as np
import pandas as pd

from .. import public_data, simulators
from ..quiet import health
from .charts import Chart
from .scoring import f_scores, groups, mean
from .study import PUBLIC, SIMULATED, Findings, Rows, Size, Study, Trial, findings


def _flowsom(trial: Trial) -> Rows:
    (path,) = public_data.find("fcs/bd_diva_flowsom_68983.fcs")
    truth = pd.read_csv(public_data.find("labelled/flowsom_68983/*.gz")[0])["label"]
    for seed in trial.seeds:
        result = trial.gate(path, channels=public_data.FLOWSOM_CHANNELS, seed=seed)
        yield {"seed": seed, **f_scores(truth, *result.labels.values()), **health(result)}


@findings
def _of_flowsom(fits: pd.DataFrame) -> Findings:
    for score in ("F", "macro F1"):
        yield f"Mean {score}", f"{mean(fits[score])} ({fits[score].min():.3f} to {fits[score].max():.3f})"


def _edges(trial: Trial) -> Rows:
    """The same events as they were, and as an instrument with a short or coarse axis would record them."""
    for seed in trial.seeds:
        data = simulators.touching_study(seed, samples=1, count=trial.events)[0]
        floor, top = np.quantile(data.events[:, 0], 0.4), np.quantile(data.events[:, 1], 0.9)
        step = np.ptp(np.quantile(data.events, [0.005, 0.995], axis=0), axis=0) / 12
        recorded = {
            "exact": (data.events, data.events, data.events),
            "40% on the floor, 10% saturated": _clipped(
                data.events, np.array([floor, -np.inf]), np.array([np.inf, top])
            ),
            "rounded to 12 steps": tuple(step * (np.round(data.events / step) + shift) for shift in (0, -0.5, 0.5)),
        }
        for kind, (events, low, high) in recorded.items():
            result = trial.gate(events, seed=seed)
            trial.show(kind, events, result.labels["sample"])
            found = {"F": result.labels["sample"], "F of the true model": _best_given_cells(data, low, high, seed)}
            scores = {name: f_scores(data.labels, labels)["F"] for name, labels in found.items()}
            yield {"seed": seed, "events": kind, **scores, **health(result)}


def _clipped(events: np.ndarray, floor: np.ndarray, top: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The recorded values, and the bounds that they put on the true ones."""
    held = np.clip(events, floor, top)
    return held, np.where(events <= floor, -np.inf, held), np.where(events >= top, np.inf, held)


def _best_given_cells(data: simulators.Simulated, low: np.ndarray, high: np.ndarray, seed: int) -> np.ndarray:
    """The labels of the exactly censored model with the true parameters, by Monte Carlo over each event's bounds."""
    rng, reach = np.random.default_rng(seed), 3 * data.events.std(0)
    low, high = np.where(np.isinf(low), high - reach, low), np.where(np.isinf(high), low + reach, high)
    mass = np.zeros((len(data.clusters), len(low)))
    for _ in range(100):
        points = rng.uniform(low, high)
        mass += np.exp([cluster.log_density(points) for cluster in data.clusters])
    return (mass * np.asarray(data.weights)[:, None]).argmax(0) + 1


@findings
def _of_edges(fits: pd.DataFrame) -> Findings:
    for kind, rows in groups(fits, "events"):
        yield f"{kind}: mean F", f"{mean(rows['F'])}, with {mean(rows['populations'], 1)} populations"
        yield f"{kind}: mean F of the true, censored model", mean(rows["F of the true model"])


STUDIES = {
    "flowsom-68983": Study(
        "An FCS file, read with its own compensation, against its manual gates",
        PUBLIC,
        _flowsom,
        _of_flowsom,
        [Chart("Scores of each seed", ["F", "macro F1"])],
        Size(3),
        Size(1),
    ),
    "edges": Study(
        "Four touching clusters, clipped and rounded",
        SIMULATED,
        _edges,
        _of_edges,
        [Chart("F", ["F", "F of the true model"], "events")],
        Size(5, 5000),
        Size(1, 1000),
    ),
}
