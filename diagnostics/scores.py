"""Agreement between found populations and reference labels."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment


class Scores(NamedTuple):
    """Each is 1 for perfect agreement.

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


def score_labels(truth: Any, found: Any) -> Scores:
    """Score labels against true ones, which may be numbers or text.

    Events whose true label is 0 or missing are left out. Events that were left unassigned (0)
    match no population in the F scores, and count as one more cluster in the other two.

    >>> score_labels([1, 1, 2, 2, 0], [7, 7, 3, 3, 3]).f
    1.0
    """
    from sklearn.metrics import adjusted_rand_score, v_measure_score  # slow to import

    truth, found = pd.Series(np.asarray(truth)), np.asarray(found)
    if len(truth) != len(found):
        raise ValueError(f"there are {len(truth)} true labels but {len(found)} found ones")
    gated = (truth.notna() & ~truth.isin([0, "0", ""])).to_numpy()
    if not gated.any():
        raise ValueError("every true label is 0 or missing, so there is nothing to score")
    rows, (clusters, columns) = pd.factorize(truth[gated])[0], np.unique(found[gated], return_inverse=True)
    table = np.zeros((rows.max() + 1, len(clusters)))
    np.add.at(table, (rows, columns), 1)
    sizes = table.sum(1)
    pairwise = 2 * table / (sizes[:, None] + table.sum(0)) * (clusters != 0)
    return Scores(
        f=float(pairwise.max(1) @ sizes / sizes.sum()),
        macro_f1=float(pairwise[linear_sum_assignment(pairwise, maximize=True)].sum() / len(sizes)),
        ari=float(adjusted_rand_score(rows, columns)),
        v_measure=float(v_measure_score(rows, columns)),
    )
