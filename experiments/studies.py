"""Studies of one sample, and of the hierarchical model."""

import functools
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from ..cytometry import CytobayesWarning
from ..diagnostics import score_labels
from . import public_data, simulators
from .simulators import Simulated
from .study_tools import Rows, Study, conclude_real, f_scores, health, holder_of, quiet_gate


def _single(simulate: Callable[[int], Simulated], seeds: range) -> Rows:
    for seed in seeds:
        data = simulate(seed)
        result = quiet_gate(data.events, seed=seed)
        best = score_labels(data.labels, data.best_labels()).f
        yield {
            "seed": seed,
            **f_scores(data.labels, result.labels["sample"]),
            "true F": best,
            **health(result),
        }


def _conclude_single(clusters: int, table: pd.DataFrame) -> str:
    return (
        f"Mean F {table['F'].mean():.4f} (true parameters: {table['true F'].mean():.4f}); {clusters} populations in "
        f"{(table['populations'] == clusters).sum()} of {len(table)}; largest R-hat {table['rhat'].max():.3f}."
    )


def _gvhd(seeds: range) -> Rows:
    for seed, path in itertools.product(seeds, public_data.find("labelled/flowcap_gvhd/*.csv.gz")):
        result = quiet_gate(path, channels=public_data.GVHD_CHANNELS, seed=seed)
        ((name, found),) = result.labels.items()
        yield {"seed": seed, "sample": name, **f_scores(pd.read_csv(path)["label"], found), **health(result)}


def _flowsom(seeds: range) -> Rows:
    (path,), (truth,) = (
        public_data.find("fcs/bd_diva_flowsom_68983.fcs"),
        public_data.find("labelled/flowsom_68983/*.gz"),
    )
    for seed in seeds:
        result = quiet_gate(path, channels=public_data.FLOWSOM_CHANNELS, seed=seed)
        yield {
            "seed": seed,
            **f_scores(pd.read_csv(truth)["label"], *result.labels.values()),
            **health(result),
        }


def _four_samples(seeds: range) -> Rows:
    for seed in seeds:
        data = simulators.four_samples(seed)
        events, rare = [own.events for own in data], data[2].labels == 4
        found = {
            mode: list(quiet_gate(events, samples=mode, seed=seed).labels.values())
            for mode in ("joint", "separate", "pooled")
        }
        with warnings.catch_warnings(action="ignore", category=CytobayesWarning):
            found["reference"] = list(
                quiet_gate(events[2], seed=seed).predict(events, own_weights=False).labels.values()
            )
        found["true parameters"] = [own.best_labels() for own in data]
        for method, labels in found.items():
            held = labels[2] == holder_of([labels[2]], [rare])
            across = score_labels(np.concatenate([own.labels for own in data]), np.concatenate(labels)).f
            yield {
                "seed": seed,
                "method": method,
                "of the five": int(held[rare].sum()),
                "others with them": int(held[~rare].sum()),
                "F over all samples": across,
            }


def _conclude_four(table: pd.DataFrame) -> str:
    recovered = ((table["of the five"] >= 4) & (table["others with them"] <= 1)).groupby(table["method"], sort=False)
    parts = [f"{method} {own.sum()} of {len(own)}" for method, own in recovered]
    return f"At least four of the five events together, with at most one other: {', '.join(parts)}."


def _spike_row(events: Sequence[np.ndarray], is_spike: Sequence[np.ndarray], seed: int) -> dict[str, Any]:
    result = quiet_gate(list(events), seed=seed)
    labels = list(result.labels.values())
    holder = holder_of(labels, is_spike)
    counts, truth = (
        np.array([(own == holder).sum() for own in labels]),
        np.array([own.sum() for own in is_spike]),
    )
    allowed = np.where(truth == 0, 2, np.maximum(3, 0.2 * truth))
    own = result.convergence.frequencies.query(f"population == {holder}")
    return {
        "seed": seed,
        "counts": " ".join(map(str, counts)),
        "within bounds": bool((np.abs(counts - truth) <= allowed).all()),
        "spike rhat": float(np.max(own["rhat"])),
        **health(result),
    }


def _spike_in(seeds: range) -> Rows:
    for seed in seeds:
        data = simulators.spike_in(seed)
        spike = len(data[0].clusters)
        best = " ".join(str((own.best_labels() == spike).sum()) for own in data)
        yield _spike_row([own.events for own in data], [own.labels == spike for own in data], seed) | {
            "true parameters": best
        }


def _spike_in_real(seeds: range) -> Rows:
    """The nine Yale samples are dealt into six, and the spike lies above the naive CD8 T cells in CD8."""
    table = pd.concat(map(pd.read_csv, public_data.find("labelled/hipc_tcell/Yale_*.csv.gz")))
    background = table[["CD3", "CD4", "CD45RA", "CCR7", "CD8"]].to_numpy()
    spike = simulators.spike_beside(background[table["label"] == 2], 4)
    for seed in seeds:
        rng = np.random.default_rng(seed)
        parts = list(zip(np.array_split(rng.permutation(background), 6), simulators.SPIKE_COUNTS, strict=True))
        events = [np.concatenate([part, spike.draw(rng, count)]) for part, count in parts]
        yield _spike_row(events, [np.arange(len(part) + count) >= len(part) for part, count in parts], seed)


def _conclude_spike(table: pd.DataFrame) -> str:
    truth = " ".join(map(str, simulators.SPIKE_COUNTS))
    return f"The true counts are {truth}. All six within bounds in {table['within bounds'].sum()} of {len(table)}."


def _replicates(seeds: range) -> Rows:
    paths = public_data.find("labelled/hipc_tcell/Yale_*.csv.gz")
    for seed in seeds:
        result = quiet_gate(paths, seed=seed)
        frequency = result.counts.pivot(index="sample", columns="population", values="frequency")
        distances: dict[bool, list[float]] = {True: [], False: []}
        for one, other in itertools.combinations(frequency.index, 2):
            distances[one[:-1] == other[:-1]].append(np.abs(frequency.loc[one] - frequency.loc[other]).sum() / 2)
        scores = result.score(paths, column="label")
        yield {
            "seed": seed,
            "F": scores["f"].mean(),
            "macro F1": scores["macro_f1"].mean(),
            "farthest replicates": max(distances[True]),
            "nearest donors": min(distances[False]),
            **health(result),
        }


def _conclude_replicates(table: pd.DataFrame) -> str:
    closer = (table["farthest replicates"] < table["nearest donors"]).sum()
    return (
        f"{conclude_real(table)} All replicates are closer, in total variation, "
        f"than any two donors in {closer} of {len(table)}."
    )


def _coverage(seeds: range) -> Rows:
    for seed in seeds:
        data = simulators.touching_study(seed)
        result = quiet_gate([own.events for own in data], seed=seed)
        truth, found = (
            np.concatenate([own.labels for own in data]),
            np.concatenate(list(result.labels.values())),
        )
        overlap, weights = pd.crosstab(truth, found), np.array([own.weights for own in data])
        clusters, populations = linear_sum_assignment(overlap, maximize=True)
        low, high = (
            result.counts[end].to_numpy().reshape(len(data), -1)[:, overlap.columns[populations] - 1]
            for end in ("low", "high")
        )
        # A cluster with no population of its own counts as missed.
        covered = int(((low <= weights[:, clusters]) & (weights[:, clusters] <= high)).sum())
        best = score_labels(truth, np.concatenate([own.best_labels() for own in data])).f
        yield {
            "seed": seed,
            "covered": covered,
            "intervals": weights.size,
            "F": score_labels(truth, found).f,
            "true F": best,
            **health(result),
        }


def _conclude_coverage(table: pd.DataFrame) -> str:
    return (
        f"The 95% intervals cover {table['covered'].sum() / table['intervals'].sum():.1%} "
        f"of {table['intervals'].sum()} true frequencies."
    )


STUDIES = {
    "paper-simulation": Study(
        "Four skew-t clusters in 2,000 events",
        functools.partial(_single, simulators.paper_sample),
        functools.partial(_conclude_single, 4),
        20,
    ),
    "rare-cluster": Study(
        "A cluster of 0.1% in 100,000 events",
        functools.partial(_single, simulators.five_clusters),
        functools.partial(_conclude_single, 5),
        3,
    ),
    "gvhd": Study("The GvHD samples against their manual gates", _gvhd, conclude_real, 1),
    "flowsom-68983": Study("An FCS file against its manual gates", _flowsom, conclude_real, 3),
    "four-samples": Study("Joint, separate, pooled and reference fits", _four_samples, _conclude_four, 5),
    "spike-in": Study("Spiked cells on a simulated tail", _spike_in, _conclude_spike, 10),
    "spike-in-real": Study("Spiked cells among real events", _spike_in_real, _conclude_spike, 10),
    "replicates": Study("Three donors with three replicates each", _replicates, _conclude_replicates, 1),
    "coverage": Study("How often the intervals hold the truth", _coverage, _conclude_coverage, 20),
}
