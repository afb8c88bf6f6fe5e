"""A small simulated multimer assay, as an FCS file and a table of codes."""

import os
from pathlib import Path

import numpy as np

from ..cytometry import write_fcs
from .simulators import Cluster, with_counts

_DETECTORS = ("PerCP-A", "FITC-A", "PE-A", "APC-A", "QD605-A")
_MARKERS = ("CD8", "Dump", "PE", "APC", "QD605")
_CODES = {"CMV": (1, 1, 0), "EBV": (1, 0, 1), "Flu": (0, 1, 1)}
_COFACTOR = 150
_BRIGHT = 4.2  # on the arcsinh scale, like every location below


def _cells(cd8: float, dump: float, colours: float | np.ndarray, noise: float = 0.35) -> Cluster:
    return Cluster(np.append([cd8, dump], np.broadcast_to(colours, 3)), noise, (0, 0.2, 0.2, 0.2, 0.2), 20)


def write_assay(folder: str | os.PathLike[str], seed: int = 0) -> dict[Path, np.ndarray]:
    """Write `donor.fcs` and `codes.csv` to a new folder; return the file's true labels.

    Of 20,000 events, 120 are CD8 T cells with the code of CMV (label 1), 18 have that of EBV (2), and none that of
    Flu (3). The others have label 0: CD8 T cells, other cells, and dead cells that bind every colour.

    Args:
        folder: The folder to make. It must not exist.
        seed: The seed of the simulation.

    Returns:
        For the path of each FCS file, its events' true labels.
    """
    specific = [_cells(5, 0, _BRIGHT * np.array(code)) for code in _CODES.values()]
    others = [_cells(5, 0, 0), _cells(0.2, 0, 0), _cells(0.2, 4.5, 0.2), _cells(3, 4.5, 3.8, 0.5)]
    data = with_counts(np.random.default_rng(seed), specific + others, (120, 18, 0, 5862, 9000, 4800, 200))
    folder = Path(folder)
    folder.mkdir(parents=True)
    write_fcs(folder / "donor.fcs", _COFACTOR * np.sinh(data.events), _DETECTORS, _MARKERS, spillover=np.eye(5))
    rows = [("name", *_MARKERS[2:]), *((name, *map(str, code)) for name, code in _CODES.items())]
    (folder / "codes.csv").write_text("".join(",".join(row) + "\n" for row in rows), "utf-8")
    return {folder / "donor.fcs": np.where(data.labels <= len(_CODES), data.labels, 0)}
