"""The states of the kernels, and what the driver asks of a model.

Kernels have BlackJAX's form, except that the prior and the events are arguments and not closed over:
`build_kernel(model)` returns a pure function `kernel(key, state, prior, events) -> (state, info)`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

from jaxtyping import Array

from ...models.families import Components
from ..events.chunks import Events

StateT = TypeVar("StateT")
PriorT = TypeVar("PriorT")
ModelPriorT = TypeVar("ModelPriorT", contravariant=True)
InfoT = TypeVar("InfoT")
Kernel = Callable[[Array, StateT, PriorT, Events], tuple[StateT, InfoT]]
Draws = Any  # a `Draw`, or a tuple of them; several are stacked along the first axes of every array


class State(NamedTuple):
    """The state of one chain of a mixture.

    Attributes:
        components: The parameters of the K components.
        scale: (d, d), Λ, the scale of their inverse Wishart prior.
        weights: The state of the `WeightsKernel`, which includes `log_weights`.
        counts: (samples, K), how many events each component holds.
        labels: (chunks, chunk), each event's component.
        latent: The family's per-event state.
    """

    components: Components
    scale: Any
    weights: Any
    counts: Any
    labels: Any
    latent: Any


class Info(NamedTuple):
    """What a sweep did.

    Attributes:
        occupied: How many components hold events.
        finite: Whether every parameter is finite.
        full: Whether the sweep was not taken, since it needs more slots. Only a `Growing` model may say so.
    """

    occupied: Any
    finite: Any
    full: Any = False


class MoveInfo(NamedTuple):
    """Whether a split-merge move tried a split, and whether it was accepted."""

    split: Any
    accepted: Any


class Draw(NamedTuple):
    """What is kept of a mixture's state.

    Attributes:
        components: The parameters of the K components.
        log_weights: (samples, K).
        counts: (samples, K).
        scale: (d, d), Λ.
        hyperparameters: Those of the weights, by name.
        labels: The components of the tracked events.
    """

    components: Components
    log_weights: Any
    counts: Any
    scale: Any
    hyperparameters: dict[str, Any]
    labels: Any


class Model(Protocol[StateT, ModelPriorT]):
    """What the driver runs. Its state and its prior are trees of arrays, and it is hashable itself."""

    @property
    def uses_declaration(self) -> bool:
        """Whether its kernels evaluate NumPyro's distributions on the events; see `runtime.chains_at_once`."""
        ...

    def build_kernel(self) -> Kernel[StateT, ModelPriorT, Info]:
        """Return one sweep."""
        ...

    def build_move(self) -> Kernel[StateT, ModelPriorT, MoveInfo] | None:
        """Return the split-merge move that is made between sweeps, or None if the model has none."""
        ...

    def keep(self, state: StateT, tracked: Array) -> Draws:
        """Return the draw of a state, with the labels of the events at the flat positions `tracked`."""
        ...

    def freeze(self, state: StateT) -> StateT:
        """Return the state with any tuning stopped, for the end of warm-up."""
        ...

    def finest_labels(self, state: StateT) -> Array:
        """Return (chunks, chunk) labels of the finest groups of events, each of which needs some tracked ones."""
        ...


class Growing(Protocol[StateT, ModelPriorT]):
    """A model whose sweeps may ask for more slots."""

    def grow(self, key: Array, state: StateT, prior: ModelPriorT, size: int) -> StateT:
        """Return the same state with `size` slots."""
        ...
