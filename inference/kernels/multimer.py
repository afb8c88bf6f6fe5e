"""The exact blocked Gibbs sweep of the multimer model (Lin et al. 2013): a mixture under the labels of another.

An event's phenotype markers b and colours t have the density Σ_jk π_j N(b; j) ω_jk N(t; k). A sweep is:

1. j ∝ π_j N(b; j) Σ_k ω_jk N(t; k), where the sum is one matrix product.
2. k given j, ∝ ω_jk N(t; k).
3. The phenotypes' parameters, as in any mixture.
4. The colours' parameters, as in the hierarchical mixture, with a phenotype in the place of a sample.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...models.multimer_priors import NestedPrior
from ..events.by_label import sum_by_label
from ..events.categorical import draw_labels, relative_mass
from ..events.chunks import Chunk, Events, pass_over, stored
from ..families.anchored import AnchoredKernel
from ..families.base import LabelledEvents
from ..families.gaussian import GaussianKernel, NormalEvents
from ..numerics.arrays import matmul, select
from ..numerics.keys import fold_in, split_key
from ..weights.dirichlet_process import DirichletProcess
from ..weights.hierarchical import HierarchicalProcess
from .allocation import Allocation, count_labels
from .base import Info, Kernel
from .blocked_gibbs import Mixture, update_parameters

_LEAST_LOG_WEIGHT = -60.0  # below the largest in its column; it keeps every event's total mass above zero


class Nested(NamedTuple):
    """A `State` or a `Draw` of each mixture. The multimer's weights and counts have a row for each phenotype."""

    phenotype: Any
    multimer: Any


def pair_log_weights(draws: Nested) -> Float[np.ndarray, "*draws J K"]:
    """Return log π_j ω_jk, for one draw or for stacked ones."""
    return draws.phenotype.log_weights.mT + draws.multimer.log_weights


def draw_at(draws: Nested, chain: int, draw: int) -> Nested:
    """Return one draw of both mixtures, from arrays that start with (chain, draw)."""
    return select(draws, (chain, draw))


def label_masses(
    of_markers: Float[Array, "J chunk"], of_colours: Float[Array, "K chunk"], log_weights: Nested
) -> tuple[Float[Array, "J chunk"], Float[Array, "K chunk"], Float[Array, "J K"]]:
    """Give the odds of both labels, with no events × J × K array.

    Args:
        of_markers: log N(b; j).
        of_colours: log N(t; k).
        log_weights: log π, (1, J), and log ω, (J, K).

    Returns:
        The odds of j with k summed out; and the two factors, N(t; k) and ω_jk rescaled, of the odds of k given j.
    """
    peaks = log_weights.multimer.max(0)
    nested = jnp.exp(jnp.maximum(log_weights.multimer - peaks, _LEAST_LOG_WEIGHT))
    colour_mass = stored(lambda exponent: relative_mass(exponent, 1.0)[0], of_colours + peaks[:, None])
    return relative_mass(of_markers + log_weights.phenotype.T, matmul(nested, colour_mass))[0], colour_mass, nested


@dataclasses.dataclass(frozen=True)
class NestedMixture:
    """The multimer model, as a `Model` for the driver. Both families are normal. With no phenotype markers, J is 1."""

    phenotype: Mixture = dataclasses.field(default_factory=lambda: Mixture(GaussianKernel(), DirichletProcess()))
    multimer_family: NormalEvents = dataclasses.field(default_factory=AnchoredKernel)

    def multimer(self, phenotypes: int) -> Mixture:
        """Return the mixture of the colours, under this many phenotype components."""
        return Mixture(self.multimer_family, HierarchicalProcess(phenotypes))

    @property
    def uses_declaration(self) -> bool:
        return False

    def build_kernel(self) -> Kernel[Nested, NestedPrior, Info]:
        return build_kernel(self)

    def build_move(self) -> None:
        return None

    def keep(self, state: Nested, tracked: Array) -> Nested:
        multimer = self.multimer(len(state.multimer.counts))
        return Nested(self.phenotype.keep(state.phenotype, tracked), multimer.keep(state.multimer, tracked))

    def freeze(self, state: Nested) -> Nested:
        return state

    def finest_labels(self, state: Nested) -> Array:
        return state.phenotype.labels * state.multimer.counts.shape[1] + state.multimer.labels


def allocate(model: NestedMixture, key: Array, state: Nested, prior: NestedPrior, events: Events) -> Nested:
    """Draw each event's j with k summed out, and then its k given j; return the `Allocation` of each mixture."""
    families = model.phenotype.family, model.multimer_family
    tables = [family.tabulate(part.components) for family, part in zip(families, state, strict=True)]
    log_weights = Nested(*(part.weights.log_weights for part in state))
    shape, markers = log_weights.multimer.shape, state.phenotype.components.location.shape[1]

    def visit(chunk: Chunk) -> tuple[tuple[Array, Array], tuple[Array, list[Array]]]:
        phenotype_key, multimer_key = split_key(fold_in(key, chunk.number))
        channels = [chunk._replace(values=values) for values in jnp.split(chunk.values, [markers])]
        parts = list(zip(families, tables, channels, strict=True))
        of_markers, of_colours = (family.marginal_density(table, seen).exponent for family, table, seen in parts)
        phenotype_mass, colour_mass, nested = label_masses(of_markers, of_colours, log_weights)
        phenotype = stored(functools.partial(draw_labels, phenotype_key), phenotype_mass)
        multimer = stored(functools.partial(draw_labels, multimer_key), colour_mass * nested[phenotype].T)
        sums = [
            sum_by_label(family.draw_latents(key, table, seen, labels, None, ())[1], labels, chunk.valid, size)
            for (family, table, seen), labels, size in zip(parts, (phenotype, multimer), shape, strict=True)
        ]
        return (phenotype, multimer), (count_labels(chunk._replace(sample=phenotype), multimer, shape), sums)

    labels, (counts, sums) = pass_over(visit, events)

    def allocation(part: int, counts: Array) -> Allocation:
        labelled = LabelledEvents(events, labels[part], (), sums[part].T, counts.sum(0).astype(float))
        _, summary = families[part].summarize(key, prior[part].base, tables[part], labelled)
        return Allocation(labels[part], (), counts, summary)

    return Nested(allocation(0, counts.sum(1)[None]), allocation(1, counts))


def build_kernel(model: NestedMixture) -> Kernel[Nested, NestedPrior, Info]:
    """Return one sweep. Its state is a pair from `blocked_gibbs.init`, and `occupied` counts pairs of components."""

    def kernel(key: Array, state: Nested, prior: NestedPrior, events: Events) -> tuple[Nested, Info]:
        event_key, phenotype_key, multimer_key = split_key(key, 3)
        drawn = allocate(model, event_key, state, prior, events)
        phenotype, phenotype_info = update_parameters(
            model.phenotype, phenotype_key, state.phenotype, prior.phenotype, drawn.phenotype
        )
        multimer, multimer_info = update_parameters(
            model.multimer(len(state.multimer.counts)), multimer_key, state.multimer, prior.multimer, drawn.multimer
        )
        info = Info((multimer.counts > 0).sum(), phenotype_info.finite & multimer_info.finite)
        return Nested(phenotype, multimer), info

    return kernel
