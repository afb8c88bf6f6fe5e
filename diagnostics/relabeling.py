"""Relabeling after Cron and West (2011): each draw takes the numbering that best matches a reference classification."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int
from optax.assignment import hungarian_algorithm

from ..inference.kernels.blocked_gibbs import Draw
from ..inference.mcmc.chain import TRACKED_EVENTS

_BATCH = 50


@functools.partial(jax.jit, static_argnums=2)
def _match(labels: Int[Array, "batch n"], reference: Int[Array, "n"], size: int) -> Int[Array, "batch K"]:
    """For each draw, the assignment of its components to the reference's that agrees on the most events."""

    def match_one(draw_labels: Array) -> Array:
        agreement = jnp.zeros((size, size)).at[reference, draw_labels].add(1, mode="drop")
        rows, columns = hungarian_algorithm(-agreement)
        return jnp.zeros_like(columns).at[rows].set(columns)

    return jax.vmap(match_one)(labels)


def best_permutations(
    labels: Int[np.ndarray, "*draws n"], reference: Int[np.ndarray, "n"], size: int
) -> Int[np.ndarray, "*draws K"]:
    """Match each draw's components to those of a reference classification.

    Args:
        labels: (..., n), each event's component in each draw.
        reference: (n,), each event's component in the reference.
        size: K, the number of components.

    Returns:
        (..., K), for each reference component, the draw's component that takes its number.
    """
    flat = labels.reshape(-1, len(reference))
    # Fixed shapes compile once. The padding's reference is out of range, so it is not counted.
    spare = (0, max(0, TRACKED_EVENTS - len(reference)))
    padded = np.pad(flat, ((0, -len(flat) % _BATCH), spare))
    target = np.pad(reference.astype(np.int32), spare, constant_values=size)
    permutations = [_match(batch.astype(np.int32), target, size) for batch in np.split(padded, len(padded) // _BATCH)]
    return np.concatenate(permutations)[: len(flat)].reshape(*labels.shape[:-1], size)


def permute(draws: Draw, permutations: Int[np.ndarray, "chain draw K"]) -> Draw:
    """Renumber the components of every draw.

    Args:
        draws: Arrays that start with (chain, draw).
        permutations: (chain, draw, K), from `best_permutations`.

    Returns:
        The draws with their components, weights, counts, hyperparameters and labels in the new order.
    """
    chain, draw = np.indices(permutations.shape[:2])[..., None]

    def permute_last_axis(array: np.ndarray) -> np.ndarray:
        return np.take_along_axis(array, permutations.reshape(*array.shape[:2], *[1] * (array.ndim - 3), -1), -1)

    new_number = np.argsort(permutations).astype(draws.labels.dtype)
    return draws._replace(
        components=jax.tree.map(lambda array: array[chain, draw, permutations], draws.components),
        log_weights=permute_last_axis(draws.log_weights),
        counts=permute_last_axis(draws.counts),
        hyperparameters={
            name: permute_last_axis(value) if value.ndim > 2 else value for name, value in draws.hyperparameters.items()
        },
        labels=new_number[chain, draw, draws.labels],
    )
