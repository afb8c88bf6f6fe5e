"""Draw each event's label from its categorical conditional, a group of components at a time.

Most chunks consider only the heavy components: an event in one of them is redrawn among them, and any other event keeps
its label. Which components are heavy depends on the weights alone, so that is a valid Gibbs step. One chunk in eight,
at random, considers every component.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..numerics import random
from .chunks import CHUNK, add_rows, stored

_GROUP = 8  # so many rows of a chunk stay in a CPU's cache
_HEAVY_EVENTS = 1.5  # a component is heavy if its weight is worth this many events
_SPARE = 2  # so many of the next components count as heavy too, since most new clusters form in them
_FULL_SCAN_SHARE = 1 / 8  # the share of chunks that consider every component
_FEW_SAMPLES = 8  # up to so many, selecting each event's weights is quicker than gathering them
_NO_MASS = -1e30  # a finite stand-in for log 0


class Ranking(NamedTuple):
    """The components from the heaviest down, in groups.

    Attributes:
        slots: (groups × width,), the slot of each rank. The last group is filled up with repeats.
        ranks: (K,), the rank of each slot.
        log_weights: (samples, groups × width), by rank; the repeats have none.
        width: How many components a group has.
        heavy: How many of the groups hold heavy ones.
    """

    slots: Any
    ranks: Any
    log_weights: Any
    width: int
    heavy: Any


def rank(log_weights: Float[Array, "samples K"], event_count: Any, chunk: int) -> Ranking:
    """Order the components by their largest weight in any sample, and group them for `draw_ranks`.

    Args:
        log_weights: (samples, K).
        event_count: The number of events, which decides how small a weight is still heavy.
        chunk: The events in a chunk. With an accelerator's large chunks, all components form one group.

    Returns:
        The ranking.
    """
    size, heaviest = log_weights.shape[1], log_weights.max(0)
    if size <= _GROUP or chunk > CHUNK:
        return Ranking(jnp.arange(size), jnp.arange(size), log_weights, size, 1)
    slots, spare = jnp.argsort(-heaviest).astype(jnp.int32), (0, -size % _GROUP)
    heavy = jnp.minimum((event_count * jnp.exp(heaviest) > _HEAVY_EVENTS).sum(dtype=jnp.int32) + _SPARE, size)
    ranked = jnp.pad(log_weights[:, slots], ((0, 0), spare), constant_values=-jnp.inf)
    return Ranking(jnp.pad(slots, spare), jnp.argsort(slots).astype(jnp.int32), ranked, _GROUP, -(-heavy // _GROUP))


def event_log_weights(log_weights: Float[Array, "samples K"], sample: Array) -> Array:
    """Look up the log weights of each event's sample.

    Args:
        log_weights: (samples, K).
        sample: (chunk,), each event's sample.

    Returns:
        (K, chunk), or (K, 1) if there is one sample.
    """
    if len(log_weights) > _FEW_SAMPLES:
        return stored(lambda sample: log_weights.T[:, sample], sample)
    chosen = log_weights[0][:, None]
    for number in range(1, len(log_weights)):
        chosen = jnp.where(sample == number, log_weights[number][:, None], chosen)
    return chosen


def relative_mass(exponent: Float[Array, "K chunk"], factor: Any) -> tuple[Float[Array, "K chunk"], Array]:
    """Compute exp(exponent) · factor without underflow, by scaling each event's column.

    Args:
        exponent: (K, chunk).
        factor: A number, or an array that broadcasts with the exponent.

    Returns:
        The scaled masses, (K, chunk), and the log of what each column was divided by, (chunk,).
    """
    peak = stored(lambda rows: jnp.maximum(functools.reduce(lax.max, rows), _NO_MASS), exponent)
    return jnp.exp(exponent - peak) * factor, peak


def _invert(uniforms: Array, mass: Float[Array, "K chunk"]) -> Int[Array, "chunk"]:
    """The label at which each event's cumulative mass passes its uniform's share of the total."""
    running = list(itertools.accumulate(mass, lax.add))
    threshold = uniforms * running[-1]
    return add_rows(lax.lt(total, threshold).astype(jnp.int32) for total in running)


def draw_labels(key: Array, mass: Float[Array, "K chunk"]) -> Int[Array, "chunk"]:
    """Draw a label for each event by inversion, which takes one uniform where the Gumbel trick takes K.

    Args:
        key: A random key.
        mass: (K, chunk), unnormalised probabilities.

    Returns:
        (chunk,), labels from 0.
    """
    return _invert(random.uniform(key, mass.shape[1:]), mass)


def draw_ranks(
    key: Array,
    ranking: Ranking,
    odds: Callable[[Callable[[Array], Array]], tuple[Array, Any]],
    old: Int[Array, "chunk"],
) -> Int[Array, "chunk"]:
    """Draw each event's component: first one within each group, then one of the groups.

    Args:
        key: A random key.
        ranking: From `rank`.
        odds: Gives one group's unnormalised probabilities, as the exponent and factor of `relative_mass`. Its argument
            is a function that slices that group out of any array whose first axis is by rank.
        old: (chunk,), the rank of each event's current component.

    Returns:
        (chunk,), the rank of each event's new component.
    """
    groups = len(ranking.slots) // ranking.width
    if groups == 1:
        return stored(functools.partial(draw_labels, key), relative_mass(*odds(lambda array: array))[0])
    uniforms = stored(lambda _: random.uniform(key, (2 * len(old) + 1,)), old)
    within, between = uniforms[:-1].reshape(2, -1)
    used = jnp.where(uniforms[-1] < _FULL_SCAN_SHARE, groups, ranking.heavy)

    def visit(number: Array, of_all_groups: tuple[Array, ...]) -> tuple[Array, ...]:
        first = number * ranking.width
        mass, peak = relative_mass(*odds(lambda array: lax.dynamic_slice_in_dim(array, first, ranking.width)))
        of_group = peak, *stored(lambda mass: jnp.stack([add_rows(mass), first + _invert(within, mass)]), mass)
        return tuple(
            lax.dynamic_update_index_in_dim(*pair, number, 0) for pair in zip(of_all_groups, of_group, strict=True)
        )

    nothing = jnp.zeros((groups, len(old)), uniforms.dtype)
    peaks, totals, choices = lax.fori_loop(jnp.int32(0), used, visit, (nothing + _NO_MASS, nothing, nothing))

    def choose(mass: Array) -> Array:
        new = jnp.take_along_axis(choices, _invert(between, mass)[None], 0, mode="promise_in_bounds")[0]
        return jnp.where(old < used * ranking.width, new.astype(jnp.int32), old)

    return stored(choose, relative_mass(peaks, totals)[0])
