"""The steps of cleaning, and the flag that each event of a tube ends with."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..channel_types import Kind
from ..errors import InputError
from ..flags import STEPS, Cleaning, View
from ..names import fold, listing
from ..raw_events import Recording
from . import cells, channels, stability

# Why a step is skipped where nobody would expect it to run.
NOT_APPLICABLE = _IS_MASS, _IS_NOT_MASS = "this is mass cytometry", "this is not mass cytometry"
_MOST_OFF_SCALE = 0.1
_CLEARLY_UNSTABLE = 0.02
_SHOWN_EVENTS = 3000


class _Finding(NamedTuple):
    """The (events,) mask of one step, its evidence, and its notices."""

    is_flagged: np.ndarray
    view: View
    notices: Sequence[str] = ()


class _Skipped(Exception):
    """A step cannot run on a tube. The message says what the tube lacks."""


def choose_steps(names: str | Sequence[str] | None) -> tuple[str, ...]:
    """Check the option `clean_steps`.

    Args:
        names: Some of `STEPS`, as a list or with commas between them; None for all.

    Returns:
        The steps, in the order in which they run.
    """
    if names is None:
        return STEPS
    given = [fold(name) for name in (names.split(",") if isinstance(names, str) else names) if fold(name)]
    chosen = [name if name in STEPS else name.removesuffix("s") for name in given]
    if not chosen or set(chosen) - set(STEPS):
        raise InputError(f"--clean-steps is {','.join(given)!r}; choose among {', '.join(STEPS)}")
    return tuple(step for step in STEPS if step in chosen)


@np.errstate(invalid="ignore", over="ignore")  # Events may hold missing or infinite values.
def clean(recording: Recording, steps: Sequence[str] = STEPS) -> Cleaning:
    """Flag the events of one tube. Each step learns its thresholds from the events that the earlier ones kept.

    Args:
        recording: The whole tube, with all its channels, compensated but not transformed by us.
        steps: From `choose_steps`.

    Returns:
        The flags, and the evidence for them.
    """
    cleaning = Cleaning(np.zeros(len(recording.events), np.int8))
    for step in steps:
        is_kept = cleaning.flags == 0
        try:
            finding = _FINDERS[step](recording, is_kept)
        except _Skipped as lack:
            cleaning.skipped[step] = str(lack)
            continue
        cleaning.flags[is_kept & finding.is_flagged] = STEPS.index(step) + 1
        cleaning.views[step] = finding.view
        cleaning.notices.extend(finding.notices)
    return cleaning


def is_clearly_unstable(recording: Recording) -> bool:
    """Whether the signals or the rate of a tube, or of evenly spaced events of it, were far off for a while."""
    try:
        return _stability(recording).clear_share > _CLEARLY_UNSTABLE
    except _Skipped:
        return False


def _view(axes: tuple[str, str], x: np.ndarray, y: np.ndarray, is_flagged: np.ndarray, among: np.ndarray) -> View:
    rows = np.flatnonzero(among)
    rows = rows[:: len(rows) // _SHOWN_EVENTS + 1]
    return View(axes, np.column_stack([x[rows], y[rows]]).astype(np.float32), is_flagged[rows])


def _enough(among: np.ndarray) -> np.ndarray:
    """The mask of the events to learn from, if they are enough."""
    if np.count_nonzero(among) < cells.FEWEST_EVENTS:
        raise _Skipped(f"fewer than {cells.FEWEST_EVENTS} events to judge by")
    return among


def _forward_scatter(recording: Recording) -> int:
    column = channels.scatter(recording, is_forward=True)
    if column is None or not channels.is_linear(recording, column):
        raise _Skipped("no channel of linear forward scatter")
    return column


def _stability(recording: Recording) -> stability.Stability:
    signals = channels.of_kind(recording, Kind.SCATTER, Kind.STAIN)
    clocks = [recording.events[:, at] for at in channels.of_kind(recording, Kind.TIME)]
    clocks = [time for time in clocks if np.isfinite(time).all() and time.min() < time.max()]
    if not clocks or not signals:
        raise _Skipped("no channel of time")
    if len(recording.events) < stability.FEWEST_EVENTS:
        raise _Skipped(f"fewer than {stability.FEWEST_EVENTS} events to judge by")
    # Some instruments split the time into a low word, which keeps overflowing, and a high one.
    time = min(clocks, key=lambda time: np.count_nonzero(np.diff(time) < 0))
    return stability.judge_stability(time, recording.events, signals, is_in_order=recording.is_fcs)


def _time(recording: Recording, is_kept: np.ndarray) -> _Finding:
    found = _stability(recording)
    # Bins are pooled until the noise of a point is small beside a fault.
    pooled = max(len(found.times) * 100 // len(is_kept), 1)
    bins = len(found.times) // pooled * pooled
    levels = found.levels[:bins].reshape(-1, pooled, found.levels.shape[1]).mean(1)
    times = np.repeat(found.times[:bins:pooled], levels.shape[1])
    is_flagged = np.repeat(found.is_unstable_bin[:bins:pooled], levels.shape[1])
    view = View(("Time", "each channel's level"), np.column_stack([times, levels.ravel()]), is_flagged)
    names = listing([recording.markers[at] for at in found.drifting])
    notices = [f"{names} drifts through the acquisition; a slow drift of one stain is not flagged"] if names else []
    return _Finding(found.is_unstable, view, notices)


def _margin(recording: Recording, is_kept: np.ndarray) -> _Finding:
    if recording.is_mass:
        raise _Skipped(_IS_MASS)
    forward, side = (channels.scatter(recording, is_forward=is_forward) for is_forward in (True, False))
    scatters = [at for at in (forward, side) if at is not None]
    columns = scatters + channels.of_kind(recording, Kind.STAIN)
    if len(columns) < 2:
        raise _Skipped("fewer than two channels of scatter or stains")
    is_flagged, piled = np.zeros(len(is_kept), bool), []
    for at in columns:
        values = channels.uncompensated(recording, at)
        is_off = cells.off_scale(values, recording.tops.get(recording.channels[at], 0))
        # The lower end of a stain holds negative cells, but no cell scatters nothing.
        if at in scatters and channels.is_linear(recording, at):
            is_off |= values <= 0
        if is_off.mean() > _MOST_OFF_SCALE:
            piled.append(recording.markers[at])
        else:
            is_flagged |= is_off
    notice = f"over {_MOST_OFF_SCALE:.0%} of the events are off the scale of {listing(piled)}, and are kept as cells"
    x, y = columns[:2]
    axes = recording.markers[x], recording.markers[y]
    view = _view(axes, recording.events[:, x], recording.events[:, y], is_flagged, is_kept)
    return _Finding(is_flagged, view, [notice] if piled else [])


def _bead(recording: Recording, is_kept: np.ndarray) -> _Finding:
    if not recording.is_mass:
        raise _Skipped(_IS_NOT_MASS)
    masses = channels.masses(recording)
    recorded = [[mass for mass in kind if mass in masses] for kind in cells.BEAD_MASSES]
    if "Ce140" not in masses or max(map(len, recorded)) < 3:
        raise _Skipped("no Ce140 with two more masses of the beads")
    counts = {mass: channels.linear_signal(recording, masses[mass]) for kind in recorded for mass in kind}
    is_flagged, other = cells.are_beads(counts), max(recorded, key=len)[-1]
    x, y = np.arcsinh(counts["Ce140"] / 5), np.arcsinh(counts[other] / 5)
    return _Finding(is_flagged, _view(("Ce140", other), x, y, is_flagged, is_kept))


def _debris(recording: Recording, is_kept: np.ndarray) -> _Finding:
    if recording.is_mass:
        masses = channels.masses(recording)
        if not (dna := [masses[mass] for mass in ("Ir191", "Ir193") if mass in masses]):
            raise _Skipped("no DNA channel")
        x, y = dna[0], dna[-1]
        size, other = channels.linear_signal(recording, x), channels.linear_signal(recording, y)
    else:
        x, side = _forward_scatter(recording), channels.scatter(recording, is_forward=False)
        y = x if side is None else side
        size, other = recording.events[:, x], recording.events[:, y]
    is_flagged = size < cells.debris_limit(size, _enough(is_kept & np.isfinite(size)))
    return _Finding(is_flagged, _view((recording.markers[x], recording.markers[y]), size, other, is_flagged, is_kept))


def _doublet(recording: Recording, is_kept: np.ndarray) -> _Finding:
    column = _forward_scatter(recording)
    if (pulse := channels.pulse_length(recording, column)) is None:
        raise _Skipped("forward scatter has no height or width beside its area")
    area, (name, length) = recording.events[:, column], pulse
    is_sound = np.isfinite(area) & np.isfinite(length) & (area > 0) & (length > 0)
    excess, limit = cells.pulse_excess(area, length, _enough(is_kept & is_sound))
    is_flagged = is_sound & (excess > limit)
    return _Finding(is_flagged, _view((recording.markers[column], name), area, length, is_flagged, is_kept & is_sound))


def _dead(recording: Recording, is_kept: np.ndarray) -> _Finding:
    if not (stains := channels.viability_stains(recording)):
        raise _Skipped("no marker is named as a viability stain; --panel can name one")
    forward = channels.scatter(recording, is_forward=True)
    has_size = forward is not None and channels.is_linear(recording, forward)
    size = recording.events[:, forward] if has_size else None
    signals = [channels.linear_signal(recording, at) for at in stains]
    among = _enough(is_kept & np.isfinite(np.sum(signals, 0) + (0 if size is None else size)))
    judged = [cells.are_dead(signal, size, among, 5 if recording.is_mass else 0) for signal in signals]
    is_flagged = np.all([is_dead for is_dead, _ in judged], 0)
    name, x = ("Event", np.arange(len(among))) if size is None else ("Forward scatter", size)
    return _Finding(is_flagged, _view((name, recording.markers[stains[0]]), x, judged[0][1], is_flagged, is_kept))


_FINDERS: dict[str, Callable[[Recording, np.ndarray], _Finding]] = {
    "time": _time,
    "margin": _margin,
    "bead": _bead,
    "debris": _debris,
    "doublet": _doublet,
    "dead": _dead,
}
