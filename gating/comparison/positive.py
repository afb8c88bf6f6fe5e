"""Each population's share of events above a threshold, in each tube."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...cytometry import InputError, Preprocessing
from ...cytometry.names import listing
from ...cytometry.transforms import Transform
from .design import Design
from .findings import Features, count_features

QUANTILE = 0.99
FEWEST_EVENTS = 20  # to learn a threshold from
_BINS = 64


class Marker(NamedTuple):
    """One channel's events.

    Attributes:
        name: Its marker's name.
        values: For each tube, (events,), transformed.
        preprocessing: That which holds the channel.
        pool: (populations,), the position of the population that each is counted with; see `pools`.
    """

    name: str
    values: list[np.ndarray]
    preprocessing: Preprocessing
    pool: np.ndarray

    @property
    def transform(self) -> Transform:
        """From the units of the plots' axes to those of `values`."""
        return self.preprocessing.transforms[self.preprocessing.markers.index(self.name)]


class Cut(NamedTuple):
    """What the plot of one population's threshold shows, all on the transformed scale.

    Attributes:
        edges: (bins + 1,).
        events: (groups, bins), a histogram for each level of `by`, or one for all tubes.
        thresholds: (tubes,), NaN where none could be learned.
        ticks: As `Preprocessing.axis_ticks` gives them.
    """

    edges: np.ndarray
    events: np.ndarray
    thresholds: np.ndarray
    ticks: tuple[list[float], list[str]] | None


class Positives(NamedTuple):
    """The features, a `Cut` for each, and the table of `Comparison.positive_counts`."""

    features: Features
    cuts: list[Cut]
    counts: pd.DataFrame


def parse_markers(asked: Any) -> dict[str, float | None]:
    """Read the option `positive`.

    Args:
        asked: Such as "CD69,CD25>1000", `["CD69", "CD25>1000"]` or `{"CD69": None, "CD25": 1000}`; or None.

    Returns:
        Each marker's threshold, or None if it is to be learned.
    """
    if isinstance(asked, Mapping):
        asked = [name if value is None else f"{name}>{value}" for name, value in asked.items()]
    markers = {}
    for entry in asked.split(",") if isinstance(asked, str) else asked or ():
        name, sign, number = (part.strip() for part in str(entry).partition(">"))
        threshold = float(np.asarray(pd.to_numeric([number], errors="coerce"), float)[0]) if sign else None
        if threshold is not None and not (name and np.isfinite(threshold)):
            raise InputError(f"--positive has {entry!r}; give a marker, or a marker and a number, as in CD25>1000")
        if name in markers:
            raise InputError(f"--positive names {name} twice; give each marker one threshold")
        if name:
            markers[name] = threshold
    return markers


def learn_thresholds(values: Sequence[np.ndarray], design: Design) -> np.ndarray:
    """Give each tube the 99th percentile of reference events that are not its own, nor its donor's.

    With a threshold from all reference tubes, their share would be held at 1% while the others' could stray, and that
    would pass for an effect. So each reference donor is held out in turn, and the other donors take turns too, so that
    every threshold rests on as many tubes.

    Args:
        values: For each tube, one population's events in one channel.
        design: The comparison's. It must have groups.

    Returns:
        (tubes,), NaN where too few events were left to learn from.
    """
    is_reference = (design.sheet[design.question.by] == design.question.reference).to_numpy()
    folds = list(dict.fromkeys(design.units[is_reference]))
    others = [unit for unit in dict.fromkeys(design.units) if unit not in folds]
    held_out = dict(zip(folds, folds, strict=True)) | {unit: folds[at % len(folds)] for at, unit in enumerate(others)}
    by_fold = {}
    for fold in folds:
        pooled = np.concatenate(list(itertools.compress(values, is_reference & (design.units != fold))))
        by_fold[fold] = np.quantile(pooled, QUANTILE, method="weibull") if len(pooled) >= FEWEST_EVENTS else np.nan
    return np.array([by_fold[held_out[unit]] for unit in design.units])


def _cut(values: Sequence[np.ndarray], thresholds: np.ndarray, marker: Marker, design: Design) -> Cut:
    pooled = np.concatenate(values)
    ends = np.quantile(pooled, [0.001, 0.9995]) if len(pooled) else [0, 1]
    edges = np.histogram_bin_edges(np.append(ends, thresholds[np.isfinite(thresholds)]), _BINS)
    events = np.zeros((len(design.levels or "1"), _BINS))
    for tube, part in enumerate(values):
        events[design.position[tube] if design.levels else 0] += np.histogram(part.clip(edges[0], edges[-1]), edges)[0]
    return Cut(edges, events, thresholds, marker.preprocessing.axis_ticks(marker.name))


def count_positives(
    markers: Sequence[tuple[Marker, float | None]],
    labels: Sequence[np.ndarray],
    populations: pd.DataFrame,
    design: Design,
) -> Positives:
    """Count the events above a threshold.

    Args:
        markers: Each with the user's threshold in the units of the plots' axes, or None to learn one.
        labels: For each tube, (events,), the population of each.
        populations: A row for each, with `population` and `population_name`.
        design: The comparison's.

    Returns:
        A feature for each marker in each population. It includes the populations that are counted with that one.
    """
    cuts, counts, totals, on_axis, rows = [], [], [], [], []
    numbers = populations["population"].to_numpy()
    for at, name in enumerate(populations["population_name"]):
        for marker, given in markers:
            together = numbers[(marker.pool == at) | (numbers == numbers[at])]
            others = listing([str(number) for number in together if number != numbers[at]])
            rows.append((numbers[at], f"{name} with {others}" if len(together) > 1 else name, marker.name))
            members = [np.flatnonzero(np.isin(population, together)) for population in labels]
            values = [tube[rows][np.isfinite(tube[rows])] for tube, rows in zip(marker.values, members, strict=True)]
            if given is None:
                thresholds = learn_thresholds(values, design)
                on_axis.append(marker.transform.inverse(thresholds))
            else:
                # In the events' own precision, so that one that lies on the threshold is not above it.
                thresholds = marker.transform.forward(np.full(len(values), given)).astype(values[0].dtype)
                on_axis.append(np.full(len(values), given))
            cuts.append(_cut(values, thresholds, marker, design))
            counts.append(
                [np.count_nonzero(part > threshold) for part, threshold in zip(values, thresholds, strict=True)]
            )
            totals.append(np.where(np.isfinite(thresholds), [len(part) for part in values], 0))
    counts, totals = np.array(counts), np.array(totals)
    shares = counts / np.where(totals > 0, totals, np.nan)
    rows = pd.DataFrame(rows, columns=pd.Index(["population", "population_name", "channel"]))
    table = rows.merge(pd.DataFrame({"sample": design.tubes}), how="cross")[["sample", *rows]].assign(
        threshold=np.ravel(on_axis), events=totals.ravel(), positive=counts.ravel(), frequency=shares.ravel()
    )
    return Positives(
        count_features(rows, shares, counts, totals, design, is_composition=False), cuts, pd.DataFrame(table)
    )
