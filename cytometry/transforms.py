"""The scale of one channel: linear, arcsinh or logicle."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .errors import InputError

FLOW_COFACTOR = 150.0
MASS_COFACTOR = 5.0
_USUAL_TOP = 262_144.0
_LEAST_TOP, _MOST_TOP = 2.0**-40, 2.0**80
_MIN_DECADES, _MAX_DECADES = 4.5, 6.5
_MIN_WIDTH, MAX_WIDTH = 0.5, 2.0
_MIN_NEGATIVES = 10
_LARGEST = 1e38
_WIDTH_EVENTS = 100_000  # About this many, evenly spaced, give a width.
_MANTISSA_BITS = 23
_KNOT_BITS = 8  # 256 knots for each doubling keep the logicle within 3e-7.
_DOUBLINGS = 20


@dataclass(frozen=True)
class Linear:
    def forward(self, values: np.ndarray) -> np.ndarray:
        return values

    def inverse(self, values: np.ndarray) -> np.ndarray:
        return values


@dataclass(frozen=True)
class Arcsinh:
    cofactor: float

    def forward(self, values: np.ndarray) -> np.ndarray:
        return np.arcsinh(values.astype(np.float64) / self.cofactor)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        return np.sinh(values.astype(np.float64)) * self.cofactor


@dataclass(frozen=True)
class Logicle:
    """Gating-ML's logicle with T = `top`, W = `width`, M = `decades` and A = 0. It takes `top` to 1."""

    top: float
    width: float
    decades: float

    def forward(self, values: np.ndarray) -> np.ndarray:
        """FlowUtils solves an equation for each value. Straight lines between its solutions are far quicker.

        The logicle is symmetric about zero, and the leading bits of `|x| + shift` as a float number the lines.
        """
        shift, zero, intercepts, slopes = _logicle_lines(self, values.dtype == np.float32)
        size = np.abs(values.astype(slopes.dtype, copy=False))
        with np.errstate(all="ignore"):
            line = (size.astype(np.float32, copy=False) + shift).view(np.int32)
            line -= shift.view(np.int32)
            line = (line >> (_MANTISSA_BITS - _KNOT_BITS)).astype(np.intp)
            size *= slopes.take(line, mode="clip")
            size += intercepts.take(line, mode="clip")
            result = np.copysign(size, values, out=size)
            result += zero
        if line.max(initial=0) >= len(slopes):
            beyond = line >= len(slopes)
            result[beyond] = self.solve(values[beyond])
        return result

    def solve(self, values: np.ndarray) -> np.ndarray:
        """The exact transform."""
        from flowutils.transforms import logicle

        return self._map_finite(logicle, values)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        from flowutils.transforms import logicle_inverse

        return self._map_finite(logicle_inverse, values)

    def _map_finite(self, function: Callable[..., np.ndarray], values: np.ndarray) -> np.ndarray:
        # FlowUtils truncates integers, and turns NaN, infinity and values near overflow into -1.
        result = values.astype(np.float64)
        finite = np.isfinite(result)
        if finite.any():
            bounded = np.clip(result[finite], -_LARGEST, _LARGEST)
            result[finite] = function(bounded, None, t=self.top, m=self.decades, w=self.width, a=0)
        return result


@functools.lru_cache(maxsize=256)
def _logicle_lines(scale: Logicle, is_single: bool) -> tuple[np.float32, np.floating, np.ndarray, np.ndarray]:
    """The shift, the image of 0, and each line's intercept above that and its slope."""
    linear_region = scale.top * 10 ** (scale.width - scale.decades)
    shift = np.float32(2.0 ** math.floor(math.log2(linear_region)))
    steps = np.arange((_DOUBLINGS << _KNOT_BITS) + 1, dtype=np.int32) << (_MANTISSA_BITS - _KNOT_BITS)
    knots = (shift.view(np.int32) + steps).view(np.float32).astype(np.float64) - shift
    heights = scale.solve(knots)
    slopes = np.diff(heights) / np.diff(knots)
    intercepts = heights[:-1] - heights[0] - slopes * knots[:-1]
    kind = np.float32 if is_single else np.float64
    return shift, kind(heights[0]), intercepts.astype(kind), slopes.astype(kind)


Transform = Linear | Arcsinh | Logicle


def check_options(transform: str | None, cofactor: float | None) -> str | None:
    """The transform that the options ask for. A cofactor alone means arcsinh."""
    if transform not in (None, "logicle", "arcsinh", "none"):
        raise InputError(f"unknown transform {transform!r}; choose logicle, arcsinh or none")
    if cofactor is None:
        return transform
    if transform not in (None, "arcsinh"):
        raise InputError(f"a cofactor means nothing to the transform {transform!r}; drop it or choose arcsinh")
    if not isinstance(cofactor, int | float | np.number) or not 0 < cofactor < math.inf:
        raise InputError(f"the cofactor is {cofactor!r}; give a positive number, such as 150 or 5")
    return "arcsinh"


def fit_transform(
    kind: str, columns: Sequence[np.ndarray], *, top: float, parameter: float | None, is_mass: bool
) -> Transform:
    """One transform for a channel, from its linear values in every sample.

    `top` is 0 if unknown. `parameter` is the cofactor or the width, if the user has chosen it.
    """
    if kind == "none":
        return Linear()
    if kind == "arcsinh":
        return Arcsinh(float(parameter or (MASS_COFACTOR if is_mass else FLOW_COFACTOR)))
    if not _LEAST_TOP <= top <= _MOST_TOP:
        largest = max(float(column.max(initial=1, where=np.isfinite(column))) for column in columns)
        top = 2.0 ** math.ceil(math.log2(min(largest, _MOST_TOP)))
    # With 4.5 decades, the dim cells of a 24-bit instrument would all fall in the linear region.
    decades = min(max(_MIN_DECADES + math.log10(top / _USUAL_TOP), _MIN_DECADES), _MAX_DECADES)
    if parameter is not None:
        return Logicle(float(top), parameter, round(decades, 4))

    step = max(sum(map(len, columns)) // _WIDTH_EVENTS, 1)
    spaced = np.concatenate([column[::step] for column in columns])
    negatives = spaced[(spaced < 0) & np.isfinite(spaced)]
    width = _MIN_WIDTH
    if len(negatives) >= _MIN_NEGATIVES:
        # The 5th percentile of the negative values, but never one of the few most extreme.
        rank = max(len(negatives) // 20, _MIN_NEGATIVES - 1)
        reference = -float(np.partition(negatives, rank)[rank])
        width = min(max((decades - math.log10(top / reference)) / 2, _MIN_WIDTH), MAX_WIDTH)
    return Logicle(float(top), round(width, 4), round(decades, 4))


def looks_untransformed(values: np.ndarray) -> bool:
    """Whether values are large and crowded at the low end of their range, as linear fluorescence is."""
    values = values[:: max(len(values) // 20_000, 1)]
    values = values[np.isfinite(values)]
    if not len(values):
        return False
    low, middle, high = np.quantile(values, [0.005, 0.5, 0.995])
    return bool(high - low > 20_000 or (high > 100 and middle - low < 0.05 * (high - low) and middle > low))
