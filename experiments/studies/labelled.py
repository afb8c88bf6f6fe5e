"""Every labelled sample beside the peers' scores; a response without a valley; and two halves of one sample."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from .. import public_data
from ..public_data import LabelledSet
from ..quiet import unwarned
from .agreement import best_nodes, between_seeds
from .charts import Chart
from .scoring import f_scores, groups, mean
from .study import PUBLIC, Findings, Rows, Size, Study, Trial, findings

_LEVELS = ("population", "subset")
_PEERS = {
    "flowpeaks_f": "R flowPeaks F",
    "flowsom_f": "FlowSOM F",
    "flowpeaks_macro_f1": "R flowPeaks macro F1",
    "flowsom_macro_f1": "FlowSOM macro F1",
    "leiden_f": "Leiden F",
    "leiden_macro_f1": "Leiden macro F1",
}


def _peers(file: str) -> dict[Any, Any]:
    """Their scores by folder and sample, if the user has measured them."""
    try:
        table = pd.read_csv(public_data.find(file)[0], dtype={"sample": str})
    except public_data.MissingData:
        return {}
    return table.set_index(["set", "sample"]).filter(_PEERS).rename(columns=_PEERS).to_dict("index")


def _labelled(sets: Mapping[str, LabelledSet], peers_file: str, model: str, trial: Trial) -> Rows:
    """One row for each sample, as a mean over the seeds, each of which gets the rows in another order."""
    peers, chosen = _peers(peers_file) if trial.size.events is None else {}, trial.each(sets.items(), 1)
    # Every set is looked for before the first fit.
    paths = {name: trial.each(public_data.find(f"labelled/{labelled.folder}/*.csv.gz")) for name, labelled in chosen}
    for name, labelled in chosen:
        for path in paths[name]:
            table, sample = trial.read(path), public_data.name_of(path)
            truth, results, events, scores = table["label"].to_numpy(), [], [], []
            for seed in trial.seeds:
                order = np.random.default_rng(seed).permutation(len(table))
                result = trial.gate(table.iloc[order], channels=labelled.channels_of(table), model=model, seed=seed)
                results.append(result)
                events.append(result.events["sample"].iloc[np.argsort(order)])
                scores.append(
                    f_scores(truth, events[-1]["population"])
                    | best_nodes(truth, events[-1]["subset"].to_numpy(), result.tree)
                    | {"populations": len(result.populations), "subsets": len(result.subsets)}
                )
            yield {
                "set": name,
                "sample": sample,
                "held out": labelled.is_held_out(sample),
                **pd.Series(pd.DataFrame(scores).mean()).to_dict(),
                **(between_seeds(results, events) if len(results) > 1 else {}),
                **peers.get((labelled.folder, sample), {}),
            }


def _by_set(fits: pd.DataFrame) -> pd.DataFrame:
    """Means for each set; for its held-out samples if it has others too; and over the sets."""
    scores, rows = fits.drop(columns=["set", "sample", "held out"]), {}
    for name in fits["set"].unique():
        in_set, held = np.asarray(fits["set"] == name), np.asarray(fits["held out"])
        rows[f"{name}, held out" if held[in_set].all() else name] = scores[in_set].mean()
        if held[in_set].any() and not held[in_set].all():
            rows[f"{name}, held-out samples alone"] = scores[in_set & held].mean()
    rows["Mean of the sets"] = pd.DataFrame(scores.groupby(fits["set"]).mean()).mean()
    table = pd.DataFrame(rows).T
    if "common populations" in table:
        table["intervals that hold"] /= table.pop("common populations")
    return table.reset_index(names="set")


def _best_f1(is_target: np.ndarray, labels: np.ndarray) -> tuple[float, int]:
    """The best F1 of any group for the target events among all events, and that group."""
    f1 = 2 * np.bincount(labels, is_target) / (np.bincount(labels) + is_target.sum())
    return float(f1.max()), int(f1.argmax())


def _stem_cells(trial: Trial) -> Rows:
    table = trial.read(public_data.find("labelled/nilsson_rare/*.csv.gz")[0])
    is_stem_cell = table.pop("label").to_numpy() > 0
    for seed in trial.seeds:
        events = trial.gate(table, seed=seed).events["sample"]
        yield {"seed": seed} | {
            f"F1, {level}": _best_f1(is_stem_cell, events[level].to_numpy())[0] for level in _LEVELS
        }


def _responders(trial: Trial) -> Rows:
    """The responding cells are model-labelled by thresholds on the compensated values, which are asinh(x/500)."""
    tubes = {path.stem: trial.read(path) for path in public_data.find("studies/ot_activation/t_cells/Activation*.csv")}
    values = pd.DataFrame(500 * np.sinh(pd.concat(tubes.values())))
    is_responding = np.asarray(values.eval("CD4 > 700 and CD8 < 1000 and CD69 > 3500"))
    for seed in trial.seeds:
        result = trial.gate(tubes, seed=seed)
        f1, subset = _best_f1(is_responding, pd.concat(result.events.values())["subset"].to_numpy())
        variation = dict(zip(result.subsets["subset"], result.subsets["variation"], strict=True))
        rank = 1 + sum(other > variation[subset] for other in variation.values())
        yield {"seed": seed, "F1": f1, "rank by variation": rank, "subsets": len(result.subsets)}


def _halves(trial: Trial) -> Rows:
    """The first sample of each set is cut in two at random, and the fit to each half labels all its events."""
    for name, labelled in trial.each((public_data.LABELLED | public_data.WIDE).items(), 1):
        table = trial.read(public_data.find(f"labelled/{labelled.folder}/*.csv.gz")[0])
        table = table[labelled.channels_of(table)]
        for seed in trial.seeds:
            halves = np.array_split(np.random.default_rng(seed).permutation(len(table)), 2)
            fits = [trial.gate(table.iloc[rows], seed=2 * seed + half) for half, rows in enumerate(halves)]
            with unwarned():
                first, second = (fit.predict(table, own_weights=False).events["sample"] for fit in fits)
            agreement = {f"ARI of {level}s": adjusted_rand_score(first[level], second[level]) for level in _LEVELS}
            yield {"set": name, "seed": seed, **agreement}


@findings
def _ranges(fits: pd.DataFrame) -> Findings:
    for name, values in fits.drop(columns="seed").items():
        yield str(name), f"{mean(values, 2)} ({values.min():.2f} to {values.max():.2f})"


@findings
def _of_halves(fits: pd.DataFrame) -> Findings:
    for name, rows in (*groups(fits, "set"), ("Mean of the sets", fits)):
        yield (
            f"{name}: ARI of populations, and of subsets",
            ", ".join(mean(rows[f"ARI of {level}s"], 2) for level in _LEVELS),
        )


def _against_peers(who: str, sets: Mapping[str, LabelledSet], peers_file: str, model: str, peer: str) -> Study:
    return Study(
        f"{who}. The peers were measured apart, and FlowSOM was told how many populations",
        PUBLIC,
        functools.partial(_labelled, sets, peers_file, model),
        _by_set,
        [Chart(score, [score, f"{peer} {score}", f"FlowSOM {score}"], "set") for score in ("F", "macro F1")],
        Size(3),
        Size(2, 2000),
    )


_OLDER = public_data.LABELLED, "peers.csv"
STUDIES = {
    "accuracy": _against_peers("The default model on the small panels", *_OLDER, "skew-t", "R flowPeaks"),
    "flowpeaks": _against_peers("Our flowPeaks on the small panels", *_OLDER, "flowpeaks", "R flowPeaks"),
    "wide-panels": _against_peers(
        "The default model on mass cytometry of 8 to 39 markers", public_data.WIDE, "peers_wide.csv", "skew-t", "Leiden"
    ),
    "stem-cells": Study(
        "The 358 stem cells of Rundberg Nilsson et al., among 44,140 events",
        PUBLIC,
        _stem_cells,
        _ranges,
        [Chart("F1 of the best group", ["F1, population", "F1, subset"])],
        Size(3),
        Size(1, 8000),
    ),
    "responders": Study(
        "CD4 T cells that respond to antigen, which no valley parts from the resting ones",
        PUBLIC,
        _responders,
        _ranges,
        [Chart("F1 of the best subset", ["F1"])],
        Size(3),
        Size(1, 700),
    ),
    "halves": Study(
        "How well fits to two disjoint halves of a sample agree on all its events",
        PUBLIC,
        _halves,
        _of_halves,
        [Chart("ARI", ["ARI of populations", "ARI of subsets"], "set")],
        Size(1),
        Size(1, 4000),
    ),
}
