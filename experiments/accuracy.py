"""Our populations beside the manual gates and the peers' scores, on every labelled sample."""

import functools
import itertools

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from . import public_data, simulators
from .study_tools import Rows, Study, f_scores, health, quiet_gate

_PEERS = {"flowpeaks_f": "R flowPeaks F", "flowsom_f": "FlowSOM F"}
_PEER_MACROS = {"flowpeaks_macro_f1": "R flowPeaks macro F1", "flowsom_macro_f1": "FlowSOM macro F1"}


def _labelled(model: str, seeds: range) -> Rows:
    """One row for each sample, as a mean over the seeds."""
    peers = pd.read_csv(public_data.find("peers.csv")[0], dtype={"sample": str}).set_index(["set", "sample"])
    for name, labelled in public_data.LABELLED.items():
        for path in public_data.find(f"labelled/{labelled.folder}/*.csv.gz"):
            truth, sample, labels, rows = pd.read_csv(path)["label"], path.name.split(".")[0], [], []
            for seed in seeds:
                result = quiet_gate(path, channels=labelled.channels, model=model, seed=seed)
                labels.append(result.labels[sample])
                rows.append(f_scores(truth, labels[-1]) | {"populations": len(result.populations)})
                rows[-1] |= {"converged": bool(result.convergence.converged)} if model != "flowpeaks" else {}
            agreement = [adjusted_rand_score(*pair) for pair in itertools.combinations(labels, 2)]
            yield {
                "set": name,
                "sample": sample,
                "held out": labelled.is_held_out(sample),
                **pd.Series(pd.DataFrame(rows).mean()).to_dict(),
                "seed ARI": float(np.mean(agreement)) if agreement else np.nan,
                **peers.loc[labelled.folder, sample].rename(_PEERS | _PEER_MACROS).to_dict(),
            }


def _by_set(table: pd.DataFrame) -> pd.DataFrame:
    """Means for each set; for its tuning and its held-out samples if it has both; and over the sets."""
    scores, rows = table.drop(columns=["set", "sample", "held out"]), {}
    for name in table["set"].unique():
        own, held = np.asarray(table["set"] == name), np.asarray(table["held out"])
        rows[name + ", held out" * bool(held[own].all())] = scores[own].mean()
        if held[own].any() and not held[own].all():
            rows |= {f"  {name}, tuning": scores[own & ~held].mean(), f"  {name}, held out": scores[own & held].mean()}
    rows["mean of the sets"] = pd.DataFrame(scores.groupby(table["set"]).mean()).mean()
    return pd.DataFrame(rows).T.reset_index(names="set")


def _conclude_labelled(table: pd.DataFrame) -> str:
    return (
        f"Two seeds agree with a mean ARI of {table['seed ARI'].mean():.3f} over the {len(table)} samples. "
        "The peers' scores were measured apart from ours, and FlowSOM was told the number of populations."
    )


def _edges(seeds: range) -> Rows:
    """The same events as they were, and as an instrument with a short or coarse axis would record them."""
    for seed in seeds:
        data = simulators.touching_study(seed, samples=1, count=5000)[0]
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
            result = quiet_gate(events, seed=seed)
            scores = {"F": f_scores(data.labels, result.labels["sample"])["F"]}
            best = f_scores(data.labels, _best_given_cells(data, low, high, seed))["F"]
            yield {"seed": seed, "events": kind, **scores, "true F": best, **health(result)}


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
        mass += np.exp([own.log_density(points) for own in data.clusters])
    return (mass * np.asarray(data.weights)[:, None]).argmax(0) + 1


def _conclude_edges(table: pd.DataFrame) -> str:
    means = table.groupby("events", sort=False)[["F", "true F", "populations"]].mean()
    return " ".join(
        f"{kind}: mean F {ours:.3f} with {count:.1f} populations, against {best:.3f} for the true censored model."
        for kind, (ours, best, count) in zip(means.index, means.to_numpy(), strict=True)
    )


STUDIES = {
    name: Study(about, functools.partial(_labelled, model), _conclude_labelled, 3, _by_set)
    for name, about, model in (
        ("accuracy", "The default model on every labelled sample", "skew-t"),
        ("flowpeaks", "flowPeaks on every labelled sample", "flowpeaks"),
    )
} | {"edges": Study("Clipped and rounded events", _edges, _conclude_edges, 5)}
