"""Measures of a run's tree against manual gates, and of two runs against each other."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int
from sklearn.metrics import adjusted_rand_score

from ...diagnostics.scores import best_node_f
from ...gating.result import Result

_COMMON = 0.005  # the intervals of rarer populations are not judged


def best_nodes(truth: Int[np.ndarray, "n"], subset: Int[np.ndarray, "n"], tree: pd.DataFrame) -> dict[str, float]:
    """`best_node_f` as the columns of a study."""
    weighted, plain = best_node_f(truth, subset, tree)
    return {"best node, weighted": weighted, "best node, plain": plain}


def matches(labels: Int[np.ndarray, "n"], other: Int[np.ndarray, "n"]) -> pd.DataFrame:
    """For each group in `labels`, the `jaccard` index and `frequency` of the one in `other` that holds most of it."""
    table = pd.crosstab(labels, other)
    shared, in_match = table.max(axis=1), table.sum().loc[table.idxmax(axis=1)].to_numpy()
    jaccard = shared / (table.sum(axis=1) + in_match - shared)
    return pd.DataFrame({"jaccard": jaccard, "frequency": in_match / len(other)})


def between_seeds(results: list[Result], events: list[pd.DataFrame]) -> dict[str, float]:
    """Compare each run of one sample with the next.

    Args:
        results: Two or more runs.
        events: For each, its table of events, with the rows in the same order.

    Returns:
        The populations' mean ARI. With intervals: the common populations, how many of their intervals hold the
        frequency of their match, and their median width as a share of the frequency. With stabilities: for populations
        and subsets, the mean stability, the mean Jaccard index that it estimates, and the mean error of that estimate.
    """
    pairs = list(zip(results, events, events[1:] + events[:1], strict=True))
    indices = [adjusted_rand_score(a["population"], b["population"]) for _, a, b in pairs]
    found: dict[str, Any] = {"ARI of two seeds": np.mean(indices)}
    common = pd.concat(
        result.counts.join(
            matches(a["population"].to_numpy(), b["population"].to_numpy()), "population", rsuffix=" of match"
        )
        for result, a, b in pairs
    ).query(f"frequency > {_COMMON}")
    if np.all(common["low"].notna()):
        found["common populations"] = len(common)
        found["intervals that hold"] = common["frequency of match"].between(common["low"], common["high"]).sum()
        found["relative width"] = ((common["high"] - common["low"]) / common["frequency"]).median()
    for level, table in (("population", "populations"), ("subset", "subsets")):
        groups = pd.concat(
            getattr(result, table)[[level, "stability"]].join(matches(a[level].to_numpy(), b[level].to_numpy()), level)
            for result, a, b in pairs
        ).dropna()
        if len(groups):
            found[f"stability of {table}"] = groups["stability"].mean()
            found[f"Jaccard of {table}"] = groups["jaccard"].mean()
            found[f"error for {table}"] = (groups["stability"] - groups["jaccard"]).abs().mean()
    return {name: float(value) for name, value in found.items()}
