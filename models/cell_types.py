"""The mixture of named cell types: the anchor prior of Lin et al. (2013), carried from multimers to phenotypes.

Each component belongs to a group, which is a type or an unnamed population. A type's signs put the anchor of its
components at each marker's low or high level. Anchors alone would not hold, since thousands of events outweigh any
prior on a mean, and a type then moves to wherever the likelihood is. So the borders between the levels are found first,
and what they call each event is observed with it: a call, a runner-up, and how firm the call is.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from .families import Components, Gaussian
from .priors import ModelPrior
from .resolution import FACTOR_SITE, log_factor, log_scores

NO_CALL = -1  # as a call or a runner-up, it favours no group
CALL_COLUMNS = 3  # the kernels take an event's call, runner-up and firmness after its channels
_OTHERS = 5.0  # in log odds, how far any other group lies behind the runner-up


class TypedBase(NamedTuple):
    """The prior of K components: μ_k ~ N(m_k, Q_k) and, independently, Σ_k ~ inverse Wishart.

    Attributes:
        group: (K,), the group of each component, from 1, or 0 for a spare slot.
        anchor_mean: (K, d), m_k.
        anchor_precision: (K, d, d), Q_k⁻¹, which is small in a marker that the group has no sign for.
        covariance_dof: Like `scale` and `scale_dof`, as in `BaseMeasure`.
    """

    group: Any
    anchor_mean: Any
    anchor_precision: Any
    covariance_dof: Any
    scale: Any
    scale_dof: Any


def call_log_odds(group: Any, call: Any, runner_up: Any, firmness: Any) -> Array:
    """Return the log probability that an event of a group has this call and runner-up, up to a shared term."""
    return jnp.where(group == call, 0.0, jnp.where(group == runner_up, -firmness, -firmness - _OTHERS))


@dataclasses.dataclass(frozen=True)
class TypedGaussian(Gaussian):
    """y ~ N(μ, Σ) under a `TypedBase`. Each component carries its `group` among its `other` parameters."""

    name: ClassVar[str] = "types"

    def sample_components(self, base: Any, scale: Float[Array, "d d"]) -> Components:
        covariance: Any = numpyro.sample("covariance", dist.InverseWishart(base.covariance_dof, scale))
        anchored = dist.MultivariateNormal(base.anchor_mean, precision_matrix=jnp.asarray(base.anchor_precision))
        location = numpyro.sample("location", anchored)
        return Components(location, jnp.linalg.cholesky(covariance), other={"group": jnp.asarray(base.group, float)})


def typed_mixture(
    events: Float[Array, "n d"] | None,
    sample: Int[np.ndarray, "n"],
    firmness: Float[np.ndarray, "n"],
    prior: ModelPrior,
    *,
    calls: Int[np.ndarray, "n"] | None = None,
    latent: bool = False,
    resolution: Any = None,
) -> None:
    """Samples share the components of G groups, and each has weights of its own.

    Args:
        events: (n, d), the events of all samples, or None to simulate them.
        sample: (n,), the sample of each event, numbered from 0.
        firmness: (n,), the log odds of each event's call against its runner-up.
        prior: Its `base` is a `TypedBase`, and its `concentration`, (K,), the Dirichlet prior of a sample's weights.
        calls: (n,), G · (call − 1) + (runner-up − 1), or None to simulate them, which needs `latent`.
        latent: As in `dirichlet_process_mixture`, like `resolution`.
    """
    family, base = TypedGaussian(), prior.base
    with numpyro.plate("sample", int(np.max(sample)) + 1):
        weights: Any = numpyro.sample("weights", dist.Dirichlet(jnp.asarray(prior.concentration)))  # π
    scale = family.sample_scale(base)  # Λ
    with numpyro.plate("component", len(prior.concentration)):
        components = family.sample_components(base, scale)

    groups = int(np.max(base.group))  # pyright: ignore[reportAttributeAccessIssue]
    call, runner_up = np.add(np.divmod(np.arange(groups**2), groups), 1)
    odds = call_log_odds(components.other["group"][:, None], call, runner_up, jnp.asarray(firmness)[:, None, None])
    of_calls, rows = jax.nn.log_softmax(odds), np.arange(len(sample))  # (n, K, G²)
    cloud = jnp.zeros(len(scale)) if resolution is None else jnp.asarray(resolution)
    with numpyro.plate("event", len(sample)):
        if latent:
            labels = numpyro.sample("labels", dist.CategoricalProbs(weights[sample]))
            law = family.given_latents(jax.tree.map(lambda values: values[labels], components))
            numpyro.sample("events", law, obs=events)
            numpyro.sample("calls", dist.CategoricalLogits(of_calls[rows, labels]), obs=calls)
            numpyro.factor(FACTOR_SITE, log_factor(law, cloud))
        else:
            scores = log_scores(family, components, jnp.asarray(events), cloud) + of_calls[rows, :, calls]
            numpyro.factor("events_and_calls", jax.nn.logsumexp(jnp.log(weights[sample]) + scores, -1))
