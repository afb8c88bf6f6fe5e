"""Reading several sources onto the same channels and the same scales."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .errors import InputError, NoEventsError
from .names import describe_miss, find, fold, listing, make_unique, safe_file_name, sample_name
from .panel import Channel, default_columns, informative_columns, match_columns, named_columns, restrict
from .preprocessing import Preprocessing
from .reading import to_sample
from .recording import Recording
from .roles import is_mass_panel
from .sample import Sample
from .scaling import apply_transforms, choose_transforms, is_on_scale, note_if_untransformed, require_numbers
from .sources import load
from .transforms import Linear, Logicle, Transform, check_options


@dataclass(frozen=True, eq=False)
class Study:
    """Samples with the same channels, in the same order and on the same scales."""

    samples: list[Sample]
    channels: tuple[str, ...]
    markers: tuple[str, ...]
    preprocessing: Preprocessing
    notices: tuple[str, ...]
    """All that the user should be told, the notices of each sample included."""


def read_study(
    sources: Any,
    *,
    channels: Sequence[str] | None = None,
    exclude: Sequence[str] | None = None,
    dataset: int = 0,
    transform: str | None = None,
    cofactor: float | None = None,
    compensate: bool = True,
    preprocessing: Preprocessing | None = None,
    offsets: str | None = None,
) -> Study:
    """Read one source, a list of them or a dict from sample name to source. See `read` for the options.

    Args:
        channels: The channels to keep, by detector or marker name. By default all but time, bookkeeping,
            labels, and the heights and widths of detectors that have an area.
        exclude: Channels to drop from the default choice.
        preprocessing: That of an earlier study, to put new files on its channels and scales.
    """
    transform = check_options(transform, cofactor)
    wanted, unwanted = as_names(channels), as_names(exclude) or []
    if wanted is not None and unwanted:
        raise InputError("--channels and --exclude cannot be combined; give one of them")
    if wanted == []:
        raise InputError("the list of channels is empty; name at least one, or drop --channels")
    if preprocessing is not None:
        if transform or unwanted:
            raise InputError("a saved preprocessing fixes the channels and transforms; drop the other options")
        preprocessing = _select(preprocessing, wanted)
        compensate = preprocessing.compensate

    notices: list[str] = []
    named = _name_sources(sources)
    raw = preprocessing is not None and preprocessing.raw
    loaded = _load_all(named, notices, dataset=dataset, raw=raw, compensate=compensate, offsets=offsets)
    if preprocessing is None:
        recordings = _gather(loaded, wanted, unwanted, notices)
        _drop_uninformative(recordings, notices)
        samples = {name: source for name, source in named.items() if isinstance(source, Sample)}
        preprocessing = _fit(recordings, samples, transform, cofactor, compensate)
        is_saved = False
    else:
        recordings = {name: _conform(recording, preprocessing, wanted) for name, recording in loaded}
        is_saved = True

    for name, recording in recordings.items():
        _rescale(recording, _scales_of(named[name], recording), preprocessing, is_saved)
    plain = [r.origin for r in recordings.values() if r.is_fcs and not r.is_compensated]
    if plain and preprocessing.compensated:
        notices.append(f"Not compensated, unlike other samples: {listing(plain)}")
    finished = [to_sample(recording, name, preprocessing) for name, recording in recordings.items()]
    notices = [notice for sample in finished for notice in sample.notices] + notices
    return Study(finished, preprocessing.channels, preprocessing.markers, preprocessing, tuple(dict.fromkeys(notices)))


def as_names(names: Sequence[str] | None) -> list[str] | None:
    if names is None:
        return None
    return [names] if isinstance(names, str) else [str(name) for name in names]


def _name_sources(sources: Any) -> dict[str, Any]:
    """The sources under distinct names that are safe as file names."""
    if isinstance(sources, Mapping):
        names, items = [str(name) for name in sources], list(sources.values())
    else:
        items = list(sources) if isinstance(sources, list | tuple | Iterator) else [sources]
        if any(isinstance(item, list | tuple) and np.ndim(item[:1]) == 1 for item in items):
            raise InputError("a list is read as several samples; pass rows of events as one array")
        names, folders = [], []
        for number, item in enumerate(items, 1):
            path = Path(item) if isinstance(item, str | os.PathLike) else None
            if isinstance(item, Sample):
                name, path = item.name, item.path
            else:
                name = sample_name(path) if path else "sample" if len(items) == 1 else f"sample{number}"
            names.append(name)
            folders.append(Path(os.path.abspath(path)).parent.name if path else "")
        # Files of one name are told apart by their folders, where that helps.
        repeats = Counter(map(fold, names))
        in_folder = Counter(zip(folders, map(fold, names), strict=True))
        names = [
            f"{folder}_{name}" if folder and in_folder[folder, fold(name)] < repeats[fold(name)] else name
            for folder, name in zip(folders, names, strict=True)
        ]
    if not items:
        raise InputError("there is nothing to read; name at least one file")
    return dict(zip(make_unique(map(safe_file_name, names)), items, strict=True))


def _load_all(named: dict[str, Any], notices: list[str], **options: Any) -> Iterator[tuple[str, Recording]]:
    """One recording at a time, so that only one is ever held with all its channels."""
    empty = []
    for name, source in named.items():
        try:
            yield name, _from_sample(source) if isinstance(source, Sample) else load(source, name, **options)
        except NoEventsError:
            if len(named) == 1:
                raise
            empty.append(os.fsdecode(source) if isinstance(source, str | os.PathLike) else name)
            notices.append(f"{empty[-1]}: skipped, because it holds no events")
    if len(empty) == len(named):
        raise InputError(f"{listing(empty)}: no sample holds any events; check the export")


def _from_sample(sample: Sample) -> Recording:
    """A view of the sample. `restrict` copies the events before anything changes them."""
    if not len(sample.events):
        raise NoEventsError(f"{sample.name}: the sample holds no events; leave it out")
    earlier = sample.preprocessing
    scales = zip(earlier.channels, earlier.transforms, strict=True)
    return Recording(
        str(sample.path or sample.name),
        sample.events,
        sample.channels,
        sample.markers,
        list(sample.notices),
        path=sample.path,
        checksum=sample.checksum,
        dataset=sample.dataset,
        is_mass=is_mass_panel(sample.channels),
        is_raw=earlier.raw,
        is_compensated=earlier.compensated,
        tops={channel: scale.top for channel, scale in scales if isinstance(scale, Logicle)},
    )


def _gather(
    loaded: Iterator[tuple[str, Recording]], wanted: list[str] | None, unwanted: list[str], notices: list[str]
) -> dict[str, Recording]:
    """Restrict every recording to the channels chosen in the first."""
    recordings: dict[str, Recording] = {}
    panel: list[Channel] = []
    known: list[str] = []
    for name, recording in loaded:
        known += [*recording.markers, *recording.channels, *recording.text]
        if wanted is None:
            own, left_out = default_columns(recording, unwanted)
            notices += left_out
        else:
            own = [] if recordings else named_columns(recording, wanted)
        require_numbers(recording)

        if recordings:
            columns = match_columns(recording, panel)
            # Otherwise the order of the files would decide whether a channel is used.
            if extra := [recording.markers[at] for at in own if at not in columns]:
                raise InputError(
                    f"{next(iter(recordings.values())).origin}: lacks {listing(extra)}, which "
                    f"{recording.origin} has; name the shared channels in --channels, or --exclude the others"
                )
        else:
            columns = own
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


def _drop_uninformative(recordings: dict[str, Recording], notices: list[str]) -> None:
    origins = listing([recording.origin for recording in recordings.values()], 3)
    events = sum(len(recording.events) for recording in recordings.values())
    width = len(next(iter(recordings.values())).channels)
    if events < width:
        raise InputError(
            f"{origins}: fewer events ({events}) than channels ({width}); "
            "give more events, with a row for each event and a column for each channel"
        )
    columns, dropped = informative_columns(list(recordings.values()))
    if not columns:
        raise InputError(f"{origins}: every chosen channel is constant; choose others with --channels")
    if dropped:
        notices += dropped
        for name in recordings:
            recordings[name] = restrict(recordings[name], columns)


def _scales_of(source: Any, recording: Recording) -> list[Transform]:
    """The transforms that the recording's columns have been through already."""
    done = {}
    if isinstance(source, Sample):
        done = dict(zip(source.preprocessing.channels, source.preprocessing.transforms, strict=True))
    return [done.get(channel, Linear()) for channel in recording.channels]


def _fit(
    recordings: dict[str, Recording],
    samples: dict[str, Sample],
    transform: str | None,
    cofactor: float | None,
    compensate: bool,
) -> Preprocessing:
    first = next(iter(recordings.values()))
    earlier = {name: _scales_of(samples.get(name), recording) for name, recording in recordings.items()}
    earlier = {name: scales for name, scales in earlier.items() if set(scales) != {Linear()}}
    members = [name for name, recording in recordings.items() if transform or recording.is_fcs or name in earlier]

    transforms: list[Transform] = [Linear()] * len(first.channels)
    inherited = list({tuple(scales) for scales in earlier.values()}) if transform is None else []
    # Logicle widths are fitted to each sample alone, so they alone may differ between samples read alike.
    if len({tuple("logicle" if isinstance(s, Logicle) else s for s in scales) for scales in inherited}) > 1:
        raise InputError(f"{listing(earlier)}: read with different transforms; pass one --transform for all")
    has_widths = any(isinstance(scale, Logicle) for scales in inherited for scale in scales)
    if inherited and (not has_widths or (len(inherited) == 1 and len(members) == len(earlier))):
        transforms = list(inherited[0])
    elif members:
        linear = [_undo(recordings[name], earlier.get(name, [])) for name in members]
        transforms = choose_transforms(linear, "logicle" if has_widths else transform, cofactor)

    settings = [sample.preprocessing for sample in samples.values()]
    is_compensated = any(recording.is_compensated for recording in recordings.values())
    return Preprocessing(
        first.channels,
        first.markers,
        tuple(transforms),
        compensated=is_compensated,
        compensate=is_compensated or (bool(compensate) and all(setting.compensate for setting in settings)),
        raw=all(recording.is_raw for recording in recordings.values()),
        transforms_tables=transform is not None or any(setting.transforms_tables for setting in settings),
    )


def _undo(recording: Recording, scales: Sequence[Transform]) -> Recording:
    if not scales:
        return recording
    linear = [scale.inverse(recording.events[:, at]) for at, scale in enumerate(scales)]
    return replace(recording, events=np.stack(linear, axis=1, dtype=recording.events.dtype))


def _select(preprocessing: Preprocessing, wanted: list[str] | None) -> Preprocessing:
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


def _conform(recording: Recording, preprocessing: Preprocessing, wanted: list[str] | None) -> Recording:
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
