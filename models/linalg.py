"""Factors and inverses of many small matrices.

On a CPU, jaxlib 0.10 shares a large batch out to its thread pool, and waits for it inside that pool. If every thread
does so at once, as with two chains on two cores, none ever wakes. A small batch is done on the spot.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

MOST_WORK = 50_000  # matrices × d³ in one call


def _in_small_batches(function: Callable[[Array], Array], matrices: Any) -> Array:
    """Apply a function of stacked matrices; on a CPU, to no more than `MOST_WORK` at a time."""
    *batch, dimension, _ = matrices.shape
    count, most = math.prod(batch), max(1, MOST_WORK // max(dimension, 1) ** 3)
    if count <= most:
        return function(matrices)

    def in_turn(flat: Array) -> Array:
        size = next(size for size in range(most, 0, -1) if not count % size)
        return lax.map(function, flat.reshape(-1, size, dimension, dimension)).reshape(flat.shape)

    return lax.platform_dependent(matrices, cpu=in_turn, default=function)


def cholesky(matrices: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    """The lower Cholesky factors of matrices (*batch, d, d), in the same shape."""
    return _in_small_batches(jnp.linalg.cholesky, matrices)


def invert_tril(tril: Float[Array, "*batch d d"]) -> Float[Array, "*batch d d"]:
    """The inverses of lower triangular matrices (*batch, d, d), in the same shape."""

    def invert(batch: Array) -> Array:
        return solve_triangular(batch, jnp.broadcast_to(jnp.eye(batch.shape[-1]), batch.shape), lower=True)

    return _in_small_batches(invert, tril)
