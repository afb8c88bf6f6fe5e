"""What the table says of one cell's result."""

import math
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from ...cytometry.names import fold
from ...diagnostics.scores import Scores, best_node_f
from ...gating.result import Result

COLUMNS = {
    **dict.fromkeys(("events", "unassigned", "populations_found", "subsets_found"), "Int64"),
    **dict.fromkeys((*Scores._fields, "best_node_f", "best_node_macro_f1", "accuracy"), float),
    **dict.fromkeys(("rare_true", "rare_found"), "Int64"),
    **dict.fromkeys(("stability", "least_stability", "subset_stability"), float),
    "converged": "boolean",
    **dict.fromkeys(("rhat", "ess", "seconds"), float),
}
_NO_LABEL = [0, "0", ""]


def measures_of(result: Result, truth: dict[Any, np.ndarray], column: str | None) -> dict[str, Any]:
    """Measure a result.

    Args:
        result: The cell's.
        truth: The true labels by file or by sample. It is empty if there are none.
        column: The column that they came from, if any.

    Returns:
        Those of `COLUMNS` that apply, and `warnings`, as JSON.
    """
    labels, warnings = _true_labels(result, truth) if truth else ({}, [])
    frequencies, found = result.convergence.frequencies, np.concatenate(list(result.labels.values()))
    return {
        "events": len(found),
        "unassigned": int(np.count_nonzero(found == 0)),
        "populations_found": len(result.populations),
        "subsets_found": len(result.subsets),
        **(_scores(result, labels, column) | _rarest(result, labels) if labels else {}),
        "stability": _number(result.populations["stability"].mean()),
        "least_stability": _number(result.populations["stability"].min()),
        "subset_stability": _number(result.subsets["stability"].mean()),
        "converged": result.convergence.converged,
        "rhat": _number(frequencies["rhat"].max()),
        "ess": _number(frequencies["ess"].min()),
        "seconds": round(result.info["timings"]["total"], 3),
        "warnings": " | ".join([*result.warnings, *warnings]),
    }


def _number(value: Any) -> float | None:
    return None if math.isnan(value) else float(value)


def _sizes(labels: np.ndarray) -> pd.Series:
    """The events of each true population."""
    return pd.Series(labels).value_counts().drop(_NO_LABEL, errors="ignore")


def _true_labels(result: Result, truth: dict[Any, np.ndarray]) -> tuple[dict[str, np.ndarray], list[str]]:
    """The labels of each gated sample that has any, and warnings about the others."""
    labels, warnings = {}, []
    for sample in result._events().samples:
        whole = truth[sample.path or sample.name]
        of_sample = whole if sample.rows is None else whole[sample.rows]
        if len(_sizes(of_sample)):
            labels[sample.name] = of_sample
        else:
            warnings.append(f"{sample.name}: no event has a true label, so the scores skip the sample")
    return labels, warnings


def _scores(result: Result, labels: dict[str, np.ndarray], column: str | None) -> dict[str, float]:
    """The means of the samples' scores."""
    scores, events, tree = result.score(labels, column=column).drop(columns="sample"), result.events, result.tree
    scores[["best_node_f", "best_node_macro_f1"]] = [
        best_node_f(truth, events[name]["subset"], tree) for name, truth in labels.items()
    ]
    if "types" in result.info and all(truth.dtype.kind in "OU" for truth in labels.values()):
        scores["accuracy"] = [_accuracy(truth, events[name]["type"].to_numpy(str)) for name, truth in labels.items()]
    return {name: float(np.mean(scores[name])) for name in scores}


def _accuracy(truth: np.ndarray, called: np.ndarray) -> float:
    """The share of the events with a true label whose type has that name, in any letter case."""
    labelled, pairs = _sizes(truth), Counter(zip(truth.tolist(), called.tolist(), strict=True))
    right = sum(count for (true, name), count in pairs.items() if true in labelled and fold(true) == fold(name))
    return right / labelled.sum()


def _rarest(result: Result, labels: dict[str, np.ndarray]) -> dict[str, int]:
    """The size of the rarest true population, beside that of its match."""
    sizes, matched, found = _sizes(np.concatenate(list(labels.values()))), 0, result.labels
    for name, truth in labels.items():
        if (holders := found[name][(truth == sizes.idxmin()) & (found[name] > 0)]).size:
            matched += np.count_nonzero(found[name] == np.bincount(holders).argmax())
    return {"rare_true": int(sizes.min()), "rare_found": int(matched)}
