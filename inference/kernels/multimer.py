"""The exact blocked Gibbs sweep of the multimer model: one mixture nested under the labels of another.

Given the phenotype labels, the colours follow the hierarchical mixture, with a phenotype in the
place of a sample. So only the event pass is new.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...models.multimer_priors import NestedPrior
from ..events.by_label import sum_by_label
from ..events.categorical import draw_labels, relative_mass
from ..events.chunks import Chunk, Events, pass_over, stored
from ..families.anchored import AnchoredKernel
from ..families.gaussian import GaussianKernel
from ..numerics.niw import matmul
from ..weights.dirichlet_process import DirichletProcess
from ..weights.hierarchical import HierarchicalProcess
from .allocation import Allocation, count_labels
from .blocked_gibbs import Info, Mixture, update_parameters

_LEAST_LOG_WEIGHT = -60.0  # below the largest in its column; it keeps every event's total mass above zero


class Nested(NamedTuple):
    """A `State` or a `Draw` of each mixture. The multimer's weights and counts have a row for each phenotype."""

    phenotype: Any
    multimer: Any


def label_masses(
    first: Float[Array, "J chunk"], second: Float[Array, "K chunk"], log_weights: Nested
) -> tuple[Float[Array, "J chunk"], Float[Array, "K chunk"], Float[Array, "J K"]]:
    """From log densities, the odds of j with k summed out; and two factors whose product is the odds of k given j."""
    peaks = log_weights.multimer.max(0)
    nested = jnp.exp(jnp.maximum(log_weights.multimer - peaks, _LEAST_LOG_WEIGHT))
    own = stored(lambda exponent: relative_mass(exponent, 1.0)[0], second + peaks[:, None])
    return relative_mass(first + log_weights.phenotype.T, matmul(nested, own))[0], own, nested


@dataclasses.dataclass(frozen=True)
class NestedMixture:
    """The multimer model, as the chain driver sees it. With no phenotype markers, J is 1."""

    phenotype: Mixture = dataclasses.field(default_factory=lambda: Mixture(GaussianKernel(), DirichletProcess()))
    multimer_family: GaussianKernel = dataclasses.field(default_factory=AnchoredKernel)

    def multimer(self, phenotypes: int) -> Mixture:
        """The mixture of the colours, under this many phenotype components."""
        return Mixture(self.multimer_family, HierarchicalProcess(phenotypes))

    def allocate(self, key: Array, state: Nested, prior: NestedPrior, events: Events) -> Nested:
        """Draw j with k summed out, and then k given j. No events × J × K array is made."""
        families = Nested(self.phenotype.family, self.multimer_family)
        tables = [family.tabulate(own.components) for family, own in zip(families, state, strict=True)]
        log_weights = Nested(*(own.weights.log_weights for own in state))
        shape, markers = log_weights.multimer.shape, state.phenotype.components.location.shape[1]

        def visit(chunk: Chunk) -> tuple[tuple[Array, Array], tuple[Array, list[Array]]]:
            first_key, second_key = jax.random.split(jax.random.fold_in(key, chunk.number))
            parts = list(zip(families, tables, jnp.split(chunk.values, [markers]), strict=True))
            scores = [family.marginal_score(table, values).exponent for family, table, values in parts]
            mass, own, nested = label_masses(scores[0], scores[1], log_weights)
            first = stored(functools.partial(draw_labels, first_key), mass)
            second = stored(functools.partial(draw_labels, second_key), own * nested[first].T)
            sums = [
                sum_by_label(family.complete(key, table, values, labels, ())[1], labels, chunk.valid, size)
                for (family, table, values), labels, size in zip(parts, (first, second), shape, strict=True)
            ]
            return (first, second), (count_labels(chunk._replace(sample=first), second, shape), sums)

        labels, (counts, sums) = pass_over(visit, events)

        def allocation(part: int, counts: Array) -> Allocation:
            summary = families[part].summarize(
                key, prior[part].base, tables[part], events, labels[part], (), sums[part].T, counts.sum(0).astype(float)
            )[1]
            return Allocation(labels[part], (), counts, summary)

        return Nested(allocation(0, counts.sum(1)[None]), allocation(1, counts))

    def sweep(self, key: Array, state: Nested, prior: NestedPrior, events: Events) -> tuple[Nested, Info]:
        """One sweep. Given both labels, the two mixtures' parameters are independent."""
        event_key, first_key, second_key = jax.random.split(key, 3)
        drawn = self.allocate(event_key, state, prior, events)
        multimer = self.multimer(len(state.multimer.counts))
        first, first_info = update_parameters(self.phenotype, first_key, state[0], prior[0], drawn[0])
        second, second_info = update_parameters(multimer, second_key, state[1], prior[1], drawn[1])
        return Nested(first, second), Info((second.counts > 0).sum(), first_info.finite & second_info.finite)

    def keep(self, state: Nested, tracked: Array) -> Nested:
        """The draw of each mixture."""
        multimer = self.multimer(len(state.multimer.counts))
        return Nested(self.phenotype.keep(state.phenotype, tracked), multimer.keep(state.multimer, tracked))

    def freeze(self, state: Nested) -> Nested:
        """Nothing here is tuned."""
        return state

    def cells(self, state: Nested) -> Array:
        """Each event's pair of components, as one number."""
        return state.phenotype.labels * state.multimer.counts.shape[1] + state.multimer.labels
