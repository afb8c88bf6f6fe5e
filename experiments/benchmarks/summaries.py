"""The cost of summarising a fit: as the next sample's prior, and as one partition."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...diagnostics.partitions import best_partition
from ...gating.options.settings import Settings
from ...populations.sequential import learn
from .. import simulators
from ..quiet import quiet_gate
from .measuring import Figure, in_new_process, peak_gigabytes, time_of


def _measure() -> tuple[dict[str, Any], float, float, float]:
    result = quiet_gate(simulators.five_clusters(0).events, populations="binder")
    fit = result._contents.fits[0]
    prior = time_of(lambda: learn(fit, Settings.prior_strength))
    binder = time_of(lambda: best_partition(np.concatenate(fit.draws.labels), fit.tracked_weight, "binder"))
    return result.info["timings"], prior, binder, peak_gigabytes()


def summaries() -> Iterator[Figure]:
    """Learning a prior from 500 draws, and Binder's estimate among them."""
    timings, prior, binder, peak = in_new_process(_measure)
    yield Figure("a prior from a fit of 100,000 × 6", prior, "s", "its 500 draws", timings["sampling"])
    yield Figure("Binder's estimate for it", binder, "s", "its 500 draws", timings["sampling"], f"peak {peak:.2f} GB")
