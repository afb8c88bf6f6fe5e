"""The scale of one channel: linear, arcsinh or logicle."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .errors import InputError

FLOW_COFACTOR = 150.0
MASS_COFACTOR = 5.0
TRANSFORMED_LIMIT = 20  # Logicle and arcsinh values stay well below this.
_USUAL_TOP = 262_144.0
_LEAST_TOP, _MOST_TOP = 2.0**-40, 2.0**80
_MIN_DECADES, _MAX_DECADES = 4.5, 6.5
_MIN_WIDTH, MAX_WIDTH = 0.5, 2.0
_WIDEST_WITH_MORE_DECADES = 1.5
_MIN_NEGATIVES = 10
_LARGEST = 1e38
_WIDTH_EVENTS = 100_000  # About this many, evenly spaced, give a width.
_MANTISSA_BITS = 23
_KNOT_BITS = 8  # 256 knots for each doubling keep the logicle within 3e-7.
_DOUBLINGS = 20


@dataclass(frozen=True)
class Linear:
    """The identity, for channels that are not transformed."""

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Return `values` as they are."""
        return values

    def inverse(self, values: np.ndarray) -> np.ndarray:
        """Return `values` as they are."""
        return values


@dataclass(frozen=True)
class Arcsinh:
    """The transform `asinh(x / cofactor)`."""

    cofactor: float

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Transform linear values.

        Args:
            values: An array of any shape.

        Returns:
            The transformed values, as doubles.
        """
        return np.arcsinh(values.astype(np.float64) / self.cofactor)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        """Undo the transform.

        Args:
            values: Transformed values, of any shape.

        Returns:
            The linear values, as doubles.
        """
        return np.sinh(values.astype(np.float64)) * self.cofactor


@dataclass(frozen=True)
class Logicle:
    """Gating-ML's logicle with T = `top`, W = `width`, M = `decades` and A = 0. It takes `top` to 1."""

    top: float
    width: float
    decades: float

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Transform linear values, by interpolating between FlowUtils' exact solutions, which are far slower.

        The logicle is symmetric about zero. The leading bits of `|x| + shift`, read as a float32, give the index of the
        line segment that holds `x`.

        Args:
            values: An array of any shape.

        Returns:
            The transformed values, within 3e-7 of the exact ones; float32 if `values` is, else doubles.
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
        """Transform linear values exactly.

        Args:
            values: An array of any shape.

        Returns:
            The transformed values, as doubles. NaN and infinity stay as they are.
        """
        from flowutils.transforms import logicle

        return self._map_finite(logicle, values)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        """Undo the transform.

        Args:
            values: Transformed values, of any shape.

        Returns:
            The linear values, as doubles.
        """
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
    """Check the options `transform` and `cofactor` together.

    Args:
        transform: "logicle", "arcsinh", "none", or None for the default.
        cofactor: The cofactor of arcsinh, or None for the default.

    Returns:
        The kind of transform that they ask for, or None. A cofactor alone means arcsinh.
    """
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
    """Fit one channel's transform to all the samples.

    Args:
        kind: "logicle", "arcsinh" or "none".
        columns: The channel's linear values in each sample, each of shape (events,).
        top: The top of the channel's linear range, or 0 if it is unknown.
        parameter: The cofactor or the logicle's width, if the user has chosen it.
        is_mass: Whether the data are from mass cytometry, which has its usual cofactor.

    Returns:
        The transform.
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
        above_noise = math.log10(top / -float(np.partition(negatives, rank)[rank]))
        if (decades - above_noise) / 2 > _WIDEST_WITH_MORE_DECADES:
            # The units are small, and no cells are dim. Decades spent on noise would part the negative cells at zero.
            decades = max(above_noise + 2, _MIN_DECADES)
        width = min(max((decades - above_noise) / 2, _MIN_WIDTH), MAX_WIDTH)
    return Logicle(float(top), round(width, 4), round(decades, 4))


def looks_untransformed(values: np.ndarray, is_mass: bool) -> bool:
    """Judge whether a table's column holds linear values.

    Args:
        values: The column, of shape (events,).
        is_mass: Whether it is from mass cytometry, whose counts are smaller.

    Returns:
        Whether the values are large, or crowded at the low end of their range.
    """
    values = values[:: max(len(values) // 20_000, 1)]
    values = values[np.isfinite(values)]
    if not len(values):
        return False
    low, middle, high = np.quantile(values, [0.005, 0.5, 0.995])
    if is_mass:
        return bool(high > TRANSFORMED_LIMIT)
    return bool(high - low > 20_000 or (high > 100 and middle - low < 0.05 * (high - low) and middle > low))
