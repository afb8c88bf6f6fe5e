"""Studies of the skew-t mixture of one sample (Hejblum et al.), and of what our departures from it buy."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from ...diagnostics import score_labels
from ...gating.fitting.sampled_rows import summary_size
from ...gating.options.option import flag
from ...gating.options.settings import DEPARTURES
from ...gating.options.table import MOST_STRENGTH
from .. import public_data, simulators
from ..quiet import health
from .charts import Chart
from .scoring import f_scores, groups, mean, tally, with_interval
from .study import PUBLIC, SIMULATED, Findings, Rows, Size, Study, Trial, findings

_FAMILIES = ("gaussian", "skew-normal", "skew-t")
_PAPER_GVHD = {"separate": "0.85 (0.80 to 0.90)", "sequential": "0.89 (0.85 to 0.94)"}
_PAPER_LEVELS = {"paper, sequential": 0.89, "paper, separate": 0.85}
# The priors on Σ. The firm one holds each channel's deviation at 100, of 1,024, with the weight of 1,000 events. It was
# chosen on the first sample alone.
_GVHD_PRIORS = {
    "firm": {"covariance_dof": 1005, "scale": 1000 * 100**2, "fixed_scale": True},
    "NPflow's example": {},
}
_NPFLOW_CONCENTRATION = {"concentration_shape": 1e-4, "concentration_rate": 1e-4}
_REAL = ("GvHD", "HSCT", "Bone marrow")
_FLOOR = 0.3  # the share of each simulated channel that is piled on its lowest value
_AGREEMENT = "ARI of two seeds"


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


def _gvhd_tables(trial: Trial) -> dict[str, pd.DataFrame]:
    paths = trial.each(public_data.find("labelled/flowcap_gvhd/*.csv.gz"))
    return {public_data.name_of(path): trial.read(path) for path in paths}


def _gvhd(trial: Trial) -> Rows:
    tables = _gvhd_tables(trial)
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


def _gvhd_by_prior(trial: Trial) -> Rows:
    """The paper's model, start and point estimate, by the blocked sampler, whose sweeps are quicker than slices."""
    tables, conditions = _gvhd_tables(trial), trial.each(itertools.product(_GVHD_PRIORS, _PAPER_GVHD), 1)
    paper = {"plain": True, "populations": "f-measure", "components": 32, "chains": 1}
    lengths = {} if trial.is_quick else {"warmup": 200, "draws": 25, "thin": 2}
    for seed, (prior, strategy) in itertools.product(trial.seeds, conditions):
        options = paper | lengths | {"priors": _NPFLOW_CONCENTRATION | _GVHD_PRIORS[prior], "samples": strategy}
        if strategy == "sequential":
            options["prior_strength"] = MOST_STRENGTH  # the paper has no limit
        result = trial.gate(tables, channels=public_data.GVHD_CHANNELS, seed=seed, **options)
        for name, events in result.events.items():
            scores = _unmerged(tables[name]["label"], events)
            yield {"seed": seed, "prior": prior, "strategy": strategy, "sample": name, **scores}


@findings
def _of_gvhd_by_prior(fits: pd.DataFrame) -> Findings:
    for prior, under_prior in groups(fits, "prior"):
        scores = {}
        for strategy, rows in groups(under_prior, "strategy"):
            scores[strategy] = rows.groupby("sample")["F of components"].mean()
            yield f"{prior}, {strategy}: mean F", with_interval(scores[strategy]), _PAPER_GVHD[strategy]
            yield f"{prior}, {strategy}: components", mean(rows["components"], 1)
        if "sequential" in scores:
            yield f"{prior}: gain of the sequence", with_interval(scores["sequential"] - scores["separate"]), "0.04"


def _varied_samples(trial: Trial) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The name, events and true labels of the first sample of some public sets, and of two simulated ones."""
    sets = public_data.LABELLED | public_data.WIDE
    paths = {name: public_data.find(f"labelled/{sets[name].folder}/*.csv.gz")[0] for name in trial.each(_REAL, 1)}
    for name, path in paths.items():
        table = trial.read(path)
        yield name, table[sets[name].channels_of(table)].to_numpy(), table["label"].to_numpy()
    smooth = simulators.drifting_study(0, samples=1, count=trial.events, drift=0)[0]
    piled = np.maximum(smooth.events, np.quantile(smooth.events, _FLOOR, axis=0)).round()
    for name, events in trial.each({"Simulated, piled and rounded": piled, "Simulated": smooth.events}.items(), 1):
        yield name, events, smooth.labels


def _without_each_departure(events: np.ndarray) -> dict[str, dict[str, Any]]:
    """The options of each fit of these (n, d) events, by the flags that give them."""
    settings: dict[str, dict[str, Any]] = {"defaults": {}, "--populations components": {"populations": "components"}}
    for name, departure in DEPARTURES.items():
        if name != "summary" or len(events) > summary_size(events.shape[1]):  # fewer events are all swept anyway
            typed = flag(f"no_{name}") if departure.plain is False else f"{flag(name)} {departure.plain}"
            settings[typed] = {name: departure.plain}
    return settings | {"--plain": {"plain": True}}


def _departures(trial: Trial) -> Rows:
    """One row for each sample and setting, as a mean over the seeds."""
    for sample, events, truth in _varied_samples(trial):
        for setting, options in trial.each(_without_each_departure(events).items(), 3):
            labels, scores = [], []
            for seed in trial.seeds:
                result = trial.gate(events, seed=seed, **options)
                labels.append(result.labels["sample"])
                fit = result.info["fits"][0]
                counts = {"populations": len(result.populations), "sweeps": fit["warmup"] + fit["draws"] * fit["thin"]}
                scores.append(f_scores(truth, labels[-1]) | counts | {"converged": bool(result.convergence.converged)})
            agreement = [adjusted_rand_score(*pair) for pair in itertools.pairwise(labels)]
            yield {
                "sample": sample,
                "setting": setting,
                **{name: float(np.mean([row[name] for row in scores])) for name in scores[0]},
                **({_AGREEMENT: float(np.mean(agreement))} if agreement else {}),
            }


def _by_setting(fits: pd.DataFrame) -> pd.DataFrame:
    """For each setting, F and macro F1 on each sample, and the other measures as means over the samples."""
    rows = []
    for setting, runs in groups(fits, "setting"):
        scores = zip(runs["sample"], runs["F"], runs["macro F1"], strict=True)
        means = {name: np.mean(runs[name]) for name in (_AGREEMENT, "converged", "sweeps") if name in runs}
        rows.append({"setting": setting} | {sample: f"{f:.2f}, {macro:.2f}" for sample, f, macro in scores} | means)
    return pd.DataFrame(rows).fillna("")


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
            Chart("F", ["F"], "sample", "strategy", paper=_PAPER_LEVELS),
            Chart("F, with and without merging", ["F", "F of components"], "strategy"),
        ],
        Size(1),
        Size(1, 2000),
    ),
    "gvhd-priors": Study(
        "The unmerged components of the GvHD samples, under two priors on their covariances (Hejblum et al., table 1)",
        PUBLIC,
        _gvhd_by_prior,
        _of_gvhd_by_prior,
        [
            Chart("F", ["F of components"], "prior", "strategy", paper=_PAPER_LEVELS),
            Chart("Components", ["components"], "prior", "strategy"),
        ],
        Size(1),
        Size(1, 8000),
    ),
    "departures": Study(
        "F and macro F1 with each of our departures from the papers taken away, and then all of them",
        PUBLIC,
        _departures,
        _by_setting,
        [Chart(score, [score], "setting", "sample") for score in ("F", "macro F1", "populations")],
        Size(2, 4000),
        Size(2, 1000),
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
