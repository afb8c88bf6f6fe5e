"""Set a run's groups of events beside the user's own gates."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..cytometry import InputError
from ..cytometry.gates.gate_file import GateFile
from ..cytometry.readers.dispatch import load
from ..cytometry.readers.files import read_bytes
from ..cytometry.study.reread import require_unchanged
from ..cytometry.study.sample_column import group_rows
from .run.run_data import Contents
from .run.selection import selection_in

# The columns of the event tables that are compared, where a run has them, each with the prefix of its scores.
_LEVELS = {"population": "", "subset": "subset_"}


def is_gate_file(source: Any) -> bool:
    """Whether `source` is the path of a workspace or a Gating-ML file, by its ending."""
    return isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in (".wsp", ".xml")


def score_gates(contents: Contents, path: str | os.PathLike[str]) -> pd.DataFrame:
    """Find the populations, and the subsets, that together come closest to each gate, over all the samples.

    Args:
        contents: The run.
        path: A workspace that has the run's tubes, or a Gating-ML file.

    Returns:
        The table that `Result.score` describes for a file of gates.
    """
    gates, tables = GateFile(path), contents.events
    levels = [level for level in _LEVELS if all(level in table for table in tables.values())]
    sizes = {level: 1 + max(int(table[level].to_numpy().max()) for table in tables.values()) for level in levels}
    # By gate and level: each group's events in the gate, and in all the tubes that have the gate.
    counts: dict[str, dict[str, np.ndarray]] = {}
    left_out: dict[str, int] = {}
    for entry in contents.record["inputs"]:
        table = tables[entry["sample"]]
        is_used = selection_in(table).keeps(len(table))
        if contents.record.get("parent"):
            is_used &= table["parent"].to_numpy() > 0
        for gate, inside in _masks(gates, entry, contents.record["reading"]["offsets"]).items():
            left_out[gate] = left_out.get(gate, 0) + int(np.count_nonzero(inside & ~is_used))
            of_gate = counts.setdefault(gate, {level: np.zeros((2, sizes[level]), int) for level in levels})
            for level in levels:
                groups = table[level].to_numpy()
                of_gate[level] += [
                    np.bincount(groups[rows], minlength=sizes[level]) for rows in (inside & is_used, is_used)
                ]
    if not counts:
        raise InputError(f"{gates.origin}: it has no gates for the run's tubes; draw some, or apply the group's")
    rows = []
    for gate, of_gate in counts.items():
        row: dict[str, Any] = {"gate": gate, "events": int(of_gate["population"][0].sum()), "left_out": left_out[gate]}
        for level, (inside, total) in of_gate.items():
            members, scores = _best_union(inside, total)
            row[f"{level}s"] = " ".join(map(str, members))
            row |= {_LEVELS[level] + name: score for name, score in scores.items()}
        rows.append(row)
    return pd.DataFrame(rows)


def _masks(gates: GateFile, entry: dict[str, Any], offsets: str | None) -> dict[str, np.ndarray]:
    """The events in each gate, for one of the `inputs` of `run.json`."""
    if (path := entry["path"]) is None:
        raise InputError(f"sample {entry['sample']} came from memory, so it has no gates; gate its FCS file")
    require_unchanged(entry, read_bytes(Path(path), path)[1].result())
    reading = {"dataset": entry["dataset"], "offsets": offsets}
    masks = gates.masks(path, **reading)
    if part := entry.get("part"):
        rows = group_rows(load(path, path, compensate=False, **reading), part[0])[1][part[1]]
        return {gate: inside[rows] for gate, inside in masks.items()}
    return masks


def _best_union(inside: np.ndarray, total: np.ndarray) -> tuple[list[int], dict[str, float]]:
    """The groups whose union has the best F1 against a gate, from each one's events in the gate and in all.

    The best union is always that of the purest few. Group 0 holds the unassigned events, which are only ever missed.
    """
    purest = [at for at in np.argsort(-inside / np.maximum(total, 1), kind="stable") if at and inside[at]]
    if not purest:
        return [], dict.fromkeys(("precision", "recall", "f1"), 0.0 if inside.any() else np.nan)
    found, taken = inside[purest].cumsum(), total[purest].cumsum()
    f1 = 2 * found / (taken + inside.sum())
    best = int(f1.argmax())
    scores = {"precision": found[best] / taken[best], "recall": found[best] / inside.sum(), "f1": f1[best]}
    return sorted(map(int, purest[: best + 1])), scores
