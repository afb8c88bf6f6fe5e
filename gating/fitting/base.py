"""What the pipeline, a saved run and the report ask of a model."""

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from ...cytometry import InputError, Study
from ...cytometry.limits import require_memory
from ...inference.initialization.search import Slots
from ...inference.mcmc.chain import TRACKED_EVENTS
from ...inference.mcmc.checkpoint import Checkpoint
from ...inference.mcmc.parallel import Progress
from ...inference.predictive.anomalies import Anomaly
from ...populations.base import Assignment, Fit, TreeFit
from ...populations.datasets import Loader
from ..options.option import values_of
from ..options.settings import Settings
from ..options.table import MOST_CHANNELS, RunOptions, SourceOptions, TransformOptions
from ..run.parent_run import Parent
from ..run.run_data import Contents
from ..run.study_events import Tubes, fewest_events
from .lengths import schedule_of

_MOST_DRAW_BYTES = 8e9

POSTERIOR_PLOTS = ("traces", "gelman-rubin", "relabeling", "predictive", "weights", "co-clustering")
NextCheckpoint = Callable[[Any], Checkpoint | None]  # from a fit's prior to the place of its checkpoints


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """One fit that has passed every check. A model adds what it worked out while checking.

    Attributes:
        tubes: The events to fit.
        notices: What the user should hear before the fit starts.
    """

    tubes: Tubes
    notices: list[str]


class Outcome(NamedTuple):
    """One fit, and what it says of the n events of its tubes.

    Attributes:
        fit: What is kept of the model; see `populations.base`.
        assignment: Each event's population, component and leaf.
        frequency: (chain, draw, sample, population), with no chains or draws if there is no posterior.
        anomalies: Groups of events that the fit seems to lack.
        facts: Its entry under `fits` in `run.json`, and under "seconds" the time of each phase.
        columns: Further arrays with a row for each event, by name.
        totals: Arrays that are sums over the events, by name, and so are added up over the hosts.
        plotted: (n,), the events whose values the first host must have to plot them, besides the anomalous ones.
        subset_frequency: (chain, draw, sample, subset), like `frequency`, if the fit is a `TreeFit`.
    """

    fit: Any
    assignment: Assignment
    frequency: np.ndarray
    anomalies: list[Anomaly]
    facts: dict[str, Any]
    columns: Mapping[str, np.ndarray] = {}
    totals: Mapping[str, np.ndarray] = {}
    plotted: np.ndarray | bool = False
    subset_frequency: np.ndarray = np.empty((0, 0, 0, 0))

    @classmethod
    def of_tree(
        cls,
        fit: TreeFit,
        assignment: Assignment,
        anomalies: list[Anomaly],
        facts: dict[str, Any],
        columns: Mapping[str, np.ndarray] = {},
    ) -> Self:
        """The outcome of a `TreeFit`, which knows its frequencies at both levels."""
        population, subset = fit.tube_frequencies()
        return cls(fit, assignment, population, anomalies, facts, columns, subset_frequency=subset)


PlanT = TypeVar("PlanT", bound=Plan)


class Fitter(abc.ABC, Generic[PlanT]):
    """A model. An instance serves one run, and refuses bad options when it is made.

    `pipeline.run` calls the instance's methods. The class's own serve finished runs, which may have been loaded.

    Attributes:
        command: What `run.json` calls the run.
        plots: The kinds of plot that it has, besides those of events and counts that every run has.
        tables: Its further tables, by the name of their file, each with the names of its columns of numbers; or
            with None if only its second column is text.
        options: What was asked for.
        settings: The part of that which has been checked, and is recorded.
        parent: The populations of an earlier run that events must be in, if any.
    """

    command: ClassVar[str]
    plots: ClassVar[tuple[str, ...]] = ()
    tables: ClassVar[Mapping[str, tuple[str, ...] | None]] = {}

    def __init__(self, options: RunOptions, settings: Settings, parent: Parent | None = None) -> None:
        self.options, self.settings, self.parent = options, settings, parent

    def reading(self) -> dict[str, Any]:
        """The keyword arguments of `read_study`. A subclass adds `channels`."""
        return values_of(self.options, SourceOptions) | values_of(self.options, TransformOptions)

    @abc.abstractmethod
    def identity(self) -> dict[str, Any]:
        """What must not change before a run is resumed, besides its settings and events, by its name in an error."""

    def agreed_by_hosts(self) -> dict[str, Any]:
        """What every host must have been asked for, in the same form."""
        return self.identity()

    @abc.abstractmethod
    def check(self, study: Study, tubes: Tubes) -> list[PlanT]:
        """Refuse events that the model cannot fit as asked, with an `InputError`.

        Args:
            study: The input as it was read.
            tubes: Those of its events that can be gated.

        Returns:
            A plan for each fit, in order. Their tubes, one after another, are `tubes`.
        """

    @abc.abstractmethod
    def fit(self, plan: PlanT, progress: Progress, next_checkpoint: NextCheckpoint) -> Outcome:
        """Fit the model, and label this host's events.

        Args:
            plan: The next of those that `check` gave.
            progress: Takes the name of a phase, and the share of it that is done or None.
            next_checkpoint: To be called once by a fit that keeps checkpoints.
        """

    @abc.abstractmethod
    def record(self) -> dict[str, Any]:
        """The entries of `run.json` that say what was asked for: `settings`, and any of the model's own."""

    @abc.abstractmethod
    def tabulate(self, tubes: Tubes, outcomes: Sequence[Outcome], record: dict[str, Any]) -> Contents:
        """Make the tables, on the first host.

        Args:
            tubes: The events of all hosts.
            outcomes: One for each plan, for the events of all hosts.
            record: `run.json` so far.

        Returns:
            The run. Its record has gained `fits`, `timings`, `convergence` and `warnings`.
        """

    @staticmethod
    @abc.abstractmethod
    def read_fits(loaders: Sequence[Loader], settings: Mapping[str, Any], code: Any) -> Sequence[Fit]:
        """The inverse of `Fit.to_datasets`.

        Args:
            loaders: For each fit of a saved run, a function from the name of a group of `fit.nc` to that group.
            settings: Those of its `run.json`.
            code: The user's variant, if the run has one and it was given; else None.
        """

    @staticmethod
    @abc.abstractmethod
    def describe(record: Mapping[str, Any]) -> list[str]:
        """The sentences on the model in the methods paragraph, from the contents of a `run.json`."""

    @staticmethod
    def unsaved_plots(contents: Contents) -> list[str]:
        """The kinds of plot that say too little about this run to be saved with it."""
        return []


def check_events(tubes: Tubes, settings: Settings) -> None:
    """Refuse events that are too few, too wide or constant, or whose fit would not have room in memory."""
    count, dimension = tubes.total(), tubes.values.shape[1]
    if dimension > MOST_CHANNELS:
        raise InputError(
            f"{tubes.origin}: {dimension} channels are more than the limit of {MOST_CHANNELS}; "
            "choose some with --channels"
        )
    if count < (fewest := fewest_events(dimension)):
        raise InputError(
            f"{tubes.origin}: {count} usable events are too few; gating {dimension} channels needs at least {fewest}"
        )
    ends = tubes.hosts.joined(np.stack([tubes.values.min(0), tubes.values.max(0)]))
    if len(flat := np.flatnonzero(np.ptp(ends, axis=0) == 0)):
        raise InputError(
            f"{tubes.origin}: channel {tubes.samples[0].markers[flat[0]]} is constant; leave it out with --exclude"
        )
    chains = settings.chains if settings.kind.has_draws else 0
    # The copies of the events, and each chain's labels and latent state, padded to a power of two.
    working = len(tubes.values) * (20 * dimension + 100 + 50 * chains)
    require_memory(working, tubes.origin, "gate fewer files, events or channels, or use fewer --chains")
    if not chains:
        return
    size = settings.components or Slots().most
    per_draw = 4 * size * (dimension**2 + 3 * dimension + 2 * len(tubes.samples)) + TRACKED_EVENTS
    if (needed := chains * schedule_of(settings, count).draws * per_draw) > _MOST_DRAW_BYTES:
        raise InputError(
            f"{tubes.origin}: the draws could take {needed / 1e9:.0f} GB; use fewer --draws with a larger --thin"
        )
    require_memory(working + needed, tubes.origin, "use fewer --components, or fewer --draws with a larger --thin")
