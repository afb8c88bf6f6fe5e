"""Bringing the samples of a study onto the same scales, whatever they have been through."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..compensation import Matrix
from ..errors import InputError
from ..names import listing
from ..preprocessing import Preprocessing
from ..raw_events import Recording
from ..sample import Sample
from ..transforms import Linear, Logicle, Transform
from .transform_choice import (
    Choice,
    apply_transforms,
    by_column,
    choose_transforms,
    history_of,
    is_on_scale,
    note_if_untransformed,
    require_same_history,
    require_saved_history,
)


def shared_matrix(given: Matrix | None, sources: Sequence[Any]) -> Matrix | None:
    """Settle the user's matrix for a study. A run stores one, so samples that were read already must have had the same.

    Args:
        given: The `spillover` option.
        sources: The study's sources.

    Returns:
        The matrix, or None if each file has its own.
    """
    samples = [source for source in sources if isinstance(source, Sample)]
    shared = samples[0].preprocessing.spillover if given is None and len(samples) == len(sources) else given
    if odd := [sample.name for sample in samples if sample.preprocessing.spillover != shared]:
        raise InputError(
            f"{listing(odd)}: read with another `spillover` than the study; pass the files, and one matrix for all"
        )
    return shared


def by_channel(overrides: Sequence[tuple[str, Choice]], first: Recording) -> dict[str, Choice]:
    """Key the user's transforms by channel name, since columns move when one is dropped.

    Args:
        overrides: The result of `parse_overrides`.
        first: The first sample.

    Returns:
        The choices by the first sample's channel names.
    """
    return {first.channels[at]: choice for at, choice in by_column(overrides, first).items()}


def _applied_transforms(source: Any, recording: Recording) -> list[Transform]:
    """The transforms that the recording's columns have been through already."""
    done = {}
    if isinstance(source, Sample):
        done = dict(zip(source.preprocessing.channels, source.preprocessing.transforms, strict=True))
    return [done.get(channel, Linear()) for channel in recording.channels]


def fit_preprocessing(
    recordings: dict[str, Recording],
    samples: dict[str, Sample],
    transform: str | None,
    cofactor: float | None,
    chosen: Mapping[str, Choice],
    compensate: bool,
    matrix: Matrix | None,
) -> Preprocessing:
    """Fit one transform for each channel to all the samples, keeping those of samples that were read already.

    Args:
        recordings: The samples on the study's channels, by name.
        samples: Those that were given as a `Sample`, by name.
        transform: The kind for all stains, or None for the default.
        cofactor: The cofactor of arcsinh, or None for the usual one.
        chosen: The result of `by_channel`.
        compensate: The `compensate` option.
        matrix: The result of `shared_matrix`.

    Returns:
        The study's preprocessing.
    """
    first = next(iter(recordings.values()))
    earlier = {name: _applied_transforms(samples.get(name), recording) for name, recording in recordings.items()}
    earlier = {name: scales for name, scales in earlier.items() if set(scales) != {Linear()}}
    members = [name for name, recording in recordings.items() if transform or recording.is_fcs or name in earlier]

    marked = [name for name, recording in recordings.items() if history_of([recording])["transformed_already"]]
    if marked:
        # A table that is left as it is may be on any scale.
        known = [name for name in members if transform != "none" or recordings[name].is_fcs]
        require_same_history([recording for name, recording in recordings.items() if name in known + marked])

    transforms: list[Transform] = [Linear()] * len(first.channels)
    inherited = list({tuple(scales) for scales in earlier.values()}) if transform is None else []
    # Logicle widths are fitted to each sample alone, so they alone may differ between samples read alike.
    if len({tuple("logicle" if isinstance(s, Logicle) else s for s in scales) for scales in inherited}) > 1:
        raise InputError(f"{listing(earlier)}: read with different transforms; pass one --transform for all")
    has_widths = any(isinstance(scale, Logicle) for scales in inherited for scale in scales)
    overrides = {at: chosen[channel] for at, channel in enumerate(first.channels) if channel in chosen}
    is_settled = bool(inherited) and (not has_widths or (len(inherited) == 1 and len(members) == len(earlier)))
    if overrides or (members and not is_settled):
        linear = [_invert_transforms(recordings[name], earlier.get(name, [])) for name in members or recordings]
        as_before = dict(enumerate(map(Choice.like, inherited[0] if inherited else [])))
        transforms = choose_transforms(linear, transform if members else "none", cofactor, as_before | overrides)
    if is_settled:
        transforms = [transforms[at] if at in overrides else scale for at, scale in enumerate(inherited[0])]

    settings = [sample.preprocessing for sample in samples.values()]
    is_compensated = any(recording.compensated_channels() for recording in recordings.values())
    return Preprocessing(
        first.channels,
        first.markers,
        tuple(transforms),
        compensated=is_compensated,
        compensate=is_compensated or (bool(compensate) and all(setting.compensate for setting in settings)),
        raw=all(recording.is_raw for recording in recordings.values()),
        transforms_tables=transform is not None
        or bool(chosen and not members)
        or any(setting.transforms_tables for setting in settings),
        spillover=matrix,
        compensates_tables=any(recording.spillover and not recording.is_fcs for recording in recordings.values())
        or any(setting.compensates_tables for setting in settings),
        assumes_linear=transform in ("logicle", "arcsinh") or any(setting.assumes_linear for setting in settings),
        **history_of(list(recordings.values())),
    )


def _invert_transforms(recording: Recording, scales: Sequence[Transform]) -> Recording:
    if not scales:
        return recording
    linear = [scale.inverse(recording.events[:, at]) for at, scale in enumerate(scales)]
    return replace(recording, events=np.stack(linear, axis=1, dtype=recording.events.dtype))


def rescale(recording: Recording, source: Sample | None, preprocessing: Preprocessing, is_saved: bool) -> None:
    """Bring one sample onto the study's scales, in place.

    Args:
        recording: The sample, on the study's channels.
        source: The `Sample` that it was given as, if it was, whose transforms are undone first.
        preprocessing: The study's.
        is_saved: Whether that comes from an earlier run.
    """
    transforms, done = preprocessing.transforms, _applied_transforms(source, recording)
    if is_saved and recording.is_fcs:
        require_saved_history(recording, preprocessing)
    if set(done) != {Linear()}:
        for at, (old, new) in enumerate(zip(done, transforms, strict=True)):
            if old != new:
                recording.events[:, at] = new.forward(old.inverse(recording.events[:, at]))
    elif recording.is_fcs or preprocessing.transforms_tables:
        apply_transforms(recording, transforms)
    elif set(transforms) == {Linear()}:
        if not is_saved and not any("look untransformed" in notice for notice in recording.notices):
            note_if_untransformed(recording)
    elif is_on_scale(recording, transforms):
        recording.notices.append(f"{recording.origin}: taken to be transformed already, as the FCS files are")
    elif is_saved:
        recording.notices.append(f"{recording.origin}: taken to be linear, and transformed as the FCS files were")
        apply_transforms(recording, transforms)
    else:
        raise InputError(
            f"{recording.origin}: its values are taken as given, but the other samples are transformed; "
            "pass --transform to treat all alike"
        )
