"""A small simulated study, written as an instrument would: linear, uncompensated FCS files."""

import os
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
    rng, truth, folder = np.random.default_rng(seed), {}, Path(folder)
    folder.mkdir(parents=True)
    for visit, weights in _WEIGHTS.items():
        data = with_weights(rng, _CLUSTERS, weights, events)
        measured = _COFACTOR * np.sinh(np.clip(data.events, -3, 8)) @ _SPILLOVER
        write_fcs(folder / f"{visit}.fcs", measured, _DETECTORS, _MARKERS, spillover=_SPILLOVER)
        truth[folder / f"{visit}.fcs"] = data.labels
    return truth
