"""The searches' tiles as a classifier of any events."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..events.chunks import chunk_size, products
from ..families.regression import with_one
from ..numerics.arrays import matmul
from ..programs import program
from .tiles import MOST_TILES, SHARPNESS, quadratic_features

_NO_TILE = -1e30
_PADDED_SUBSETS = (48, 160)  # so that few shapes are compiled


class Voters(NamedTuple):
    """Each search gives an event to its tiles, and each tile votes for the subsets of the events that it held.

    Attributes:
        tile_coefficients: (searches, tiles, features), log odds in the products of 1 and the standardised channels.
        tile_composition: (searches, tiles, G), the share of each tile that each subset holds.
    """

    tile_coefficients: np.ndarray
    tile_composition: np.ndarray

    @classmethod
    def of(cls, coefficients: Sequence[np.ndarray], composition: np.ndarray, to_common: np.ndarray) -> "Voters":
        """Make them from each search's `Tiling.coefficients`, which are in common units."""
        padded = np.zeros((len(coefficients), MOST_TILES, coefficients[0].shape[1]), np.float32)
        padded[..., 0] = _NO_TILE
        for search, tiles in enumerate(coefficients):
            padded[search, : len(tiles)] = tiles * quadratic_features(to_common[None]).T
        padded[~composition.any(2), 0] = _NO_TILE
        return cls(padded, composition)


@program()
def count_votes(voters: Voters, values: Float[Array, "d batch"]) -> Float[Array, "G batch"]:
    """Return each subset's share of the votes for each of some standardised events."""
    features = products(with_one(values))

    def add_search(votes: Array, search: Voters) -> tuple[Array, None]:
        odds = SHARPNESS * matmul(search.tile_coefficients, features)
        mass = jnp.exp(jnp.maximum(odds - odds.max(0), -30))
        return votes + matmul(search.tile_composition.T, mass) / mass.sum(0), None

    none = jnp.zeros((voters.tile_composition.shape[2], values.shape[1]), features.dtype)
    return jax.lax.scan(add_search, none, voters)[0] / len(voters.tile_composition)


def vote(voters: Voters, values: Float[np.ndarray, "n d"]) -> Iterator[Float[np.ndarray, "G batch"]]:
    """Yield each subset's share of the votes for each of some standardised events, a batch of events at a time."""
    subsets, size, dtype = voters.tile_composition.shape[2], chunk_size(), jnp.result_type(float)
    spare = (0, next(most for most in (*_PADDED_SUBSETS, subsets) if most >= subsets) - subsets)
    padded = Voters(voters.tile_coefficients, np.pad(voters.tile_composition, ((0, 0), (0, 0), spare)))
    on_device = jax.device_put(jax.tree.map(lambda array: array.astype(dtype), padded))

    def launch(first: int) -> Array:
        return count_votes(on_device, np.asarray(values[np.arange(first, first + size) % len(values)].T, dtype, "C"))

    # The device works on the next batch while the caller works on this one.
    coming = launch(0)
    for first in range(0, len(values), size):
        votes = coming
        if first + size < len(values):
            coming = launch(first + size)
        yield np.asarray(votes)[:subsets, : len(values) - first]
