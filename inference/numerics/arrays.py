"""Small operations on arrays, and on trees of them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array


def matmul(left: Any, right: Any) -> Array:
    """Return the matrix product at full precision, which GPUs do not give unless asked."""
    return jnp.matmul(left, right, precision="highest")


@contextmanager
def full_precision() -> Iterator[None]:
    """A context or decorator under which every product is traced as `matmul` is, in others' code too."""
    with jax.default_matmul_precision("highest"):
        yield


def either(condition: Any, first: Any, second: Any) -> Any:
    """Return the first of two like trees of arrays if the condition, which may be traced, holds; else the second."""
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), first, second)


def select(tree: Any, index: Any) -> Any:
    """Return a tree with every array indexed by `index`."""
    return jax.tree.map(lambda array: array[index], tree)
