"""The searches' tiles as a classifier of any events."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..events.chunks import products
from ..families.regression import with_one
from ..numerics.arrays import matmul
from .tiles import MOST_TILES, SHARPNESS, quadratic_features

_NO_TILE = -1e30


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


@jax.jit
def count_votes(voters: Voters, values: Float[Array, "d batch"]) -> Float[Array, "G batch"]:
    """Return each subset's share of the votes for each of some standardised events."""
    features = products(with_one(values))

    def add_search(votes: Array, search: Voters) -> tuple[Array, None]:
        odds = SHARPNESS * matmul(search.tile_coefficients, features)
        mass = jnp.exp(jnp.maximum(odds - odds.max(0), -30))
        return votes + matmul(search.tile_composition.T, mass) / mass.sum(0), None

    none = jnp.zeros((voters.tile_composition.shape[2], values.shape[1]), features.dtype)
    return jax.lax.scan(add_search, none, voters)[0] / len(voters.tile_composition)
