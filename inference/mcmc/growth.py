"""Chains whose number of slots grows as they run, as the slice sampler's does."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ..kernels.base import Draw, Draws
from ..numerics.arrays import select
from .running import BLOCK, SamplerError

MOST_SLOTS = 256  # labels are stored in one byte
_NO_WEIGHT = -1e30


def block_with_growth(run: Callable[[], tuple[Draws, int]], grow: Callable[[int], None]) -> Draws:
    """Take a block of draws, and double the slots whenever some draws had to wait for more.

    Args:
        run: Advances the chain by a block. It returns the draws, and how many of them came before any waiting.
        grow: Gives the chain this many slots.

    Returns:
        `BLOCK` draws, stacked.
    """
    parts = []
    draws, taken = run()
    while taken < BLOCK:
        if (size := draws.counts.shape[-1]) >= MOST_SLOTS:
            raise SamplerError(
                f"the slice sampler needs more than {MOST_SLOTS} components; give a prior that expects fewer "
                "clusters, or use the blocked sampler"
            )
        parts.append(select(draws, slice(taken)))
        grow(min(2 * size, MOST_SLOTS))
        draws, taken = run()
    return select(join_draws([*parts, draws], np.concatenate), slice(BLOCK)) if parts else draws


def join_draws(parts: Sequence[Draws], join: Callable[[Any], np.ndarray]) -> Draws:
    """Join stacked draws by `np.stack` or `np.concatenate`. Those from before a chain grew get slots of no weight."""
    if isinstance(parts[0], Draw):
        size = max(part.counts.shape[-1] for part in parts)
        parts = [part if part.counts.shape[-1] == size else _widened(part, size) for part in parts]
    return jax.tree.map(lambda *arrays: join(arrays), *parts)


def _widened(draws: Draw, size: int) -> Draw:
    """The draws with `size` slots. The new ones repeat the old components, and are empty."""
    slot, old_size = np.arange(size), draws.counts.shape[-1]
    return draws._replace(
        components=jax.tree.map(lambda array: array[:, slot % old_size], draws.components),
        log_weights=np.where(slot < old_size, draws.log_weights[..., slot % old_size], _NO_WEIGHT),
        counts=np.where(slot < old_size, draws.counts[..., slot % old_size], 0),
    )
