"""What the report says and shows of the events that were left out of the fit."""

from collections.abc import Callable, Mapping
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

from ...cytometry import InputError, read_recorded
from ...cytometry.study.screening import Screen
from ..fitting.wording import in_words
from ..run.run_data import Contents
from ..run.study_events import Tubes

if TYPE_CHECKING:
    from ...plotting.style import PngFigure

_FLAGGED = {
    "time": "stretches of unstable flow",
    "margin": "events off the scale of a detector",
    "bead": "calibration beads",
    "debris": "debris",
    "doublet": "doublets",
    "dead": "dead cells",
}


def sentences(record: Mapping[str, Any]) -> str:
    """What the run of this `run.json` left out before the fit; empty if nothing."""
    said = []
    if cleaning := record.get("cleaning"):
        tubes = cleaning["samples"].values()
        ran = [_FLAGGED[step] for step in cleaning["steps"] if any(step in tube["flagged"] for tube in tubes)]
        share = sum(sum(tube["flagged"].values()) for tube in tubes) / sum(tube["events"] for tube in tubes)
        said += [f"Automatic cleaning left out {share:.1%} of the recorded events, as {in_words(ran)}."] if ran else []
    if gates := record.get("gates"):
        said.append(f"Only the events in the gate “{gates['within']}” of {PurePath(gates['file']).name} were used.")
    return " ".join([*said, "Frequencies are shares of the events that remained."] if said else [])


def draw_cleaning(contents: Contents, events: Callable[[], Tubes]) -> "PngFigure":
    """Plot each step of cleaning in each tube.

    Args:
        contents: The run.
        events: Reads the run's events.

    Returns:
        The figure.
    """
    from ...plotting.cleaning import Dots, plot_cleaning

    record = contents.record
    if not record.get("cleaning"):
        raise InputError("the plot called cleaning needs a run with --clean")
    cleanings = {sample.name: sample.selection.cleaning for sample in events().samples}
    # A saved run keeps the flags, but not the channels that they were found in.
    if not any(cleaning and (cleaning.views or cleaning.skipped) for cleaning in cleanings.values()):
        screen = Screen(tuple(record["cleaning"]["steps"]))
        samples = read_recorded(record["inputs"], contents.preprocessing, screen=screen, **record["reading"])
        cleanings = {sample.name: sample.selection.cleaning for sample in samples}
    tubes = {
        name: {
            step: Dots(*cleaning.views[step], count / len(cleaning.flags)) for step, count in cleaning.counts().items()
        }
        for name, cleaning in cleanings.items()
        if cleaning
    }
    return plot_cleaning(tubes, record["cleaning"]["steps"])
