"""The blocked Gibbs sweep of Ishwaran and James (2001), for any component family and any prior on the weights."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...models.families import Components
from ...models.priors import ModelPrior
from ..events.chunks import Events
from ..families.base import FamilyKernel, SplitMergeFamily
from ..numerics.keys import split_key
from ..programs import program
from ..weights.base import SplitMergeWeights, WeightsKernel
from . import split_merge
from .allocation import Allocation, allocate
from .base import Draw, Info, Kernel, MoveInfo, State


@dataclasses.dataclass(frozen=True)
class Mixture:
    """A component family and a prior on the weights, as a `Model` for the driver."""

    family: FamilyKernel
    weights: WeightsKernel

    @property
    def uses_declaration(self) -> bool:
        return self.family.uses_declaration

    def build_kernel(self) -> Kernel[State, ModelPrior, Info]:
        return build_kernel(self)

    def build_move(self) -> Kernel[State, ModelPrior, MoveInfo] | None:
        weights_allow = isinstance(self.weights, SplitMergeWeights) and self.weights.can_split_merge
        return split_merge.build_kernel(self) if weights_allow and isinstance(self.family, SplitMergeFamily) else None

    def keep(self, state: State, tracked: Array) -> Draw:
        labels = state.labels.ravel()[tracked].astype(jnp.uint8)
        hyperparameters = self.weights.hyperparameters(state.weights)
        return Draw(state.components, state.weights.log_weights, state.counts, state.scale, hyperparameters, labels)

    def freeze(self, state: State) -> State:
        return state._replace(weights=self.weights.freeze(state.weights))

    def finest_labels(self, state: State) -> Array:
        return state.labels


@program(static=1, runs="briefly")
def init(
    mixture: Mixture, prior: ModelPrior, events: Events, components: Components, log_weights: Float[Array, "K"]
) -> State:
    """Return a state with these K components and log weights, in which every event has the first label."""
    weights = mixture.weights.init(prior, log_weights)
    return State(
        components=components,
        scale=jnp.asarray(prior.base.scale, float),
        weights=weights,
        counts=jnp.zeros(weights.log_weights.shape, jnp.int32),
        labels=jnp.zeros(events.sample.shape, jnp.int32),
        latent=mixture.family.initial_latent(events.sample.shape),
    )


def build_kernel(mixture: Mixture) -> Kernel[State, ModelPrior, Info]:
    """Return one sweep of a mixture: the labels and latent variables, and then `update_parameters`."""

    def kernel(key: Array, state: State, prior: ModelPrior, events: Events) -> tuple[State, Info]:
        event_key, parameter_key = split_key(key)
        parameters = state.components, state.weights.log_weights
        allocation = allocate(mixture.family, event_key, prior.base, *parameters, events, state.labels, state.latent)
        return update_parameters(mixture, parameter_key, state, prior, allocation)

    return kernel


def update_parameters(
    mixture: Mixture, key: Array, state: State, prior: ModelPrior, allocation: Allocation
) -> tuple[State, Info]:
    """Draw the weights, Λ and the components: the part of a sweep that does not touch the events.

    Args:
        mixture: The model.
        key: A random key.
        state: The state before the sweep.
        prior: The model's priors.
        allocation: The outcome of the sweep's pass over the events.

    Returns:
        The state after the sweep, and what the sweep did.
    """
    weight_key, scale_key, component_key = split_key(key, 3)
    occupied = allocation.counts.any(0)
    weights = mixture.weights.update(weight_key, prior, state.weights, allocation.counts)
    scale = mixture.family.draw_scale(scale_key, prior.base, state.scale, state.components, occupied)
    components = mixture.family.draw_components(component_key, prior.base, scale, allocation.summary)
    checks = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((components, scale))]
    finite = jnp.stack([*checks, ~jnp.isnan(weights.log_weights).any()]).all()
    state = State(components, scale, weights, allocation.counts, allocation.labels, allocation.latent)
    return state, Info(occupied.sum(), finite)
