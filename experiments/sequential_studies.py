"""Studies of priors that are learned from earlier samples."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import entr

from ..diagnostics import bootstrap_interval, limited_f, score_labels
from ..diagnostics.convergence import gelman_rubin_path
from ..diagnostics.memory import learn
from ..gating.fitting import standard_prior
from ..gating.settings import Settings
from ..inference.chain import Chain
from ..inference.classify import log_densities
from ..inference.events import pack
from ..inference.gibbs import Mixture
from ..inference.start import start_from_labels
from ..inference.stick_breaking import DirichletProcess
from ..models import Priors
from . import public_data, simulators
from .study_tools import Rows, Study, f_scores, health, holder_of, quiet_gate

_CHAINS, _SWEEPS, _THIN, _STARTING_CLUSTERS = 3, 1500, 2, 30
_RHAT = 1.1
_SMALL_SHARE = 0.1


def _with_interval(values: Any) -> str:
    low, high = bootstrap_interval(values)
    return f"{np.mean(values):.3f} (95% interval {low:.3f} to {high:.3f})"


def _traces(mixture: Mixture, prior: Any, values: np.ndarray, seed: int) -> dict[str, np.ndarray]:
    """The log likelihood, and the entropy of the partition, of chains that start from the same random labels."""
    likelihood, entropy, sample = [], [], np.zeros(len(values), int)
    for chain_seed in np.random.SeedSequence(seed).spawn(_CHAINS):
        chain = Chain(mixture, prior, pack(values), chain_seed, lambda _: None)
        labels = chain.rng.integers(_STARTING_CLUSTERS, size=len(values))
        start_from_labels(chain, values, 32, labels, _STARTING_CLUSTERS)
        draws = chain.sample(_SWEEPS // _THIN, _THIN)
        likelihood.append(log_densities(mixture.family, draws.components, draws.log_weights, values, sample).sum(1))
        entropy.append(entr(draws.counts[:, 0] / len(values)).sum(1))
    return {"log likelihood": np.array(likelihood), "entropy": np.array(entropy)}


def _sweeps_to_converge(traces: np.ndarray) -> int:
    """The first sweep from which R-hat stays low."""
    draws, rhat = gelman_rubin_path(traces, 150)
    return _THIN * int(draws[min(np.flatnonzero(rhat >= _RHAT).max(initial=-1) + 1, len(draws) - 1)])


def _convergence(seeds: range) -> Rows:
    for seed in seeds:
        first, second = (simulators.paper_sample(2 * seed + own).events for own in range(2))
        fit = quiet_gate(first, seed=seed)._contents.fits[0]
        values = fit.scaling.apply(second, np.random.default_rng(seed), fit.draws.scale.dtype)
        vague, mixture = standard_prior(Priors(), fit.scaling, len(values)), Mixture(fit.kernel, DirichletProcess())
        priors = {"vague": vague, "learned": learn(fit, Settings.prior_strength).inform(vague)}
        yield {"seed": seed} | {
            f"{name}, {quantity}": _sweeps_to_converge(traces)
            for name, own in priors.items()
            for quantity, traces in _traces(mixture, own, values, seed).items()
        }


def _conclude_convergence(table: pd.DataFrame) -> str:
    parts = [
        f"{column} {table[column].median():.0f} ({(table[column] >= _SWEEPS).sum()} of {len(table)} cut off)"
        for column in table.columns[1:]
    ]
    return (
        f"Median sweeps until R-hat stays under {_RHAT}, of at most {_SWEEPS}: {'; '.join(parts)}. "
        "The paper's learned prior needs over three times fewer."
    )


def _small_samples(seeds: range) -> Rows:
    """1,000 events, as in the paper, and then 100, of which 5 are the smallest cluster."""
    for seed in seeds:
        first = simulators.paper_sample(seed, 1000)
        second = simulators.with_counts(np.random.default_rng([seed, 1]), first.clusters, (15, 5, 50, 30))
        labels = {
            "vague": quiet_gate(second.events, seed=seed).labels["sample"],
            "learned": quiet_gate([first.events, second.events], samples="sequential", seed=seed).labels["sample2"],
            "true": second.best_labels(),
        }
        row = {f"{name} limited F": limited_f(second.labels, own, _SMALL_SHARE) for name, own in labels.items()}
        yield (
            {"seed": seed}
            | row
            | {f"{name} macro F1": score_labels(second.labels, own).macro_f1 for name, own in labels.items()}
        )


def _conclude_small(table: pd.DataFrame) -> str:
    return " ".join(
        f"Mean {score}: {table[f'vague {score}'].mean():.3f} with the vague prior, "
        f"{table[f'learned {score}'].mean():.3f} with the learned one, "
        f"and {table[f'true {score}'].mean():.3f} with the true parameters; the gain is "
        f"{_with_interval(table[f'learned {score}'] - table[f'vague {score}'])}."
        for score in ("limited F", "macro F1")
    )


def _numbers(seeds: range) -> Rows:
    for seed in seeds:
        data = simulators.three_visits(seed)
        result = quiet_gate([own.events for own in data], samples="sequential", seed=seed)
        first, second, third = result.labels.values()
        old, new = holder_of([first], [data[0].labels == 2]), holder_of([third], [data[2].labels == 5])
        yield {
            "seed": seed,
            "of 6 under the old number": int((second[data[1].labels == 2] == old).sum()),
            "others with them": int((second[data[1].labels != 2] == old).sum()),
            "of 60 new together": int((third[data[2].labels == 5] == new).sum()),
            "number is new": bool(new > max(first.max(), second.max())),
            "F over all": score_labels(
                np.concatenate([own.labels for own in data]), np.concatenate([first, second, third])
            ).f,
            **health(result),
        }


def _conclude_numbers(table: pd.DataFrame) -> str:
    kept = (table["of 6 under the old number"] >= 5) & (table["others with them"] <= 1)
    found = (table["of 60 new together"] >= 54) & table["number is new"]
    return (
        f"The 2% cluster keeps its number in {kept.sum()} of {len(table)}; the new population is found, under a new "
        f"number, in {found.sum()}."
    )


def _gvhd(seeds: range) -> Rows:
    paths = public_data.find("labelled/flowcap_gvhd/*.csv.gz")
    for seed in seeds:
        result = quiet_gate(paths, channels=public_data.GVHD_CHANNELS, samples="sequential", seed=seed)
        rhat = result.convergence.frequencies.groupby("sample")["rhat"].max()
        for path, (name, found) in zip(paths, result.labels.items(), strict=True):
            scores = f_scores(pd.read_csv(path)["label"], found)
            yield {"seed": seed, "sample": name, **scores, "populations": len(set(found)), "rhat": rhat[name]}


def _conclude_gvhd(table: pd.DataFrame) -> str:
    return (
        f"Mean F {_with_interval(table.groupby('sample')['F'].mean())}; the paper has 0.89 (0.85 to 0.94). "
        f"R-hat under 1.05 in {(table['rhat'] < 1.05).sum()} of {len(table)}."
    )


def _cut_replicates(seeds: range) -> Rows:
    """Each donor's second and third replicates, cut to 1,000 events, after the whole of the first."""
    for seed in seeds:
        for path in public_data.find("labelled/hipc_tcell/Yale_P?A.csv.gz"):
            first = quiet_gate(path, seed=seed)
            for other in public_data.find(f"labelled/hipc_tcell/{path.name.replace('A.csv', '[BC].csv')}"):
                table = pd.read_csv(other).sample(1000, random_state=seed)
                row: dict[str, Any] = {"seed": seed, "sample": other.name.split(".")[0]}
                for name, prior in {"vague": None, "learned": first}.items():
                    result = quiet_gate(table.drop(columns="label"), prior=prior, seed=seed)
                    row[f"{name} macro F1"] = score_labels(table["label"], result.labels["sample"]).macro_f1
                    row[f"{name} rhat"] = health(result)["rhat"]
                yield row


def _conclude_cut(table: pd.DataFrame) -> str:
    vague, learned = table["vague macro F1"], table["learned macro F1"]
    return (
        f"Mean macro F1 {vague.mean():.3f} with the vague prior, and {learned.mean():.3f} with the learned one; "
        f"the gain is {_with_interval(learned - vague)}."
    )


STUDIES = {
    "sequential-convergence": Study("Sweeps to converge, by prior", _convergence, _conclude_convergence, 5),
    "sequential-small": Study("A rare cluster in 100 events, by prior", _small_samples, _conclude_small, 50),
    "sequential-numbers": Study("Old and new populations over three visits", _numbers, _conclude_numbers, 5),
    "sequential-gvhd": Study("The GvHD samples in sequence", _gvhd, _conclude_gvhd, 1),
    "sequential-replicates": Study("Small replicates after a whole one", _cut_replicates, _conclude_cut, 1),
}
