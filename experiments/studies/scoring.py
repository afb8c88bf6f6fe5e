"""Scores, and the words for them, that several studies use."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...diagnostics import bootstrap_interval, score_labels


def f_scores(truth: Any, found: Any) -> dict[str, float]:
    """F and macro F1, as columns."""
    scores = score_labels(truth, found)
    return {"F": scores.f, "macro F1": scores.macro_f1}


def holder_of(labels: Sequence[np.ndarray], is_target: Sequence[np.ndarray]) -> int:
    """The population that holds most of the target events."""
    held = np.concatenate([own[target] for own, target in zip(labels, is_target, strict=True)])
    return int(np.bincount(held).argmax())


def share_in(found: np.ndarray, truth: np.ndarray) -> float:
    """The share of the events in the first mask that are in the second: a precision, or turned round a recall."""
    return float((found & truth).sum() / max(found.sum(), 1))


def groups(table: pd.DataFrame, column: str) -> Iterator[tuple[Any, pd.DataFrame]]:
    """The rows of each value, in their own order."""
    return iter(table.groupby(column, sort=False))


def mean(values: Any, digits: int = 3) -> str:
    return f"{np.mean(values):.{digits}f}"


def with_interval(values: Any) -> str:
    """A mean and its 95% bootstrap interval, which one value does not have."""
    if len(values) == 1:
        return mean(values)
    low, high = bootstrap_interval(values)
    return f"{mean(values)} ({low:.3f} to {high:.3f})"


def tally(holds: Any) -> str:
    return f"{np.sum(holds)} of {len(holds)}"
