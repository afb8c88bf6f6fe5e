"""`Result`: what `gate` returns and `load` opens."""

import copy
import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from ..cytometry import InputError, read_recorded
from ..diagnostics.arviz_adapter import inference_data
from ..diagnostics.convergence import Convergence
from ..inference.events.placement import DEFAULT_DEVICE
from . import memberships
from . import score as scoring
from .options.option import lists_options, options_of
from .options.table import PredictOptions, RegroupOptions
from .predict import predict
from .progress import warn
from .regroup import regroup
from .report import html
from .run import batches, medians, selection
from .run.parent_run import Parent
from .run.run_data import Contents
from .run.study_events import Tubes
from .score_gates import is_gate_file, score_gates
from .storage import arviz_export, fcs_copies, folders, moved_inputs, pickling, saved_run

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """Populations, labels and draws. Get one from `gate`, `load` or `Result.predict`."""

    def __init__(self, contents: Contents, tubes: Tubes | None) -> None:
        self._contents, self._tubes = contents, tubes

    @property
    def populations(self) -> pd.DataFrame:
        """`population`, `name`, `events`, `frequency`, each channel's median over all samples, and `stability`."""
        return self._contents.populations.copy()

    @property
    def counts(self) -> pd.DataFrame:
        """`sample`, `population`, `events`, `frequency`, the 95% interval `low` to `high`, and `population_name`."""
        return self._contents.counts.copy()

    @property
    def medians(self) -> pd.DataFrame:
        """`sample`, `population`, `population_name`, `events`, and the median of each channel, clustered on or not."""
        return medians.tables_of(self._contents, self._events)["medians"].copy()

    @property
    def subsets(self) -> pd.DataFrame:
        """As `populations`, for each `subset`, with its `population` and its `variation` between samples."""
        return self._gated("subsets")

    @property
    def subset_counts(self) -> pd.DataFrame:
        """As `counts`, for each `subset`, with its share `of_population`."""
        return self._gated("subset_counts")

    @property
    def tree(self) -> pd.DataFrame:
        """`node`, `parent`, `name`, and the `subset` or `population` that a node is. Parents come before children."""
        return self._gated("tree")

    @property
    def parent_counts(self) -> pd.DataFrame:
        """As `counts`, for each `parent_type` of a table of types: the total of all the types under it."""
        if "parent_counts" not in self._contents.more_tables:
            raise AttributeError("only a run whose table of types has parents has parent_counts")
        return self._contents.more_tables["parent_counts"].copy()

    def _gated(self, name: str) -> pd.DataFrame:
        if name not in self._contents.more_tables:
            raise AttributeError("a result of decode has no subsets and no tree")
        return self._contents.more_tables[name].copy()

    @property
    def events(self) -> dict[str, pd.DataFrame]:
        """For each sample, a row for each input event, with its `population`, `probability`, `subset` and more."""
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
    def cleaning(self) -> pd.DataFrame:
        """What `clean` flagged: `sample`, `step`, `events`, and their `share` of the tube. Empty without it."""
        return selection.cleaning_table(self._contents.record)

    @property
    def specificities(self) -> pd.DataFrame:
        """After `decode`: `sample`, `name`, `events`, `frequency`, `low`, `high`, `positive` and `parent_events`."""
        return self._decoded("specificities")

    @property
    def uncoded(self) -> pd.DataFrame:
        """After `decode`, the bright events that have no name: `sample`, `colours`, `kind`, `events`, `frequency`."""
        return self._decoded("uncoded")

    def _decoded(self, name: str) -> pd.DataFrame:
        if name not in self._contents.more_tables:
            raise AttributeError("only a result of decode has specificities and uncoded events")
        return self._contents.more_tables[name].copy()

    @property
    def convergence(self) -> Convergence:
        """`.converged`, `.verdict` in words, and `.table` of R-hat and ESS, with a `note` where one is missing."""
        return html.convergence_of(self._contents)

    @property
    def warnings(self) -> list[str]:
        """Every warning of the run."""
        return list(self._contents.record["warnings"])

    @property
    def info(self) -> dict[str, Any]:
        """The contents of `run.json`: settings, versions, inputs, preprocessing and timings."""
        return copy.deepcopy(self._contents.record)

    def to_arviz(
        self,
        *,
        sample_dim: str = "sample",
        log_likelihood: bool | int = False,
        posterior_predictive: bool | int = False,
        seed: int = 0,
        drop_empty: bool = False,
    ) -> Any:
        """The relabeled draws in the user's units: an `InferenceData` for ArviZ 0.23, a `DataTree` for 1.x.

        Args:
            sample_dim: The name of the dimension of samples. ArviZ takes "sample" for its stacked chains and draws,
                so `arviz.extract` and some of its plots need another, such as "tube".
            log_likelihood: Add the log density of this many random events under each draw, for `arviz.loo`.
                True takes 2,000. After `load`, the input files are read again.
            posterior_predictive: Add a replicate of each of those events under each draw, for ArviZ's predictive
                plots and LOO-PIT, as a variable for each channel.
                It brings the log likelihood along, and may give the number of events.
            seed: Chooses those events. It is not the run's, so that runs on the same events take the same ones.
            drop_empty: Leave out the components that mostly hold no events, whose draws are the prior's.
        """
        groups = arviz_export.groups(
            self._contents, self._events, log_likelihood, posterior_predictive, seed, drop_empty
        )
        return inference_data(arviz_export.with_sample_dim(groups, sample_dim))

    def probabilities(self, tube: str | None = None) -> pd.DataFrame:
        """Each event's probability of each population. After `load`, the input files are read again.

        Args:
            tube: The sample's name. It is not needed if there is only one.

        Returns:
            A row for each input event, and a column for each population, by its number. A row adds up to 1; it is NaN
            for an event that was not gated or was dropped, or that no population explains.
        """
        return memberships.probabilities(self._contents, self._events, tube)

    def co_clustering(self, tube: str | None = None) -> pd.DataFrame:
        """The share of the draws in which two events are in one component, among the tracked events.

        Those are all the fitted events, or 8,192 of them, among which the rare components are over-represented.

        Args:
            tube: Take only this sample's events. It is needed if each sample has a fit of its own.

        Returns:
            A square table. Its rows and columns are labelled by `sample`, and by `row` from 0 in the input.
        """
        return memberships.co_clustering(self._contents, tube)

    def plot(
        self, kind: str = "scatter", *, channels: Sequence[str] | None = None, sample: str | None = None
    ) -> "Figure":
        """A Matplotlib figure. After `load`, plots of events read the input files again.

        Args:
            kind: "scatter", "tree", "subsets", "samples", "markers", "heatmap" or "frequencies".
                A Bayesian fit also has "traces",
                "gelman-rubin", "relabeling", "predictive", "weights" and "co-clustering"; flowPeaks has "peaks";
                a result of `decode` has "colours" and "phenotypes"; a cleaned run has "cleaning";
                and a run with a table of types has "types".
            channels: A pair for "scatter", "samples" and "peaks"; one for "relabeling"; any for "predictive".
            sample: Show only this sample in "traces", "gelman-rubin", "relabeling" or "predictive".
        """
        from .report import plots  # Matplotlib is slow to import

        return plots.draw(self._contents, self._events, kind, channels, sample)

    @lists_options(options_of(PredictOptions))
    def predict(self, data: Any = None, **options: Any) -> "Result":
        """Label new events with this run's preprocessing and population numbers.

        Args:
            data: As in `gate`.
            **options

        Returns:
            A result for the new events. Those that no population explains are left unassigned, and marked in the
            `unexplained` column of `events`.
        """
        asked = PredictOptions(**options)
        self._contents.require_one_fit("predict")
        parent_run = (None, None) if asked.parent is None else open_run(asked.parent, "--parent")
        contents, tubes = predict(self._contents, data, asked, Parent.again(self._contents, *parent_run))
        warn(contents.record["warnings"])
        return Result(contents, tubes)

    @lists_options(options_of(RegroupOptions))
    def regroup(self, populations: Any = None, **options: Any) -> "Result":
        """Make other populations from the same fit. After `load`, the input files are read again.

        Args:
            populations: A number, to cut the tree of merges there. Or populations to join, by number or
                name: `[1, 3]`, several groups as `[[1, 3], [2, 5]]`, or with names as `{"T cells": [1, 3]}`.
                None keeps the populations, so that a saved run gets today's tables and report.
            **options

        Returns:
            A result whose subsets keep their numbers. A cut or a join numbers the populations anew, from the largest.
        """
        changes = {name: value for name, value in vars(RegroupOptions(**options)).items() if value is not None}
        contents = regroup(self._contents, self._events, populations, changes)
        warn([text for text in contents.record["warnings"] if text not in self.warnings])
        return Result(contents, self._tubes)

    def score(self, truth: Any, *, column: str | None = None, level: str = "population") -> pd.DataFrame:
        """F, macro F1, ARI and V-measure for each sample. Events whose true label is 0 are left out.

        Args:
            truth: An array of labels or a file; a list of them; or a dict of them by sample name. Or a FlowJo workspace
                or a Gating-ML file, which gives another table: for each `gate`, over all samples, its `events` and
                those `left_out` of the run; the `populations` that together match it best, with their `precision`,
                `recall` and `f1`; and the same for the `subsets`, if the run has any.
            column: The column that holds the labels, in files, DataFrames or the `obs` of AnnData.
            level: Which of the run's labels to score: "population" or "subset".
        """
        if column is None and is_gate_file(truth):
            return score_gates(self._contents, truth)
        return scoring.score(self._contents, truth, column, level)

    def save(self, folder: str | os.PathLike[str], *, write_fcs: bool = False, report: bool = True) -> Path:
        """Write the tables, draws, plots and report.

        Args:
            folder: A folder that is new or empty.
            write_fcs: Add a copy of each input file, with each event's population, probability and subset.
            report: Draw the plots and write the report, which take most of the time.

        Returns:
            The folder.
        """
        record = self._contents.record
        with folders.staged(Path(folder), last=saved_run.RECORD) as stage:
            saved_run.write(self._contents, stage)
            if write_fcs:
                names, offsets = list(self._contents.populations["name"]), record["reading"]["offsets"]
                fcs_copies.write(stage, record["inputs"], self._contents.events, offsets=offsets, names=names)
            if report:
                self._write_report(stage)
        return Path(folder)

    def _write_report(self, folder: Path) -> None:
        from .report import page  # Matplotlib is slow to import

        page.write(self._contents, self._events, folder)

    def _events(self) -> Tubes:
        if self._tubes is None:
            record = self._contents.record
            moved_inputs.require_present(record["inputs"])
            samples = read_recorded(record["inputs"], self._contents.preprocessing, **record["reading"])
            samples, tables = selection.as_saved(samples, self._contents.events), self._contents.events.values()
            self._tubes = Tubes.of(
                samples, record.get("parent") and [table["parent"].to_numpy() > 0 for table in tables]
            ).shifted(batches.saved_shifts(record.get("batches")))
        return self._tubes

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_contents": pickling.packed(self._contents)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _contents=pickling.unpacked(state["_contents"]))

    def _repr_html_(self) -> str:
        return html.result_html(self._contents)

    def __repr__(self) -> str:
        contents = self._contents
        events = sum(map(len, contents.events.values()))
        return (
            f"Result(samples={len(contents.events)}, events={events:,}, "
            f"populations={len(contents.populations)}, converged={self.convergence.converged})"
        )


class _GatheredResult(Result):
    """Of several hosts. Its plots show a subsample; to regroup, it reads the files again, as a saved run does."""

    def regroup(self, populations: Any = None, **options: Any) -> Result:
        return Result(self._contents, None).regroup(populations, **options)


def result_of(run: tuple[Contents, Tubes] | None) -> Result:
    """The result of what `pipeline.run` returned, free of its devices and hosts. On a later host it is None."""
    if run is None:
        return cast(Result, None)
    contents, tubes = run
    if tubes.shown is None:
        return Result(contents, dataclasses.replace(tubes, placement=DEFAULT_DEVICE))
    is_shown = np.zeros(len(tubes.sample), bool)
    is_shown[tubes.shown] = True
    usable = [rows.copy() for rows in tubes.usable]
    for rows, shown in zip(usable, np.split(is_shown, np.bincount(tubes.sample).cumsum()[:-1]), strict=True):
        rows[np.flatnonzero(rows)] = shown
    return _GatheredResult(
        contents, Tubes(tubes.samples, usable, tubes.values, tubes.sample[tubes.shown], tubes.parent)
    )


def open_run(source: Any, option: str) -> tuple[Contents, str | None]:
    """The run that was given for this option as a `Result` or as a folder, and that folder or None."""
    if isinstance(source, Result):
        return source._contents, None
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{option} is a {type(source).__name__}; give a Result, or the folder of a saved run")
    return saved_run.read(Path(source)), os.fsdecode(source)


def load(folder: str | os.PathLike[str], *, model: Any = None, inputs: Any = None) -> Result:
    """Open a run that `Result.save` or the command line wrote.

    Args:
        folder: The run's folder.
        model: For a run of your own family, that family or "file.py:Name". A saved run holds no code, and needs it
            to label events.
        inputs: The folder that holds the run's input files now, or those files. It is not needed if they are where
            they were, or were moved together with the run.

    Returns:
        The result. Its input files are read again only when something needs their events.
    """
    return Result(saved_run.read(Path(folder), model, inputs), None)
