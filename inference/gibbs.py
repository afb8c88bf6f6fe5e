"""The blocked Gibbs sweep, for any component family and any prior on the weights."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..models.families import Components
from ..models.priors import ModelPrior
from .allocation import allocate
from .events import Events
from .families.gaussian import GaussianKernel
from .stick_breaking import DirichletProcess


@dataclasses.dataclass(frozen=True)
class Mixture:
    """The parts that make a model. It is hashable, so that jitted functions take it as a static argument."""

    family: GaussianKernel
    weights: DirichletProcess


class State(NamedTuple):
    """The state of one chain.

    Attributes:
        components: The parameters of the K components.
        scale: Λ, the scale of their inverse Wishart prior.
        weights: The state of the weights' prior, which includes `log_weights`.
        counts: (samples, K), how many events each component holds.
        labels: (chunks, chunk), each event's component.
        latent: The family's per-event state.
    """

    components: Components
    scale: Any
    weights: Any
    counts: Any
    labels: Any
    latent: Any


class Info(NamedTuple):
    """What a sweep did: how many components hold events, and whether every parameter is finite."""

    occupied: Any
    finite: Any


@functools.partial(jax.jit, static_argnums=0)
def init(
    mixture: Mixture,
    prior: ModelPrior,
    events: Events,
    components: Components,
    log_weights: Float[Array, "K"],
) -> State:
    """A state with these components. Its per-event state is arbitrary."""
    weights = mixture.weights.init(prior, log_weights)
    return State(
        components=components,
        scale=jnp.asarray(prior.base.scale, float),
        weights=weights,
        counts=jnp.zeros(weights.log_weights.shape, jnp.int32),
        labels=jnp.zeros(events.sample.shape, jnp.int32),
        latent=mixture.family.initial_latent(events.sample.shape),
    )


def build_kernel(mixture: Mixture) -> Callable[[Array, State, ModelPrior, Events], tuple[State, Info]]:
    """One sweep, as a pure function of (key, state, prior, events)."""
    family = mixture.family

    def sweep(key: Array, state: State, prior: ModelPrior, events: Events) -> tuple[State, Info]:
        event_key, weight_key, scale_key, component_key = jax.random.split(key, 4)
        labels, latent, counts, summary = allocate(
            family,
            event_key,
            prior.base,
            state.components,
            state.weights.log_weights,
            events,
            state.labels,
            state.latent,
        )
        occupied = counts.any(0)
        weights = mixture.weights.update(weight_key, prior, state.weights, counts)
        scale = family.draw_scale(scale_key, prior.base, state.components, occupied)
        components = family.draw(component_key, prior.base, scale, summary)
        checks = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((components, scale))]
        finite = jnp.stack([*checks, ~jnp.isnan(weights.log_weights).any()]).all()
        return State(components, scale, weights, counts, labels, latent), Info(occupied.sum(), finite)

    return sweep
