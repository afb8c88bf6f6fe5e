"""Cleaning and the user's own gate in a run: from the options, into the record and the tables, and back."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...cytometry import InputError, Sample, Study
from ...cytometry.cleaning.steps import choose_steps
from ...cytometry.flags import STEPS, Cleaning, Selection
from ...cytometry.gates.gate_file import GateFile
from ...cytometry.study.screening import Screen
from ..options.table import SelectionOptions

_FLAGS = ("", *STEPS)


def screen_of(options: SelectionOptions, offsets: str | None) -> Screen:
    """Check the options that leave events out, and read the file of gates.

    Args:
        options: What was asked for.
        offsets: The option of that name.

    Returns:
        What `read_study` takes as `screen`.
    """
    steps = choose_steps(options.clean_steps) if options.clean or options.clean_steps is not None else ()
    if options.gates is None and options.within is not None:
        raise InputError("--within needs --gates, the workspace or Gating-ML file that has the gate")
    if options.gates is not None and not isinstance(options.within, str):
        raise InputError("--gates needs --within, the name or path of the gate to work in, such as Live/T cells")
    return Screen(steps, None if options.gates is None else GateFile(options.gates), options.within, offsets)


def screen_again(record: Mapping[str, Any], gates: Any, offsets: str | None) -> Screen:
    """Select new events as an earlier run selected its own.

    Args:
        record: That run's `run.json`.
        gates: A file of gates to take the place of the run's, or None.
        offsets: The option of that name, for the new files.

    Returns:
        What `read_study` takes as `screen`.
    """
    steps, earlier = tuple((record.get("cleaning") or {}).get("steps", ())), record.get("gates")
    if earlier is None:
        if gates is not None:
            raise InputError("the run was not gated within a gate; drop --gates")
        return Screen(steps)
    if gates is None and not os.path.isfile(earlier["file"]):
        raise InputError(f"the run was gated within a gate of {earlier['file']}, which is gone; give it as --gates")
    return Screen(steps, GateFile(earlier["file"] if gates is None else gates), earlier["within"], offsets)


def identity(screen: Screen) -> dict[str, Any]:
    """What of `screen` must be the same on every host and on resuming, by its name in an error."""
    facts = {
        "--clean": list(screen.steps),
        "--within": screen.within,
        "--gates": screen.gates and screen.gates.checksum,
    }
    return {name: fact for name, fact in facts.items() if fact}


def describe(study: Study) -> dict[str, Any]:
    """The entries `cleaning` and `gates` of `run.json`, each None if `study` was read without it."""
    screen, flagged, inside = study.screen or Screen(), {}, {}
    for sample in study.samples:
        if cleaning := sample.selection.cleaning:
            flagged[sample.name] = {
                "events": len(cleaning.flags),
                "flagged": cleaning.counts(),
                "skipped": cleaning.skipped,
            }
        if sample.selection.within is not None:
            inside[sample.name] = int(np.count_nonzero(sample.selection.within))
    return {
        "cleaning": {"steps": list(screen.steps), "samples": flagged} if screen.steps else None,
        "gates": screen.gates
        and {
            "file": os.path.abspath(os.path.expanduser(screen.gates.origin)),
            "sha256": screen.gates.checksum,
            "within": screen.within,
            "events": inside,
        },
    }


def cleaning_table(record: Mapping[str, Any]) -> pd.DataFrame:
    """The table of `Result.cleaning`, from the contents of a `run.json`. It is empty if the run was not cleaned."""
    rows = [
        (name, step, count, count / tube["events"])
        for name, tube in (record.get("cleaning") or {}).get("samples", {}).items()
        for step, count in tube["flagged"].items()
    ]
    return pd.DataFrame(rows, columns=pd.Index(["sample", "step", "events", "share"]))


def event_columns(selection: Selection) -> dict[str, Any]:
    """The columns `flag` and `within` of a sample's table of events, where `selection` has them."""
    columns = {}
    if selection.cleaning:
        columns["flag"] = pd.array(np.array(_FLAGS, object)[selection.cleaning.flags], "str")
    if selection.within is not None:
        columns["within"] = selection.within.astype(np.int32)
    return columns


def selection_in(table: pd.DataFrame) -> Selection:
    """The inverse of `event_columns`, from a sample's `table` of events."""
    cleaning = Cleaning(pd.Index(_FLAGS).get_indexer(table["flag"]).astype(np.int8)) if "flag" in table else None
    return Selection(cleaning, table["within"].to_numpy() > 0 if "within" in table else None)


def as_saved(samples: Sequence[Sample], events: Mapping[str, pd.DataFrame]) -> list[Sample]:
    """Give `samples` that were read again the flags and the gate in their run's `events`, which are not found anew."""
    return [dataclasses.replace(sample, selection=selection_in(events[sample.name])) for sample in samples]
