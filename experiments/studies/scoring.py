"""Scores, and the words for them, that several studies use."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...diagnostics import bootstrap_interval, score_labels
from ..quiet import unwarned


def f_scores(truth: Any, found: Any) -> dict[str, float]:
    """Score (n,) found labels against true ones, as the columns "F" and "macro F1"."""
    with unwarned():  # that events with the label 0 are left out is meant
        scores = score_labels(truth, found)
    return {"F": scores.f, "macro F1": scores.macro_f1}


def holder_of(labels: Sequence[np.ndarray], is_target: Sequence[np.ndarray]) -> int:
    """Find the population that holds the most target events.

    Args:
        labels: For each sample, its events' populations.
        is_target: For each sample, a mask of its target events.

    Returns:
        The population's number.
    """
    held = np.concatenate([sample_labels[target] for sample_labels, target in zip(labels, is_target, strict=True)])
    return int(np.bincount(held).argmax())


def share_in(found: np.ndarray, truth: np.ndarray) -> float:
    """The share of the events in the mask `found` that are in the mask `truth`: precision, or recall if swapped."""
    return float((found & truth).sum() / max(found.sum(), 1))


def groups(table: pd.DataFrame, column: str) -> Iterator[tuple[Any, pd.DataFrame]]:
    """Each value of a column with its rows, in the order in which the values first occur."""
    return iter(table.groupby(column, sort=False))


def mean(values: Any, digits: int = 3) -> str:
    """The mean of the values as text, with this many decimals."""
    return f"{np.mean(values):.{digits}f}"


def with_interval(values: Any) -> str:
    """A mean and its 95% bootstrap interval, which one value does not have."""
    if len(values) == 1:
        return mean(values)
    low, high = bootstrap_interval(values)
    return f"{mean(values)} ({low:.3f} to {high:.3f})"


def tally(holds: Any) -> str:
    """How many of these booleans are true, such as "3 of 5"."""
    return f"{np.sum(holds)} of {len(holds)}"
