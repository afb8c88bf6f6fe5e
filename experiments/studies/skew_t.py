"""Studies of the skew-t mixture of one sample (Hejblum et al.)."""

import functools
import itertools
from collections.abc import Callable

import pandas as pd

from ...diagnostics import score_labels
from .. import public_data, simulators
from ..quiet import health
from .charts import Chart
from .scoring import f_scores, groups, mean, tally, with_interval
from .study import PUBLIC, SIMULATED, Findings, Rows, Size, Study, Trial, findings

_FAMILIES = ("gaussian", "skew-normal", "skew-t")
_PAPER_GVHD = {"separate": "0.85 (0.80 to 0.90)", "sequential": "0.89 (0.85 to 0.94)"}


def _unmerged(truth: object, events: pd.DataFrame) -> dict[str, float]:
    """The paper's clusters are components, where our populations join those that no valley parts."""
    return {"F of components": score_labels(truth, events["component"]).f, "components": len(set(events["component"]))}


def _simulated(simulate: Callable[[int, int], simulators.Simulated], models: tuple[str, ...], trial: Trial) -> Rows:
    for seed, model in itertools.product(trial.seeds, models):
        data = simulate(seed, trial.events)
        result = trial.gate(data.events, model=model, seed=seed)
        events = result.events["sample"]
        trial.show(f"The {model} components of the first seed", data.events, events["component"])
        yield {
            "seed": seed,
            "model": model,
            **f_scores(data.labels, events["population"]),
            "F of the true parameters": score_labels(data.labels, data.best_labels()).f,
            **_unmerged(data.labels, events),
            **health(result),
        }


@findings
def _of_the_simulation(fits: pd.DataFrame) -> Findings:
    yield "Mean F", mean(fits["F"], 4), "0.998"
    yield "Mean F of the true parameters", mean(fits["F of the true parameters"], 4)
    yield "Runs with four populations", tally(fits["populations"] == 4), "97 of 100"
    yield "Runs with four components", tally(fits["components"] == 4), "97 of 100"


@findings
def _of_the_families(fits: pd.DataFrame) -> Findings:
    for model, rows in groups(fits, "model"):
        paper_count, paper_f = ("4 in 97% of runs", "0.998") if model == "skew-t" else ("", "")
        yield f"{model}: components, for four clusters", mean(rows["components"], 1), paper_count
        yield f"{model}: F of the components", with_interval(rows["F of components"]), paper_f
        yield f"{model}: F of the populations", with_interval(rows["F"])
    yield "F of the true parameters", mean(fits["F of the true parameters"])


@findings
def _of_the_rare_cluster(fits: pd.DataFrame) -> Findings:
    yield "Runs with five populations", tally(fits["populations"] == 5)
    for score in ("F", "F of the true parameters", "macro F1"):
        yield f"Mean {score}", mean(fits[score], 4)


def _gvhd(trial: Trial) -> Rows:
    paths = trial.each(public_data.find("labelled/flowcap_gvhd/*.csv.gz"))
    tables = {public_data.name_of(path): trial.read(path) for path in paths}
    for seed, strategy in itertools.product(trial.seeds, _PAPER_GVHD):
        result = trial.gate(tables, channels=public_data.GVHD_CHANNELS, samples=strategy, seed=seed)
        rhat = result.convergence.frequencies.groupby("sample")["rhat"].max()
        for name, events in result.events.items():
            truth = tables[name]["label"]
            yield {
                "seed": seed,
                "strategy": strategy,
                "sample": name,
                **f_scores(truth, events["population"]),
                **_unmerged(truth, events),
                "populations": len(set(events["population"])),
                "rhat": rhat[name],
            }


@findings
def _of_gvhd(fits: pd.DataFrame) -> Findings:
    for strategy, rows in groups(fits, "strategy"):
        samples = rows.groupby("sample").mean(numeric_only=True)
        yield f"{strategy}: mean F", with_interval(samples["F"]), _PAPER_GVHD[strategy]
        yield f"{strategy}: mean F of unmerged components", with_interval(samples["F of components"])
        yield f"{strategy}: populations; components", f"{mean(rows['populations'], 1)}; {mean(rows['components'], 1)}"
        yield f"{strategy}: samples with R-hat under 1.05", tally(rows["rhat"] < 1.05)


STUDIES = {
    "paper-simulation": Study(
        "Four skew-t clusters (Hejblum et al., section 4.1)",
        SIMULATED,
        functools.partial(_simulated, simulators.paper_sample, ("skew-t",)),
        _of_the_simulation,
        [Chart("F of each run", ["F", "F of the true parameters"], paper={"the paper's mean": 0.998})],
        Size(100, 2000),
        Size(2, 1000),
    ),
    "families": Study(
        "Gaussian, skew-normal and skew-t components on four skew-t clusters (after Hejblum et al.)",
        SIMULATED,
        functools.partial(_simulated, simulators.paper_sample, _FAMILIES),
        _of_the_families,
        [
            Chart("Components that hold events", ["components"], "model", paper={"true clusters": 4}),
            Chart("F of the components", ["F of components"], "model", paper={"the paper's skew-t": 0.998}),
            Chart("F of the populations", ["F"], "model"),
        ],
        Size(100, 2000),
        Size(1, 1000),
    ),
    "gvhd": Study(
        "The GvHD samples, alone and in sequence (Hejblum et al., table 1)",
        PUBLIC,
        _gvhd,
        _of_gvhd,
        [
            Chart("F", ["F"], "sample", "strategy", paper={"paper, sequential": 0.89, "paper, separate": 0.85}),
            Chart("F, with and without merging", ["F", "F of components"], "strategy"),
        ],
        Size(1),
        Size(1, 2000),
    ),
    "rare-cluster": Study(
        "Five clusters, from 50% down to 0.1%",
        SIMULATED,
        functools.partial(_simulated, simulators.five_clusters, ("skew-t",)),
        _of_the_rare_cluster,
        [Chart("Scores of each run", ["F", "F of the true parameters", "macro F1"])],
        Size(3, 100_000),
        Size(1, 10_000),
    ),
}
