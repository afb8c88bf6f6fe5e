"""Populations that `regroup` has left out. Their leaves have events but no population, and count in no frequency."""

import numpy as np
from jaxtyping import Int

from ...populations.base import TreeFit, dropped_leaves
from .base import Outcome


def revived(fit: TreeFit, population: Int[np.ndarray, "leaves"]) -> Int[np.ndarray, "leaves"]:
    """Return these populations of a fit's leaves with a last one for those that have events but none, to label by."""
    return np.where(dropped_leaves(fit, population), population.max() + 1, population).astype(np.int32)


def without_last(outcome: Outcome) -> Outcome:
    """Return the outcome of a fit that was `revived`, with its last population left out again."""
    fit, labels, last = outcome.fit, outcome.assignment, outcome.frequency.shape[-1]
    is_kept = np.ones(outcome.subset_frequency.shape[-1] + 1, bool)
    is_kept[fit.leaf_subset[fit.leaf_population == last]] = False
    rest = np.maximum(1 - outcome.frequency[..., -1:], 1e-300)
    return outcome._replace(
        fit=fit.grouped(np.where(fit.leaf_population == last, 0, fit.leaf_population)),
        assignment=labels._replace(population=np.where(labels.population == last, 0, labels.population)),
        frequency=outcome.frequency[..., :-1] / rest,
        subset_frequency=outcome.subset_frequency * is_kept[1:] / rest,
    )
