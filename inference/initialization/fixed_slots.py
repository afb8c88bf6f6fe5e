"""The start of a mixture whose components each have a prior of their own, and so must keep their slots."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from .seeding import Earlier, MixtureChain, init, redraw_labels


@dataclasses.dataclass(frozen=True)
class FixedStart:
    """Each chain begins with the K components and weights of its entry of `starts`, in their order."""

    starts: Sequence[Earlier]

    def search(self, chain: MixtureChain, number: int, values: Float[np.ndarray, "n d"]) -> None:
        chain.step(self._place, chain, self.starts[number])
        chain.step(chain.sweep, 1)  # only a sweep counts the components' events

    def settle(self, chains: Sequence[MixtureChain], values: Float[np.ndarray, "n d"]) -> None:
        """The chains have the same shapes already."""

    @staticmethod
    def _place(chain: MixtureChain, start: Earlier) -> None:
        parameters = start.components, np.log(start.weights + 1e-30)
        parameters = jax.tree.map(lambda array: np.asarray(array, chain.events.values.dtype), parameters)
        chain.state = init(chain.model, chain.prior, chain.events, *parameters)
        redraw_labels(chain)
