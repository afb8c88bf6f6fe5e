"""Events on a detector's limit, whose true values lie somewhere beyond it, declared in NumPyro."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Float

from .hierarchical import hierarchical_mixture
from .mixture import dirichlet_process_mixture
from .priors import ModelPrior


def censored_sides(values: Any, limits: Any) -> Any:
    """Return 1 for each of the (n, d) values that reaches its upper limit, −1 for its lower, and 0 for the others.

    `limits` is (2, d), the lower and the upper limit of each channel. The arrays are NumPy's or JAX's.
    """
    return (values >= limits[1]).astype(values.dtype) - (values <= limits[0]).astype(values.dtype)


def censored_mixture(
    events: Float[np.ndarray, "n d"],
    limits: Float[np.ndarray, "2 d"],
    prior: ModelPrior,
    *,
    sample: np.ndarray | None = None,
    **options: Any,
) -> None:
    """A mixture of the true values, which a detector records only up to its limits.

    The site `depth` has how far beyond its limit each censored value truly lies, in the order of the events. It is flat
    here, since the mixture gives it its law. To simulate events, simulate that mixture and clip them.

    Args:
        events: (n, d), the recorded events.
        limits: The lower and the upper limit of each channel, or an infinity where there is none.
        prior: From `Priors.resolve`.
        sample: (n,), the sample of each event, for the hierarchical model. None is one sample.
        **options: Those of `dirichlet_process_mixture`, such as `family` and `latent`.
    """
    sides = censored_sides(events, limits)
    censored = np.nonzero(sides)
    depth: Any = numpyro.sample("depth", dist.ImproperUniform(dist.constraints.positive, (), censored[0].shape))
    true_values = jnp.asarray(np.clip(events, *limits)).at[censored].add(sides[censored] * depth)
    if sample is None:
        dirichlet_process_mixture(true_values, prior, **options)
    else:
        hierarchical_mixture(true_values, sample, prior, **options)
