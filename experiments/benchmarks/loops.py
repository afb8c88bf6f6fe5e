"""What a long loop of fits leaves in a process."""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...cytometry import CytobayesWarning
from ...gating.gate import gate
from ...inference.compiled import held
from .measuring import Figure, compilations, in_new_process, peak_gigabytes
from .variants import example_family


def loop(model: Any, shapes: Sequence[tuple[int, int]]) -> list[dict[str, float]]:
    """Fit 900 simulated events for each (tubes, channels) in turn.

    Returns:
        After each fit: the `compilations` that it took, the `executables` and `mappings` held, and the peak `GB`.
    """
    after = []
    for seed, (tubes, channels) in enumerate(shapes):
        rng = np.random.default_rng(seed)
        events = rng.normal(size=(900, channels)) + 8 * rng.integers(2, size=(900, 1))
        with compilations() as compiled, warnings.catch_warnings(action="ignore", category=CytobayesWarning):
            gate(np.array_split(events, tubes), model=model, seed=seed, progress=False)
        after.append({"compilations": len(compiled.names), **held()._asdict(), "GB": peak_gigabytes()})
    return after


def loops(fits: int = 100, shapes: int = 50) -> Iterator[Figure]:
    """The peak memory of one process over 100 fits of a variant's file, and over 50 shapes of data."""
    many_shapes = list(itertools.islice(((tubes, 2 + at) for tubes in itertools.count(1) for at in range(5)), shapes))
    cases = {f"{shapes} shapes of data": ("gaussian", many_shapes)}
    if example := example_family():
        cases = {f"{fits} fits of the Student-t file": (example, [(1, 2)] * fits), **cases}
    for work, arguments in cases.items():
        after = in_new_process(loop, *arguments)
        facts = {f"most_{name}": max(fit[name] for fit in after) for name in ("executables", "mappings")}
        facts["later_compilations"] = sum(fit["compilations"] for fit in after[1:])
        half = after[(len(after) - 1) // 2]["GB"]
        yield Figure(f"peak memory after {work}", after[-1]["GB"], "GB", "after half of them", half, facts=facts)
