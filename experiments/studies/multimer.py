"""Studies of the combinatorial multimer model (Lin et al.)."""

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from sklearn.mixture import GaussianMixture

from ...inference.em import posterior_mode
from ...inference.runtime import one_blas_thread
from .. import public_data, simulators
from ..quiet import health
from .charts import Chart
from .scoring import groups, mean, share_in, tally
from .study import PUBLIC, SIMULATED, STAND_IN, Findings, Rows, Size, Study, Trial, findings

_PAPER_MASKING = {"best subtype": "133", "ordinary mixture": "completely masked"}
_PAPER_COMPONENTS = 14  # in the best mode that its EM found
_STARTS = {"EM from random labels": "random", "EM from k-means++": "k-means++"}
_PAPER_ASSAYS = dict.fromkeys(("CMV", "EBV", "FLU"), "found; no count is given") | {"PSA": "68", "PSMA": "1,282"}


def _best_cluster(labels: np.ndarray, is_target: np.ndarray) -> np.ndarray:
    """The events of the cluster that matches the target best, by F."""
    return labels == np.argmax(np.bincount(labels, is_target) / (np.bincount(labels) + is_target.sum()))


@one_blas_thread()
def _plain_em(events: np.ndarray, start: str, seed: int) -> np.ndarray:
    """Labels from as many normals as the paper's mode has, to show what the start alone does."""
    mixture = GaussianMixture(_PAPER_COMPONENTS, init_params=start, n_init=3, tol=1e-4, max_iter=300, random_state=seed)
    return mixture.fit_predict(events)


def _masking(trial: Trial) -> Rows:
    markers, colours = [f"b{number}" for number in range(1, 6)], ["t1", "t2", "t3"]
    for seed in trial.seeds:
        events, is_target, best = simulators.masked_subtype(seed)
        table = pd.DataFrame(events, columns=pd.Index([*markers, *colours]))
        result = trial.decode(table, phenotype=markers, codes={"target": colours}, parent="b2>2 b3>2", seed=seed)
        ordinary = posterior_mode(events, seed=seed)
        found = {
            "best subtype": _best_cluster(result.labels["sample"], is_target),
            "named": (result.events["sample"]["specificity"] == "target").to_numpy(),
            "ordinary mixture": _best_cluster(ordinary.labels, is_target),
            **{name: _best_cluster(_plain_em(events, start, seed), is_target) for name, start in _STARTS.items()},
            "true parameters": best,
        }
        for method in _PAPER_MASKING:
            trial.show(f"The {method}", table[["b2", "t1"]], found[method].astype(int), ("b2", "t1"))
        for method, is_found in found.items():
            scores = {"found": int(is_found[is_target].sum()), "precision": share_in(is_found, is_target)}
            yield {
                "seed": seed,
                "method": method,
                **scores,
                "ordinary components": len(ordinary.weights),
                **health(result),
            }


@findings
def _of_masking(fits: pd.DataFrame) -> Findings:
    for method, rows in groups(fits, "method"):
        shown = f"{mean(rows['found'], 1)}, with precision {mean(rows['precision'])}"
        yield f"{method}: target events of 140", shown, _PAPER_MASKING.get(method, "")
    yield "Components in the ordinary mixture's mode", mean(fits["ordinary components"], 1), str(_PAPER_COMPONENTS)


def _assay(
    simulate: Callable[[int, int], simulators.Simulated],
    markers: Sequence[str],
    colours: Sequence[str],
    codes: Mapping[str, Sequence[int]],
    trial: Trial,
) -> Rows:
    """The simulator's first labels are those of the codes."""
    key = pd.DataFrame(codes, index=pd.Index(colours)).T
    for seed in trial.seeds:
        data = simulate(seed, trial.events)
        table = pd.DataFrame(data.events, columns=pd.Index([*markers, *colours]))
        result = trial.decode(table, phenotype=markers, codes=key, seed=seed)
        named, best = result.events["sample"]["specificity"].to_numpy(), data.best_labels()
        numbers = pd.Index(codes).get_indexer(pd.Index(named)) + 1
        for pair in zip(colours[::2], colours[1::2], strict=True):
            trial.show(f"Named events in {' and '.join(pair)}", table[list(pair)], numbers, pair)
        for label, name in enumerate(codes, 1):
            found, truth = named == name, (data.labels == label) & (name != "absent")
            scores = {"recall": share_in(truth, found), "precision": share_in(found, truth)}
            scores["recall of the true parameters"] = share_in(truth, best == label)
            yield {
                "seed": seed,
                "code": name,
                "cells": int(truth.sum()),
                "named": int(found.sum()),
                **(scores if truth.any() else dict.fromkeys(scores, np.nan)),
                "positive": bool(result.specificities.set_index("name")["positive"][name]),
                **health(result),
            }


@findings
def _of_an_assay(fits: pd.DataFrame) -> Findings:
    for code, rows in groups(fits, "code"):
        shown = f"{mean(rows['named'], 1)}; positive in {tally(rows['positive'])}"
        yield f"{code}: named events, for {rows['cells'].max():,} cells", shown, _PAPER_ASSAYS.get(code, "")
    for score in ("precision", "recall", "recall of the true parameters"):
        yield f"Lowest {score}", f"{fits[score].min():.3f}"


def _barcodes(trial: Trial) -> Rows:
    (path,), (key,) = (public_data.find(f"unlabelled/catalyst_barcodes/{name}") for name in ("*.csv.gz", "key.csv"))
    table, codes = trial.read(path), pd.read_csv(key, index_col=0)
    shown = np.arcsinh(table[codes.columns].to_numpy() / 10)
    matches = ((shown > 3)[:, None] == codes.to_numpy(bool)).all(2)
    is_single, expected = matches.any(1), codes.index.to_numpy()[matches.argmax(1)]
    for seed in trial.seeds:
        result = trial.decode(table, codes=key, transform="arcsinh", cofactor=10, seed=seed)
        named = result.events["sample"]["specificity"].to_numpy()
        trial.show("Events by their code", shown, codes.index.get_indexer(pd.Index(named)) + 1, list(codes.columns))
        yield {
            "seed": seed,
            "positive codes": int(result.specificities["positive"].to_numpy().sum()),
            "three bright, right code": float(np.mean(named[is_single] == expected[is_single])),
            "others, named": float(np.mean(named[~is_single] != "")),
            **health(result),
        }


@findings
def _of_barcodes(fits: pd.DataFrame) -> Findings:
    yield "Fewest of the 20 codes found", str(fits["positive codes"].min())
    yield "Events with three channels above 3 that get that code", f"{np.mean(fits['three bright, right code']):.1%}"
    yield "Other events that get a name", f"{np.mean(fits['others, named']):.1%}"


_RECALL = Chart("Scores of each code", ["recall", "precision"], "code", only="cells > 0")
STUDIES = {
    "masking": Study(
        "A subtype of 140 events among 10,000, against an ordinary mixture (Lin et al., section 4)",
        SIMULATED,
        _masking,
        _of_masking,
        [
            Chart("Target events found", ["found"], "method", paper={"the paper's model": 133}),
            Chart("Precision", ["precision"], "method"),
        ],
        Size(10),
        Size(1),
    ),
    "three-codes": Study(
        "Three viruses, each in three of four colours (Lin et al., section 5.1)",
        STAND_IN,
        functools.partial(
            _assay,
            simulators.virus_assay,
            simulators.PHENOTYPE_MARKERS,
            simulators.MULTIMER_COLOURS,
            simulators.VIRUS_CODES,
        ),
        _of_an_assay,
        [_RECALL],
        Size(1, 752_835),
        Size(1, 10_000),
    ),
    "single-colour": Study(
        "Two tumour antigens, each in one colour (Lin et al., section 5.2)",
        STAND_IN,
        functools.partial(
            _assay,
            simulators.single_colour_assay,
            ("FSC", "SSC", "CD4", "CD8"),
            ("Tet1", "Tet2"),
            {"PSA": (1, 0), "PSMA": (0, 1)},
        ),
        _of_an_assay,
        [_RECALL],
        Size(1, 752_940),
        Size(1, 10_000),
    ),
    "mass-barcodes": Study(
        "Twenty mass-cytometry barcodes, each in three of six channels",
        PUBLIC,
        _barcodes,
        _of_barcodes,
        [Chart("Share of the events", ["three bright, right code", "others, named"])],
        Size(3),
        Size(1, 3000),
    ),
}
