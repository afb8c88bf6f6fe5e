"""A small simulated study, written as an instrument would: linear, uncompensated FCS files."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..cytometry import write_fcs
from .simulators import Cluster, with_weights

_DETECTORS, _MARKERS = ("FITC-A", "PE-A", "PerCP-A", "APC-A"), ("CD3", "CD4", "CD8", "CD19")
_SPILLOVER = np.array([[1, 0.18, 0.03, 0], [0.02, 1, 0.15, 0], [0, 0.01, 1, 0.06], [0, 0, 0.02, 1]])
_COFACTOR = 150
_EVENTS = 8000

# On the arcsinh scale: CD4 T, CD8 T, B and other cells, and rare double-positive T cells.
_CLUSTERS = (
    Cluster((4.9, 5.2, 0.2, 0.1), (0.25, 0.22, 0.45, 0.45), (-0.4, -0.3, 0, 0), 12),
    Cluster((4.8, 0.2, 5.6, 0.1), (0.25, 0.45, 0.22, 0.45), (-0.3, 0, -0.6, 0), 10),
    Cluster((0.1, 0.2, 0.1, 4.9), (0.45, 0.45, 0.45, 0.28), (0, 0, 0, -0.4), 15),
    Cluster((0, 0, 0, 0), 0.45, (0.3, 0.3, 0.5, 0.2), 8),
    Cluster((4.7, 4.9, 5.0, 0.1), (0.25, 0.25, 0.25, 0.45)),
)
_WEIGHTS = {
    "day0": (0.42, 0.22, 0.12, 0.239, 0.001),
    "day7": (0.35, 0.33, 0.09, 0.22, 0.01),
    "day28": (0.4, 0.25, 0.14, 0.207, 0.003),
}

_DONORS, _TRIAL_EVENTS = 6, 2000
_EFFECTS = {"before": (1, 1, 1, 1, 1), "after": (1, 2, 1, 1, 10)}
_DONOR_SPREAD, _TUBE_SPREAD = 0.2, 0.04  # of the log weights
_TYPES = """\
type,parent,CD3,CD4,CD8,CD19
CD4 T,T cells,+,+,-,
CD8 T,T cells,+,-,+,
DP T,T cells,+,+,+,
B cells,,-,,,+
"""


def _write_tube(path: Path, rng: np.random.Generator, weights: Sequence[float], events: int) -> np.ndarray:
    """Write one FCS file, and return its events' true labels."""
    data = with_weights(rng, _CLUSTERS, weights, events)
    measured = _COFACTOR * np.sinh(np.clip(data.events, -3, 8)) @ _SPILLOVER
    write_fcs(path, measured, _DETECTORS, _MARKERS, spillover=_SPILLOVER)
    return data.labels


def write_study(folder: str | os.PathLike[str], seed: int = 0, *, events: int = _EVENTS) -> dict[Path, np.ndarray]:
    """Write `day0.fcs`, `day7.fcs` and `day28.fcs` to a new folder; return each file's true labels.

    Labels 1 to 4 are CD4 T, CD8 T, B and other cells. Label 5 is double-positive T cells: 0.1%, 1% and then 0.3%.

    Args:
        folder: The folder to make. It must not exist.
        seed: The seed of the simulation.
        events: The events in each file.

    Returns:
        For the path of each FCS file, its events' true labels.
    """
    rng, folder = np.random.default_rng(seed), Path(folder)
    folder.mkdir(parents=True)
    paths = {folder / f"{visit}.fcs": weights for visit, weights in _WEIGHTS.items()}
    return {path: _write_tube(path, rng, weights, events) for path, weights in paths.items()}


def write_trial(folder: Path) -> dict[Path, np.ndarray]:
    """Write six donors' tubes from before and after a treatment, with `samples.csv` and `types.csv`.

    The cells are those of `write_study`. The treatment doubles the CD8 T cells, and multiplies the double-positive
    ones by ten. The numbers of the others stay.

    Args:
        folder: The folder to make. It must not exist.

    Returns:
        For the path of each FCS file, its events' true labels.
    """
    rng, truth, sheet = np.random.default_rng(0), {}, ["file,donor,visit"]
    folder.mkdir(parents=True)
    for donor in range(1, _DONORS + 1):
        usual = np.array(_WEIGHTS["day28"]) * rng.lognormal(0, _DONOR_SPREAD, len(_CLUSTERS))
        for visit, effect in _EFFECTS.items():
            weights = usual * effect * rng.lognormal(0, _TUBE_SPREAD, len(_CLUSTERS))
            path = folder / f"donor{donor}_{visit}.fcs"
            truth[path] = _write_tube(path, rng, list(weights / weights.sum()), _TRIAL_EVENTS)
            sheet.append(f"{path.name},{donor},{visit}")
    (folder / "samples.csv").write_text("\n".join(sheet) + "\n", "utf-8")
    (folder / "types.csv").write_text(_TYPES, "utf-8")
    return truth
