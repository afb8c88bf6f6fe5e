"""Relabeling after Cron and West (2011): each draw takes the numbering that best matches a reference classification."""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int
from scipy.optimize import linear_sum_assignment

from ..inference.kernels.blocked_gibbs import Draw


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
    rows, permutations = reference.astype(np.int32) * size, []
    for draw_labels in labels.reshape(-1, len(reference)):
        agreement = np.bincount(rows + draw_labels, minlength=size * size).reshape(size, size)
        permutations.append(linear_sum_assignment(agreement, maximize=True)[1])
    return np.array(permutations, np.int32).reshape(*labels.shape[:-1], size)


def is_over_components(name: str, draws: np.ndarray) -> bool:
    """Whether a hyperparameter's (chain, draw, ...) draws end in an axis of components. Only those of weights do."""
    return name.endswith("weights") and draws.ndim > 2


def permute(draws: Draw, permutations: Int[np.ndarray, "chain draw K"]) -> Draw:
    """Renumber the components of every draw.

    Args:
        draws: Arrays that start with (chain, draw).
        permutations: (chain, draw, K), from `best_permutations`.

    Returns:
        The draws with their components, weights of every kind, counts and labels in the new order.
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
            name: permute_last_axis(value) if is_over_components(name, value) else value
            for name, value in draws.hyperparameters.items()
        },
        labels=new_number[chain, draw, draws.labels],
    )


def permute_sites(
    sites: Mapping[str, np.ndarray], site_axes: Mapping[str, np.ndarray], *permutations: Int[np.ndarray, "chain draw K"]
) -> dict[str, np.ndarray]:
    """Renumber the components in the further sites of a declared model.

    Args:
        sites: Arrays that start with (chain, draw), by name.
        site_axes: As in `Run`. A site that it lacks stays as it is.
        *permutations: For each mixture, from `best_permutations`.

    Returns:
        The sites, each permuted along its own axes of components.
    """
    permuted = dict(sites)
    for name, mixtures in site_axes.items():
        for axis in np.flatnonzero(mixtures >= 0).tolist():
            take = jax.vmap(jax.vmap(functools.partial(jnp.take, axis=axis)))
            permuted[name] = np.asarray(take(permuted[name], permutations[mixtures[axis]]))
    return permuted
