"""A channel's axis for the report's scripts: its range, and ticks in the instrument's own units."""

from typing import Any

import numpy as np

from ....cytometry.transforms import Linear, Transform

_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
_CROWDED = 0.02  # of the axis, between zero and a power of ten


def _power_label(value: float) -> str:
    """Such as 0.3, 10, 300, 10³ and 3×10³."""
    sign, size = "−" if value < 0 else "", abs(value)
    if size < 1000:
        return f"{sign}{size:g}"
    digit, power = f"{size:.0e}".split("e")
    return f"{sign}{'' if digit == '1' else digit + '×'}10{str(int(power)).translate(_SUPERSCRIPTS)}"


def _linear_label(value: float, largest: float) -> str:
    """Such as 2.5 and 50K."""
    unit, suffix = (1e6, "M") if largest >= 1e6 else (1e3, "K") if largest >= 1e4 else (1, "")
    return f"{value / unit:.6g}{suffix}".replace("-", "−") if value else "0"


def _linear_ticks(low: float, high: float) -> list[tuple[float, str, int]]:
    """Round numbers in three sets, each twice or five times as fine as the last."""
    power = 10.0 ** np.floor(np.log10((high - low) / 3))
    steps = next(
        np.array(steps) * power
        for steps in ((5, 1, 0.5), (2, 1, 0.2), (1, 0.5, 0.1))
        if (high - low) / (steps[0] * power) >= 2.5
    )
    ticks: dict[int, tuple[float, str, int]] = {}
    for rank, step in enumerate(steps):
        for value in step * np.arange(np.ceil(low / step), np.floor(high / step) + 1):
            ticks.setdefault(round(value / steps[-1]), (value, _linear_label(value, max(-low, high)), rank))
    return list(ticks.values())


def _decade_ticks(scale: Transform, low: float, high: float) -> list[tuple[float, str, int]]:
    """Zero and the powers of ten, the largest first; then their threefolds; then the other multiples."""
    digits, powers = np.meshgrid([1, 3, 2, 4, 5, 6, 7, 8, 9], 10.0 ** np.arange(9, -4, -1))
    sizes = digits * powers
    zero, places = scale.forward(np.zeros(1))[0], scale.forward(sizes.ravel()).reshape(sizes.shape)
    is_apart = np.broadcast_to(places[:, :1] - zero > _CROWDED * (high - low), sizes.shape)
    ranks = np.select([digits == 1, digits == 3], [0, 1], 2)
    ticks = [(zero, "0", 0)]
    for sign in (1, -1):
        for size, place, rank in zip(sizes[is_apart], places[is_apart], ranks[is_apart], strict=True):
            ticks.append((zero + sign * (place - zero), _power_label(sign * size), int(rank)))
    return [tick for tick in ticks if low <= tick[0] <= high]


def axis(name: str, scale: Transform, low: float, high: float) -> dict[str, Any]:
    """Describe an axis that runs from 0 to 1.

    Args:
        name: Its marker.
        scale: The channel's transform.
        low: The transformed value at 0.
        high: That at 1.

    Returns:
        Its `name`, and `ticks` as (place, label, rank) with the most wanted first. The page labels those of the
        lowest ranks for which it has room.
    """
    ticks = _linear_ticks(low, high) if scale == Linear() else _decade_ticks(scale, low, high)
    ticks.sort(key=lambda tick: tick[2])
    return {"name": name, "ticks": [(round((at - low) / (high - low), 5), label, rank) for at, label, rank in ticks]}
