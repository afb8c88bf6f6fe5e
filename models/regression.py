"""The hierarchical regression behind `compare`, declared in NumPyro.

A feature is anything that has one value in each tube: a population's log frequency, a subset's log odds, or a median.
Every feature has a regression of its own on the same design, and the features share what is known of their spread.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Bool, Float, Int


class RegressionData(NamedTuple):
    """What a regression is given, besides the values.

    Attributes:
        design: (tubes, columns).
        coefficient_sd: (columns,), of each coefficient's normal prior.
        noise: (features, tubes), the known variance of each value, from counting and gating.
        observed: (features, tubes), whether the value exists.
        size: (features,), a centred log abundance, with which the spread may rise or fall.
        donor: (tubes,), numbered from 0; or None if every tube is a unit of its own.
        is_composition: Whether only the differences between a tube's values mean anything.
    """

    design: Float[np.ndarray, "tubes columns"]
    coefficient_sd: Float[np.ndarray, "columns"]
    noise: Float[np.ndarray, "features tubes"]
    observed: Bool[np.ndarray, "features tubes"]
    size: Float[np.ndarray, "features"]
    donor: Int[np.ndarray, "tubes"] | None = None
    is_composition: bool = False


class RegressionPrior(NamedTuple):
    """The hyperparameters. The spread between tubes and that between donors have the same prior.

    Attributes:
        trend_mean: Of the intercept and the slope of a feature's log spread on its size.
        trend_sd: Of the same.
        scatter_shape: Of the inverse gamma prior on the variance of the log spreads around that trend.
        scatter_rate: Of the same.
        log_dof_mean: Of log(ν − 2), which is normal.
        log_dof_sd: Of the same.
        offset_sd: Of a tube's offset in a composition.
    """

    trend_mean: tuple[float, float] = (-1.2, 0.0)
    trend_sd: tuple[float, float] = (1.5, 0.2)
    scatter_shape: float = 1.5
    scatter_rate: float = 0.1
    log_dof_mean: float = 2.3
    log_dof_sd: float = 1.0
    offset_sd: float = 10.0


def _sample_spread(level: str, size: np.ndarray, prior: RegressionPrior) -> tuple[Any, Any]:
    """Each feature's scale, as (features, 1), and the degrees of freedom, for tubes or for donors."""
    trend: Any = numpyro.sample(
        f"{level}_trend", dist.Normal(jnp.array(prior.trend_mean), jnp.array(prior.trend_sd)).to_event(1)
    )
    scatter: Any = numpyro.sample(f"{level}_scatter", dist.InverseGamma(prior.scatter_shape, prior.scatter_rate))
    log_scale: Any = numpyro.sample(
        f"{level}_log_scale", dist.Normal(trend[0] + trend[1] * size, jnp.sqrt(scatter)).to_event(1)
    )
    log_dof: Any = numpyro.sample(f"{level}_log_dof", dist.Normal(prior.log_dof_mean, prior.log_dof_sd))
    return jnp.exp(log_scale)[:, None], 2 + jnp.exp(log_dof)


def hierarchical_regression(
    values: Float[np.ndarray, "features tubes"] | None,
    data: RegressionData,
    prior: RegressionPrior = RegressionPrior(),  # noqa: B008  (a tuple)
) -> None:
    """A value is its design's prediction, plus its donor's effect, its tube's offset, and Student t noise.

    Args:
        values: (features, tubes), or None to simulate them.
        data: The design, and what is known of each value's precision.
        prior: The hyperparameters.
    """
    features, tubes = data.noise.shape
    coefficients: Any = numpyro.sample(
        "coefficients", dist.Normal(0.0, data.coefficient_sd).expand((features, data.design.shape[1])).to_event(2)
    )
    mean = coefficients @ data.design.T
    if data.donor is not None:
        scale, dof = _sample_spread("donor", data.size, prior)
        shape = (features, int(data.donor.max()) + 1)
        donor_effects: Any = numpyro.sample("donor_effects", dist.StudentT(dof, 0.0, scale).expand(shape).to_event(2))
        mean = mean + donor_effects[:, data.donor]
    if data.is_composition:
        mean = mean + numpyro.sample("offsets", dist.Normal(0.0, prior.offset_sd).expand((tubes,)).to_event(1))
    scale, dof = _sample_spread("tube", data.size, prior)
    likelihood = dist.StudentT(dof, mean, jnp.sqrt(scale**2 + data.noise))
    numpyro.sample("values", likelihood.mask(jnp.asarray(data.observed)).to_event(2), obs=values)
