"""Choosing transforms for recordings that have the same columns, and applying them."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..channel_types import is_scatter, is_signal
from ..errors import InputError
from ..names import listing
from ..raw_events import Recording
from ..transforms import Linear, Transform, fit_transform, looks_untransformed
from .overrides import Choice

_TRANSFORMED_LIMIT = 20  # Logicle and arcsinh values stay well below this.
_CHUNK = 8192


def signal_columns(recording: Recording) -> list[int]:
    pairs = enumerate(zip(recording.channels, recording.markers, strict=True))
    return [at for at, (channel, marker) in pairs if is_signal(channel) and not is_scatter(marker)]


def choose_transforms(
    recordings: Sequence[Recording], transform: str | None, cofactor: float | None, chosen: Mapping[int, Choice]
) -> list[Transform]:
    """One transform for each column, fitted to all the recordings. `chosen` overrides those of some columns."""
    is_mass = any(recording.is_mass for recording in recordings)
    usual = Choice(transform or ("arcsinh" if is_mass else "logicle"), cofactor)
    stains = set(signal_columns(recordings[0]))
    transforms = []
    for at in range(len(recordings[0].channels)):
        kind, parameter = chosen.get(at, usual if at in stains else Choice("none"))
        if kind == "arcsinh" and parameter is None:
            parameter = cofactor
        top = max(recording.tops.get(recording.channels[at], 0) for recording in recordings)
        columns = [recording.events[:, at] for recording in recordings]
        transforms.append(fit_transform(kind, columns, top=top, parameter=parameter, is_mass=is_mass))
    return transforms


@np.errstate(invalid="ignore")  # Damaged files hold signalling NaNs.
def apply_transforms(recording: Recording, transforms: Sequence[Transform]) -> None:
    """Transform the events in place."""
    columns = [at for at, transform in enumerate(transforms) if transform != Linear()]
    if columns and all(_is_small(recording.events[:, at]) for at in columns):
        recording.notices.append(
            f"{recording.origin}: every stain is below {_TRANSFORMED_LIMIT}; "
            "if the values are transformed already, pass --transform none"
        )
    # A chunk's columns are laid side by side in the processor's cache; a whole column is spread over all memory.
    for start in range(0, len(recording.events) if columns else 0, _CHUNK):
        chunk = recording.events[start : start + _CHUNK]
        by_channel = chunk.T.copy()
        for at in columns:
            by_channel[at] = transforms[at].forward(by_channel[at])
        chunk[:] = by_channel.T


def is_on_scale(recording: Recording, transforms: Sequence[Transform]) -> bool:
    """Whether the events could be the output of these transforms."""
    return all(_is_small(recording.events[:, at]) for at, scale in enumerate(transforms) if scale != Linear())


def _is_small(values: np.ndarray) -> bool:
    parts = (values[:_CHUNK], values)
    return all(np.abs(own).max(initial=0, where=np.isfinite(own)) < _TRANSFORMED_LIMIT for own in parts)


def note_if_untransformed(recording: Recording) -> None:
    columns = [at for at in signal_columns(recording) if looks_untransformed(recording.events[:, at])]
    if columns:
        recording.notices.append(
            f"{recording.origin}: values are taken as given, but these look untransformed: "
            f"{listing([recording.markers[at] for at in columns], 6)}; consider --transform logicle"
        )


def require_numbers(recording: Recording) -> None:
    if not recording.channels:
        raise InputError(f"{recording.origin}: no column holds numbers; pass a table of events")
