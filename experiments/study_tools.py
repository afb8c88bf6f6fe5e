"""What the studies share. Each yields a row as it finishes a fit."""

import warnings
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..cytometry import CytobayesWarning
from ..diagnostics import score_labels
from ..gating.decode import decode
from ..gating.gate import gate
from ..gating.result import Result

Rows = Generator[dict[str, Any], None, None]


class Study(NamedTuple):
    """What it shows; rows for some seeds; a sentence about them; its usual number of seeds; and the table to print."""

    about: str
    rows: Callable[[range], Rows]
    conclude: Callable[[pd.DataFrame], str]
    repeats: int
    summarize: Callable[[pd.DataFrame], pd.DataFrame] = lambda table: table


def quiet_gate(data: Any, **options: Any) -> Result:
    """`gate` with no output; the studies print convergence themselves."""
    with warnings.catch_warnings(action="ignore", category=CytobayesWarning):
        return gate(data, progress=False, **options)


def quiet_decode(data: Any, **options: Any) -> Result:
    """`decode` with no output."""
    with warnings.catch_warnings(action="ignore", category=CytobayesWarning):
        return decode(data, progress=False, **options)


def health(result: Result) -> dict[str, Any]:
    """The number of populations, the worst R-hat and ESS of their frequencies, and the time."""
    frequencies = result.convergence.frequencies
    return {
        "populations": len(result.populations),
        "rhat": float(np.max(frequencies["rhat"])),
        "ess": round(float(np.nan_to_num(np.min(frequencies["ess"])))),
        "seconds": round(result.info["timings"]["total"], 1),
    }


def f_scores(truth: Any, found: np.ndarray) -> dict[str, float]:
    """F and macro F1, as columns."""
    scores = score_labels(truth, found)
    return {"F": scores.f, "macro F1": scores.macro_f1}


def conclude_real(table: pd.DataFrame) -> str:
    """The mean scores, and how many fits converged."""
    return (
        f"Mean F {table['F'].mean():.3f}, mean macro F1 {table['macro F1'].mean():.3f}; "
        f"R-hat under 1.05 in {(table['rhat'] < 1.05).sum()} of {len(table)}."
    )


def holder_of(labels: Sequence[np.ndarray], is_target: Sequence[np.ndarray]) -> int:
    """The population that holds most of the target events."""
    return int(
        np.bincount(np.concatenate([own[target] for own, target in zip(labels, is_target, strict=True)])).argmax()
    )
