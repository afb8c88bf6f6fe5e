"""The time of a whole flowPeaks fit, beside scikit-learn's k-means alone."""

import functools
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans

from ...cytometry import InputError
from ...diagnostics import score_labels
from ...inference.flowpeaks import fit_flowpeaks
from .. import public_data
from .measuring import Figure, time_of

_BARCODE_CHANNELS = ["Pacific.blue", "APC"]
_SEEDS = range(5)


def flowpeaks() -> Iterator[Figure]:
    """A warm fit of the barcode data, as a median over seeds. The two take turns, and have the same K."""
    try:
        table = pd.read_csv(public_data.find("labelled/flowpeaks_barcode/barcode.csv.gz")[0])
    except InputError as error:
        warnings.warn(f"flowPeaks is skipped: {error}", stacklevel=1)
        return
    events = table[_BARCODE_CHANNELS].to_numpy(float)
    fit, cluster = fit_flowpeaks(events)
    size = len(fit.centers)

    def baseline(seed: int) -> None:
        KMeans(size, n_init=1, random_state=seed).fit(events)  # pyright: ignore[reportArgumentType]

    baseline(0)
    rounds = [
        (time_of(functools.partial(fit_flowpeaks, events, seed=seed)), time_of(functools.partial(baseline, seed)))
        for seed in _SEEDS
    ]
    ours, theirs = np.median(rounds, 0)
    note = f"F {score_labels(table['label'], fit.population[cluster]).f:.3f}, {fit.population.max()} populations"
    work = f"flowPeaks, barcode, {len(events):,} × {events.shape[1]}, K = {size}"
    yield Figure(work, ours, "s", "scikit-learn KMeans, one start", theirs, note)
