"""The start of chains whose events are censored in several channels."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..kernels.imputation import ImputingMixture
from .search import Search
from .seeding import MixtureChain, mixture_of


def _take_values(chain: MixtureChain) -> None:
    chain.state = chain.state._replace(latent=chain.events.values)


@dataclasses.dataclass(frozen=True)
class ThenImputing:
    """Another `start`, which takes the events' first imputed values as fixed. After it, the chains draw them."""

    start: Search

    def search(self, chain: MixtureChain, number: int, values: Float[np.ndarray, "n d"]) -> None:
        self.start.search(chain, number, values)

    def settle(self, chains: Sequence[MixtureChain], values: Float[np.ndarray, "n d"]) -> None:
        self.start.settle(chains, values)
        for chain in chains:
            mixture = mixture_of(chain)
            chain.model = ImputingMixture(mixture.family, mixture.weights)
            chain.step(_take_values, chain)
