"""Choosing each tube's events while it still has all its channels: by cleaning, and by the user's own gate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..cleaning.steps import NOT_APPLICABLE, clean, is_clearly_unstable
from ..errors import InputError
from ..flags import STEPS, Cleaning, Selection
from ..gates.gate_file import GateFile
from ..names import listing
from ..raw_events import Recording, Share
from ..sample import Sample

_NOTABLE_DIFFERENCE = 0.05
_NOTABLE_IF_DOUBLED = 0.02
_SIGNIFICANCE = 0.05


@dataclass(frozen=True)
class Screen:
    """Which events to fit.

    Attributes:
        steps: Those of cleaning, from `choose_steps`; empty for none.
        gates: The user's gates, if any.
        within: The name or path of the one that events must be in.
        offsets: As for `read`.
    """

    steps: tuple[str, ...] = ()
    gates: GateFile | None = None
    within: str | None = None
    offsets: str | None = None

    @property
    def is_active(self) -> bool:
        """Whether it leaves events out, and so needs each tube whole."""
        return bool(self.steps or self.gates)

    def select(self, recording: Recording, source: Sample | None) -> Selection:
        """Flag one tube's events, and find those in the gate.

        Args:
            recording: The whole tube.
            source: The `Sample` that it came from, if any, whose transforms are undone first.

        Returns:
            What was found.
        """
        within = None
        if self.gates:
            if recording.path is None:
                raise InputError(f"{recording.origin}: --gates applies to FCS files only; pass the file")
            (within,) = self.gates.masks(
                recording.path, self.within, dataset=recording.dataset, offsets=self.offsets
            ).values()
            within = within if recording.rows is None else within[recording.rows]
            if len(within) != len(recording.events):
                raise InputError(f"{recording.origin}: the sample is not all of its file; pass the file with --gates")
        if source and self.steps:
            columns = zip(source.preprocessing.transforms, recording.events.T, strict=True)
            recording = replace(recording, events=np.column_stack([scale.inverse(values) for scale, values in columns]))
        return Selection(clean(recording, self.steps) if self.steps else None, within)

    def overlooks_instability(self, recording: Recording, share: Share | None) -> bool:
        """Whether `recording`, or this host's `share` of it, is clearly unstable though time is not cleaned."""
        if "time" in self.steps:
            return False
        # The hosts judge the same events, so that they warn alike.
        return is_clearly_unstable(replace(recording, events=share.divide(recording)[0]) if share else recording)

    def notices(
        self, samples: Sequence[Sample], unstable: Sequence[str], annotations: Mapping[str, Mapping[str, str]]
    ) -> list[str]:
        """Say what the user should know of a study's cleaning.

        Args:
            samples: Its samples, each with its `selection`.
            unstable: The names of those for which `overlooks_instability` holds.
            annotations: The sample sheet's further columns, by sample and then by column.

        Returns:
            The notices, each once for all the tubes that it concerns.
        """
        cleanings = {sample.name: sample.selection.cleaning for sample in samples if sample.selection.cleaning}
        concerned: dict[str, list[str]] = {}
        for name, cleaning in cleanings.items():
            for step, lack in cleaning.skipped.items():
                if lack not in NOT_APPLICABLE or self.steps != STEPS:
                    concerned.setdefault(f"the cleaning step {step} was skipped: {lack}", []).append(name)
            for notice in cleaning.notices:
                concerned.setdefault(notice, []).append(name)
        if unstable:
            remedy = "add time to --clean-steps" if self.steps else "--clean leaves such stretches out"
            concerned[f"the signals or the rate of events are unstable in time; {remedy}"] = list(unstable)
        notices = [
            f"{'All samples' if len(names) == len(samples) > 1 else listing(names, 6)}: {text}"
            for text, names in concerned.items()
        ]
        return notices + _uneven_losses(cleanings, annotations)


def _uneven_losses(cleanings: Mapping[str, Cleaning], annotations: Mapping[str, Mapping[str, str]]) -> list[str]:
    """A warning for each step that took different shares of the groups of a sample sheet."""
    groups: dict[tuple[str, str], dict[str, list[float]]] = {}
    for name, cleaning in cleanings.items():
        for step, count in cleaning.counts().items():
            for column, level in annotations.get(name, {}).items():
                if level:
                    groups.setdefault((step, column), {}).setdefault(level, []).append(count / len(cleaning.flags))
    warnings = []
    for (step, column), shares in groups.items():
        means = {level: float(np.mean(values)) for level, values in shares.items()}
        low, high = min(means, key=means.__getitem__), max(means, key=means.__getitem__)
        least = _NOTABLE_IF_DOUBLED if means[high] > 2 * means[low] else _NOTABLE_DIFFERENCE
        if means[high] - means[low] > least and _is_beyond_chance(list(shares.values())):
            warnings.append(
                f"The share that the cleaning step {step} took differs between the groups of {column}: "
                f"{means[high]:.1%} of {high}, but {means[low]:.1%} of {low}. That can pass for a difference in the "
                "cells; look at the plot of the cleaning"
            )
    return warnings


def _is_beyond_chance(groups: Sequence[Sequence[float]]) -> bool:
    """By an analysis of variance. Without replicates, a few levels are groups, but many are the tubes' own names."""
    from scipy.special import fdtrc

    tubes = sum(map(len, groups))
    if tubes == len(groups):
        return tubes <= 3
    within = sum(len(shares) * np.var(shares) for shares in groups)
    between = tubes * np.var(np.concatenate(groups)) - within
    ratio = between / (len(groups) - 1) / (max(within, 1e-12) / (tubes - len(groups)))
    return bool(fdtrc(len(groups) - 1, tubes - len(groups), ratio) < _SIGNIFICANCE)
