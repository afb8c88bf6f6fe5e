"""What the models of `gate` share: their options, their tables, and a tree that can be cut anew."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...cytometry import InputError
from ...cytometry.study.study import as_names
from ...models import Priors
from ..distributed.agreement import digest
from ..options.loading import as_priors
from ..options.settings import Settings
from ..options.table import GateOptions
from ..run import levels
from ..run.earlier_run import EarlierRun
from ..run.parent_run import Parent
from ..run.run_data import Contents
from ..run.study_events import Tubes
from ..run.type_tables import inherited_types
from .assembly import assemble, parts_of
from .base import Fitter, Outcome, PlanT

_NOTABLE_SHARE = 1e-3  # ten times the share of the fitted events that count as unexplained
_NOTABLE_EVENTS = 5


def is_notable(unexplained: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For each sample, whether so many unexplained events are more than chance leaves among so many events."""
    return unexplained >= np.maximum(_NOTABLE_EVENTS, _NOTABLE_SHARE * sizes)


class GateFitter(Fitter[PlanT]):
    """A model of `gate`. Its fits are `TreeFit`s, and its runs can be regrouped and applied to new events.

    Attributes:
        earlier: The run of `warm_start` or `prior`, if there is one.
        priors: The user's.
        is_informed: Whether `earlier` gives the prior, and so the numbers and names of the populations.
    """

    command = "gate"
    tables = levels.LEVEL_TABLES

    def __init__(
        self, options: GateOptions, settings: Settings, earlier: EarlierRun | None, parent: Parent | None
    ) -> None:
        super().__init__(options, settings, parent)
        self.earlier, self.priors = earlier, as_priors(Priors, options.priors)
        self.is_informed = earlier is not None and earlier.is_prior
        self._channels, self._exclude = as_names(options.channels), as_names(options.exclude)
        if not settings.kind.has_draws and self.priors.to_dict() != Priors().to_dict():
            raise InputError(f"{settings.kind.title} has no priors; drop them, or choose another --model")
        if earlier:
            earlier.check_reading(self._channels, self._exclude, options)

    def reading(self) -> dict[str, Any]:
        if self.earlier is None:
            return super().reading() | {"channels": self._channels, "exclude": self._exclude}
        run = self.earlier.contents
        fixed = {"channels": run.record["reading"]["channels"], "preprocessing": run.preprocessing}
        return super().reading() | dict.fromkeys(("transform", "cofactor", "transforms")) | fixed

    def identity(self) -> dict[str, Any]:
        parent = self.parent
        return {
            **{f"the prior {name}": value for name, value in self.priors.to_dict().items()},
            "--parent": parent and [parent.populations, parent.contents.counts["events"].tolist()],
            "--prior" if self.is_informed else "--warm-start": self.earlier and digest(self.earlier.fit.draws),
        }

    def record(self) -> dict[str, Any]:
        is_warm = self.earlier is not None and not self.is_informed
        more = {"priors": self.priors.to_dict(), "warm_start": is_warm, "prior": self.is_informed}
        return {"settings": self.settings.to_dict() | more, "parent": self.parent.to_dict() if self.parent else None}

    def tabulate(self, tubes: Tubes, outcomes: Sequence[Outcome], record: dict[str, Any]) -> Contents:
        names, tree = [], None
        if self.earlier and self.is_informed:
            names = list(self.earlier.contents.populations["name"])
            if self.earlier.fit.shares_subsets and outcomes[0].fit.shares_subsets:
                tree = self.earlier.contents.more_tables["tree"]
            if "types" in (earlier := self.earlier.contents).record and "types" not in record:
                record = record | {"types": earlier.record["types"]}
                outcomes = [
                    outcome._replace(facts=outcome.facts | {"subset_types": inherited_types(earlier, outcome.fit)})
                    for outcome in outcomes
                ]
        contents = assemble(tubes, outcomes, self.settings, record, names, self.warnings, tree)
        asked = self.settings.populations
        for part, outcome in zip(parts_of(tubes, self.settings), outcomes, strict=True):
            if isinstance(asked, int) and (found := outcome.frequency.shape[-1]) < asked:
                contents.record["warnings"].append(
                    f"{part.origin}: the fit has only {found} components, and so not {asked} populations"
                )
        return contents

    def cut_as_asked(self, outcome: Outcome, tubes: Tubes) -> Outcome:
        """The outcome of a new fit to these tubes, with its tree cut if `populations` is a number."""
        if isinstance(count := self.settings.populations, int):
            return self.regrouped(outcome, tubes, self.settings, outcome.fit.tree.cut(count))
        return outcome

    @staticmethod
    def warnings(outcome: Outcome, tubes: Tubes, settings: Settings) -> list[str]:
        """What the user should know of one fit to these tubes, besides its convergence and its anomalies."""
        return []

    @staticmethod
    @abc.abstractmethod
    def regrouped(outcome: Outcome, tubes: Tubes, settings: Settings, population: np.ndarray) -> Outcome:
        """Give a fit other populations. Each event follows its leaf, so the cuts of one tree are nested.

        Args:
            outcome: Only its `fit`, `facts`, `assignment.component` and `assignment.leaf` may be relied on.
            tubes: The events that were fitted.
            settings: Of the run.
            population: (leaves,), each leaf's new population, from 1, or 0 for none.
        """

    @staticmethod
    def adjusted(fit: Any, tubes: Tubes, settings: Settings, changes: Mapping[str, float]) -> Outcome:
        """The outcome of a fit to these tubes after `changes` to those of `RegroupOptions` that the model uses."""
        raise NotImplementedError("`Settings` refuses these options for a model that does not use them")

    @staticmethod
    @abc.abstractmethod
    def predict(earlier: Contents, tubes: Tubes, settings: Settings, own_weights: bool) -> Outcome:
        """Label new events with the last fit of a run.

        Args:
            earlier: The run.
            tubes: The new events, on the run's channels and transforms.
            settings: The run's, with any new seed.
            own_weights: Whether each new sample gets weights of its own, in a model that has weights.

        Returns:
            An outcome whose column "unexplained" is 1 for the events that no population explains.
        """
