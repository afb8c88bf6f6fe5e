"""The DATA segment of an FCS file: where it lies and how its bytes become numbers."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError, NoEventsError
from ..limits import require_few_columns, require_memory
from .text import HEADER_BYTES, DataSet

_FLOAT32_BITS = 24
_FEWEST_CHECKED, _MOST_CHECKED = 20, 1000  # events


@dataclass(frozen=True)
class Field:
    """How one channel is stored in each event.

    Attributes:
        is_integer: Whether it is an unsigned integer, not a float.
        size: Its width in bytes.
        bits: How many of its low bits hold the value. Instruments keep flags above $PnR.
    """

    is_integer: bool
    size: int
    bits: int


@dataclass(frozen=True)
class Layout:
    """How an event is stored: a field for each channel, and the byte order as NumPy spells it."""

    fields: tuple[Field, ...]
    byte_order: str

    @property
    def event_size(self) -> int:
        """The bytes of one event."""
        return sum(field.size for field in self.fields)


def read_layout(data_set: DataSet) -> Layout:
    """Read from the keywords how events are stored.

    Args:
        data_set: The data set.

    Returns:
        Its layout.
    """
    origin, keywords = data_set.origin, data_set.keywords
    if keywords.get("$MODE", "L").upper() not in ("L", ""):
        raise InputError(f"{origin}: the file holds histograms, not events; export it in list mode")
    require_few_columns(data_set.integer("$PAR"), origin)
    fields = tuple(_read_field(data_set, number) for number in range(1, data_set.integer("$PAR") + 1))
    if not fields:
        raise InputError(f"{origin}: the file has no channels ($PAR is 0); export it again")
    order = [digit for digit in keywords.get("$BYTEORD", "") if digit.isdigit()]
    if not order or order not in (sorted(order), sorted(order, reverse=True)):
        raise InputError(f"{origin}: the byte order {keywords.get('$BYTEORD', '')!r} is unknown; export it as FCS 3.1")
    return Layout(fields, "<" if order == sorted(order) else ">")


def _read_field(data_set: DataSet, number: int) -> Field:
    keywords = data_set.keywords
    kind = (keywords.get(f"$P{number}DATATYPE") or keywords.get("$DATATYPE", "")).upper()
    if kind not in ("I", "F", "D"):
        raise InputError(f"{data_set.origin}: the data type {kind!r} is not supported; export the file as FCS 3.1")
    bits = data_set.integer(f"$P{number}B")
    if bits not in {"I": range(1, 65), "F": [32], "D": [64]}[kind]:
        raise InputError(
            f"{data_set.origin}: channel {number} has {bits} bits of type {kind}, which is not supported; "
            "export the file as FCS 3.1"
        )
    # Some Beckman files give the bits that count, such as 10, and store them in the next whole word.
    size = 2 ** math.ceil(math.log2(math.ceil(bits / 8))) if bits % 8 else bits // 8
    if kind == "I" and has_range(data_set, number):
        return Field(True, size, min(bits, (math.ceil(data_set.number(f"$P{number}R")) - 1).bit_length()))
    return Field(kind == "I", size, bits)


def has_range(data_set: DataSet, number: int) -> bool:
    """Judge whether $PnR can be the range of an integer channel. Some programs write 0 or 1 for unknown.

    Args:
        data_set: The data set.
        number: The channel's number, from 1.

    Returns:
        Whether $PnR is above 1.
    """
    return data_set.optional_number(f"$P{number}R") > 1


def locate_events(data_set: DataSet, layout: Layout, offsets: str | None) -> tuple[tuple[int, int], list[str]]:
    """Find the events, by the offsets in the HEADER or those in TEXT.

    Args:
        data_set: The data set.
        layout: How its events are stored.
        offsets: "header" or "text" to trust only those; None to judge by the events.

    Returns:
        The byte at which the events start, with their number; and notices.
    """
    origin = data_set.origin
    spans = {
        "HEADER": data_set.header_data_span,
        "TEXT": (data_set.integer("$BEGINDATA", 0), data_set.integer("$ENDDATA", 0)),
    }
    stated = {source: span for source, span in spans.items() if span[0] > 0 and span[1] > 0}
    if offsets and offsets.upper() in stated:
        stated = {offsets.upper(): stated[offsets.upper()]}
    windows, faults = {}, []
    for source, span in (stated or {"HEADER": (0, -1)}).items():
        try:
            windows[source] = span[0], _count_events(data_set, layout, span)
        except InputError as fault:
            faults.append(fault)
    if not windows:
        raise faults[-1]

    source = next(iter(windows)) if len(set(windows.values())) == 1 else _choose(data_set, layout, windows)
    notices = []
    if len({start for start, _ in stated.values()}) > 1 or faults:
        notices.append(
            f"{origin}: HEADER and TEXT disagree on where the events lie; "
            f"used the {source} offsets, which give sound events"
        )
    _require_sound(data_set, layout, *windows[source])
    return windows[source], notices


def _require_sound(data_set: DataSet, layout: Layout, start: int, total: int) -> None:
    """Refuse events that were cut from the bytes at the wrong places, though all the offsets agree."""
    count = min(total, _MOST_CHECKED) - 2
    if count < _FEWEST_CHECKED:
        return
    unmasked = replace(layout, fields=tuple(replace(field, bits=8 * field.size) for field in layout.fields))
    limits = [2.0**field.bits if field.is_integer else np.inf for field in layout.fields]

    def doubts(shift: int) -> np.ndarray:
        events = decode(data_set, unmasked, start + layout.event_size + shift, count)
        with np.errstate(invalid="ignore"):
            return (np.isfinite(events) & (_is_absurd(events) | (events >= limits))).mean(axis=0)

    if np.median(doubts(0)) < 0.1:
        return
    # Bits above $PnR may be flags, so integers are wrong only if another offset leaves none.
    shifts = [shift for shift in (-1, 1, -2, 2, -3, 3) if abs(shift) < layout.event_size and not doubts(shift).any()]
    if shifts or not any(field.is_integer for field in layout.fields):
        raise InputError(
            f"{data_set.origin}: the events are not sound, as the DATA offsets or the byte order seem to be wrong; "
            "export the file again"
        )


def _is_absurd(events: np.ndarray) -> np.ndarray:
    """Which values no instrument writes, though bytes taken at random often give them."""
    magnitude = np.abs(events)
    return ~(magnitude < 1e20) | ((magnitude > 0) & (magnitude < 1e-20))


def _count_events(data_set: DataSet, layout: Layout, span: tuple[int, int]) -> int:
    """The number of events in a span of bytes, which must agree with $TOT and lie within the file."""
    origin, content, (start, end) = data_set.origin, data_set.content, span
    size = max(end - start + 1, 0)
    held = size // layout.event_size
    total = data_set.integer("$TOT", held)  # Optional in FCS 2.0.
    needed = total * layout.event_size
    # Many instruments end DATA one byte late, and some pad it to a whole block.
    surplus = content[start + needed : start + size]
    has_surplus = held > total and len(surplus) > 1 and not _is_padding(surplus)
    if total == 0 and not has_surplus:
        raise NoEventsError(f"{origin}: the file holds no events; leave it out or acquire the tube again")
    if size <= 1 < needed:
        raise InputError(f"{origin}: $TOT is {total} but the DATA segment is empty; export the file again")
    odd = [bits for n in range(1, len(layout.fields) + 1) if (bits := data_set.integer(f"$P{n}B")) % 8]
    if odd and (held != total or "$TOT" not in data_set.keywords):
        raise InputError(
            f"{origin}: values of {odd[0]} bits are read only if each fills whole bytes; export the file as FCS 3.1"
        )
    if held < total or has_surplus:
        raise InputError(f"{origin}: $TOT is {total} but DATA holds {held} events; export the file again")
    if start + needed > len(content):
        present = max(len(content) - start, 0) // layout.event_size
        raise InputError(f"{origin}: the file is cut off after {present} of {total} events; copy it again")
    text_start, text_end = data_set.text_span
    # TEXT too may claim one byte more than it has.
    if start < HEADER_BYTES or (start < text_end and start + needed > text_start):
        raise InputError(f"{origin}: the DATA offsets point into the keywords; export the file again")
    return total


def _is_padding(content: memoryview) -> bool:
    return not bytes(content).strip(b"\0 ")


def _choose(data_set: DataSet, layout: Layout, windows: dict[str, tuple[int, int]]) -> str:
    """Pick between two places for DATA, both of which fit the file."""
    shift = abs(windows["HEADER"][0] - windows["TEXT"][0])
    first = min(windows, key=lambda source: windows[source])
    doubts = {
        source: _count_doubts(data_set, layout, *window, shift=shift, is_first=source == first)
        for source, window in windows.items()
    }
    if doubts["HEADER"] == doubts["TEXT"]:
        raise InputError(
            f"{data_set.origin}: HEADER puts the events at byte {windows['HEADER'][0]} and TEXT at byte "
            f"{windows['TEXT'][0]}, and both look alike; choose with --offsets header or text"
        )
    return min(doubts, key=lambda source: doubts[source])


def _count_doubts(data_set: DataSet, layout: Layout, start: int, total: int, shift: int, is_first: bool) -> int:
    """Count signs of a wrong offset.

    A shift by whole values only permutes the channels, so most events look sound either way. What gives
    it away are the bytes that only this reading covers: they belong to another segment or to padding.
    """
    end = start + total * layout.event_size
    unshared_bytes = data_set.content[start : start + shift] if is_first else data_set.content[end - shift : end]
    doubts = int(shift > 0 and _is_padding(unshared_bytes))

    events = decode(data_set, layout, start, total)
    with np.errstate(all="ignore"):
        doubts += np.count_nonzero(_is_absurd(events))
        unshared = math.ceil(shift / layout.event_size)
        if 0 < unshared < total - 1:
            edge, rest = (
                (events[:unshared], events[unshared:]) if is_first else (events[-unshared:], events[:-unshared])
            )
            low, high = rest.min(axis=0), rest.max(axis=0)
            doubts += np.count_nonzero((edge < low - (high - low)) | (edge > high + (high - low)))
    return int(doubts)


def decode(data_set: DataSet, layout: Layout, start: int, total: int, rows: np.ndarray | None = None) -> np.ndarray:
    """Turn the bytes of DATA into the stored values.

    Args:
        data_set: The data set.
        layout: How its events are stored.
        start: The byte at which they start.
        total: Their number.
        rows: The events to decode; by default all.

    Returns:
        Shape (events, channels): float32 if that holds every value exactly, else doubles.
    """
    fields, order = layout.fields, layout.byte_order
    fits_float32 = all(f.bits <= _FLOAT32_BITS if f.is_integer else f.size == 4 for f in fields)
    dtype = np.float32 if fits_float32 else np.float64
    require_memory((total if rows is None else 2 * len(rows)) * len(fields) * np.dtype(dtype).itemsize, data_set.origin)
    stored = np.frombuffer(data_set.content, np.uint8, total * layout.event_size, start).reshape(total, -1)
    if rows is not None:
        stored, total = stored[rows], len(rows)
    size = fields[0].size
    if len({(field.is_integer, field.size) for field in fields}) == 1 and size in (1, 2, 4, 8):
        if not fields[0].is_integer:
            return stored.view(f"{order}f{size}").astype(dtype)
        masks = np.array([2**field.bits - 1 for field in fields], f"u{size}")
        events = np.empty((total, len(fields)), dtype)
        return np.bitwise_and(stored.view(f"{order}u{size}"), masks, out=events, casting="unsafe")

    events = np.empty((total, len(fields)), dtype)
    at = 0
    for column, field in enumerate(fields):
        cells = stored[:, at : at + field.size]
        at += field.size
        if field.is_integer:
            widened = np.zeros((total, 8), np.uint8)
            widened[:, : field.size] = cells if order == "<" else cells[:, ::-1]
            events[:, column] = widened.view("<u8")[:, 0] & np.uint64(2**field.bits - 1)
        else:
            events[:, column] = np.ascontiguousarray(cells).view(f"{order}f{field.size}")[:, 0]
    return events
