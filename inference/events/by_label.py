"""Gather from per-component tables by each event's label, and sum per-event values into components."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..numerics.arrays import matmul
from .chunks import add_rows, products, stored

_FEW = 4  # for so few components, a product with zeros and ones is quicker than indexing
_MANY_ROWS = 16  # from so many, products within blocks are quicker than a scatter of each event's
_BLOCK = 32  # events


def rows_of(table: Float[Array, "K ..."], labels: Int[Array, "chunk"]) -> Float[Array, "chunk ..."]:
    """Gather the row of `table` (K, ...) for each of the `labels` (chunk,), with shape (chunk, ...)."""
    return table.at[labels].get(mode="promise_in_bounds", wrap_negative_indices=False)


def assigned_distances(whitening: Float[Array, "K d d"], labels: Array, residual: Float[Array, "d chunk"]) -> Array:
    """Each event's squared Mahalanobis distance under the component that it is assigned to.

    Args:
        whitening: (K, d, d), the inverse Cholesky factors of Σ.
        labels: (chunk,), each event's component.
        residual: (d, chunk), each event less its mean.

    Returns:
        (chunk,).
    """
    return ((rows_of(whitening, labels) * residual.T[:, None]).sum(-1) ** 2).sum(-1)


def pick(tables: Sequence[Float[Array, "K ..."]], labels: Int[Array, "chunk"]) -> list[Float[Array, "... chunk"]]:
    """Gather each event's parameters from several tables at once.

    The result is `stored`, since a gather would keep the loop that uses it from being vectorised.

    Args:
        tables: Arrays of shape (K, ...).
        labels: (chunk,), each event's component.

    Returns:
        For each table, an array of shape (..., chunk).
    """
    flat = [table.reshape(len(table), -1) for table in tables]
    joined = jnp.concatenate(flat, 1)
    picked = stored(lambda labels: rows_of(joined, labels), labels).T
    parts = jnp.split(picked, np.cumsum([table.shape[1] for table in flat[:-1]], dtype=int))
    return [part.reshape(*table.shape[1:], len(labels)) for part, table in zip(parts, tables, strict=True)]


def assigned_entries(rows: Float[Array, "K chunk"], labels: Int[Array, "chunk"]) -> Float[Array, "chunk"]:
    """From `rows` (K, chunk), each event's entry in the row of its label, with shape (chunk,)."""
    return stored(lambda labels: jnp.take_along_axis(rows, labels[None], 0, mode="promise_in_bounds")[0], labels)


def _by_product(rows: Array, labels: Array, valid: Array, size: int) -> Float[Array, "F K"]:
    """Sum by label, as a product with the labels' indicator matrix."""
    membership = (jnp.where(valid, labels, size)[:, None] == jnp.arange(size)).astype(rows.dtype)
    return jnp.matmul(jnp.where(valid, rows, 0), membership, precision="highest")


def _by_scatter(terms: Float[Array, "chunk ..."], labels: Array, valid: Array, size: int) -> Float[Array, "K ..."]:
    """Sum by label with a scatter. Invalid events go to an extra segment, which is dropped."""
    return jax.ops.segment_sum(terms, jnp.where(valid, labels, size), size + 1, mode="promise_in_bounds")[:size]


def sum_by_label(rows: Float[Array, "F chunk"], labels: Array, valid: Array, size: int) -> Float[Array, "F K"]:
    """Sum per-event values within each component. A GPU scatters in no fixed order, so there it is a product.

    Args:
        rows: (F, chunk), F values for each event.
        labels: (chunk,), each event's component.
        valid: (chunk,), which events count.
        size: K, the number of components.

    Returns:
        (F, K).
    """
    if size <= _FEW:
        return _by_product(rows, labels, valid, size)
    return lax.platform_dependent(
        cpu=lambda: _by_scatter(stored(jnp.transpose, rows), labels, valid, size).T,
        default=lambda: _by_product(rows, labels, valid, size),
    )


def _in_blocks(labels: Array, valid: Array, size: int) -> tuple[Int[Array, "blocks events"], Int[Array, "blocks"]]:
    """Sort a chunk's events into blocks of one label each.

    Returns:
        The columns of each block's events, filled up with one past the last column; and each block's label, which is
        `size` for a spare block and for the invalid events.
    """
    # A counting sort, by runs of events. XLA's own sort takes longer than the products.
    runs, within = jnp.where(valid, labels, size).reshape(-1, _BLOCK), np.arange(_BLOCK)
    number = np.arange(len(runs))[:, None]
    sizes = jnp.zeros((len(runs), size + 1), jnp.int32).at[number, runs].add(1)
    blocks = -(-sizes.sum(0) // _BLOCK)
    ends = jnp.cumsum(blocks)
    starts = (ends - blocks) * _BLOCK + jnp.cumsum(sizes, 0) - sizes
    earlier = add_rows(((runs == runs[:, at, None]) & (within > at)).astype(jnp.int32) for at in within[:-1])
    count, most = len(labels), len(runs) + size
    places = (starts[number, runs] + earlier).ravel()
    columns = jnp.full(most * _BLOCK, count).at[places].set(np.arange(count))
    return columns.reshape(most, _BLOCK), (ends[:size] <= np.arange(most)[:, None]).sum(1)


def sum_products(rows: Float[Array, "m chunk"], labels: Array, valid: Array, size: int) -> Float[Array, "pairs K"]:
    """`sum_by_label` of the `products` of the rows, in the form that suits the device.

    Args:
        rows: (m, chunk).
        labels: (chunk,), each event's component.
        valid: (chunk,), which events count.
        size: K, the number of components.

    Returns:
        (m(m + 1)/2, K), in the order of `np.triu_indices`.
    """
    if size <= _FEW:
        return _by_product(products(rows), labels, valid, size)

    first, second = np.triu_indices(len(rows))

    def by_event() -> Array:
        events = stored(jnp.transpose, rows)
        return _by_scatter(events[:, :, None] * events[:, None], labels, valid, size)[:, first, second].T

    def by_block() -> Array:
        columns, label = _in_blocks(labels, valid, size)
        blocks = rows_of(stored(lambda rows: jnp.pad(rows.T, ((0, 1), (0, 0))), rows), columns)
        return _by_scatter(matmul(blocks.mT, blocks), label, label < size, size)[:, first, second].T

    return lax.platform_dependent(
        cpu=by_event if len(rows) < _MANY_ROWS or len(labels) % _BLOCK else by_block,
        default=lambda: _by_product(products(rows), labels, valid, size),
    )
