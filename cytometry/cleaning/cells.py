"""Tell live single cells from doublets, debris, dead cells and beads. Each function judges the events of one tube."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

FEWEST_EVENTS = 200
BEAD_MASSES = (("Ce140", "Eu151", "Eu153", "Ho165", "Lu175"), ("Ce140", "Y89", "In115", "Tb159", "Lu175", "Bi209"))
_BEAD_COUNTS = 50
_MOST_JUDGED = 50_000
_GRID = 256
_LEAST_PILE = 5
_DOUBLET_EXCESS = 0.2
_DOUBLET_DEVIATIONS = 4
_DEBRIS_SIZE = 0.25  # of the cells' size
_RAGGED_DEBRIS_SIZE = 0.4
_RAGGED_SPREAD = 1.35  # the ratio of the quartiles; lymphocytes have about 1.2
_STRAY_SHARE = 0.05
_DEAD_FOLD = 5
_STRAY_DEVIATIONS = 5
_LARGE_CELL = 1.25


class _Density(NamedTuple):
    """A smoothed histogram, and the places of its peaks from left to right."""

    grid: np.ndarray
    height: np.ndarray
    peaks: np.ndarray

    def lowest_between(self, low: float, high: float) -> float:
        """The middle of the lowest ground between two places."""
        inside = (self.grid >= low) & (self.grid <= high)
        height = self.height[inside]
        return float(np.median(self.grid[inside][height <= 1.05 * height.min()]))


def _density(values: np.ndarray, low: float, high: float, bandwidth: float) -> _Density:
    """Only the peaks that stand well above their valleys, and above the noise of counting, are kept."""
    counts, edges = np.histogram(values, _GRID, (low, high))
    grid = (edges[1:] + edges[:-1]) / 2
    height = np.exp(-0.5 * ((grid[:, None] - grid) / bandwidth) ** 2) @ counts
    padded = np.pad(height, 1)
    peaks = []
    for at in np.flatnonzero((height > padded[:-2]) & (height >= padded[2:])):
        valley = 0.0
        for side in (height[at::-1], height[at:]):
            if (side > height[at]).any():
                valley = max(valley, side[: (side > height[at]).argmax()].min())
        if valley < 0.75 * height[at] and height[at] - valley > 3 * np.sqrt(height[at] + valley):
            peaks.append(grid[at])
    return _Density(grid, height, np.array(peaks or [grid[height.argmax()]]))


def _judged(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Enough of the chosen values to place a threshold by."""
    chosen = values[among]
    return chosen[:: len(chosen) // _MOST_JUDGED + 1].astype(float)


def off_scale(values: np.ndarray, top: float) -> np.ndarray:
    """Find the events at the upper end of a detector's range.

    Args:
        values: (n,), not compensated.
        top: The end of the range that the file declares, or 0. Without it, only a pile of events shows the end.

    Returns:
        (n,), a mask.
    """
    highest = np.max(values, initial=0, where=np.isfinite(values))
    at_end = values >= highest * (1 - 1e-4)
    is_pile = np.count_nonzero(at_end) >= max(_LEAST_PILE, np.count_nonzero(values >= 0.98 * highest) / 2)
    is_continuous = len(np.unique(values[:2000])) > 50
    return at_end & (highest > 0) & ((is_pile and is_continuous) or 0.98 * top <= highest <= 1.001 * top)


def pulse_excess(area: np.ndarray, length: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, float]:
    """Measure how much longer each pulse is than that of a single cell of its size.

    Args:
        area: (n,), of forward scatter.
        length: (n,), the pulse's width, or its area over its height.
        among: (n,), the events to learn from, whose values are positive.

    Returns:
        (n,), each length over that of single cells; and the ratio above which an event is a doublet.
    """
    sizes, lengths = _judged(area, among), _judged(length, among)
    # Large cells take longer to pass. The line follows the shorter pulses, and leaves out the largest events, many of
    # which are doublets.
    groups = np.array_split(np.argsort(sizes), 10)[:8]
    x, y = np.array([(np.median(sizes[rows]), np.quantile(lengths[rows], 0.25)) for rows in groups]).T
    apart = x[:, None] > x
    slope = max(np.median((y[:, None] - y)[apart] / (x[:, None] - x)[apart]), 0) if apart.any() else 0
    intercept = max(np.median(y - slope * x), y.min() / 2)
    low, middle = np.quantile(lengths / (intercept + slope * sizes), [0.16, 0.5])
    with np.errstate(all="ignore"):
        excess = length / (intercept + slope * area) / middle
    return excess, 1 + max(_DOUBLET_EXCESS, _DOUBLET_DEVIATIONS * (1 - low / middle))


def debris_limit(size: np.ndarray, among: np.ndarray) -> float:
    """Find the size below which events are debris: the valley between a peak of small things and the cells.

    Args:
        size: (n,), linear forward scatter, or DNA in mass cytometry.
        among: (n,), the events to learn from.

    Returns:
        The limit, which is minus infinity if no debris stands apart.
    """
    sizes = _judged(size, among)
    if (high := np.quantile(sizes, 0.98)) <= 0:
        return -np.inf
    density = _density(np.maximum(sizes, 0), 0, high, high / 50)
    smallest = density.peaks[0]
    cells = density.peaks[density.peaks * _RAGGED_DEBRIS_SIZE > smallest]
    if len(cells):
        usual = cells[np.interp(cells, density.grid, density.height).argmax()]
        limit = density.lowest_between(smallest, usual / 2)
        lower, upper = np.quantile(sizes[sizes <= max(limit, sizes.min())], [0.25, 0.75])
        # Lymphocytes are small beside some cells too, but they are all of one size.
        if smallest < _DEBRIS_SIZE * usual or upper > _RAGGED_SPREAD * lower:
            return limit
    limit = _DEBRIS_SIZE * smallest
    return limit if np.mean(sizes < limit) < _STRAY_SHARE else -np.inf


def are_dead(
    stain: np.ndarray, size: np.ndarray | None, among: np.ndarray, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """Find the cells that lie beyond the valley above the live ones, in one viability stain.

    Args:
        stain: (n,), linear and compensated.
        size: (n,), linear forward scatter, if there is any. Large cells are allowed more of the stain.
        among: (n,), the events to learn from.
        floor: The least signal that is more than background.

    Returns:
        (n,), a mask; and the (n,) scores that were cut, which are the arcsinh of the stain for a cell's size.
    """
    size = np.ones(len(stain)) if size is None else size
    if (usual := np.median(_judged(size, among))) > 0:
        stain = stain / np.maximum(size / usual, 1)
    lowest, low, high = np.quantile(_judged(stain, among), [0.02, 0.1, 0.999])
    score = np.arcsinh(stain / (max(-lowest, low, floor, 1e-3 * high) or 1.0))
    limit, live_size = _dead_limit(_judged(score, among), _judged(size, among))
    # Monocytes may be as bright as dead lymphocytes, so the smaller cells are also judged apart.
    is_small = size <= live_size
    if np.count_nonzero(among & is_small) < FEWEST_EVENTS:
        return score > limit, score
    small_limit, _ = _dead_limit(_judged(score, among & is_small), _judged(size, among & is_small))
    return score > np.where(is_small, min(limit, small_limit), limit), score


def _dead_limit(scores: np.ndarray, sizes: np.ndarray) -> tuple[float, float]:
    """The score above which cells are dead, and the usual size of the live ones."""
    density = _density(scores, -2, max(np.quantile(scores, 0.999), 2) + 1, 0.2)

    def size_at(peak: float) -> float:
        return float(np.median(sizes[np.abs(scores - peak) <= 0.3]))

    def clear_of(peak: float) -> float:
        return float(np.arcsinh(_DEAD_FOLD * max(np.sinh(peak), 1)))

    live = highest_live = density.peaks[0]
    for peak in density.peaks[1:]:
        # Dying cells shrink, so a bright peak of large cells is the autofluorescence of monocytes or their like.
        if peak > clear_of(live) and size_at(peak) <= _LARGE_CELL * size_at(live):
            return density.lowest_between(highest_live, peak), size_at(live)
        highest_live = peak
    # Without a peak of dead cells, only strays far above the live ones are taken.
    deviation = live - np.quantile(scores[scores <= live + 0.3], 0.2)
    return max(live + _STRAY_DEVIATIONS * deviation, clear_of(highest_live)), size_at(live)


def are_beads(counts: Mapping[str, np.ndarray]) -> np.ndarray:
    """Find the events that hold a calibration bead of four or of six elements, alone or stuck to a cell.

    Args:
        counts: The (n,) linear counts of Ce140 and of the other `BEAD_MASSES` that were recorded, by isotope.

    Returns:
        (n,), a mask of the events that are bright in all the recorded masses of one kind of bead.
    """
    is_bead = np.zeros(len(counts["Ce140"]), bool)
    for masses in BEAD_MASSES:
        if len(recorded := [counts[mass] for mass in masses if mass in counts]) >= 3:
            is_bead |= np.min(recorded, 0) > _BEAD_COUNTS
    return is_bead
