"""Events laid out in chunks, and the one loop that passes over them."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .sharding import AXIS, is_on_shard, summed

CHUNK = 2048  # its K × chunk arrays stay in a CPU's cache
_ACCELERATOR_CHUNK = 65_536  # each operation is a launch there, which needs this much work to pay
_LEAST_CAPACITY = 65_536

PerEvent = TypeVar("PerEvent")
Sums = TypeVar("Sums")


class Events(NamedTuple):
    """Events in chunks, channels first, so that every operation runs along the events.

    Only the first `count` are visited. They are stored in random order, so a smaller count is a
    subsample that shares the compiled code of the whole, and padding costs no time.

    Attributes:
        values: (chunks, d, chunk).
        sample: (chunks, chunk), the sample that each event belongs to.
        count: How many events are in use, on all devices together.
        shares: On several devices, how many of those each holds. A kernel then sees only its device's chunks.
    """

    values: Any
    sample: Any
    count: Any
    shares: Any = None

    def first(self, count: int) -> "Events":
        """The subsample of the first events."""
        if self.shares is None:
            return self._replace(count=np.int32(min(count, int(self.count))))
        shares = self.shares if count >= self.count else np.minimum(self.shares, -(-count // len(self.shares)))
        return self._replace(count=np.int32(shares.sum()), shares=shares)


class Chunk(NamedTuple):
    """One chunk of `Events`, and which of its columns are events.

    No two chunks have the same `number`, on whatever devices they are, so it can be folded into a key.
    `position` is where the chunk lies on its own device; `part_of` reads it.
    """

    number: Any
    values: Any
    sample: Any
    valid: Any
    position: Any = None


def chunk_size(device: Any = None) -> int:
    """How many events a chunk holds on a device, or on the default one."""
    device = device or jax.config.values["jax_default_device"] or jax.default_backend()
    return CHUNK if getattr(device, "platform", device) == "cpu" else _ACCELERATOR_CHUNK


def chunks_for(count: int, size: int) -> int:
    """The chunks are padded to a power of two, so that few sizes are ever compiled."""
    return max(_LEAST_CAPACITY // size, 1 << (-(-count // size) - 1).bit_length())


def lay_out(values: Float[np.ndarray, "n d"], sample: Any, chunks: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The `values` and the `sample` of `Events`."""
    count, dimension = values.shape
    laid_out = np.zeros((chunks, dimension, size), jnp.result_type(float))
    for number, first in enumerate(range(0, count, size)):
        laid_out[number, :, : min(size, count - first)] = values[first : first + size].T
    owners = np.zeros(chunks * size, np.int32)
    owners[:count] = 0 if sample is None else sample
    return laid_out, owners.reshape(chunks, size)


def pack(values: Float[np.ndarray, "n d"], sample: np.ndarray | None = None) -> Events:
    """Lay out events on the default device."""
    size = chunk_size()
    laid_out, owners = jax.device_put(lay_out(values, sample, chunks_for(len(values), size), size))
    return Events(laid_out, owners, np.int32(len(values)))


def unpack(per_event: Any, count: int) -> np.ndarray:
    """One value for each event in use, from (chunks, chunk)."""
    return np.asarray(per_event).reshape(-1)[:count]


def own_count(events: Events) -> Array:
    """How many of the events in use are on this device."""
    if events.shares is None and is_on_shard():
        raise TypeError("these events have lost their shares of the devices; make them with events._replace")
    return events.count if events.shares is None else events.shares[lax.axis_index(AXIS)]


def counted(own: Array) -> tuple[Array, Any]:
    """The `count` and the `shares` of events of which this device holds so many."""
    if not is_on_shard():
        return own, None
    shares = lax.all_gather(own, AXIS)
    return shares.sum(dtype=own.dtype), shares


def chunk_at(events: Events, position: Any) -> Chunk:
    """One chunk of this device's events."""
    size = events.sample.shape[1]
    valid = position * size + jnp.arange(size) < own_count(events)
    number = position if events.shares is None else position * len(events.shares) + lax.axis_index(AXIS)
    return Chunk(number, events.values[position], events.sample[position], valid, position)


def first_chunk(events: Events) -> Chunk:
    """The first events, the same on every device: the first chunks of them all, side by side."""
    chunk = chunk_at(events, 0)
    if events.shares is None:
        return chunk
    return Chunk(0, *(lax.all_gather(part, AXIS, axis=part.ndim - 1, tiled=True) for part in chunk[1:4]))


def chunks_in_use(events: Events) -> Array:
    """How many of this device's chunks hold events."""
    return -(-own_count(events) // events.sample.shape[1])


def pass_over(visit: Callable[[Chunk], tuple[PerEvent, Sums]], events: Events) -> tuple[PerEvent, Sums]:
    """Visit each chunk in use. Collect the per-event arrays that it returns, and add up its sums over all devices."""

    @jax.jit  # traced once, for the shapes and for the loop
    def visit_at(number: Array) -> tuple[PerEvent, Sums]:
        return visit(chunk_at(events, number))

    def step(number: Array, carry: tuple[PerEvent, Sums]) -> tuple[PerEvent, Sums]:
        parts, sums = visit_at(number)
        collected = jax.tree.map(
            lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, number, 0), carry[0], parts
        )
        return collected, jax.tree.map(jnp.add, carry[1], sums)

    parts, sums = visit_at.eval_shape(np.int32(0))
    start = (
        jax.tree.map(lambda part: jnp.zeros((len(events.sample), *part.shape), part.dtype), parts),
        jax.tree.map(lambda total: jnp.zeros(total.shape, total.dtype), sums),
    )
    collected, sums = lax.fori_loop(np.int32(0), chunks_in_use(events).astype(jnp.int32), step, start)
    return collected, summed(sums)


def part_of(per_event: PerEvent, chunk: Chunk) -> PerEvent:
    """One chunk's share of per-event arrays."""
    position = chunk.number if chunk.position is None else chunk.position
    return jax.tree.map(lambda array: array[position], per_event)


def stored(function: Callable[[Array], Array], argument: Array) -> Array:
    """`function(argument)`, written to memory once.

    On a CPU, XLA ignores optimisation barriers, and repeats what it thinks cheap inside every
    consumer. It cannot look through a branch. The other arm runs only after the state has failed.
    """
    function = jax.jit(function)
    result = function.eval_shape(argument)
    first = argument.ravel()[0]
    has_failed = jnp.isnan(first) if jnp.issubdtype(first.dtype, jnp.floating) else first < 0
    return lax.cond(has_failed, lambda _: jnp.zeros(result.shape, result.dtype), function, argument)


def products(rows: Float[Array, "m chunk"]) -> Float[Array, "pairs chunk"]:
    """The product of every pair of rows, in the order of `np.triu_indices`."""
    first, second = np.triu_indices(len(rows))
    return rows[first] * rows[second]


def add_rows(rows: Iterable[Array]) -> Array:
    """A sum over the first axis, unrolled: XLA fuses this on a CPU, and not a short reduction."""
    return functools.reduce(lax.add, rows)
