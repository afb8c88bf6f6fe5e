"""The engine's steps for a `DependentWeights`: its order, its own step, and its hyperparameters."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int
from numpyro import handlers

from ...models.priors import ModelPrior
from ..interfaces import EXPECTED_WEIGHTS, DependentWeights, Hyperparameters, defines
from ..numerics import random, sites
from ..numerics.keys import fold_in, split_key
from .base import Counts
from .custom import CustomWeights

_ROUNDS = 2  # in each sweep; they touch no event, and one is only a step of a Markov chain
_SWAPS = 4  # of neighbours in the order, in each round


class DependentState(NamedTuple):
    """The state of weights that depend on covariates.

    Attributes:
        log_weights: As in `CustomState`, like `order`, `free` and `hyperparameters`.
        sites: The values of the declaration's sites, by name. They are in its order, and so are never saved.
        expected_weights: (samples, K), by slot, if the declaration has them.
    """

    log_weights: Any
    order: Any
    free: Any
    hyperparameters: Any
    sites: Any
    expected_weights: Any = None


class Declared(NamedTuple):
    """What a declaration gives: its (samples, K) log weights and expected weights or None, and its sample sites."""

    log_weights: Any
    expected_weights: Any
    sites: sites.Sites


def declare(part: DependentWeights, hyperparameters: Any, size: int, covariates: Any, **choices: Any) -> Declared:
    """Run the declaration of `size` weights in each sample. `choices` go to `sites.trace`."""

    def with_expected() -> tuple[Any, Any]:
        recorder = handlers.trace(part.sample_log_weights_at)
        log_weights = recorder(hyperparameters, size, covariates)
        return log_weights, recorder.trace.get(EXPECTED_WEIGHTS, {}).get("value")

    (log_weights, expected_weights), found = sites.trace(with_expected, **choices)
    return Declared(log_weights, expected_weights, found)


@dataclasses.dataclass(frozen=True)
class DependentKernel(CustomWeights):
    """A `DependentWeights`, at the covariates in the prior. Its weights cannot be integrated out of any move."""

    @property
    def can_split_merge(self) -> bool:
        return False

    def init(self, prior: ModelPrior, log_weights: Float[Array, "K"]) -> Any:
        """The sites start at 0 on the unconstrained scale. The first labels are drawn from the given weights."""
        first, size = super().init(prior, log_weights), len(log_weights)
        drawn = declare(self.part, first.hyperparameters, size, prior.covariates).sites
        zeros = jax.tree.map(jnp.zeros_like, sites.unconstrained(drawn))
        declared = declare(self.part, first.hyperparameters, size, prior.covariates, free=zeros)
        by_sample = jnp.tile(log_weights, (len(prior.covariates), 1))
        values = sites.values_of(declared.sites)
        return DependentState(
            by_sample, first.order, first.free, first.hyperparameters, values, declared.expected_weights
        )

    def update(self, key: Array, prior: ModelPrior, state: Any, counts: Counts) -> Any:
        size, events = counts.shape[1], counts.astype(float)

        def at(hyperparameters: Hyperparameters, values: Mapping[str, Array]) -> Declared:
            return declare(self.part, hyperparameters, size, prior.covariates, values=values)

        def one_round(number: Array, state: Any) -> Any:
            order_key, site_key, walk_key = split_key(fold_in(key, number), 3)
            order, last = state.order, state.sites | {"log_weights": at(state.hyperparameters, state.sites).log_weights}
            if defines(self.part, "log_density_at"):
                order, last = self._swap(order_key, prior, state, last, counts.any(0).sum())
            arguments = state.hyperparameters, events[:, order], prior.covariates, last
            drawn = sites.trace(self.part.draw_sites, *arguments, key=site_key)[0]
            values = {name: jnp.asarray(drawn[name], old.dtype) for name, old in state.sites.items()}
            log_weights = at(state.hyperparameters, values).log_weights

            def log_likelihood(point: Hyperparameters) -> Array:
                moved = at(point, values)
                # Only the change is added up, since float32 would round the whole by more than the sites' density.
                return sites.log_density(moved.sites) + (events[:, order] * (moved.log_weights - log_weights)).sum()

            return self._walk(walk_key, prior, state._replace(order=order, sites=values), log_likelihood, size)

        state = lax.fori_loop(0, _ROUNDS, one_round, state)
        log_weights, expected, _ = at(state.hyperparameters, state.sites)
        log_weights, expected = jax.tree.map(lambda rows: rows[:, jnp.argsort(state.order)], (log_weights, expected))
        return state._replace(log_weights=log_weights, expected_weights=expected)

    def _swap(
        self, key: Array, prior: ModelPrior, state: DependentState, last: dict[str, Array], clusters: Array
    ) -> tuple[Int[Array, "K"], dict[str, Array]]:
        """Metropolis swaps of neighbours in the order, mostly among the first. Every slot keeps its weights."""
        size = len(state.order)

        def log_density(point: dict[str, Array]) -> Array:
            return self.part.log_density_at(state.hyperparameters, prior.covariates, point)

        def swap(carry: tuple[Any, ...], uniforms: Array) -> tuple[tuple[Any, ...], None]:
            order, point, old = carry
            place = (-clusters * jnp.log(uniforms[0])).astype(jnp.int32) % (size - 1)
            places = jnp.arange(size).at[place].add(1).at[place + 1].add(-1)
            # A site with a row for each stick goes along, unless the last component is involved, which has no stick.
            rows = jnp.where(place < size - 2, places, jnp.arange(size))[:-1]
            moved = {name: value[rows] if value.shape[:1] == rows.shape else value for name, value in point.items()}
            moved["log_weights"] = point["log_weights"][:, places]
            proposed = order[places], moved, log_density(moved)
            is_accepted = jnp.log(uniforms[1]) < proposed[2] - old
            return jax.tree.map(lambda new, kept: jnp.where(is_accepted, new, kept), proposed, carry), None

        order, last, _ = lax.scan(swap, (state.order, last, log_density(last)), random.uniform(key, (_SWAPS, 2)))[0]
        return order, last

    def hyperparameters(self, state: Any) -> dict[str, Array]:
        expected = {} if state.expected_weights is None else {EXPECTED_WEIGHTS: state.expected_weights}
        return super().hyperparameters(state) | expected
