"""Choosing a transform for each channel, by default or as the user asks, and applying them.

The logicle's parameters:

- Top, `T`, which becomes 1: `$PnR` after linearising. For a table, and where `$PnR` is missing or far below the
  values, a power of two from the data.
- Decades, `M`: 4.5 up to a top of 262,144, and one more for each tenfold above, up to 6.5. If `W` would then pass 1.5,
  those that make it 1, but at least 4.5.
- Width, `W`: `(M − log10(T / r)) / 2`, kept between 0.5 and 2. `−r` is the 5th percentile of the negative values, but
  never one of the nine lowest.
"""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..names import listing
from ..preprocessing import Preprocessing
from ..raw_events import Recording
from ..transforms import (
    MASS_COFACTOR,
    MAX_WIDTH,
    TRANSFORMED_LIMIT,
    Arcsinh,
    Linear,
    Logicle,
    Transform,
    fit_transform,
    looks_untransformed,
)
from .channel_choice import named_columns

_CHUNK = 8192
_FORMS = "logicle, logicle:WIDTH, arcsinh, arcsinh:COFACTOR or none"


class Choice(NamedTuple):
    """A kind of transform, and its cofactor or width unless that is left to the data."""

    kind: str
    parameter: float | None = None

    @classmethod
    def like(cls, scale: Transform) -> "Choice":
        """Give the choice that leads to a transform.

        Args:
            scale: The transform.

        Returns:
            Its kind, with the cofactor of an arcsinh. A logicle's width is left to be fitted again.
        """
        if isinstance(scale, Arcsinh):
            return cls("arcsinh", scale.cofactor)
        return cls("logicle" if isinstance(scale, Logicle) else "none")


def parse_overrides(transforms: Mapping[str, Any] | Sequence[str] | None) -> list[tuple[str, Choice]]:
    """Read the `transforms` option.

    Args:
        transforms: `{"CD4": "arcsinh:500"}`, or `["CD4=arcsinh:500"]` as a command line gives it, or None.

    Returns:
        Pairs of a channel's name and its choice.
    """
    if transforms is None:
        return []
    if isinstance(transforms, Mapping):
        return [(str(name), _parse(str(name), choice)) for name, choice in transforms.items()]
    pairs = []
    for text in transforms if isinstance(transforms, list | tuple) else [transforms]:
        name, _, choice = str(text).rpartition("=")
        if not name.strip():
            raise InputError(f"the transform {text!r} names no channel; write it as CD4=arcsinh:500")
        pairs.append((name.strip(), _parse(name.strip(), choice)))
    return pairs


def _parse(name: str, choice: Any) -> Choice:
    is_cofactor = isinstance(choice, numbers.Real) and not isinstance(choice, bool)
    kind, colon, number = (f"arcsinh:{choice}" if is_cofactor else str(choice)).lower().partition(":")
    kind = {"linear": "none", "asinh": "arcsinh"}.get(kind.strip(), kind.strip())
    if kind not in ("logicle", "arcsinh", "none") or (kind == "none" and colon):
        raise InputError(f"unknown transform {choice!r} for {name}; choose {_FORMS}")
    if not colon:
        return Choice(kind)
    try:
        parameter = float(number)
    except ValueError:
        parameter = math.nan
    if kind == "arcsinh" and not 0 < parameter < math.inf:
        raise InputError(f"the cofactor of {name} is {number!r}; give a positive number, such as 150 or 5")
    if kind == "logicle" and not 0 <= parameter <= MAX_WIDTH:
        raise InputError(f"the logicle width of {name} is {number!r}; give a number of decades from 0 to {MAX_WIDTH:g}")
    return Choice(kind, parameter)


def by_column(overrides: Sequence[tuple[str, Choice]], recording: Recording) -> dict[int, Choice]:
    """Match the user's choices to columns.

    Args:
        overrides: The result of `parse_overrides`.
        recording: The source.

    Returns:
        The choices by column.
    """
    try:
        columns = named_columns(recording, [name for name, _ in overrides])
    except InputError as error:
        raise InputError(f"{error} (a transform can be chosen once for each channel that is used)") from None
    return {at: choice for at, (_, choice) in zip(columns, overrides, strict=True)}


def choose_transforms(
    recordings: Sequence[Recording], transform: str | None, cofactor: float | None, chosen: Mapping[int, Choice]
) -> list[Transform]:
    """Fit one transform for each column to all the samples.

    Args:
        recordings: The samples, with the same columns and linear values.
        transform: The kind for all stains, or None for the instrument's usual one.
        cofactor: The cofactor of arcsinh, or None for the usual one.
        chosen: The user's choices for single columns.

    Returns:
        The transform of each column.
    """
    is_mass = any(recording.is_mass for recording in recordings)
    usual = Choice(transform or ("arcsinh" if is_mass else "logicle"), cofactor)
    transforms = []
    for at, channel in enumerate(recordings[0].channels):
        known = recordings[0].types[channel]
        kind, parameter = chosen.get(at, usual if known.is_signal and not known.transformation else Choice("none"))
        if kind == "arcsinh" and parameter is None:
            parameter = cofactor
        top = max(recording.tops.get(recording.channels[at], 0) for recording in recordings)
        columns = [recording.events[:, at] for recording in recordings]
        transforms.append(fit_transform(kind, columns, top=top, parameter=parameter, is_mass=is_mass))
    return transforms


@np.errstate(invalid="ignore")  # Damaged files hold signalling NaNs.
def apply_transforms(recording: Recording, transforms: Sequence[Transform]) -> None:
    """Transform the events in place.

    Args:
        recording: A source with linear values.
        transforms: One for each column.
    """
    columns = [at for at, transform in enumerate(transforms) if transform != Linear()]
    if columns and all(_is_small(recording.events[:, at]) for at in columns):
        recording.notices.append(
            f"{recording.origin}: every stain is below {TRANSFORMED_LIMIT}; "
            "if the values are transformed already, pass --transform none and --no-compensate"
        )
    # A chunk's columns are laid side by side in the processor's cache; a whole column is spread over all memory.
    for start in range(0, len(recording.events) if columns else 0, _CHUNK):
        chunk = recording.events[start : start + _CHUNK]
        by_channel = chunk.T.copy()
        for at in columns:
            by_channel[at] = transforms[at].forward(by_channel[at])
        chunk[:] = by_channel.T


def is_on_scale(recording: Recording, transforms: Sequence[Transform]) -> bool:
    """Judge whether a table has been transformed already.

    Args:
        recording: The table.
        transforms: One for each column.

    Returns:
        Whether its values could be the output of these transforms.
    """
    return all(_is_small(recording.events[:, at]) for at, scale in enumerate(transforms) if scale != Linear())


def _is_small(values: np.ndarray) -> bool:
    parts = (values[:_CHUNK], values)
    return all(np.abs(part).max(initial=0, where=np.isfinite(part)) < TRANSFORMED_LIMIT for part in parts)


def note_if_untransformed(recording: Recording) -> None:
    """Add a notice if stains that are taken as given look linear.

    Args:
        recording: A table.
    """
    stains = [at for at, channel in enumerate(recording.channels) if recording.types[channel].is_signal]
    if columns := [at for at in stains if looks_untransformed(recording.events[:, at], recording.is_mass)]:
        advice = f"arcsinh, with mass cytometry's cofactor of {MASS_COFACTOR:g}" if recording.is_mass else "logicle"
        recording.notices.append(
            f"{recording.origin}: values are taken as given, but these look untransformed: "
            f"{listing([recording.markers[at] for at in columns], 6)}; consider --transform {advice}"
        )


def history_of(recordings: Sequence[Recording]) -> dict[str, Any]:
    """Sum up what other programs had done to the samples.

    Args:
        recordings: The samples, with the same columns.

    Returns:
        The fields `compensated_already` and `transformed_already` of a `Preprocessing`.
    """
    first = recordings[0]
    return {
        "compensated_already": any(map(Recording.was_compensated, recordings)),
        "transformed_already": tuple(channel for channel in first.channels if first.types[channel].transformation),
    }


def require_same_history(recordings: Sequence[Recording]) -> None:
    """Refuse a study in which a channel is transformed already in some files and linear in others.

    Args:
        recordings: The samples, with the same columns.
    """
    for at, marker in enumerate(recordings[0].markers):
        history = {recording.origin: recording.types[recording.channels[at]].transformation for recording in recordings}
        done, linear = (
            [origin for origin in history if history[origin]],
            [origin for origin in history if not history[origin]],
        )
        if done and linear:
            raise InputError(
                f"{done[0]}: {marker} is {history[done[0]]}, but it is linear in {listing(linear, 3)}; "
                "use files that were saved alike, or pass --transform if all are linear"
            )


def require_saved_history(recording: Recording, preprocessing: Preprocessing) -> None:
    """Refuse an FCS file that cannot be put on a saved run's scale, since one of the two was transformed elsewhere.

    Args:
        recording: The file, on the run's channels.
        preprocessing: The run's.
    """
    for at, (channel, scale) in enumerate(zip(preprocessing.channels, preprocessing.transforms, strict=True)):
        history, marker = recording.types[recording.channels[at]].transformation, preprocessing.markers[at]
        was_transformed = channel in preprocessing.transformed_already
        if history and not was_transformed and scale != Linear():
            raise InputError(
                f"{recording.origin}: {marker} is {history}, unlike in the run's files; give the linear file"
            )
        if was_transformed and not history and not _is_small(recording.events[:, at]):
            raise InputError(
                f"{recording.origin}: {marker} is linear, but the run's files were transformed already; "
                "transform it as they were"
            )


def require_numbers(recording: Recording) -> None:
    """Refuse a source that has no column of numbers.

    Args:
        recording: The source.
    """
    if not recording.channels:
        raise InputError(f"{recording.origin}: no column holds numbers; pass a table of events")
