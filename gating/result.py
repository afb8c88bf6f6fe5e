"""`Result`: what `gate` returns and `load` opens."""

import copy
import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..diagnostics.arviz_adapter import inference_data
from ..diagnostics.convergence import Convergence
from . import draw_file, folders, saved_run, scoring
from .contents import Contents
from .predict import predict
from .progress import warn
from .record import convergence_from_dict
from .tubes import Tubes, read_again

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """Populations, labels and draws. Get one from `gate`, `load` or `Result.predict`."""

    def __init__(self, contents: Contents, tubes: Tubes | None) -> None:
        self._contents, self._tubes = contents, tubes

    @property
    def populations(self) -> pd.DataFrame:
        """`population`, `name`, `events`, `frequency` and each channel's median, over all samples."""
        return self._contents.populations.copy()

    @property
    def counts(self) -> pd.DataFrame:
        """`sample`, `population`, `events`, `frequency`, and the 95% interval `low` to `high`."""
        return self._contents.counts.copy()

    @property
    def events(self) -> dict[str, pd.DataFrame]:
        """For each sample, one row for each input event: `population`, `probability`, `component`, `anomaly`."""
        return {name: table.copy(deep=False) for name, table in self._contents.events.items()}

    @property
    def labels(self) -> dict[str, np.ndarray]:
        """For each sample, each input event's population: from 1, or 0 if unassigned."""
        return {name: table["population"].to_numpy() for name, table in self._contents.events.items()}

    @property
    def anomalies(self) -> pd.DataFrame:
        """Groups of events that are far more common than the fit predicts, with their medians."""
        return self._contents.anomalies.copy()

    @property
    def specificities(self) -> pd.DataFrame:
        """After `decode`: `sample`, `name`, `events`, `frequency`, `low`, `high`, `positive` and `parent_events`."""
        return self._decoded(self._contents.specificities)

    @property
    def uncoded(self) -> pd.DataFrame:
        """After `decode`, the bright events that have no name: `sample`, `colours`, `kind`, `events`, `frequency`."""
        return self._decoded(self._contents.uncoded)

    @staticmethod
    def _decoded(table: pd.DataFrame | None) -> pd.DataFrame:
        if table is None:
            raise AttributeError("only a result of decode has specificities and uncoded events")
        return table.copy()

    @property
    def convergence(self) -> Convergence:
        """`.converged`, `.verdict` in plain words, and `.table` of R-hat and ESS."""
        return convergence_from_dict(self._contents.record["convergence"])

    @property
    def warnings(self) -> list[str]:
        """Every warning of the run."""
        return list(self._contents.record["warnings"])

    @property
    def info(self) -> dict[str, Any]:
        """The contents of `run.json`: settings, versions, inputs, preprocessing and timings."""
        return copy.deepcopy(self._contents.record)

    def to_arviz(self) -> Any:
        """The relabeled draws in the user's units: an `InferenceData` for ArviZ 0.23, a `DataTree` for 1.x."""
        groups = draw_file.groups(self._contents)
        return inference_data({name: group for name, group in groups.items() if not name.endswith("sampler")})

    def plot(self, kind: str = "scatter", *, channels: Sequence[str] | None = None) -> "Figure":
        """A Matplotlib figure: "scatter", "samples", "heatmap", "frequencies", "traces" or "weights".

        The first two take a pair of `channels`. A result of `decode` also has "colours" and "phenotypes".
        After `load`, plots of events read the input files again.
        """
        from . import plots  # Matplotlib is slow to import

        return plots.draw(self._contents, self._events, kind, channels)

    def predict(
        self,
        data: Any,
        *,
        own_weights: bool = True,
        min_probability: float | None = None,
        seed: int | None = None,
        dataset: int = 0,
        offsets: str | None = None,
    ) -> "Result":
        """Label new events with this run's preprocessing and population numbers.

        Events that no population explains are left unassigned, and marked in the `unexplained`
        column of `events`.

        Args:
            data: As in `gate`.
            own_weights: Estimate each new sample's weights. False applies this run's weights unchanged.
            min_probability: As in `gate`; by default this run's, like `seed`.
            dataset: As in `read`, like `offsets`.
        """
        self._contents.require_one_fit("predict")
        given = {
            name: value
            for name, value in {"min_probability": min_probability, "seed": seed}.items()
            if value is not None
        }
        settings = dataclasses.replace(self._contents.settings, **given)
        contents, tubes, messages = predict(self._contents, data, settings, bool(own_weights), dataset, offsets)
        warn(messages)
        return Result(contents, tubes)

    def score(self, truth: Any, *, column: str | None = None) -> pd.DataFrame:
        """F, macro F1, ARI and V-measure for each sample. Events whose true label is 0 are left out.

        Args:
            truth: An array of labels or a file; a list of them; or a dict of them by sample name.
            column: The column of the files that holds the labels.
        """
        return scoring.score(self._contents, truth, column)

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the tables, draws, plots and report to a folder that is new or empty."""
        from . import report

        with folders.staged(Path(folder), last=saved_run.RECORD) as stage:
            saved_run.write(self._contents, stage)
            report.write(self._contents, self._events, stage)
        return Path(folder)

    def _events(self) -> Tubes:
        if self._tubes is None:
            record = self._contents.record
            self._tubes = read_again(record["inputs"], self._contents.preprocessing, record["reading"])
        return self._tubes

    def __repr__(self) -> str:
        contents = self._contents
        events = sum(map(len, contents.events.values()))
        return (
            f"Result(samples={len(contents.events)}, events={events:,}, "
            f"populations={len(contents.populations)}, converged={self.convergence.converged})"
        )


def load(folder: str | os.PathLike[str]) -> Result:
    """Open a run that `Result.save` or the command line wrote."""
    return Result(saved_run.read(Path(folder)), None)
