"""Which populations are counted together for a positive share.

A marker that was clustered on can make the responding cells a population of their own. Then that one is positive in
every tube, the cells that they came from are negative in every tube, and neither share shows the response.
"""

import numpy as np
import pandas as pd

from ...inference.tiling.units import common_units


def _signs(name: str) -> set[str]:
    return {word for word in name.partition(";")[0].split() if word.endswith(("+", "-"))}


def parted_by(marker: str, names: list[str], medians: pd.DataFrame) -> np.ndarray:
    """Join each population that is named positive for a marker to its nearest neighbour, if only that parts them.

    Args:
        marker: The name of a channel, clustered on or not.
        names: Of the populations. One that the user gave has no signs, and is never joined.
        medians: Their medians, with a column for each channel that was clustered on.

    Returns:
        (populations,), the position of the one that each is counted with, which for most is its own.
    """
    pool, positive, both = np.arange(len(names)), f"{marker}+", {f"{marker}+", f"{marker}-"}
    is_host = np.array([positive not in _signs(name) for name in names]) & np.isfinite(medians.to_numpy(float)).all(1)
    if marker not in medians or medians.shape[1] < 2 or not is_host.any():
        return pool
    places = medians.to_numpy(float) / common_units(medians.dropna().to_numpy(float))
    column = list(medians).index(marker)
    for guest in np.flatnonzero([positive in _signs(name) for name in names]):
        gaps = np.abs(places - places[guest])
        host = np.flatnonzero(is_host)[(np.delete(gaps[is_host], column, 1) ** 2).sum(1).argmin()]
        fewer, more = sorted((_signs(names[at]) - both for at in (guest, host)), key=len)
        if fewer and fewer <= more and gaps[host].argmax() == column:
            pool[guest] = host
    return pool


def with_denominator(pool: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Count the populations that `of` names, as a mask, with the first of them, and no other with any of them."""
    alone = np.where(members[pool], np.arange(len(pool)), pool)
    return np.where(members, members.argmax(), alone)
