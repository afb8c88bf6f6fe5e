"""The priors as a user states them, and as the models and kernels take them."""

import dataclasses
import difflib
import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma
from scipy.stats import gamma

from .learned import LearnedParts

_ARRAY_FIELDS = ("location_mean", "skew_mean", "scale")


class GammaPrior(NamedTuple):
    """Ga(shape, rate)."""

    shape: Any
    rate: Any


class BaseMeasure(NamedTuple):
    """G₀, the law of one component.

    Attributes:
        mean: (2, d), the prior means of ξ and ψ.
        variance: (2,), the factors on Σ that give the prior covariances of ξ and ψ: B₀'s diagonal.
        covariance_dof: λ₀ in Σ ~ inverse Wishart(λ₀, Λ).
        scale: (d, d), Λ, or its prior mean when it has a hyperprior.
        scale_dof: The degrees of freedom of Λ's Wishart hyperprior; None fixes Λ.
        dof: The Gamma prior on ν − 1; None is Jeffreys' prior.
        learned: Sharp laws of (ξ, ψ, Σ) from earlier samples, which are mixed with the vague one above.
        shift_variance: τ², the factor on Σ that gives the prior covariance of a sample's shift.
    """

    mean: Any
    variance: Any
    covariance_dof: Any
    scale: Any
    scale_dof: Any
    dof: GammaPrior | None
    learned: LearnedParts | None = None
    shift_variance: Any = 1.0

    @property
    def shrinkage(self) -> Any:
        """N, for how many events the prior on Σ counts beyond the weakest one, which has λ₀ = d + 1."""
        return jnp.maximum(self.covariance_dof - (len(self.scale) + 1), 0)


class ModelPrior(NamedTuple):
    """Every prior of a mixture, as the models and kernels take them.

    Attributes:
        base: G₀, the prior of one component.
        concentration: A `GammaPrior` on α, or its fixed value.
        sample_concentration: The same for α₀, which says how alike the samples' weights are.
        covariates: (samples, C), for weights that depend on them; else None.
    """

    base: BaseMeasure
    concentration: Any
    sample_concentration: Any
    covariates: Any = None

    def standardized(self, center: np.ndarray, spread: np.ndarray) -> "ModelPrior":
        """The same prior for (events − center) / spread, given `center` and `spread` of shape (d,)."""
        mean = (self.base.mean - np.stack([center, np.zeros_like(center)])) / spread
        scale, learned = self.base.scale / np.outer(spread, spread), self.base.learned
        learned = None if learned is None else learned.standardized(center, spread)
        return self._replace(base=self.base._replace(mean=mean, scale=scale, learned=learned))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Priors:
    """The priors of a mixture. Vectors and matrices are in the units of the events that are gated.

    Attributes:
        location_mean: The prior mean of ξ. Default: the mean of the events.
        location_variance: ξ ~ N(location_mean, location_variance · Σ).
        skew_mean: The prior mean of ψ.
        skew_variance: ψ ~ N(skew_mean, skew_variance · Σ).
        covariance_dof: λ₀ in Σ ~ inverse Wishart(λ₀, Λ). Default: d + 1.
        scale: The prior mean of Λ: a number, a diagonal or a matrix. Default: diag(variance) / 3.
        scale_dof: The degrees of freedom of Λ's Wishart hyperprior. Default: d + 1.
        fixed_scale: Hold Λ at `scale`, with no hyperprior.
        dof_shape: With `dof_rate`, ν − 1 ~ Ga(dof_shape, dof_rate). Default: Jeffreys' prior.
        dof_rate: See `dof_shape`.
        concentration_shape: α ~ Ga(concentration_shape, concentration_rate).
        concentration_rate: Default: 1, or what `expected_clusters` implies.
        expected_clusters: The prior mean of the number of occupied components, which sets the rate.
        concentration: Hold α at this value, with no prior.
        sample_concentration_shape: In the hierarchical model α₀, which says how alike the samples'
            weights are, is Ga(sample_concentration_shape, sample_concentration_rate).
        sample_concentration_rate: See `sample_concentration_shape`.
        shift_variance: With shifts, each sample moves a component by N(0, shift_variance · Σ). Default: 1.

    >>> Priors(expected_clusters=8).resolve(np.zeros(2), np.ones(2), 10_000).concentration.shape
    1.0
    """

    location_mean: Any = None
    location_variance: float = 100.0
    skew_mean: Any = 0.0
    skew_variance: float = 100.0
    covariance_dof: float | None = None
    scale: Any = None
    scale_dof: float | None = None
    fixed_scale: bool = False
    dof_shape: float | None = None
    dof_rate: float | None = None
    concentration_shape: float = 1.0
    concentration_rate: float | None = None
    expected_clusters: float | None = None
    concentration: float | None = None
    sample_concentration_shape: float = 1.0
    sample_concentration_rate: float = 1.0
    shift_variance: float | None = None

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                object.__setattr__(self, field.name, _checked(field.name, value))
        if (self.dof_shape is None) != (self.dof_rate is None):
            raise ValueError("dof_shape and dof_rate go together; give both, or neither for Jeffreys' prior")
        exclusive = ("concentration", "concentration_rate", "expected_clusters")
        if len(given := [name for name in exclusive if getattr(self, name) is not None]) > 1:
            raise ValueError(f"{' and '.join(given)} each set the concentration; give only one")
        if self.fixed_scale and self.scale_dof is not None:
            raise ValueError("scale_dof has no effect with fixed_scale; give only one")

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Build priors from a mapping of field names to values. An unknown name raises a ValueError."""
        return from_names(cls, values)

    def to_dict(self) -> dict[str, Any]:
        """The priors that are set, as plain numbers and lists."""
        return {name: value for name, value in dataclasses.asdict(self).items() if value is not None}

    def resolve(self, center: np.ndarray, spread: np.ndarray, event_count: int) -> ModelPrior:
        """Fill in the defaults that depend on the events.

        Args:
            center: (d,), each channel's mean.
            spread: (d,), each channel's standard deviation.
            event_count: The number of events, which turns `expected_clusters` into a rate.

        Returns:
            The prior that the models and kernels take, in the units of the events.
        """
        dimension = len(center)
        location = center if self.location_mean is None else self._vector("location_mean", dimension)
        base = BaseMeasure(
            mean=np.stack([location, self._vector("skew_mean", dimension)]),
            variance=np.array([self.location_variance, self.skew_variance]),
            covariance_dof=self._wishart_dof("covariance_dof", dimension),
            scale=np.diag(spread**2 / 3) if self.scale is None else self._scale_matrix(dimension),
            scale_dof=None if self.fixed_scale else self._wishart_dof("scale_dof", dimension),
            dof=None if self.dof_shape is None else GammaPrior(self.dof_shape, self.dof_rate),
            shift_variance=self.shift_variance or 1.0,
        )
        rate = self.concentration_rate or 1.0
        if self.expected_clusters is not None:
            rate = _rate_for_clusters(self.expected_clusters, self.concentration_shape, event_count)
        between_samples = GammaPrior(self.sample_concentration_shape, self.sample_concentration_rate)
        return ModelPrior(base, self.concentration or GammaPrior(self.concentration_shape, rate), between_samples)

    def _vector(self, name: str, dimension: int) -> np.ndarray:
        value = np.asarray(getattr(self, name))
        if value.shape not in ((), (dimension,)):
            raise ValueError(f"{name} has shape {value.shape}; give one number, or {dimension}: one for each channel")
        return np.broadcast_to(value, dimension)

    def _scale_matrix(self, dimension: int) -> np.ndarray:
        matrix = np.asarray(self.scale) if np.ndim(self.scale) == 2 else np.diag(self._vector("scale", dimension))
        square = matrix.shape == (dimension, dimension)
        if not (square and np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix).min() > 0):
            raise ValueError(
                f"scale must be positive, or a symmetric positive definite {dimension} × {dimension} matrix"
            )
        return matrix

    def _wishart_dof(self, name: str, dimension: int) -> float:
        value = getattr(self, name) or dimension + 1.0
        if value < dimension:
            raise ValueError(f"{name} is {value:g}; make it at least {dimension}, the number of channels")
        return value


def finite_numbers(name: str, value: Any) -> Any:
    """The value of the field `name` as a float or nested lists of floats. A ValueError if any is not finite."""
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError):
        array = np.asarray(np.nan)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} is {value!r}; give finite numbers")
    return array.tolist()


def _checked(name: str, value: Any) -> Any:
    """The value as plain Python numbers, if it suits the field."""
    if name == "fixed_scale":
        if not isinstance(value, bool):
            raise ValueError(f"{name} is {value!r}; make it true or false")
        return value
    if name in _ARRAY_FIELDS:
        return finite_numbers(name, value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} is {value!r}; give a positive number")
    return float(value)


def _rate_for_clusters(clusters: float, shape: float, event_count: int) -> float:
    """The rate of α's prior under which the events fall into this many clusters on average."""
    if not 1 < clusters < event_count:
        raise ValueError(f"expected_clusters is {clusters:g}; it must lie between 1 and the {event_count} events")
    unit_rate = gamma.ppf((np.arange(2000) + 0.5) / 2000, shape)

    def excess(log_rate: float) -> float:
        alpha = np.minimum(unit_rate * math.exp(-log_rate), 1e4 * event_count)
        return float(np.mean(1 + alpha * (digamma(alpha + event_count) - digamma(alpha + 1)))) - clusters

    if excess(-60) < 0:
        raise ValueError("expected_clusters is out of reach with so small a concentration_shape; raise the shape")
    return math.exp(brentq(excess, -60, 60))  # pyright: ignore[reportArgumentType]


def from_names(kind: Any, values: Mapping[str, Any]) -> Any:
    """Build a dataclass of priors from a mapping. An unknown name raises a ValueError that suggests near ones.

    Args:
        kind: The dataclass.
        values: Its fields' values, by name.

    Returns:
        An instance of `kind`.
    """
    known = [field.name for field in dataclasses.fields(kind)]
    for name in values:
        if name not in known:
            near = difflib.get_close_matches(str(name), known) or known
            raise ValueError(f"there is no prior called {name!r}; use one of {', '.join(near)}")
    return kind(**values)
