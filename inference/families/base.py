"""What the engine asks of a component family.

| Class | Adds | Needed for |
|---|---|---|
| `ComponentDensity` | `tabulate`, `marginal_density` | labelling events with a fitted mixture |
| `FamilyKernel` | `project`, `score`, `draw_latents`, `summarize`, `draw_components` | Gibbs sweeps |
| `MomentMatching` | `match_moments` | a start from clusters |
| `SplitMergeFamily` | `log_density`, `propose`, `log_proposal`, `centers` | split-merge moves, more slices |
| `SearchableFamily` | `penalty` | the search that starts a chain |

Shapes: K components, d channels, and `chunk` events, which run along the last axis. All is in standardised units.
Whatever is known of single events reaches a family in the `Chunk`. So does the resolution: at one above 0, every
squared distance includes tr(Σ⁻¹R), and the densities are scores; see `models.resolution`.
"""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...models.families import Components
from ...models.priors import BaseMeasure
from ..events.chunks import Chunk, Events
from ..numerics import niw
from ..numerics.niw import Regression

Tables = dict[str, Array]  # by name; each array has a row for each component
Latent = Any  # a tree of per-event arrays, which is () if the family has none
Labels = Int[Array, "chunk"]
Capability = TypeVar("Capability")


class Score(NamedTuple):
    """(K, chunk) densities as exp(exponent) · factor, which spares a skewed family the logarithm of its CDF."""

    exponent: Any
    factor: Any = 1.0


class LabelledEvents(NamedTuple):
    """The outcome of the pass that drew the labels.

    Attributes:
        events: All events.
        labels: (chunks, chunk), their new components.
        drawn: The first result of `draw_latents`, for all chunks.
        sums: (K, F), its second result, summed over each component's events.
        counts: (K,), the number of those events, as floats.
    """

    events: Events
    labels: Array
    drawn: Latent
    sums: Array
    counts: Array


class Summary(NamedTuple):
    """What the events say of each component.

    Attributes:
        regression: The sufficient statistics of ξ, ψ and Σ.
        extra: Whatever else the family needs, such as ν: a tree of arrays with a row for each component.
    """

    regression: Regression
    extra: Any = None


@dataclasses.dataclass(frozen=True)
class ComponentDensity(ABC):
    """The densities of a family's components. It is hashable, since jitted functions take it as a static argument.

    Attributes:
        diagonal: Whether Σ is diagonal.
        uses_declaration: Whether NumPyro's distributions are evaluated on the events; see `runtime.chains_at_once`.
    """

    diagonal: bool = False
    uses_declaration: ClassVar[bool] = False

    @abstractmethod
    def tabulate(self, components: Components) -> Tables:
        """Return the arrays that evaluating K components needs, so that they are not computed for each chunk."""

    @abstractmethod
    def marginal_density(self, tables: Tables, chunk: Chunk) -> Score:
        """Evaluate each component at each event, with the latent variables integrated out.

        Args:
            tables: From `tabulate`.
            chunk: The events.

        Returns:
            (K, chunk) densities. A family may approximate them, so no move that must be exact uses them.
        """


class FamilyKernel(ComponentDensity):
    """The Gibbs steps of a component family. A sweep calls them in this order:

    1. `prepare`, once.
    2. For each chunk: `project`, `hold` and `score`, from which the labels are drawn; then `draw_latents`.
    3. `summarize`, `draw_scale` and `draw_components`, once.

    A family defines `tabulate` and the five abstract methods below. It overrides `hold`, `initial_latent`,
    `typical_latent` and `redraw_latent` only if some latent variable of the events outlives a sweep.
    """

    @abstractmethod
    def project(self, tables: Tables, chunk: Chunk) -> list[Float[Array, "K chunk"]]:
        """Take the matrix products of the events with all components, which is most of a sweep's arithmetic.

        Args:
            tables: From `tabulate` or `prepare`.
            chunk: The events.

        Returns:
            (K, chunk) arrays for `score`. The first is each event's squared distance from each component.
        """

    @abstractmethod
    def score(self, tables: Tables, chunk: Chunk, projections: list[Array], held: Latent) -> Score:
        """Evaluate some components at each event, given what is held fixed while its label is drawn.

        Args:
            tables: The rows of those components, from `prepare`.
            chunk: The events.
            projections: The same rows of each array of `project`.
            held: From `hold`.

        Returns:
            (components, chunk) densities, up to a factor that may differ between events but not between components.
        """

    @abstractmethod
    def draw_latents(
        self, key: Array, tables: Tables, chunk: Chunk, labels: Labels, distance: Any, held: Latent
    ) -> tuple[Latent, Float[Array, "F chunk"]]:
        """Draw the events' latent variables given their new labels.

        Args:
            key: A random key.
            tables: From `prepare`.
            chunk: The events.
            labels: (chunk,), their new components.
            distance: (chunk,), their squared distances from those, from `project`.
            held: From `hold`.

        Returns:
            The per-event arrays that `summarize` needs, and F terms for each event, which are summed by label.
        """

    @abstractmethod
    def summarize(
        self, key: Array, base: BaseMeasure, tables: Tables, labelled: LabelledEvents
    ) -> tuple[Latent, Summary]:
        """Reduce the labelled events to sufficient statistics. It may take a second pass over them.

        Args:
            key: A random key.
            base: The prior on the components.
            tables: From `prepare`.
            labelled: The outcome of the first pass.

        Returns:
            The (chunks, chunk) latent state that the next sweep begins with, and the statistics.
        """

    @abstractmethod
    def draw_components(self, key: Array, base: BaseMeasure, scale: Array, summary: Summary) -> Components:
        """Draw the K components from their conditional, which is the prior for an empty one.

        Args:
            key: A random key.
            base: The prior on the components.
            scale: (d, d), Λ.
            summary: From `summarize`.
        """

    def draw_scale(
        self, key: Array, base: BaseMeasure, scale: Array, components: Components, occupied: Bool[Array, "K"]
    ) -> Float[Array, "d d"]:
        """Return a new Λ in place of `scale`, given the occupied components. By default Σ is inverse Wishart in Λ."""
        return niw.draw_scale(key, base, components.scale_tril, occupied, self.diagonal)

    def prepare(self, key: Array, components: Components, sizes: Float[Array, "K"]) -> Tables:
        """Return the tables of one sweep: those of `tabulate`, and any Metropolis proposals.

        `sizes` are the components' expected counts, by which a proposal may be scaled.
        """
        return self.tabulate(components)

    def marginal_density(self, tables: Tables, chunk: Chunk) -> Score:
        return self.score(tables, chunk, self.project(tables, chunk), ())

    def hold(self, tables: Tables, chunk: Chunk, labels: Labels, distance: Array, latent: Latent) -> Latent:
        """Return what stays fixed while the labels are drawn, from the old labels, distances and latent state."""
        return ()

    def initial_latent(self, shape: tuple[int, ...]) -> Latent:
        """Return any valid latent state, with arrays of this shape."""
        return ()

    def typical_latent(self, tables: Tables, chunk: Chunk) -> Latent:
        """Return a likely latent state for events that all belong to the first component."""
        return ()

    def redraw_latent(self, key: Array, tables: Tables, chunk: Chunk, labels: Labels) -> Latent:
        """Draw the latent state given the labels alone, after a move that integrated it out."""
        return ()


class MomentMatching(FamilyKernel):
    """A family whose components can be put on given clusters of events."""

    @abstractmethod
    def match_moments(self, mean: Array, covariance: Array, third: Array) -> Components:
        """Return K components with about these moments.

        Args:
            mean: (K, d).
            covariance: (K, d, d), C.
            third: (K, d), E[x · x'C⁻¹x] for the centred events x.
        """


class SplitMergeFamily(MomentMatching):
    """A family whose components can be proposed with a known density."""

    @abstractmethod
    def log_density(self, components: Components, chunk: Chunk) -> Float[Array, "K chunk"]:
        """Return the exact log density of each event under a few components, with no latent variables."""

    @abstractmethod
    def propose(self, key: Array, base: BaseMeasure, scale: Array, summary: Summary) -> Components:
        """Draw components that suit a summary. The arguments are those of `draw_components`.

        A component with no events must be a draw from the prior. If none has any, `summary.extra` may be None.
        """

    @abstractmethod
    def log_proposal(
        self, base: BaseMeasure, scale: Array, summary: Summary, components: Components
    ) -> Float[Array, "K"]:
        """Return the log density with which `propose` gives each of these components."""

    @abstractmethod
    def centers(self, components: Components) -> Float[Array, "K d"]:
        """Return a point near the middle of each component, by which neighbours are found."""


class SearchableFamily(SplitMergeFamily):
    """A family whose fits with different numbers of components can be compared, as by an information criterion."""

    @abstractmethod
    def penalty(self, base: BaseMeasure, components: Components, counts: Int[np.ndarray, "samples K"]) -> float:
        """Return about what the prior takes from the log likelihood of components that hold these events."""

    def pair_penalty(self, base: BaseMeasure, components: Components, counts: Int[np.ndarray, "samples 2"]) -> float:
        """Return the `penalty` of two components whose likelihood was taken with the same shares in every sample."""
        return self.penalty(base, components, counts)


def require(part: object, capability: type[Capability]) -> Capability:
    """Return a kernel or a model as one of this class, or raise a `TypeError` that names both."""
    if not isinstance(part, capability):
        raise TypeError(f"this needs a {capability.__name__}, and {type(part).__name__} is none")
    return part
