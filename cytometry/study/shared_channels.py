"""Bringing the samples of a study onto the same channels: those of its first sample, or of a saved run."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..channel_types import Kind
from ..errors import InputError
from ..marker_panel import Panel
from ..names import describe_miss, find, fold, listing, make_unique
from ..preprocessing import Preprocessing
from ..raw_events import Recording, Share
from .channel_choice import Channel, Decision, decide, match_columns, named_columns, restrict
from .transform_choice import (
    require_numbers,
)
from .value_checks import find_uninformative


def choose_channels(
    loaded: Iterator[tuple[str, Recording]],
    wanted: list[str] | None,
    unwanted: list[str],
    panel: Panel | None,
    notices: list[str],
) -> tuple[dict[str, Recording], dict[str, Decision]]:
    """Choose the channels in the first sample, and find them in the others.

    Args:
        loaded: Each sample's name and recording.
        wanted: The channels that the user named, or None for the default choice.
        unwanted: Names to drop from the default choice.
        panel: The lab's panel, if there is one.
        notices: The study's notices, which are added to.

    Returns:
        The recordings on those channels, by sample; and the decision for each channel of the first, by its name.
    """
    recordings: dict[str, Recording] = {}
    decisions: dict[str, Decision] = {}
    chosen: list[Channel] = []
    known = [name for row in panel.rows for name in (row.channel, row.marker) if name] if panel else []
    for name, recording in loaded:
        known += [*recording.markers, *recording.channels, *recording.text]
        named = None if wanted is None else [] if recordings else named_columns(recording, wanted)
        here, left_out = decide(recording, named, unwanted, panel)
        require_numbers(recording)
        used = named or [at for at, decision in enumerate(here) if decision.is_used]

        if recordings:
            columns = match_columns(recording, chosen)
            # Otherwise the order of the files would decide whether a channel is used.
            seen = {(old.channel, marker) for old in decisions.values() for marker in (old.channel, old.marker)}
            if extra := [
                here[at].marker for at in used if at not in columns and (here[at].channel, here[at].marker) not in seen
            ]:
                raise InputError(
                    f"{next(iter(recordings.values())).origin}: lacks {listing(extra)}, which "
                    f"{recording.origin} has; name the shared channels in --channels, or --exclude the others"
                )
        else:
            columns, decisions = used, {decision.channel: decision for decision in here}
            if not columns:
                raise InputError(f"{recording.origin}: no channel is left to use; name some in --channels")
            for at in columns:
                by_detector = fold(recording.channels[at]) in map(fold, wanted or [])
                chosen.append(Channel(recording.channels[at], recording.markers[at], by_detector))
        notices += left_out + _note_uncompensated(recording, columns)
        # An unstained control often comes first and names no markers, so a later file may know a channel better.
        for at, (channel, column) in enumerate(zip(chosen, columns, strict=True)):
            later = here[column]
            if not channel.stain and fold(later.channel) == fold(channel.detector):
                if fold(later.marker) != fold(later.channel):
                    chosen[at] = replace(channel, marker=later.marker)
                    decisions[channel.detector] = decisions[channel.detector]._replace(marker=later.marker)
                if wanted is None and later.kind != decisions[channel.detector].kind and not later.is_used:
                    decisions[channel.detector] = later._replace(channel=channel.detector)
        recordings[name] = restrict(recording, columns)

    first = next(iter(recordings.values()))
    first.markers = make_unique(channel.marker for channel in chosen)
    for name in unwanted:
        if find(name, known, known) is None:
            raise InputError(f"{first.origin}: cannot exclude, as there is {describe_miss(name, known)}")
    return recordings, decisions


def _note_uncompensated(recording: Recording, columns: Sequence[int]) -> list[str]:
    """Name the chosen stains of an FCS file that its matrix does not cover."""
    types = [(recording.channels[at], recording.types[recording.channels[at]]) for at in columns]
    uncovered = [channel for channel, known in types if known.kind == Kind.STAIN and not known.compensation]
    if recording.is_fcs and recording.is_compensated and uncovered:
        return [f"Not compensated, since the spillover matrix does not cover them: {listing(uncovered)}"]
    return []


def common_events(recordings: dict[str, Recording], share: Share | None) -> dict[str, Recording]:
    """Keep the events that every host has read, so that all hosts decide alike.

    Args:
        recordings: The samples, by name.
        share: This host's share, or None if there is one host.

    Returns:
        Views of the recordings.
    """
    if share is None:
        return recordings
    return {name: replace(recording, events=share.divide(recording)[0]) for name, recording in recordings.items()}


def drop_uninformative(
    recordings: dict[str, Recording], decisions: dict[str, Decision], notices: list[str], share: Share | None
) -> None:
    """Drop the channels that add nothing, and those that a later file showed not to be stains.

    Args:
        recordings: The samples on the chosen channels, by name. Changed in place, like `decisions` and `notices`.
        decisions: The decision for each channel, by its name.
        notices: The study's notices.
        share: This host's share, or None if there is one host.
    """
    origins = listing([recording.origin for recording in recordings.values()], 3)
    events = sum(recording.total or len(recording.events) for recording in recordings.values())
    width = len(next(iter(recordings.values())).channels)
    if events < width:
        raise InputError(
            f"{origins}: fewer events ({events}) than channels ({width}); "
            "give more events, with a row for each event and a column for each channel"
        )
    first = next(iter(recordings.values()))
    for at, cause in sorted(find_uninformative(list(common_events(recordings, share).values())).items()):
        if decisions[first.channels[at]].is_used:
            notices.append(f"Left out {first.markers[at]}, which {cause}")
            decisions[first.channels[at]] = decisions[first.channels[at]]._replace(is_used=False, reason=cause)
    columns = [at for at, channel in enumerate(first.channels) if decisions[channel].is_used]
    if not columns:
        raise InputError(f"{origins}: every chosen channel is constant; choose others with --channels")
    if len(columns) < width:
        for name in recordings:
            recordings[name] = restrict(recordings[name], columns)


def select_saved_channels(preprocessing: Preprocessing, wanted: list[str] | None) -> Preprocessing:
    """Narrow a saved preprocessing to some of its channels.

    Args:
        preprocessing: That of an earlier study.
        wanted: The channels' names, or None for all.

    Returns:
        The preprocessing of those channels, in that order.
    """
    if wanted is None:
        return preprocessing
    saved = Recording("the saved run", np.empty(0), preprocessing.channels, preprocessing.markers)
    columns = named_columns(saved, wanted)
    return replace(
        preprocessing,
        channels=tuple(preprocessing.channels[at] for at in columns),
        markers=tuple(preprocessing.markers[at] for at in columns),
        transforms=tuple(preprocessing.transforms[at] for at in columns),
    )


def saved_columns(recording: Recording, preprocessing: Preprocessing, wanted: list[str] | None) -> list[int]:
    """Find the channels of an earlier study in a new source.

    Args:
        recording: The source, to which notices are added. Columns without names are taken by position.
        preprocessing: That of the earlier study.
        wanted: The names by which that study asked for its channels, if it did.

    Returns:
        The column of each channel.
    """
    saved = [
        Channel(detector, marker, by_detector=fold(detector) in map(fold, wanted or []))
        for detector, marker in zip(preprocessing.channels, preprocessing.markers, strict=True)
    ]
    if not recording.has_names:
        width, has_all = len(recording.channels), set(preprocessing.channels) <= set(recording.channels)
        if width == len(saved) and not has_all:
            recording.notices.append(f"{recording.origin}: took the columns to be {listing(preprocessing.markers)}")
            return list(range(width))
        expected = preprocessing.array_width or len(saved)
        mismatch = f"{recording.origin}: has {width} columns without names, but the run was fitted on {expected}"
        if not has_all or width not in (len(saved), preprocessing.array_width or width):
            raise InputError(f"{mismatch}; give the same columns, in the same order")
        if width != len(saved) and preprocessing.array_width is None:
            recording.notices.append(f"{mismatch}; used {listing(preprocessing.channels)}")
    return match_columns(recording, saved, is_saved=True)
