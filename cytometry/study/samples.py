"""The samples of a study: from files, folders, objects, a sample column and a sheet to named recordings."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..channel_names import is_mass_panel
from ..channel_types import identify
from ..errors import InputError, NoEventsError
from ..limits import MOST_SAMPLES
from ..metadata.sample_sheet import Entry, Sheet, refuse_as_events
from ..names import fold, listing, make_unique, safe_file_name, sample_name
from ..raw_events import Recording, Share
from ..readers.dispatch import load
from ..readers.files import list_folder
from ..sample import Sample
from ..transforms import Logicle
from .sample_column import group_rows, take_rows


@dataclass
class StudySources:
    """The sources of a study, under distinct names that are safe as file names.

    Attributes:
        sources: Paths or objects, by name.
        sheet: The sample sheet, if there is one.
        notices: What the user should be told.
        samples: The sources that were `Sample`s already, by their names in the study. Filled by `load`.
        entries: Each sample's row of the sheet. Filled by `load`.
    """

    sources: dict[str, Any]
    sheet: Sheet | None
    notices: list[str]
    samples: dict[str, Sample] = field(default_factory=dict)
    entries: dict[str, Entry] = field(default_factory=dict)

    @classmethod
    def collect(cls, sources: Any, sheet: Sheet | None, other_files: Sequence[Any] = ()) -> "StudySources":
        """Expand folders, and name the sources.

        Args:
            sources: As for `read_study`.
            sheet: The sample sheet, whose files are used if there are no `sources`.
            other_files: Files that hold no events, though they may lie in a folder that does.

        Returns:
            The sources, not yet read.
        """
        notices = list(sheet.notices) if sheet else []
        if isinstance(sources, Mapping):
            names, items = [str(name) for name in sources], list(sources.values())
        else:
            given = list(sources) if isinstance(sources, list | tuple | Iterator) else [sources]
            if sheet and (sources is None or not given):
                given = sheet.files()
            if any(isinstance(item, list | tuple) and np.ndim(item[:1]) == 1 for item in given):
                raise InputError("a list is read as several samples; pass rows of events as one array")
            ignored = {path.resolve() for path in map(_path_of, other_files) if path}
            items = []
            for item in given:
                path = None if isinstance(item, Sample) or (isinstance(item, str) and not item) else _path_of(item)
                files, left = list_folder(path, ignored) if path and os.path.isdir(path) else ([item], [])
                items += files
                notices += left
            names = _name_items(items)
        if not items:
            raise InputError("there is nothing to read; name at least one file")
        if len(items) > MOST_SAMPLES:
            raise InputError(
                f"{len(items):,} samples are more than the limit of {MOST_SAMPLES:,}; gate them in batches"
            )
        return cls(dict(zip(make_unique(map(safe_file_name, names)), items, strict=True)), sheet, notices)

    def load(
        self, sample_column: str | None, share: Share | None = None, as_spelled: bool = False, **options: Any
    ) -> Iterator[tuple[str, Recording]]:
        """Read one source at a time, so that only one is ever held with all its channels.

        Args:
            sample_column: The column that tells the samples of one source apart.
            share: Keep only one host's rows.
            as_spelled: As for `group_rows`.
            **options: For `readers.dispatch.load`.

        Returns:
            An iterator over each sample's name and recording.
        """
        taken: set[str] = set()
        empty: list[str] = []
        share = share and share.among(len(self.sources))
        for label, source in self.sources.items():
            try:
                whole = _load_one(source, label, sample_column, options | {"share": None if sample_column else share})
            except NoEventsError:
                if len(self.sources) == 1:
                    raise
                empty.append(os.fsdecode(source) if isinstance(source, str | os.PathLike) else label)
                self.notices.append(f"{empty[-1]}: skipped, because it holds no events")
                continue
            if sample_column is None:
                parts = [(label, share.cut(whole) if share else whole)]
            else:
                parts = self._parts(label, whole, sample_column, share, as_spelled)
            del whole
            for name, recording in parts:
                entry = self.sheet and self.sheet.entry_for(name, None if recording.part else recording.path)
                name = _unused(safe_file_name((entry and entry.sample) or name), taken)
                if entry:
                    self._assign_row(name, entry)
                if isinstance(source, Sample):
                    self.samples[name] = source
                yield name, recording
        if not taken:
            raise InputError(f"{listing(empty)}: no sample holds any events; check the export")
        self._note_spare_rows()

    def _parts(
        self, label: str, whole: Recording, sample_column: str, share: Share | None, as_spelled: bool
    ) -> Iterator[tuple[str, Recording]]:
        column, groups = group_rows(whole, sample_column, as_spelled=as_spelled)
        for value, rows in groups.items():
            name, part = value if len(self.sources) == 1 else f"{label}_{value}", take_rows(whole, column, value, rows)
            yield name, share.among(len(groups)).cut(part) if share else part

    def _assign_row(self, name: str, entry: Entry) -> None:
        if self.sheet and any(other is entry for other in self.entries.values()):
            raise InputError(
                f"{self.sheet.origin}: line {entry.line} fits more than one sample; give each file's path its own row"
            )
        self.entries[name] = entry

    def _note_spare_rows(self) -> None:
        used = {entry.line for entry in self.entries.values()}
        if self.sheet and (spare := [str(entry.line) for entry in self.sheet.entries if entry.line not in used]):
            self.notices.append(f"{self.sheet.origin}: no events were read for line {listing(spare)}")


def _unused(name: str, taken: set[str]) -> str:
    candidate, number = name, 1
    while fold(candidate) in taken:
        number += 1
        candidate = f"{name}_{number}"
    taken.add(fold(candidate))
    return candidate


def _path_of(item: Any) -> Path | None:
    if isinstance(item, Sample):
        return item.path
    return Path(os.path.expanduser(item)) if isinstance(item, str | os.PathLike) else None


def _name_items(items: Sequence[Any]) -> list[str]:
    names, folders = [], []
    for number, item in enumerate(items, 1):
        path = _path_of(item)
        unnamed = "sample" if len(items) == 1 else f"sample{number}"
        names.append(item.name if isinstance(item, Sample) else sample_name(path) if path else unnamed)
        folders.append(Path(os.path.abspath(path)).parent.name if path else "")
    # Files of one name are told apart by their folders, where that helps.
    repeats = Counter(map(fold, names))
    in_folder = Counter(zip(folders, map(fold, names), strict=True))
    return [
        f"{folder}_{name}" if folder and in_folder[folder, fold(name)] < repeats[fold(name)] else name
        for folder, name in zip(folders, names, strict=True)
    ]


def _load_one(source: Any, label: str, sample_column: str | None, options: Mapping[str, Any]) -> Recording:
    if not isinstance(source, Sample):
        recording = load(source, label, text_column=sample_column, **options)
        refuse_as_events(recording)
        return recording
    if sample_column is not None:
        raise InputError(f"{source.name}: a Sample cannot be split by a column; pass its file or its table")
    return _from_sample(source)


def _from_sample(sample: Sample) -> Recording:
    """A view of the sample. `restrict` copies the events before anything changes them."""
    if not len(sample.events):
        raise NoEventsError(f"{sample.name}: the sample holds no events; leave it out")
    earlier = sample.preprocessing
    scales = zip(earlier.channels, earlier.transforms, strict=True)
    if len(sample.channel_types) == len(sample.channels):
        types = dict(zip(sample.channels, sample.channel_types, strict=True))
    else:
        types = identify(sample.channels, sample.markers, sample.events[:0], {})
    return Recording(
        str(sample.path or sample.name),
        sample.events,
        sample.channels,
        sample.markers,
        list(sample.notices),
        path=sample.path,
        checksum=sample.checksum,
        dataset=sample.dataset,
        part=sample.part,
        rows=sample.rows,
        types=types,
        has_names=earlier.array_width is None,
        is_mass=is_mass_panel(sample.channels + sample.markers),
        is_raw=earlier.raw,
        is_compensated=earlier.compensated,
        tops={channel: scale.top for channel, scale in scales if isinstance(scale, Logicle)},
    )
