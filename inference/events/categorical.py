"""Draw each event's label, a group of components at a time, and mostly among the heavy ones alone.

An event's label is drawn from its conditional within the heavy components if it is in one, and else stays. Which
are heavy depends on the weights alone, so that is a Gibbs step. One chunk in eight, at random, takes every component.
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
_HEAVY_EVENTS = 1.5  # a component is heavy if its weight is worth this many events,
_SPARE = 2  # and so are this many after those, which get most of the births
_THOROUGH = 1 / 8
_FEW_SAMPLES = 8
_NO_MASS = -1e30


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
    """An accelerator, known by its large chunks, takes all components as one group."""
    size, heaviest = log_weights.shape[1], log_weights.max(0)
    if size <= _GROUP or chunk > CHUNK:
        return Ranking(jnp.arange(size), jnp.arange(size), log_weights, size, 1)
    slots, spare = jnp.argsort(-heaviest).astype(jnp.int32), (0, -size % _GROUP)
    heavy = jnp.minimum((event_count * jnp.exp(heaviest) > _HEAVY_EVENTS).sum(dtype=jnp.int32) + _SPARE, size)
    ranked = jnp.pad(log_weights[:, slots], ((0, 0), spare), constant_values=-jnp.inf)
    return Ranking(jnp.pad(slots, spare), jnp.argsort(slots).astype(jnp.int32), ranked, _GROUP, -(-heavy // _GROUP))


def event_log_weights(log_weights: Float[Array, "samples K"], sample: Array) -> Array:
    """The log weights of each event's own sample, to add to a (K, chunk) array."""
    if len(log_weights) > _FEW_SAMPLES:
        return stored(lambda sample: log_weights.T[:, sample], sample)
    chosen = log_weights[0][:, None]
    for number in range(1, len(log_weights)):
        chosen = jnp.where(sample == number, log_weights[number][:, None], chosen)
    return chosen


def relative_mass(exponent: Float[Array, "K chunk"], factor: Any) -> tuple[Float[Array, "K chunk"], Array]:
    """exp(exponent) · factor, scaled for each event so that it cannot underflow, and the log of the scale."""
    peak = stored(lambda rows: jnp.maximum(functools.reduce(lax.max, rows), _NO_MASS), exponent)
    return jnp.exp(exponent - peak) * factor, peak


def _invert(uniforms: Array, mass: Float[Array, "K chunk"]) -> Int[Array, "chunk"]:
    running = list(itertools.accumulate(mass, lax.add))
    threshold = uniforms * running[-1]
    return add_rows(lax.lt(total, threshold).astype(jnp.int32) for total in running)


def draw_labels(key: Array, mass: Float[Array, "K chunk"]) -> Int[Array, "chunk"]:
    """One label for each event by inversion: one uniform, where the Gumbel trick takes K."""
    return _invert(random.uniform(key, mass.shape[1:]), mass)


def draw_ranks(
    key: Array,
    ranking: Ranking,
    odds: Callable[[Callable[[Array], Array]], tuple[Array, Any]],
    old: Int[Array, "chunk"],
) -> Int[Array, "chunk"]:
    """Each event's new component, by rank like `old`.

    `odds` is given a function that cuts one group out of any array by rank. It returns that group's odds as an
    exponent and a factor.
    """
    groups = len(ranking.slots) // ranking.width
    if groups == 1:
        return stored(functools.partial(draw_labels, key), relative_mass(*odds(lambda array: array))[0])
    uniforms = stored(lambda _: random.uniform(key, (2 * len(old) + 1,)), old)
    within, between = uniforms[:-1].reshape(2, -1)
    used = jnp.where(uniforms[-1] < _THOROUGH, groups, ranking.heavy)

    def visit(number: Array, found: tuple[Array, ...]) -> tuple[Array, ...]:
        first = number * ranking.width
        mass, peak = relative_mass(*odds(lambda array: lax.dynamic_slice_in_dim(array, first, ranking.width)))
        own = peak, *stored(lambda mass: jnp.stack([add_rows(mass), first + _invert(within, mass)]), mass)
        return tuple(lax.dynamic_update_index_in_dim(*pair, number, 0) for pair in zip(found, own, strict=True))

    nothing = jnp.zeros((groups, len(old)), uniforms.dtype)
    peaks, totals, choices = lax.fori_loop(jnp.int32(0), used, visit, (nothing + _NO_MASS, nothing, nothing))

    def choose(mass: Array) -> Array:
        new = jnp.take_along_axis(choices, _invert(between, mass)[None], 0, mode="promise_in_bounds")[0]
        return jnp.where(old < used * ranking.width, new.astype(jnp.int32), old)

    return stored(choose, relative_mass(peaks, totals)[0])
