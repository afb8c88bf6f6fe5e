"""Studies of the combinatorial multimer model."""

from typing import Any

import numpy as np
import pandas as pd

from ..gating.result import Result
from ..inference.posterior_mode import posterior_mode
from . import public_data, simulators
from .study_tools import Rows, Study, quiet_decode


def _health(result: Result) -> dict[str, Any]:
    table = result.convergence.table
    of_codes = table.loc[table["quantity"].str.startswith("frequency of ")]
    return {
        "subtypes": len(result.populations),
        "rhat": float(np.max(of_codes["rhat"])),
        "seconds": round(result.info["timings"]["total"], 1),
    }


def _precision(found: np.ndarray, truth: np.ndarray) -> float:
    return float((found & truth).sum() / max(found.sum(), 1))


def _best_cluster(labels: np.ndarray, is_target: np.ndarray) -> np.ndarray:
    """The events of the cluster that matches the target best, by F."""
    return labels == np.argmax(np.bincount(labels, is_target) / (np.bincount(labels) + is_target.sum()))


def _masking(seeds: range) -> Rows:
    markers, colours = [f"b{own}" for own in range(1, 6)], ["t1", "t2", "t3"]
    for seed in seeds:
        events, is_target, best = simulators.masked_subtype(seed)
        table = pd.DataFrame(events, columns=pd.Index([*markers, *colours]))
        result = quiet_decode(table, phenotype=markers, codes={"target": colours}, parent="b2>2 b3>2", seed=seed)
        found = {
            "ours": _best_cluster(result.labels["sample"], is_target),
            "named": (result.events["sample"]["specificity"] == "target").to_numpy(),
            "ordinary": _best_cluster(posterior_mode(events, seed=seed).labels, is_target),
            "true": best,
        }
        row: dict[str, Any] = {"seed": seed}
        for method, own in found.items():
            row |= {f"{method} found": int(own[is_target].sum()), f"{method} precision": _precision(own, is_target)}
        yield row | _health(result)


def _conclude_masking(table: pd.DataFrame) -> str:
    names = {
        "ours": "the best subtype",
        "named": "named, in the parent b2>2 b3>2",
        "ordinary": "the ordinary mixture's best component",
        "true": "true parameters",
    }
    parts = [
        f"{name} {table[f'{own} found'].mean():.1f} (precision {table[f'{own} precision'].mean():.3f})"
        for own, name in names.items()
    ]
    return (
        f"Of the 140 target events, on average: {'; '.join(parts)}. The paper: 133, and none by the ordinary mixture."
    )


def _three_codes(seeds: range) -> Rows:
    channels = pd.Index([*simulators.PHENOTYPE_MARKERS, *simulators.MULTIMER_COLOURS])
    codes = pd.DataFrame(simulators.VIRUS_CODES, index=channels[6:]).T
    for seed in seeds:
        data = simulators.virus_assay(seed)
        result = quiet_decode(
            pd.DataFrame(data.events, columns=channels), phenotype=channels[:6], codes=codes, seed=seed
        )
        best, calls = data.best_labels(), result.specificities.set_index("name")
        for label, name in enumerate(simulators.VIRUS_CODES, 1):
            found = (result.events["sample"]["specificity"] == name).to_numpy()
            truth = (data.labels == label) & (name != "absent")
            yield {
                "seed": seed,
                "code": name,
                "cells": int(truth.sum()),
                "named": int(found.sum()),
                "recall": _precision(truth, found) if truth.any() else np.nan,
                "precision": _precision(found, truth) if truth.any() else np.nan,
                "true recall": _precision(truth, best == label) if truth.any() else np.nan,
                "positive": bool(calls["positive"][name]),
                **_health(result),
            }


def _conclude_three_codes(table: pd.DataFrame) -> str:
    absent = table.loc[table["code"] == "absent"]
    return (
        f"Lowest recall {table['recall'].min():.3f}, lowest precision {table['precision'].min():.3f}; "
        f"the absent code is called positive in {absent['positive'].sum()} of {len(absent)}."
    )


def _barcodes(seeds: range) -> Rows:
    (path,), (key,) = (public_data.find(f"unlabelled/catalyst_barcodes/{name}") for name in ("*.csv.gz", "key.csv"))
    codes = pd.read_csv(key, index_col=0)
    above = np.arcsinh(pd.read_csv(path)[codes.columns].to_numpy() / 10) > 3
    matches = (above[:, None] == codes.to_numpy(bool)).all(2)
    is_single, expected = matches.any(1), codes.index.to_numpy()[matches.argmax(1)]
    for seed in seeds:
        result = quiet_decode(path, codes=key, transform="arcsinh", cofactor=10, seed=seed)
        (named,) = (own["specificity"].to_numpy() for own in result.events.values())
        yield {
            "seed": seed,
            "positive codes": int(result.specificities["positive"].to_numpy().sum()),
            "three bright, right code": float(np.mean(named[is_single] == expected[is_single])),
            "others, named": float(np.mean(named[~is_single] != "")),
            **_health(result),
        }


def _conclude_barcodes(table: pd.DataFrame) -> str:
    return (
        f"At least {table['positive codes'].min()} of the 20 codes found. Of the events with three channels above 3, "
        f"{table['three bright, right code'].mean():.1%} get that code; of the others, "
        f"{table['others, named'].mean():.1%} get a name."
    )


STUDIES = {
    "masking": Study("A subtype of 140 events, against an ordinary mixture", _masking, _conclude_masking, 10),
    "three-codes": Study("Three virus codes in 500,000 events", _three_codes, _conclude_three_codes, 1),
    "barcodes": Study("Real mass-cytometry barcodes", _barcodes, _conclude_barcodes, 3),
}
