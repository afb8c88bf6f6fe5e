"""What the engine asks of a prior on the weights.

A kernel sees the events only through their counts. Nothing here assumes sticks, or that the samples' weights are
Dirichlet around shared ones. What is known of the samples beforehand reaches a kernel in `prior`.
"""

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

from jaxtyping import Array, Float, Int

from ...models.priors import ModelPrior

WeightsState = TypeVar("WeightsState")
Counts = Int[Array, "samples K"]  # the events of each sample in each component


class WeightsKernel(ABC, Generic[WeightsState]):
    """The Gibbs step of the weights of K components, in one sample or several.

    A kernel is a frozen dataclass, since jitted functions take it as a static argument. Its state is a named tuple of
    arrays, of which the engine reads only `log_weights`, (samples, K).
    """

    @abstractmethod
    def init(self, prior: ModelPrior, log_weights: Float[Array, "K"]) -> WeightsState:
        """Return a state in which every sample has these log weights, and the hyperparameters are typical."""

    @abstractmethod
    def update(self, key: Array, prior: ModelPrior, state: WeightsState, counts: Counts) -> WeightsState:
        """Draw the weights and their hyperparameters given the labels.

        Args:
            key: A random key.
            prior: The model's priors.
            state: The last state. Its `log_weights` must not be read, since a move may have integrated them out.
            counts: (samples, K), the events of each sample in each component.

        Returns:
            The next state.
        """

    @abstractmethod
    def hyperparameters(self, state: WeightsState) -> dict[str, Array]:
        """Return the arrays that each draw keeps beside the weights, by name."""

    def freeze(self, state: WeightsState) -> WeightsState:
        """Return the state with any tuning stopped, for the end of warm-up."""
        return state


class SplitMergeWeights(WeightsKernel[WeightsState]):
    """A prior whose weights can be integrated out of a split-merge move."""

    @property
    def can_split_merge(self) -> bool:
        """Whether such moves are made. An adapter may know that only from what it adapts."""
        return True

    @abstractmethod
    def propose_split_merge(
        self, key: Array, state: WeightsState, counts: Counts, new_counts: Counts, pair: Int[Array, "2"]
    ) -> tuple[WeightsState, Array]:
        """Give the weights' side of a move that shifts events between two components.

        Args:
            key: A random key.
            state: The state before the move.
            counts: (samples, K), before the move.
            new_counts: (samples, K), after it.
            pair: The two components.

        Returns:
            The state that goes with the new counts, and this prior's term of the log Metropolis-Hastings ratio,
            with `log_weights` integrated out.
        """
