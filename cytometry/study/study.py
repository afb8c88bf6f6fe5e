"""Reading several sources onto the same channels and the same scales."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..compensation import Matrix
from ..errors import InputError
from ..metadata.sample_sheet import read_sheet
from ..metadata.spillover_table import as_matrix
from ..names import describe_miss, find, fold, listing, make_unique
from ..preprocessing import Preprocessing
from ..raw_events import Recording, Share
from ..sample import Sample
from ..transforms import Linear, Logicle, Transform, check_options
from .channel_choice import Channel, default_columns, informative_columns, match_columns, named_columns, restrict
from .read import to_sample
from .samples import StudySources
from .transform_choice import (
    Choice,
    apply_transforms,
    by_column,
    choose_transforms,
    is_on_scale,
    note_if_untransformed,
    parse_overrides,
    require_numbers,
)


@dataclass(frozen=True, eq=False)
class Study:
    """Samples with the same channels, in the same order and on the same scales."""

    samples: list[Sample]
    channels: tuple[str, ...]
    markers: tuple[str, ...]
    preprocessing: Preprocessing
    notices: tuple[str, ...]
    """All that the user should be told, the notices of each sample included."""
    annotations: dict[str, dict[str, str]] = field(default_factory=dict)
    """The further columns of the sample sheet, as text, by sample and then by column. Empty without a sheet."""


def read_study(
    sources: Any = None,
    *,
    channels: Sequence[str] | None = None,
    exclude: Sequence[str] | None = None,
    dataset: int = 0,
    transform: str | None = None,
    cofactor: float | None = None,
    transforms: Mapping[str, str | float] | Sequence[str] | None = None,
    compensate: bool = True,
    spillover: Any = None,
    sample_column: str | None = None,
    sheet: Any = None,
    preprocessing: Preprocessing | None = None,
    offsets: str | None = None,
    share: Share | None = None,
) -> Study:
    """Read a source or a folder, a list of them, or a dict from sample name to source. See `read` for the options.

    Args:
        sources: What to read.
        channels: The channels to keep, by detector or marker name. By default all but time, bookkeeping,
            labels, and the heights and widths of detectors that have an area.
        exclude: Channels to drop from the default choice.
        sample_column: The column, or the column of `obs`, that tells the samples of one table apart.
        sheet: A CSV file or a DataFrame with a row for each sample, and a column `file` or `sample` or both.
            Without `sources`, its files are read.
        preprocessing: That of an earlier study, to put new files on its channels and scales.
        share: Keep only one host's share of each sample.

    Returns:
        The samples, on the chosen channels and one scale.
    """
    transform = check_options(transform, cofactor)
    overrides, matrix = parse_overrides(transforms), as_matrix(spillover, compensate)
    wanted, unwanted = as_names(channels), as_names(exclude) or []
    if wanted is not None and unwanted:
        raise InputError("--channels and --exclude cannot be combined; give one of them")
    if wanted == []:
        raise InputError("the list of channels is empty; name at least one, or drop --channels")
    if preprocessing is not None:
        if transform or unwanted or overrides:
            raise InputError("a saved preprocessing fixes the channels and transforms; drop the other options")
        preprocessing = _select_saved_channels(preprocessing, wanted)
        # Another day's tubes have another day's spillover.
        if matrix:
            preprocessing = replace(preprocessing, spillover=matrix, compensates_tables=True, compensated=True)
        compensate, matrix = preprocessing.compensate, preprocessing.spillover

    inputs = StudySources.collect(sources, None if sheet is None else read_sheet(sheet), [sheet, spillover])
    notices, is_saved = inputs.notices, preprocessing is not None
    if not is_saved or spillover is not None:
        matrix = _shared_matrix(matrix, list(inputs.sources.values()))
    loaded = inputs.load(
        sample_column,
        share,
        dataset=dataset,
        raw=preprocessing is not None and preprocessing.raw,
        compensate=compensate,
        offsets=offsets,
        spillover=matrix,
        compensates_tables=preprocessing is None or preprocessing.compensates_tables,
    )
    if preprocessing is None:
        recordings = _choose_channels(loaded, wanted, unwanted, notices)
        chosen = _by_channel(overrides, next(iter(recordings.values())))
        _drop_uninformative(recordings, notices, share)
        preprocessing = _fit_preprocessing(
            _common_events(recordings, share), inputs.samples, transform, cofactor, chosen, compensate, matrix
        )
    else:
        recordings = {name: _match_saved_channels(recording, preprocessing, wanted) for name, recording in loaded}

    for name, recording in recordings.items():
        _rescale(recording, _applied_transforms(inputs.samples.get(name), recording), preprocessing, is_saved)
        if share:
            recording.events = share.divide(recording)[1]
    plain = [r.origin for r in recordings.values() if r.is_fcs and not r.is_compensated]
    if plain and preprocessing.compensated:
        notices.append(f"Not compensated, unlike other samples: {listing(plain)}")
    finished = [to_sample(recording, name, preprocessing) for name, recording in recordings.items()]
    notices = [notice for sample in finished for notice in sample.notices] + notices
    return Study(
        finished,
        preprocessing.channels,
        preprocessing.markers,
        preprocessing,
        tuple(dict.fromkeys(notices)),
        {name: entry.annotations for name, entry in inputs.entries.items()},
    )


def as_names(names: Sequence[str] | None) -> list[str] | None:
    """Accept one name where a list is expected.

    Args:
        names: A name, several, or None.

    Returns:
        A list of names, or None.
    """
    if names is None:
        return None
    return [names] if isinstance(names, str) else [str(name) for name in names]


def _shared_matrix(given: Matrix | None, sources: Sequence[Any]) -> Matrix | None:
    """The study's matrix. A run stores only one, so samples that were read already must have had the same."""
    samples = [source for source in sources if isinstance(source, Sample)]
    shared = samples[0].preprocessing.spillover if given is None and len(samples) == len(sources) else given
    if odd := [sample.name for sample in samples if sample.preprocessing.spillover != shared]:
        raise InputError(
            f"{listing(odd)}: read with another `spillover` than the study; pass the files, and one matrix for all"
        )
    return shared


def _by_channel(overrides: Sequence[tuple[str, Choice]], first: Recording) -> dict[str, Choice]:
    """Key the chosen transforms by channel name, since columns move when a constant one is dropped."""
    return {first.channels[at]: choice for at, choice in by_column(overrides, first).items()}


def _choose_channels(
    loaded: Iterator[tuple[str, Recording]], wanted: list[str] | None, unwanted: list[str], notices: list[str]
) -> dict[str, Recording]:
    """Restrict every recording to the channels chosen in the first."""
    recordings: dict[str, Recording] = {}
    panel: list[Channel] = []
    known: list[str] = []
    for name, recording in loaded:
        known += [*recording.markers, *recording.channels, *recording.text]
        if wanted is None:
            chosen, left_out = default_columns(recording, unwanted)
            notices += left_out
        else:
            chosen = [] if recordings else named_columns(recording, wanted)
        require_numbers(recording)

        if recordings:
            columns = match_columns(recording, panel)
            # Otherwise the order of the files would decide whether a channel is used.
            if extra := [recording.markers[at] for at in chosen if at not in columns]:
                raise InputError(
                    f"{next(iter(recordings.values())).origin}: lacks {listing(extra)}, which "
                    f"{recording.origin} has; name the shared channels in --channels, or --exclude the others"
                )
        else:
            columns = chosen
            if not columns:
                raise InputError(f"{recording.origin}: no channel is left to use; name some in --channels")
            for at in columns:
                by_detector = fold(recording.channels[at]) in map(fold, wanted or [])
                panel.append(Channel(recording.channels[at], recording.markers[at], by_detector))
        recordings[name] = recording = restrict(recording, columns)
        # An unstained control often comes first and names no markers.
        for at, (channel, marker) in enumerate(zip(recording.channels, recording.markers, strict=True)):
            if not panel[at].is_stained and fold(channel) == fold(panel[at].detector) != fold(marker):
                panel[at] = replace(panel[at], marker=marker)

    first = next(iter(recordings.values()))
    first.markers = make_unique(channel.marker for channel in panel)
    for name in unwanted:
        if find(name, known, known) is None:
            raise InputError(f"{first.origin}: cannot exclude, as there is {describe_miss(name, known)}")
    return recordings


def _common_events(recordings: dict[str, Recording], share: Share | None) -> dict[str, Recording]:
    """The events that every host has read."""
    if share is None:
        return recordings
    return {name: replace(recording, events=share.divide(recording)[0]) for name, recording in recordings.items()}


def _drop_uninformative(recordings: dict[str, Recording], notices: list[str], share: Share | None) -> None:
    origins = listing([recording.origin for recording in recordings.values()], 3)
    events = sum(recording.total or len(recording.events) for recording in recordings.values())
    width = len(next(iter(recordings.values())).channels)
    if events < width:
        raise InputError(
            f"{origins}: fewer events ({events}) than channels ({width}); "
            "give more events, with a row for each event and a column for each channel"
        )
    columns, dropped = informative_columns(list(_common_events(recordings, share).values()))
    if not columns:
        raise InputError(f"{origins}: every chosen channel is constant; choose others with --channels")
    if dropped:
        notices += dropped
        for name in recordings:
            recordings[name] = restrict(recordings[name], columns)


def _applied_transforms(source: Any, recording: Recording) -> list[Transform]:
    """The transforms that the recording's columns have been through already."""
    done = {}
    if isinstance(source, Sample):
        done = dict(zip(source.preprocessing.channels, source.preprocessing.transforms, strict=True))
    return [done.get(channel, Linear()) for channel in recording.channels]


def _fit_preprocessing(
    recordings: dict[str, Recording],
    samples: dict[str, Sample],
    transform: str | None,
    cofactor: float | None,
    chosen: Mapping[str, Choice],
    compensate: bool,
    matrix: Matrix | None,
) -> Preprocessing:
    """Fit one transform for each channel to all the recordings, keeping those of samples that were read already."""
    first = next(iter(recordings.values()))
    earlier = {name: _applied_transforms(samples.get(name), recording) for name, recording in recordings.items()}
    earlier = {name: scales for name, scales in earlier.items() if set(scales) != {Linear()}}
    members = [name for name, recording in recordings.items() if transform or recording.is_fcs or name in earlier]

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
    is_compensated = any(recording.is_compensated for recording in recordings.values())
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
    )


def _invert_transforms(recording: Recording, scales: Sequence[Transform]) -> Recording:
    if not scales:
        return recording
    linear = [scale.inverse(recording.events[:, at]) for at, scale in enumerate(scales)]
    return replace(recording, events=np.stack(linear, axis=1, dtype=recording.events.dtype))


def _select_saved_channels(preprocessing: Preprocessing, wanted: list[str] | None) -> Preprocessing:
    """The part of a saved preprocessing that concerns the wanted channels."""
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


def _match_saved_channels(recording: Recording, preprocessing: Preprocessing, wanted: list[str] | None) -> Recording:
    """Restrict the recording to the channels of an earlier study."""
    panel = [
        Channel(detector, marker, by_detector=fold(detector) in map(fold, wanted or []))
        for detector, marker in zip(preprocessing.channels, preprocessing.markers, strict=True)
    ]
    is_positional = not recording.has_names and len(recording.channels) == len(panel)
    if is_positional and set(recording.channels) != set(preprocessing.channels):
        recording.notices.append(f"{recording.origin}: took the columns to be {listing(preprocessing.markers)}")
        return restrict(recording, range(len(panel)))
    return restrict(recording, match_columns(recording, panel))


def _rescale(recording: Recording, done: list[Transform], preprocessing: Preprocessing, is_saved: bool) -> None:
    """Bring the events, which have been through `done`, onto the study's scales in place."""
    transforms = preprocessing.transforms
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
