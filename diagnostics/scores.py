"""Agreement between found populations and reference labels."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

_ZERO_IS_A_CLASS = 0.8  # the F1 at which the events labelled 0 coincide with a group of the other labels


class Scores(NamedTuple):
    """Four measures of agreement with the true labels. Each is 1 for perfect agreement.

    Attributes:
        f: FlowCAP's F: each true population takes its best cluster, weighted by its size.
        macro_f1: The plain mean over true populations, matched to clusters one to one.
        ari: The adjusted Rand index.
        v_measure: The harmonic mean of homogeneity and completeness.
    """

    f: float
    macro_f1: float
    ari: float
    v_measure: float


def _gated(truth: Any, found: Any) -> tuple[np.ndarray, np.ndarray]:
    """For the events that have a true label: that label as a number from 0, and the found one."""
    truth, found = pd.Series(np.asarray(truth)), np.asarray(found)
    if len(truth) != len(found):
        raise ValueError(f"there are {len(truth)} true labels but {len(found)} found ones")
    gated = (truth.notna() & ~truth.isin([0, "0", ""])).to_numpy()
    if not gated.any():
        raise ValueError("every true label is 0 or missing, so there is nothing to score")
    return pd.factorize(truth[gated])[0], found[gated]


def score_labels(truth: Any, found: Any) -> Scores:
    """Score labels against true ones, which may be numbers or text.

    Events whose true label is 0 or missing are left out. Events that were left unassigned (0)
    match no population in the F scores, and count as one more cluster in the other two.
    It warns where a label of 0 decides the score, as it does when labels count from 0.

    Args:
        truth: (n,), the true labels.
        found: (n,), the labels to score.

    Returns:
        FlowCAP's F, the macro F1, the adjusted Rand index and the V-measure.

    >>> score_labels([1, 1, 2, 2, 0], [7, 7, 3, 3, 3]).f
    1.0
    """
    scores = quiet_scores(truth, found)
    for text in zero_label_warnings(truth, found):
        warnings.warn(text, stacklevel=2)
    return scores


def _pairwise_f1(rows: np.ndarray, found: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The F1 of each true class, numbered from 0, with each cluster; the classes' sizes; and the clusters."""
    clusters, columns = np.unique(found, return_inverse=True)
    table = np.zeros((rows.max() + 1, len(clusters)))
    np.add.at(table, (rows, columns), 1)
    sizes = table.sum(1)
    return 2 * table / np.maximum(sizes[:, None] + table.sum(0), 1), sizes, clusters


def zero_label_warnings(truth: Any, found: Any) -> list[str]:
    """What to tell of the arguments of `score_labels` if 0 labels most events, or looks like one more class."""
    texts, remedy = [], "if the labels count from 0, add 1 to them"
    is_zero = pd.Series(np.asarray(truth)).isin([0, "0"]).to_numpy()
    if is_zero.any():
        f1 = _pairwise_f1(is_zero.astype(int), np.asarray(found))[0]
        if is_zero.mean() > 0.5 or f1[1].max() >= _ZERO_IS_A_CLASS:
            texts.append(
                f"{is_zero.sum():,} of the {len(is_zero):,} events have the true label 0, and so are left out of the "
                f"score as ungated; {remedy}"
            )
    rows, found = _gated(truth, found)
    if (is_zero := found == 0).any():
        f1, _, clusters = _pairwise_f1(rows, found)
        if is_zero.mean() > 0.5 or f1[:, clusters == 0].max() >= _ZERO_IS_A_CLASS:
            texts.append(
                f"{is_zero.sum():,} of the {len(is_zero):,} scored events were found to be 0, and so count as "
                f"unassigned and match no population; {remedy}"
            )
    return texts


def quiet_scores(truth: Any, found: Any) -> Scores:
    """As `score_labels`, for a caller that knows what its labels of 0 mean."""
    from sklearn.metrics import adjusted_rand_score, v_measure_score  # slow to import

    rows, found = _gated(truth, found)
    pairwise, sizes, clusters = _pairwise_f1(rows, found)
    pairwise[:, clusters == 0] = 0
    columns = np.searchsorted(clusters, found)
    return Scores(
        f=float(pairwise.max(1) @ sizes / sizes.sum()),
        macro_f1=float(pairwise[linear_sum_assignment(pairwise, maximize=True)].sum() / len(sizes)),
        ari=float(adjusted_rand_score(rows, columns)),
        v_measure=float(v_measure_score(rows, columns)),
    )


def best_node_f(truth: Any, subset: Any, tree: pd.DataFrame) -> tuple[float, float]:
    """Give each true population the F1 of its best node in a tree. Events whose true label is 0 are left out.

    Args:
        truth: (n,), the true labels, numbers or text.
        subset: (n,), each event's subset, or 0.
        tree: As `Result.tree`.

    Returns:
        The mean weighted by the populations' sizes, and the plain mean.
    """
    table = pd.crosstab(*_gated(truth, subset))
    sizes, parent = table.sum(axis=1).to_numpy(), dict(zip(tree["node"], tree["parent"], strict=True))
    held = {node: np.zeros(len(sizes)) for node in parent}
    for node, number in zip(tree["node"], tree["subset"], strict=True):
        counts = table[number].to_numpy() if pd.notna(number) and number in table else 0
        while pd.notna(node):
            held[node] += counts
            node = parent[node]
    nodes = np.array(list(held.values()))
    best = (2 * nodes / (sizes + nodes.sum(1, keepdims=True))).max(0)
    return float(np.average(best, weights=sizes)), float(best.mean())


def limited_f(truth: Any, found: Any, limit: float) -> float:
    """The F-measure around the small true clusters (Hejblum et al., appendix C).

    It is FlowCAP's F on the events of every found cluster that holds an event of a small true cluster. A large
    cluster that swallows a small one therefore counts with all its events, and can keep the score high: read it
    beside the macro F1.

    Events whose true label is 0 or missing are left out. Unassigned events (0) are no cluster: those of a small true
    cluster count as missed, and bring in no others.

    Args:
        truth: The true labels, numbers or text.
        found: The labels to score.
        limit: The largest share of the labelled events that a small true cluster may hold, such as 0.05.

    Returns:
        The score, from 0 to 1.

    >>> limited_f([1, 1, 1, 1, 1, 1, 2, 2], [1, 1, 1, 2, 2, 2, 3, 3], 0.25)
    1.0
    """
    if not 0 < limit <= 1:
        raise ValueError(f"the limit is a share of the events, above 0 and at most 1, not {limit}")
    rows, found = _gated(truth, found)
    shares = np.bincount(rows) / len(rows)
    small = (shares <= limit)[rows]
    if not small.any():
        raise ValueError(f"no true cluster is as small as {limit:g} of the events; the smallest is {shares.min():.4g}")
    kept = small | (np.isin(found, found[small]) & (found != 0))
    return quiet_scores(rows[kept] + 1, found[kept]).f


def bootstrap_interval(
    values: Any, *, level: float = 0.95, resamples: int = 10_000, seed: int = 0
) -> tuple[float, float]:
    """The percentile bootstrap interval for the mean of one value for each sample.

    To compare two methods on the same samples, give the differences. With under ten or so values it is too narrow.

    Args:
        values: (samples,), finite numbers.
        level: The interval's coverage.
        resamples: How many resamples to draw.
        seed: The seed of the resampling.

    Returns:
        The lower and the upper end.

    >>> bootstrap_interval([0, 1])
    (0.0, 1.0)
    """
    values = np.asarray(values, float)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise ValueError("the values must be a list of finite numbers, one for each sample")
    if not 0 < level < 1:
        raise ValueError(f"the level must be between 0 and 1, such as 0.95, not {level}")
    if resamples < 1:
        raise ValueError(f"there must be at least one resample, not {resamples}")
    rng, batch = np.random.default_rng(seed), max(1, 1_000_000 // len(values))
    means = [
        rng.choice(values, (min(batch, resamples - done), len(values))).mean(1) for done in range(0, resamples, batch)
    ]
    low, high = np.quantile(np.concatenate(means), [(1 - level) / 2, (1 + level) / 2])
    return float(low), float(high)
