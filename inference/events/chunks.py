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
LEAST_CAPACITY = 65_536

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
        resolution: (d,), the standard deviations of the cloud that each event counts as; see `models.resolution`.
            None is 0, in code that is compiled without it.
        limits: (2, d), the lower and the upper limit of each channel, for a family that takes values there as
            censored; else None.
    """

    values: Any
    sample: Any
    count: Any
    shares: Any = None
    resolution: Any = None
    limits: Any = None

    def at_resolution(self, resolution: Float[np.ndarray, "d"] | None) -> "Events":
        """The same events, each as a cloud with these standard deviations."""
        return self._replace(resolution=None if resolution is None else np.asarray(resolution, self.values.dtype))

    def censored_at(self, limits: Float[np.ndarray, "2 d"] | None) -> "Events":
        """The same events, with these limits."""
        return self._replace(limits=None if limits is None else np.asarray(limits, self.values.dtype))

    def first(self, count: int) -> "Events":
        """The subsample of the first `count` events, which shares this one's arrays."""
        if self.shares is None:
            return self._replace(count=np.int32(min(count, int(self.count))))
        shares = self.shares if count >= self.count else np.minimum(self.shares, -(-count // len(self.shares)))
        return self._replace(count=np.int32(shares.sum()), shares=shares)


class Chunk(NamedTuple):
    """One chunk of `Events`.

    Attributes:
        number: Unique among the chunks of all devices, so it can be folded into a random key.
        values: (d, chunk).
        sample: (chunk,), the sample that each event belongs to.
        valid: (chunk,), which columns are events in use, and not padding.
        position: The chunk's index on its device, which `part_of` reads.
        resolution: As in `Events`, like `limits`.
    """

    number: Any
    values: Any
    sample: Any
    valid: Any
    position: Any = None
    resolution: Any = None
    limits: Any = None


def chunk_size(device: Any = None) -> int:
    """How many events a chunk holds on a device, or on the default one."""
    device = device or jax.config.values["jax_default_device"] or jax.default_backend()
    return CHUNK if getattr(device, "platform", device) == "cpu" else _ACCELERATOR_CHUNK


def chunks_for(count: int, size: int) -> int:
    """How many chunks of `size` to allocate for `count` events: a power of two, so that few shapes are compiled."""
    return max(LEAST_CAPACITY // size, 1 << (-(-count // size) - 1).bit_length())


def lay_out(
    values: Float[np.ndarray, "n d"], sample: np.ndarray | None, chunks: int, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Arrange events in chunks on the host, padded with zeros.

    Args:
        values: (n, d).
        sample: (n,), each event's sample, or None if there is only one.
        chunks: How many chunks to allocate.
        size: The events in a chunk.

    Returns:
        The `values` of `Events`, (chunks, d, size), and its `sample`, (chunks, size).
    """
    count, dimension = values.shape
    laid_out = np.zeros((chunks, dimension, size), jnp.result_type(float))
    for number, first in enumerate(range(0, count, size)):
        laid_out[number, :, : min(size, count - first)] = values[first : first + size].T
    samples = np.zeros(chunks * size, np.int32)
    samples[:count] = 0 if sample is None else sample
    return laid_out, samples.reshape(chunks, size)


def pack(values: Float[np.ndarray, "n d"], sample: np.ndarray | None = None) -> Events:
    """Lay out events on the default device.

    Args:
        values: (n, d), in the order in which they are to be stored.
        sample: (n,), each event's sample, or None if there is only one.

    Returns:
        The events, all in use.
    """
    size = chunk_size()
    laid_out, samples = jax.device_put(lay_out(values, sample, chunks_for(len(values), size), size))
    return Events(laid_out, samples, np.int32(len(values)))


def unpack(per_event: Any, count: int) -> np.ndarray:
    """Flatten a per-event array (chunks, chunk) to its first `count` values, as a NumPy array."""
    return np.asarray(per_event).reshape(-1)[:count]


def local_count(events: Events) -> Array:
    """How many of the events in use are on this device."""
    if events.shares is None and is_on_shard():
        raise TypeError("these events have lost their shares of the devices; make them with events._replace")
    return events.count if events.shares is None else events.shares[lax.axis_index(AXIS)]


def counted(held: Array) -> tuple[Array, Any]:
    """The `count` and the `shares` of an `Events` of which this device holds `held`."""
    if not is_on_shard():
        return held, None
    shares = lax.all_gather(held, AXIS)
    return shares.sum(dtype=held.dtype), shares


def chunk_at(events: Events, position: Any) -> Chunk:
    """The chunk at this index among this device's chunks."""
    size = events.sample.shape[1]
    valid = position * size + jnp.arange(size) < local_count(events)
    number = position if events.shares is None else position * len(events.shares) + lax.axis_index(AXIS)
    values, sample = events.values[position], events.sample[position]
    return Chunk(number, values, sample, valid, position, events.resolution, events.limits)


def first_chunk(events: Events) -> Chunk:
    """The first chunk. On several devices, it is their first chunks side by side, the same on each."""
    chunk = chunk_at(events, 0)
    if events.shares is None:
        return chunk
    parts = (lax.all_gather(part, AXIS, axis=part.ndim - 1, tiled=True) for part in chunk[1:4])
    return Chunk(0, *parts)._replace(resolution=events.resolution, limits=events.limits)


def pass_over(visit: Callable[[Chunk], tuple[PerEvent, Sums]], events: Events) -> tuple[PerEvent, Sums]:
    """Apply a function to each chunk in use.

    Args:
        visit: Takes a `Chunk`, and returns two pytrees: arrays for that chunk, and sums over its events.
        events: The events.

    Returns:
        The first pytree stacked along a new leading axis of chunks, with zeros for chunks not in use; and the second
        added up over all chunks and devices.
    """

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
    chunks_in_use = -(-local_count(events) // events.sample.shape[1])
    collected, sums = lax.fori_loop(np.int32(0), chunks_in_use.astype(jnp.int32), step, start)
    return collected, summed(sums)


def part_of(per_event: PerEvent, chunk: Chunk) -> PerEvent:
    """One chunk's slice of a pytree of per-event arrays, each of shape (chunks, ...)."""
    position = chunk.number if chunk.position is None else chunk.position
    return jax.tree.map(lambda array: array[position], per_event)


def stored(function: Callable[[Array], Array], argument: Array) -> Array:
    """Compute `function(argument)`, and on a CPU make XLA write the result to memory once.

    On a CPU, XLA ignores optimisation barriers, and recomputes what it thinks cheap inside every consumer. It cannot
    fuse across a branch, so the call is put in one. Elsewhere it is a plain call, since on a GPU each branch waits for
    the host.

    Args:
        function: A function of one array.
        argument: That array. Its first entry must not be NaN, nor a negative integer, unless the state has already
            failed: the other arm of the branch then gives zeros.

    Returns:
        The function's result.
    """
    function = jax.jit(function)
    result = function.eval_shape(argument)

    def in_a_branch(argument: Array) -> Array:
        first = argument.ravel()[0]
        has_failed = jnp.isnan(first) if jnp.issubdtype(first.dtype, jnp.floating) else first < 0
        return lax.cond(has_failed, lambda _: jnp.zeros(result.shape, result.dtype), function, argument)

    return lax.platform_dependent(argument, cpu=in_a_branch, default=function)


def products(rows: Float[Array, "m chunk"]) -> Float[Array, "pairs chunk"]:
    """The product of every pair of rows, in the order of `np.triu_indices`."""
    first, second = np.triu_indices(len(rows))
    return rows[first] * rows[second]


def add_rows(rows: Iterable[Array]) -> Array:
    """A sum over the first axis, unrolled: XLA fuses this on a CPU, and not a short reduction."""
    return functools.reduce(lax.add, rows)
