"""Between tables with a row for each component and arrays with a column for each event."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .chunks import products, stored

_FEW = 4  # for so few components, a product with zeros and ones is quicker than indexing


def rows_of(table: Float[Array, "K ..."], labels: Int[Array, "chunk"]) -> Float[Array, "chunk ..."]:
    """Each event's own row, with the events first."""
    return table.at[labels].get(mode="promise_in_bounds", wrap_negative_indices=False)


def own_distances(whitening: Float[Array, "K d d"], labels: Array, residual: Float[Array, "d chunk"]) -> Array:
    """Each residual's squared length under its own component's whitening."""
    return ((rows_of(whitening, labels) * residual.T[:, None]).sum(-1) ** 2).sum(-1)


def pick(tables: Sequence[Float[Array, "K ..."]], labels: Int[Array, "chunk"]) -> list[Float[Array, "... chunk"]]:
    """Each event's own row of each table. It is stored, since a gather keeps a whole loop from being vectorised."""
    flat = [table.reshape(len(table), -1) for table in tables]
    joined = jnp.concatenate(flat, 1)
    picked = stored(lambda labels: rows_of(joined, labels), labels).T
    parts = jnp.split(picked, np.cumsum([table.shape[1] for table in flat[:-1]], dtype=int))
    return [part.reshape(*table.shape[1:], len(labels)) for part, table in zip(parts, tables, strict=True)]


def own_entries(rows: Float[Array, "K chunk"], labels: Int[Array, "chunk"]) -> Float[Array, "chunk"]:
    """Each event's entry under its own label."""
    return stored(lambda labels: jnp.take_along_axis(rows, labels[None], 0, mode="promise_in_bounds")[0], labels)


def _by_product(rows: Array, labels: Array, valid: Array, size: int) -> Float[Array, "F K"]:
    membership = (jnp.where(valid, labels, size)[:, None] == jnp.arange(size)).astype(rows.dtype)
    return jnp.matmul(jnp.where(valid, rows, 0), membership, precision="highest")


def _by_scatter(terms: Float[Array, "chunk ..."], labels: Array, valid: Array, size: int) -> Float[Array, "K ..."]:
    return jax.ops.segment_sum(terms, jnp.where(valid, labels, size), size + 1, mode="promise_in_bounds")[:size]


def sum_by_label(rows: Float[Array, "F chunk"], labels: Array, valid: Array, size: int) -> Float[Array, "F K"]:
    """Sum the columns of the valid events of each component. A GPU scatters in no fixed order, so it multiplies."""
    if size <= _FEW:
        return _by_product(rows, labels, valid, size)
    return lax.platform_dependent(
        cpu=lambda: _by_scatter(stored(jnp.transpose, rows), labels, valid, size).T,
        default=lambda: _by_product(rows, labels, valid, size),
    )


def sum_products(rows: Float[Array, "m chunk"], labels: Array, valid: Array, size: int) -> Float[Array, "pairs K"]:
    """`sum_by_label` of `products`, which on a CPU are never written out."""
    if size <= _FEW:
        return _by_product(products(rows), labels, valid, size)

    def scattered() -> Array:
        each, (first, second) = stored(jnp.transpose, rows), np.triu_indices(len(rows))
        return _by_scatter(each[:, :, None] * each[:, None], labels, valid, size)[:, first, second].T

    return lax.platform_dependent(cpu=scattered, default=lambda: _by_product(products(rows), labels, valid, size))
