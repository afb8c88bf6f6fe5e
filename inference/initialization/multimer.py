"""The start of the multimer model: the usual search over phenotypes, and a component at each occupied anchor."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ...models.families import Components
from ..families.base import require
from ..kernels.multimer import Nested, NestedMixture
from ..mcmc.chain import Chain
from ..numerics.kmeans import rough_kmeans
from ..predictive.anomalies import some_of_each
from .search import Search, Slots
from .seeding import init, slot_count
from .thresholds import Levels

_BULK_COMPONENTS = 6  # for an anchor that holds every event
_EVENTS_FOR_SEED = 4096
_PRIOR_EVENTS = 3  # how strongly a seed's covariance is drawn to the prior's
_SETTLING_SWEEPS = 10


def _nearest_anchors(values: Float[np.ndarray, "n p"], levels: Levels, has_low: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each event's anchor, as a number, and whether that has a low colour.

    A tail of the background reaches many anchors, so a colour is low only in an event that is low in most.
    """
    is_low = (values < (levels.low + levels.background) / 2) & has_low
    is_low &= is_low.mean(1, keepdims=True) >= 0.5
    return np.where(is_low, 2, values > levels.cut) @ 3 ** np.arange(values.shape[1]), is_low.any(1)


def occupied_anchors(
    values: Float[np.ndarray, "n p"], levels: Levels, has_low: bool, weights: np.ndarray
) -> list[np.ndarray]:
    """The events nearest to each anchor that has any, those with no low colour and the largest first."""
    numbers, is_low = _nearest_anchors(values, levels, has_low)
    anchor, sizes = np.unique(numbers, return_inverse=True, return_counts=True)[1:]
    groups, few = np.split(np.argsort(anchor, kind="stable"), sizes.cumsum()[:-1]), weights.sum() / 1000
    return sorted(groups, key=lambda group: (is_low[group[0]] and weights[group].sum() < few, -weights[group].sum()))


@dataclasses.dataclass(
    frozen=True,
)
class AnchorStart:
    """The `Start` of the multimer model.

    Attributes:
        components: J, the truncation of the phenotype mixture; None lets the search choose.
        markers: How many of the first channels are phenotype markers. The rest are colours.
        levels: The colours' levels, in standardised units.
        has_low: Whether the colours have a low anchor.
        multimer_components: K, the truncation of the multimer mixture; None lets the start choose.
    """

    components: int | None
    markers: int
    levels: Levels
    has_low: bool
    multimer_components: int | None

    def search(self, chain: Chain, number: int, values: Float[np.ndarray, "n d"]) -> None:
        """Leave the chain with the state of the phenotype mixture alone."""
        markers, mixture, prior = self.markers, require(chain.model, NestedMixture).phenotype, chain.prior.phenotype
        events = chain.events._replace(values=chain.events.values[:, :markers])

        def adopt(state: Any) -> None:
            chain.state = state

        if not markers:
            nothing = Components(np.zeros((1, 0), values.dtype), np.zeros((1, 0, 0), values.dtype))
            state = init(mixture, prior, events, nothing, np.zeros(1, values.dtype))
            chain.step(adopt, state._replace(counts=state.counts + int(events.count)))
            return
        seed, state = np.random.SeedSequence(chain.step(lambda: int(chain.rng.integers(2**63)))), None
        if not chain.journal.is_replaying:
            journal = chain.journal.named("phenotype")
            phenotype_chain = Chain(mixture, prior, events, seed, chain.report, chain.placement, journal)
            Search(self.components).search(phenotype_chain, number, values[:, :markers])
            state = phenotype_chain.state
        chain.step(adopt, state)

    def settle(self, chains: Sequence[Chain], values: Float[np.ndarray, "n d"]) -> None:
        """Add the multimer components, with the same truncations in every chain."""
        colours = values[:, self.markers :]
        placement, hosts = chains[0].placement, chains[0].placement.hosts
        shown, weights = slice(None), np.ones(len(colours))
        if hosts.count > 1:
            shown, weights = some_of_each(_nearest_anchors(colours, self.levels, self.has_low)[0], _EVENTS_FOR_SEED)
        colours, weights = hosts.joined(colours[shown]), hosts.joined(weights)
        anchors = occupied_anchors(colours, self.levels, self.has_low, weights)
        size = self.multimer_components or Slots().holding(len(anchors) + _BULK_COMPONENTS).first
        rows = max(chain.step(slot_count, chain) for chain in chains)

        def add_multimers(chain: Chain) -> None:
            labels = hosts.joined(placement.unpack(chain.state.labels, chain.events)[shown])
            groups = _seed_groups(chain.rng, colours, weights, anchors, size)
            _nest_state(chain, (colours, labels, weights), groups, rows, size)

        for chain in chains:
            chain.step(add_multimers, chain)
            chain.sweep_in_steps(_SETTLING_SWEEPS)


def _seed_groups(
    rng: np.random.Generator, colours: np.ndarray, weights: np.ndarray, anchors: list[np.ndarray], size: int
) -> list[np.ndarray]:
    """The events of each starting component. A large anchor is shared between several, if there is room."""
    anchors = anchors[: max(1, size - 1 - size // 8)]
    spare, groups = size - 1 - len(anchors), []
    for members in anchors:
        wanted = round(_BULK_COMPONENTS * weights[members].sum() / weights.sum())
        parts = 1 + int(np.clip(wanted - 1, 0, max(spare, 0)))
        spare -= parts - 1
        labels = (
            rough_kmeans(np.clip(colours[members], -30, 30).astype(float), parts, rng, trials=1)[0]
            if parts > 1
            else np.zeros_like(members)
        )
        groups += [members[labels == label] for label in np.unique(labels)]
    return groups


def _nest_state(chain: Chain, seen: tuple[np.ndarray, ...], groups: list[np.ndarray], rows: int, size: int) -> None:
    """Replace the chain's phenotype state by a nested one, with a component on each group.

    The groups are rows of `seen`: some events' colours and phenotype labels, and how many events each stands for.
    """
    colours, labels, weights = seen
    phenotype_state, dtype, prior, dimension = chain.state, colours.dtype, chain.prior.multimer, colours.shape[1]
    typical = np.asarray(prior.base.scale, float) / max(float(prior.base.covariance_dof) - dimension - 1, 1)
    means, covariances = np.zeros((size, dimension)), np.tile(typical, (size, 1, 1))
    counts = np.full((rows, size), 1e-9)
    for slot, members in enumerate(groups):
        residuals = colours[members[:_EVENTS_FOR_SEED]].astype(float)
        means[slot] = residuals.mean(0)
        residuals -= means[slot]
        covariances[slot] = (residuals.T @ residuals + _PRIOR_EVENTS * typical) / (len(residuals) + _PRIOR_EVENTS)
        counts[:, slot] += np.bincount(labels[members], weights[members], minlength=rows)

    def log_shares(counts: np.ndarray) -> np.ndarray:
        return np.log(counts / counts.sum(-1, keepdims=True)).astype(dtype)

    kept = np.pad(np.arange(phenotype_state.counts.shape[1]), (0, rows - phenotype_state.counts.shape[1]))
    model = require(chain.model, NestedMixture)
    phenotypes = jax.tree.map(lambda array: np.asarray(array)[kept], phenotype_state.components)
    phenotype = init(model.phenotype, chain.prior.phenotype, chain.events, phenotypes, log_shares(counts.sum(1)))
    multimers = Components(means.astype(dtype), np.linalg.cholesky(covariances).astype(dtype))
    multimer = init(model.multimer(rows), prior, chain.events, multimers, log_shares(counts.sum(0)))
    chain.state = Nested(
        phenotype, multimer._replace(weights=multimer.weights._replace(log_weights=log_shares(counts)))
    )
