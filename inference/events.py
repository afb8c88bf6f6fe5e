"""Events laid out in chunks, and the one loop that passes over them."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

CHUNK = 2048
_LEAST_CHUNKS = 32

PerEvent = TypeVar("PerEvent")
Sums = TypeVar("Sums")


class Events(NamedTuple):
    """Events in chunks, channels first, so that every operation runs along the events.

    Only the first `count` are visited. They are stored in random order, so a smaller count is a
    subsample that shares the compiled code of the whole, and padding costs no time.

    Attributes:
        values: (chunks, d, chunk).
        sample: (chunks, chunk), the sample that each event belongs to.
        count: How many events are in use.
    """

    values: Any
    sample: Any
    count: Any

    def first(self, count: int) -> "Events":
        """The subsample of the first events."""
        return self._replace(count=np.int32(min(count, int(self.count))))


class Chunk(NamedTuple):
    """One chunk of `Events`, with its position, and which of its columns are events."""

    number: Any
    values: Any
    sample: Any
    valid: Any


def pack(values: Float[np.ndarray, "n d"], sample: np.ndarray | None = None) -> Events:
    """Lay out events. The chunks are padded to a power of two, so that few sizes are ever compiled."""
    count, dimension = values.shape
    needed = -(-count // CHUNK)
    chunks = max(_LEAST_CHUNKS, 1 << (needed - 1).bit_length())
    padded = np.zeros((chunks * CHUNK, dimension), jnp.result_type(float))
    padded[:count] = values
    owners = np.zeros(chunks * CHUNK, np.int32)
    owners[:count] = 0 if sample is None else sample
    laid_out = np.ascontiguousarray(padded.reshape(chunks, CHUNK, dimension).swapaxes(1, 2))
    return Events(jax.device_put(laid_out), jax.device_put(owners.reshape(chunks, CHUNK)), np.int32(count))


def unpack(per_event: Any, count: int) -> np.ndarray:
    """One value for each event in use, from (chunks, chunk)."""
    return np.asarray(per_event).reshape(-1)[:count]


def chunk_at(events: Events, number: Any) -> Chunk:
    """One chunk of the events."""
    size = events.sample.shape[1]
    valid = number * size + jnp.arange(size) < events.count
    return Chunk(number, events.values[number], events.sample[number], valid)


def chunks_in_use(events: Events) -> Array:
    """How many chunks hold events."""
    return -(-events.count // events.sample.shape[1])


def pass_over(visit: Callable[[Chunk], tuple[PerEvent, Sums]], events: Events) -> tuple[PerEvent, Sums]:
    """Visit each chunk in use. Collect the per-event arrays that it returns, and add up its sums."""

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
    return lax.fori_loop(np.int32(0), chunks_in_use(events).astype(jnp.int32), step, start)


def part_of(per_event: PerEvent, chunk: Chunk) -> PerEvent:
    """One chunk's share of per-event arrays."""
    return jax.tree.map(lambda array: array[chunk.number], per_event)


def stored(function: Callable[[Array], Array], argument: Array) -> Array:
    """`function(argument)`, written to memory once.

    On a CPU, XLA ignores optimisation barriers, and repeats what it thinks cheap inside every
    consumer. It cannot look through a branch. The other arm runs only after the state has failed.
    """
    function = jax.jit(function)
    result = function.eval_shape(argument)
    return lax.cond(jnp.isnan(argument.ravel()[0]), lambda _: jnp.zeros(result.shape, result.dtype), function, argument)


def pick(tables: Sequence[Float[Array, "K ..."]], labels: Int[Array, "chunk"]) -> list[Float[Array, "... chunk"]]:
    """Each event's own row of each table, which must be finite.

    A product with zeros and ones is exact, and on a CPU several times faster than a gather, which
    also keeps the arithmetic around it from being vectorised.
    """
    size = len(tables[0])
    flat = [table.reshape(size, -1).T for table in tables]
    membership = (labels == jnp.arange(size)[:, None]).astype(flat[0].dtype)
    picked = jnp.matmul(jnp.concatenate(flat), membership, precision="highest")
    parts = jnp.split(picked, np.cumsum([len(table) for table in flat[:-1]], dtype=int))
    return [part.reshape(*table.shape[1:], len(labels)) for part, table in zip(parts, tables, strict=True)]


def sum_by_label(rows: Float[Array, "F chunk"], labels: Array, valid: Array, size: int) -> Float[Array, "F K"]:
    """Sum the columns of the valid events of each component."""
    membership = (jnp.where(valid, labels, size)[:, None] == jnp.arange(size)).astype(rows.dtype)
    return jnp.matmul(jnp.where(valid, rows, 0), membership, precision="highest")


def products(rows: Float[Array, "m chunk"]) -> Float[Array, "pairs chunk"]:
    """The product of every pair of rows, in the order of `np.triu_indices`."""
    first, second = np.triu_indices(len(rows))
    return rows[first] * rows[second]


def add_rows(rows: Iterable[Array]) -> Array:
    """A sum over the first axis, unrolled: XLA fuses this on a CPU, and not a short reduction."""
    return functools.reduce(lax.add, rows)
