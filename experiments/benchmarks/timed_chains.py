"""Chains that are started and compiled, and so ready to be timed."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...inference.events.placement import DEFAULT_DEVICE, Placement
from ...inference.families import gibbs_kernel_for
from ...inference.initialization.search import Search
from ...inference.initialization.seeding import plain_start
from ...inference.kernels.blocked_gibbs import Mixture
from ...inference.mcmc.chain import Chain
from ...inference.weights import WeightsKernel, weights_kernel_for
from ...models import Priors
from .measuring import sweep_seconds


def unstarted_chain(mixture: Mixture, values: np.ndarray, sample: Any, placement: Placement = DEFAULT_DEVICE) -> Chain:
    """Make a chain under the default priors, with no state yet.

    Args:
        mixture: The family's kernel and the weights' kernel.
        values: (n, d), standardised events in random order.
        sample: (n,), each event's sample, from 0.
        placement: The devices that hold the events.

    Returns:
        The chain.
    """
    prior = Priors().resolve(np.zeros(values.shape[1]), np.ones(values.shape[1]), len(values))
    prior = jax.tree.map(lambda value: jnp.asarray(value, float), prior)
    return Chain(mixture, prior, placement.pack(values, sample), np.random.SeedSequence(0), lambda _: None, placement)


def timed_chain(
    family: Any,
    samples: Sequence[np.ndarray],
    size: int,
    *,
    weights: WeightsKernel | None = None,
    placement: Placement = DEFAULT_DEVICE,
    searched: bool = False,
) -> Chain:
    """Start a chain and compile its sweeps.

    Args:
        family: The components' family.
        samples: The (n, d) events of each sample.
        size: The number of components.
        weights: The weights' kernel. By default a Dirichlet process, which is hierarchical for several samples.
        placement: The devices that hold the events.
        searched: Start by the search of `gate`, and not by k-means in three quarters of the components.

    Returns:
        The chain, ready for `sweep_seconds`.
    """
    values = np.concatenate(samples, dtype=np.float32)
    order = np.random.default_rng(0).permutation(len(values))
    values = ((values - values.mean(0)) / values.std(0))[order]
    sample = np.repeat(np.arange(len(samples), dtype=np.int32), [len(events) for events in samples])[order]
    weights = weights or weights_kernel_for(None, len(samples))
    chain = unstarted_chain(Mixture(gibbs_kernel_for(family), weights), values, sample, placement)
    if searched:
        Search(size).search(chain, 0, values)
    else:
        plain_start(chain, values, size, size * 3 // 4)
    sweep_seconds(chain)
    return chain
