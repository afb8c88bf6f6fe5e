"""`compute_spillover`: from single-stain controls to the matrix that `spillover=` takes. It needs no JAX."""

import functools
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..cytometry import CytobayesWarning, InputError
from ..cytometry.controls.matrix import Estimate, estimate_spillover
from ..cytometry.controls.regression import lower_spread, residues
from ..cytometry.controls.tubes import Control
from ..cytometry.names import FORMULA, fold, listing
from .storage.folders import staged

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..plotting.style import PngFigure

_NOTABLE_RESIDUE = 0.005
_SHOWN_EVENTS = 3000
_SHOWN_DETECTORS = 3
_MOST_LISTED = 5
_MATRIX_FILE = "spillover.csv"


class SpilloverResult:
    """A spillover matrix, with the controls that it came from. Get one from `compute_spillover`."""

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate

    @property
    def matrix(self) -> pd.DataFrame:
        """A row for each dye, with the share of it that each detector sees. Pass it as `spillover=`."""
        names = pd.Index(self._estimate.detectors)
        return pd.DataFrame(self._estimate.matrix.round(6) + 0.0, names, names)

    @property
    def controls(self) -> pd.DataFrame:
        """Each tube's `sample` and `channel`, and the `dark_events` and `bright_events` that its row rests on."""
        estimate, rows = self._estimate, []
        for control in estimate.controls:
            if (dye := control.detector) is None:
                rows.append((control.name, "Unstained", len(control.events), 0))
            else:
                rows.append((control.name, estimate.detectors[dye], *map(len, estimate.groups[dye])))
        return pd.DataFrame(rows, columns=pd.Index(["sample", "channel", "dark_events", "bright_events"]))

    @property
    def residues(self) -> pd.DataFrame:
        """What the files' own matrix leaves of each control in each other detector; empty if they have none.

        The columns are `sample`, `channel`, `into`, the medians there of the `dark` and the `bright` events, their
        difference as a share of the dye's own signal (`residue`), and whether that is `notable`: over 0.5%, and over
        four standard errors.
        """
        estimate, rows = self._estimate, []
        for control in estimate.controls:
            if (dye := control.detector) is None or control.file_matrix is None:
                continue
            groups, inverse = estimate.groups[dye], np.linalg.inv(control.file_matrix)
            dark, bright, left = residues(groups, control.file_matrix, dye)
            error = np.sqrt(sum(np.pi / 2 * (events @ inverse).var(0) / len(events) for events in groups))
            is_notable = (np.abs(left) > _NOTABLE_RESIDUE) & (np.abs(bright - dark) > 4 * error)
            rows += [
                (control.name, estimate.detectors[dye], into, dark[at], bright[at], left[at], is_notable[at])
                for at, into in enumerate(estimate.detectors)
                if at != dye
            ]
        columns = pd.Index(["sample", "channel", "into", "dark", "bright", "residue", "notable"])
        return pd.DataFrame(rows, columns=columns).astype({"notable": bool})

    @property
    def warnings(self) -> list[str]:
        """What `compute_spillover` warned of."""
        return list(self._estimate.notices)

    def plot(self, control: str) -> "Figure":
        """Draw one control before and after compensation.

        Args:
            control: The name of its sample, or of its detector.

        Returns:
            A Matplotlib figure.
        """
        estimate = self._estimate
        stained = {tube.detector: tube for tube in estimate.controls if tube.detector is not None}
        for names in ({dye: tube.name for dye, tube in stained.items()}, dict(enumerate(estimate.detectors))):
            for dye, tube in stained.items():
                if fold(names[dye]) == fold(control):
                    return _plot(estimate, tube, dye)
        choices = listing([tube.name for tube in stained.values()], 40)
        raise InputError(f"there is no stained control {control!r}; choose from {choices}")

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write `spillover.csv`, `controls.csv`, `residues.csv`, a plot of each stained control, and `report.html`.

        Args:
            folder: A folder that is new or empty.

        Returns:
            The folder.
        """

        def as_text(cell: Any) -> Any:
            return FORMULA.sub("'", cell) if isinstance(cell, str) else cell

        with staged(Path(folder), last=_MATRIX_FILE) as stage:
            self.matrix.rename(index=as_text, columns=as_text).to_csv(stage / _MATRIX_FILE, float_format="%.6f")
            self.controls.map(as_text).to_csv(stage / "controls.csv", index=False)
            self.residues.map(as_text).to_csv(stage / "residues.csv", index=False, float_format="%.5g")
            self._write_report(stage)
        return Path(folder)

    def _write_report(self, folder: Path) -> None:
        from .report import document  # Matplotlib is slow to import

        estimate, images, residues = self._estimate, {}, self.residues
        for control in estimate.controls:
            if (dye := control.detector) is not None:
                plot = document.save_plot(folder, control.name, functools.partial(_plot, estimate, control, dye))
                images[control.name] = document.Image(f"{control.name}: {estimate.detectors[dye]}", plot)
        spills = self.matrix.to_numpy() - np.eye(len(estimate.detectors))
        largest = np.unravel_index(np.argsort(-spills, None)[:_MOST_LISTED], spills.shape)
        document.write_page(
            folder,
            "spillover.html",
            (),
            title=f"The spillover between {len(estimate.detectors)} detectors",
            detectors=estimate.detectors,
            matrix=self.matrix.to_numpy().tolist(),
            largest=[(dye, into) for dye, into in zip(*largest, strict=True) if spills[dye, into] > _NOTABLE_RESIDUE],
            controls=self.controls.to_dict("records"),
            has_file_matrix=len(residues) > 0,
            residues=residues.loc[residues["notable"]]
            .sort_values("residue", key=abs, ascending=False)
            .to_dict("records"),
            warnings=self.warnings,
            images=document.small_enough(images),
        )

    def __repr__(self) -> str:
        return f"SpilloverResult(controls={len(self._estimate.controls)}, detectors={len(self._estimate.detectors)})"


def _plot(estimate: Estimate, control: Control, dye: int) -> "PngFigure":
    """A control against the detectors that it spills into most, and the one that its file's matrix serves worst."""
    from ..plotting.spillover import Stage, plot_control  # Matplotlib is slow to import

    groups, matrices = estimate.groups[dye], {"Before": np.eye(len(estimate.matrix))}
    shown = [dye, *np.argsort(-estimate.matrix[dye])[: _SHOWN_DETECTORS + 1]]
    if control.file_matrix is not None:
        matrices["The file's matrix"] = control.file_matrix
        shown += list(np.argsort(-np.abs(residues(groups, control.file_matrix, dye)[2]))[:2])
    matrices["After"] = estimate.matrix
    shown, events = list(dict.fromkeys(map(int, shown))), control.on_scale
    events, stages = events[:: len(events) // _SHOWN_EVENTS + 1], {}
    for title, matrix in matrices.items():
        medians = np.array(residues(groups, matrix, dye)[:2])
        stages[title] = Stage((events @ np.linalg.inv(matrix))[:, shown], medians[:, shown])
    cofactors = np.maximum(3 * lower_spread(groups.dark), 1e-3 * np.median(groups.bright[:, dye]))
    return plot_control(control.name, stages, [estimate.detectors[at] for at in shown], cofactors[shown])


def compute_spillover(controls: Any = None, *, sheet: Any = None) -> SpilloverResult:
    """Compute a spillover matrix from single-stain controls, by robust regression. Spectra are not unmixed.

    Args:
        controls: FCS files or a folder of them, as they came from the instrument; an unstained tube may be among them.
        sheet: A CSV file or a DataFrame with the columns `file` and `channel`, which is a detector or "Unstained".
            Without it, each control's detector is found from its events.

    Returns:
        The matrix, each control's detector, and what the files' own matrix leaves.

    Raises:
        InputError: If a control is dim, saturated or doubly stained.
    """
    result = SpilloverResult(estimate_spillover(controls, sheet))
    for notice in result.warnings:
        warnings.warn(notice, CytobayesWarning, stacklevel=2)
    return result
