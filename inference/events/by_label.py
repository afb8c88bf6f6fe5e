"""Gather from per-component tables by each event's label, and sum per-event values into components."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .chunks import products, stored

_FEW = 4  # for so few components, a product with zeros and ones is quicker than indexing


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


def sum_products(rows: Float[Array, "m chunk"], labels: Array, valid: Array, size: int) -> Float[Array, "pairs K"]:
    """`sum_by_label` of the `products` of the rows, which on a CPU are never written to memory.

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

    def scattered() -> Array:
        by_event, (first, second) = stored(jnp.transpose, rows), np.triu_indices(len(rows))
        return _by_scatter(by_event[:, :, None] * by_event[:, None], labels, valid, size)[:, first, second].T

    return lax.platform_dependent(cpu=scattered, default=lambda: _by_product(products(rows), labels, valid, size))
