"""From a posterior of a sample of each tube to the frequencies of all of the tube's events."""

import dataclasses
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from ..inference.events.hosts import Hosts
from ..inference.predictive.responsibilities import memberships
from .mixture import JEFFREYS_SHAPE, MixtureFit

FitT = TypeVar("FitT", bound=MixtureFit)
_PASSES = 3  # steps of EM, which starts from the sample's weights and so has little way to go
_TINY = 1e-30


def _weights(of_groups: np.ndarray, group: np.ndarray, within: np.ndarray) -> np.ndarray:
    """(chain, draw, tubes, K), from amounts (chain, draw, tubes, groups) and each component's share of its group."""
    amounts = np.take_along_axis(of_groups, group[:, :, None], -1) * within
    return amounts / np.maximum(amounts.sum(-1, keepdims=True), _TINY)


def _expected(
    fit: MixtureFit,
    log_weights: Float[np.ndarray, "chain tubes K"],
    group: Int[np.ndarray, "chain K"],
    values: np.ndarray,
    cell: Int[np.ndarray, "n"],
) -> Float[np.ndarray, "2 tubes K+1"]:
    """The expected events of each group, under each chain's last components: those left out, and those fitted.

    An event's `cell` is its tube, plus the number of tubes if it was fitted.
    """
    components, (_, tubes, size) = jax.tree.map(lambda array: array[:, -1], fit.draws.components), log_weights.shape
    total, first, resolution = np.zeros((2 * tubes, size + 1)), 0, fit.scaling.resolution
    drawn = fit.kernel, components, log_weights
    for part in memberships(*drawn, values, cell % tubes, group, resolution=resolution, limits=fit.limits):
        cells = cell[first : (first := first + part.group.shape[1])]
        for row in range(1, group.max() + 1):
            total[:, row] += np.bincount(cells, part.group[row], 2 * tubes)
    return total.reshape(2, tubes, -1)


def for_all_events(
    fit: FitT,
    group: Int[np.ndarray, "chain draw K"],
    values: Float[np.ndarray, "n d"],
    sample: Int[np.ndarray, "n"],
    fitted: Int[np.ndarray, "m"],
    hosts: Hosts,
) -> FitT:
    """Give a fit to some of the events the counts and the weights of all, in a few passes over them.

    Each tube's expected count of each group comes from all of its events, under one draw of each chain. In every draw
    it is then scaled as the group's count among the fitted events of all tubes is, which carries the doubt about the
    components. The weights are drawn given those counts.

    Args:
        fit: The posterior of the fitted events.
        group: Each component's group of like components, from 1, or 0 for none.
        values: This host's standardised events.
        sample: Each one's row of weights.
        fitted: The rows that were fitted.
        hosts: Those that hold the other events.

    Returns:
        The fit, in whose draws the counts add up to each tube's events.
    """
    counts = fit.draws.counts
    tubes, size = counts.shape[2:]
    group = np.searchsorted(np.unique(np.append([0], group)), group).clip(max=size)
    member = (group[..., None] == np.arange(size + 1)).astype(float)
    member[..., 0] = 0

    def share_of_group(amounts: np.ndarray) -> np.ndarray:
        totals = np.take_along_axis(amounts @ member, group[:, :, None], -1)
        return np.where(group[:, :, None] > 0, amounts / np.maximum(totals, _TINY), 0)

    # A tube may hold a component that its sample missed, so each leans a little on all the others.
    pooled = counts.sum(2, keepdims=True)
    within = share_of_group(counts + share_of_group(pooled + _TINY))
    cell = sample.astype(np.int32)
    cell[fitted] += tubes
    expected = np.stack([np.zeros((tubes, size + 1)), (counts @ member).mean((0, 1))])
    for _ in range(_PASSES):
        weights = _weights((expected.sum(0) + JEFFREYS_SHAPE)[None, None], group[:, -1:], within[:, -1:])[:, 0]
        expected = hosts.summed(_expected(fit, np.log(weights + _TINY), group[:, -1], values, cell))

    scale = (pooled @ member + JEFFREYS_SHAPE) / (expected[1].sum(0) + JEFFREYS_SHAPE)
    sizes = hosts.summed(np.bincount(sample, minlength=tubes))[:, None]
    running = np.rint(sizes * _weights(expected.sum(0) * scale, group, within).cumsum(-1))
    counts = np.diff(running, prepend=0).astype(counts.dtype)
    gammas = np.maximum(np.random.default_rng(2).standard_gamma(counts + JEFFREYS_SHAPE * within), _TINY)
    log_weights = np.log(gammas / gammas.sum(-1, keepdims=True)).astype(fit.draws.log_weights.dtype)
    return dataclasses.replace(fit, draws=fit.draws._replace(counts=counts, log_weights=log_weights))
