"""Studies of priors that are learned from earlier samples (Hejblum et al.)."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import entr

from ...diagnostics import limited_f, score_labels
from ...diagnostics.convergence import gelman_rubin_path
from ...gating.fitting.mixture import standard_prior
from ...gating.options.settings import Settings
from ...inference.events.chunks import pack
from ...inference.initialization.seeding import start_from_labels
from ...inference.kernels.blocked_gibbs import Mixture
from ...inference.mcmc.chain import Chain
from ...inference.predictive.responsibilities import log_densities
from ...inference.weights.dirichlet_process import DirichletProcess
from ...models import Priors
from ...populations.sequential import learn
from .. import public_data, simulators
from ..quiet import health
from .charts import Chart
from .scoring import f_scores, groups, holder_of, mean, tally, with_interval
from .study import PUBLIC, SIMULATED, STAND_IN, Findings, Rows, Size, Study, Trial, findings

_CHAINS, _SWEEPS, _QUICK_SWEEPS, _THIN, _STARTING_CLUSTERS = 3, 1500, 100, 2, 30
_RHAT = 1.1
_SMALL_SHARE = 0.1
_LATER_EVENTS = (100, 300, 1000)
_EFFECTOR = 4


def _traces(mixture: Mixture, prior: Any, values: np.ndarray, seed: int, sweeps: int) -> dict[str, np.ndarray]:
    """The log likelihood, and the entropy of the partition, of chains that start from random labels."""
    likelihood, entropy, sample = [], [], np.zeros(len(values), int)
    for chain_seed in np.random.SeedSequence(seed).spawn(_CHAINS):
        chain = Chain(mixture, prior, pack(values), chain_seed, lambda _: None)
        labels = chain.rng.integers(_STARTING_CLUSTERS, size=len(values))
        start_from_labels(chain, values, 32, labels, _STARTING_CLUSTERS)
        draws = chain.sample(sweeps // _THIN, _THIN)
        likelihood.append(log_densities(mixture.family, draws.components, draws.log_weights, values, sample).sum(1))
        entropy.append(entr(draws.counts[:, 0] / len(values)).sum(1))
    return {"log likelihood": np.array(likelihood), "entropy": np.array(entropy)}


def _sweeps_to_converge(traces: np.ndarray) -> dict[str, Any]:
    """The first sweep from which R-hat stays low, or else the last."""
    draws, rhat = gelman_rubin_path(traces, 150)
    first = np.flatnonzero(rhat >= _RHAT).max(initial=-1) + 1
    return {"sweeps": _THIN * int(draws[min(first, len(draws) - 1)]), "cut off": bool(first == len(draws))}


def _convergence(trial: Trial) -> Rows:
    sweeps = _QUICK_SWEEPS if trial.is_quick else _SWEEPS
    for seed in trial.seeds:
        first, second = (simulators.paper_sample(2 * seed + offset, trial.events).events for offset in range(2))
        fit = trial.gate(first, seed=seed)._contents.fits[0]
        values = fit.scaling.apply(second, np.random.default_rng(seed), fit.draws.scale.dtype)
        vague, mixture = standard_prior(Priors(), fit.scaling, len(values)), Mixture(fit.kernel, DirichletProcess())
        for name, prior in {"vague": vague, "learned": learn(fit, Settings.prior_strength).inform(vague)}.items():
            for quantity, traces in _traces(mixture, prior, values, seed, sweeps).items():
                yield {"seed": seed, "prior": name, "quantity": quantity, **_sweeps_to_converge(traces)}


@findings
def _of_convergence(fits: pd.DataFrame) -> Findings:
    for quantity, both in groups(fits, "quantity"):
        medians = {}
        for prior, rows in groups(both, "prior"):
            medians[prior] = np.median(rows["sweeps"])
            shown = f"{medians[prior]:.0f} ({tally(rows['cut off'])} cut off)"
            yield f"{quantity}, {prior} prior: median sweeps until R-hat stays under {_RHAT}", shown
        yield f"{quantity}: vague over learned", f"{medians['vague'] / medians['learned']:.1f}", "over 3"


def _small_samples(trial: Trial) -> Rows:
    """The later sample has each cluster's exact share, so that the smallest is never absent."""
    for seed in trial.seeds:
        first = simulators.paper_sample(seed, trial.events)
        earlier = trial.gate(first.events, seed=seed)
        for count in trial.each(_LATER_EVENTS):
            counts = np.round(count * first.weights).astype(int)
            later = simulators.with_counts(np.random.default_rng([seed, count]), first.clusters, counts)
            labels = {
                name: trial.gate(later.events, prior=prior, seed=seed).labels["sample"]
                for name, prior in {"vague": None, "learned": earlier}.items()
            }
            for name, assigned in (labels | {"true parameters": later.best_labels()}).items():
                scores = f_scores(later.labels, assigned) | {
                    "limited F": limited_f(later.labels, assigned, _SMALL_SHARE)
                }
                yield {"seed": seed, "later events": count, "prior": name, **scores}


def _gain(fits: pd.DataFrame, score: str) -> str:
    vague, learned = (fits.loc[fits["prior"] == name, score].to_numpy() for name in ("vague", "learned"))
    return f"{mean(vague)} to {mean(learned)}, a gain of {with_interval(learned - vague)}"


@findings
def _of_small_samples(fits: pd.DataFrame) -> Findings:
    claims = {"F": "a gain that fades as events grow", "limited F": "a gain at every size", "macro F1": ""}
    for score, claim in claims.items():
        for count, rows in groups(fits, "later events"):
            best = mean(rows.loc[rows["prior"] == "true parameters", score])
            yield f"{score} of {count:,} events (true parameters: {best})", _gain(rows, score), claim


def _dalia(trial: Trial) -> Rows:
    """Each seed is a patient. Every visit learns from the last, and the one after the interruption is also alone."""
    after = simulators.INTERRUPTION + 1
    for seed in trial.seeds:
        visits = dict(enumerate(simulators.vaccine_trial(seed, trial.events), 1))
        visits = {number: visits[number] for number in (after - 1, after)} if trial.is_quick else visits
        data = {f"visit{number}": visit.events for number, visit in visits.items()}
        found = dict(zip(visits, trial.gate(data, samples="sequential", seed=seed).labels.values(), strict=True))
        labels = {(number, "sequential"): assigned for number, assigned in found.items()}
        labels[after, "separate"] = trial.gate(visits[after].events, seed=seed).labels["sample"]
        labels |= {(number, "true parameters"): visit.best_labels() for number, visit in visits.items()}
        for (number, strategy), assigned in labels.items():
            truth = visits[number].labels
            holder = holder_of([assigned], [truth == _EFFECTOR])
            yield {
                "patient": seed,
                "visit": number,
                "strategy": strategy,
                "limited F": limited_f(truth, assigned, _SMALL_SHARE),
                "macro F1": score_labels(truth, assigned).macro_f1,
                "effector population": holder,
                "effector %": 100 * np.mean(assigned == holder),
                "true %": 100 * np.mean(truth == _EFFECTOR),
            }
        trial.show("The first patient after the interruption", visits[after].events, found[after], ("CD45RA", "CD27"))


@findings
def _of_dalia(fits: pd.DataFrame) -> Findings:
    paper, before = {"separate": "0.50", "sequential": "0.59"}, simulators.INTERRUPTION
    for strategy, rows in groups(fits.loc[fits["visit"] == before + 1], "strategy"):
        yield f"{strategy}: limited F after the interruption", with_interval(rows["limited F"]), paper.get(strategy, "")
        yield f"{strategy}: macro F1 there", with_interval(rows["macro F1"])
    sequences = fits.loc[fits["strategy"] == "sequential"]
    shares = sequences.pivot(index="patient", columns="visit", values="effector %")
    yield "Patients whose effector cells rise", tally(shares[before + 1] > shares[before]), "12 of 12, by manual gates"
    numbers = sequences.groupby("patient")["effector population"].nunique()
    yield "Patients whose effector cells keep one number", tally(numbers == 1)
    yield "Mean error of their share, in percentage points", mean(abs(sequences["effector %"] - sequences["true %"]), 2)


def _numbers(trial: Trial) -> Rows:
    for seed in trial.seeds:
        data = simulators.three_visits(seed)
        result = trial.gate([sample.events for sample in data], samples="sequential", seed=seed)
        first, second, third = result.labels.values()
        old, new = holder_of([first], [data[0].labels == 2]), holder_of([third], [data[2].labels == 5])
        for visit, (sample, found) in enumerate(zip(data, result.labels.values(), strict=True), 1):
            trial.show(f"Visit {visit}", sample.events, found)
        yield {
            "seed": seed,
            "of 6 under the old number": int((second[data[1].labels == 2] == old).sum()),
            "others with them": int((second[data[1].labels != 2] == old).sum()),
            "of 60 new together": int((third[data[2].labels == 5] == new).sum()),
            "number is new": bool(new > max(first.max(), second.max())),
            **health(result),
        }


@findings
def _of_numbers(fits: pd.DataFrame) -> Findings:
    kept = (fits["of 6 under the old number"] >= 5) & (fits["others with them"] <= 1)
    yield "A 2% cluster among 300 events keeps its number", tally(kept)
    yield "A new population gets a new number", tally((fits["of 60 new together"] >= 54) & fits["number is new"])


def _cut_replicates(trial: Trial) -> Rows:
    """Each donor's second and third replicates, cut to 1,000 events, after the first."""
    for seed in trial.seeds:
        for path in trial.each(public_data.find("labelled/hipc_tcell/Yale_P?A.csv.gz"), 1):
            first = trial.gate(trial.read(path).drop(columns="label"), seed=seed)
            for other in public_data.find(f"labelled/hipc_tcell/{path.name.replace('A.csv', '[BC].csv')}"):
                table = pd.read_csv(other).sample(1000, random_state=seed)
                for name, prior in {"vague": None, "learned": first}.items():
                    result = trial.gate(table.drop(columns="label"), prior=prior, seed=seed)
                    scores = f_scores(table["label"], result.labels["sample"])
                    yield {
                        "seed": seed,
                        "sample": public_data.name_of(other),
                        "prior": name,
                        **scores,
                        **health(result),
                    }


@findings
def _of_cut_replicates(fits: pd.DataFrame) -> Findings:
    for score in ("F", "macro F1"):
        yield score, _gain(fits, score)


STUDIES = {
    "sequential-convergence": Study(
        "Sweeps to converge from 30 random clusters, by prior (Hejblum et al., section 4.2)",
        SIMULATED,
        _convergence,
        _of_convergence,
        [Chart(f"Sweeps until R-hat stays under {_RHAT}", ["sweeps"], "quantity", "prior")],
        Size(10, 2000),
        Size(1, 1000),
    ),
    "sequential-small": Study(
        "A small sample after a larger one, by prior (Hejblum et al., figures 3 and S1)",
        SIMULATED,
        _small_samples,
        _of_small_samples,
        [Chart(score, [score], "later events", "prior", scale="log") for score in ("F", "limited F", "macro F1")],
        Size(300, 1000),
        Size(1, 1000),
    ),
    "dalia": Study(
        "Effector T cells over 18 visits like DALIA-1's, a patient to a seed (Hejblum et al., section 5.2)",
        STAND_IN,
        _dalia,
        _of_dalia,
        [
            Chart("Effector cells", ["effector %", "true %"], "visit", only="strategy == 'sequential'", scale="linear"),
            Chart(
                "Limited F after the interruption",
                ["limited F"],
                "strategy",
                only=f"visit == {simulators.INTERRUPTION + 1}",
                paper={"paper, sequential": 0.59, "paper, separate": 0.5},
            ),
        ],
        Size(12, 1000),
        Size(1, 1000),
    ),
    "sequential-numbers": Study(
        "Old and new populations over three visits", SIMULATED, _numbers, _of_numbers, [], Size(5), Size(1)
    ),
    "sequential-replicates": Study(
        "HIPC replicates of 1,000 events, after a whole one",
        PUBLIC,
        _cut_replicates,
        _of_cut_replicates,
        [Chart(score, [score], "sample", "prior") for score in ("F", "macro F1")],
        Size(1),
        Size(1, 2000),
    ),
}
