"""The blocked Gibbs sweep, for any component family and any prior on the weights."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...models.families import Components
from ...models.priors import ModelPrior
from ..events.chunks import Events
from ..families.gaussian import GaussianKernel
from ..weights.dirichlet_process import DirichletProcess
from .allocation import Allocation, allocate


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
    """What a sweep did: how many components hold events, and whether every parameter is finite.

    `full` says that the sweep was not taken, since it needs more slots than the state has.
    """

    occupied: Any
    finite: Any
    full: Any = False


class Draw(NamedTuple):
    """What is kept of a state.

    Attributes:
        components: The parameters of the K components.
        log_weights: (samples, K).
        counts: (samples, K).
        scale: Λ.
        hyperparameters: Those of the weights, by name.
        labels: The components of the tracked events.
    """

    components: Components
    log_weights: Any
    counts: Any
    scale: Any
    hyperparameters: dict[str, Any]
    labels: Any


@dataclasses.dataclass(frozen=True)
class Mixture:
    """The parts that make a model, and what the chain driver asks of any model.

    It is hashable, so that jitted functions take it as a static argument.
    """

    family: GaussianKernel
    weights: DirichletProcess

    def sweep(self, key: Array, state: State, prior: ModelPrior, events: Events) -> tuple[State, Info]:
        """Allocate the events, and then draw the parameters."""
        event_key, parameter_key = jax.random.split(key)
        components, log_weights = state.components, state.weights.log_weights
        drawn = allocate(
            self.family, event_key, prior.base, components, log_weights, events, state.labels, state.latent
        )
        return update_parameters(self, parameter_key, state, prior, drawn)

    def keep(self, state: State, tracked: Array) -> Draw:
        """The draw, with the labels of the events at these positions."""
        labels = state.labels.ravel()[tracked].astype(jnp.uint8)
        hyperparameters = self.weights.hyperparameters(state.weights)
        return Draw(state.components, state.weights.log_weights, state.counts, state.scale, hyperparameters, labels)

    def freeze(self, state: State) -> State:
        """The state with any tuning stopped."""
        return state._replace(weights=self.weights.freeze(state.weights))

    def cells(self, state: State) -> Array:
        """The finest grouping of the events, which the tracked ones must cover."""
        return state.labels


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


def update_parameters(
    mixture: Mixture, key: Array, state: State, prior: ModelPrior, drawn: Allocation
) -> tuple[State, Info]:
    """The part of a sweep that does not touch the events: weights, hyperparameters and components."""
    weight_key, scale_key, component_key = jax.random.split(key, 3)
    occupied = drawn.counts.any(0)
    weights = mixture.weights.update(weight_key, prior, state.weights, drawn.counts)
    scale = mixture.family.draw_scale(scale_key, prior.base, state.scale, state.components, occupied)
    components = mixture.family.draw(component_key, prior.base, scale, drawn.summary)
    checks = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((components, scale))]
    finite = jnp.stack([*checks, ~jnp.isnan(weights.log_weights).any()]).all()
    return State(components, scale, weights, drawn.counts, drawn.labels, drawn.latent), Info(occupied.sum(), finite)


def build_kernel(mixture: Mixture) -> Callable[[Array, State, ModelPrior, Events], tuple[State, Info]]:
    """One sweep, as a pure function of (key, state, prior, events)."""
    return mixture.sweep
