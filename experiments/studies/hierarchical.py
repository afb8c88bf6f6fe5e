"""Studies of how the hierarchical model aligns samples (Cron et al.)."""

import itertools

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from ...diagnostics import score_labels
from .. import public_data, simulators
from ..quiet import health, unwarned
from .charts import Chart
from .scoring import f_scores, groups, holder_of, mean, tally
from .study import PUBLIC, SIMULATED, Findings, Rows, Size, Study, Trial, findings

_PAPER_FIVE = {"separate": "masked", "reference": "masked", "pooled": "9 events", "joint": "exactly the 5"}
_PAPER_ALIGNED = {"separate": "not aligned", "reference": "mixed up", "pooled": "some strays", "joint": "aligned"}


def _four_samples(trial: Trial) -> Rows:
    for seed in trial.seeds:
        data = simulators.four_samples(seed)
        events, rare = [sample.events for sample in data], data[2].labels == 4
        results = {mode: trial.gate(events, samples=mode, seed=seed) for mode in ("separate", "pooled", "joint")}
        with unwarned():
            results["reference"] = trial.gate(events[2], seed=seed).predict(events, own_weights=False)
        found = {method: list(results[method].labels.values()) for method in _PAPER_FIVE}
        for method, labels in found.items():
            trial.show(f"The third sample: {method}", events[2], labels[2])
        for method, labels in (found | {"true parameters": [sample.best_labels() for sample in data]}).items():
            held = labels[2] == holder_of([labels[2]], [rare])
            across = score_labels(np.concatenate([sample.labels for sample in data]), np.concatenate(labels)).f
            yield {
                "seed": seed,
                "method": method,
                "of the five": int(held[rare].sum()),
                "others with them": int(held[~rare].sum()),
                "F over all samples": across,
            }


@findings
def _of_four_samples(fits: pd.DataFrame) -> Findings:
    for method, rows in groups(fits, "method"):
        exact = (rows["of the five"] == 5) & (rows["others with them"] == 0)
        yield f"{method}: the five events, and no others", tally(exact), _PAPER_FIVE.get(method, "")
        yield f"{method}: F over all samples at once", mean(rows["F over all samples"]), _PAPER_ALIGNED.get(method, "")


def _replicates(trial: Trial) -> Rows:
    paths = trial.each(public_data.find("labelled/hipc_tcell/Yale_*.csv.gz"), 4)
    tables = {public_data.name_of(path): trial.read(path) for path in paths}
    for seed in trial.seeds:
        result = trial.gate(tables, exclude=["label"], seed=seed)
        frequency = result.counts.pivot(index="sample", columns="population", values="frequency")
        score = np.mean([f_scores(tables[name]["label"], labels)["F"] for name, labels in result.labels.items()])
        for one, other in itertools.combinations(tables, 2):
            yield {
                "seed": seed,
                "samples": f"{one} {other}",
                "pair": "replicates" if one[:-1] == other[:-1] else "donors",
                "total variation": np.abs(frequency.loc[one] - frequency.loc[other]).sum() / 2,
                "F": score,
                **health(result),
            }


@findings
def _of_replicates(fits: pd.DataFrame) -> Findings:
    yield "Mean F", mean(fits["F"])
    for pair, rows in groups(fits, "pair"):
        apart = rows["total variation"]
        yield f"Total variation between {pair}", f"{apart.min():.3f} to {apart.max():.3f}"
    yield "Largest R-hat", f"{fits['rhat'].max():.2f}"


def _coverage(trial: Trial) -> Rows:
    for seed in trial.seeds:
        data = simulators.touching_study(seed, count=trial.events)
        result = trial.gate([sample.events for sample in data], seed=seed)
        truth, found = np.concatenate([sample.labels for sample in data]), np.concatenate(list(result.labels.values()))
        overlap, weights = pd.crosstab(truth, found), np.array([sample.weights for sample in data])
        clusters, populations = linear_sum_assignment(overlap, maximize=True)
        low, high = (
            result.counts[end].to_numpy().reshape(len(data), -1)[:, overlap.columns[populations] - 1]
            for end in ("low", "high")
        )
        # A cluster with no population of its own counts as missed.
        covered = ((low <= weights[:, clusters]) & (weights[:, clusters] <= high)).sum()
        best = score_labels(truth, np.concatenate([sample.best_labels() for sample in data])).f
        yield {
            "seed": seed,
            "covered": covered / weights.size,
            "intervals": weights.size,
            "F": score_labels(truth, found).f,
            "F of the true parameters": best,
            **health(result),
        }


@findings
def _of_coverage(fits: pd.DataFrame) -> Findings:
    yield f"Of {fits['intervals'].sum()} true frequencies, the 95% intervals cover", f"{np.mean(fits['covered']):.1%}"
    for score in ("F", "F of the true parameters"):
        yield f"Mean {score}", mean(fits[score])


STUDIES = {
    "four-samples": Study(
        "Separate, reference, pooled and joint fits of four samples (Cron et al., figure 2)",
        SIMULATED,
        _four_samples,
        _of_four_samples,
        [
            Chart("Other events in the population of the five", ["others with them"], "method"),
            Chart("F over all samples at once", ["F over all samples"], "method"),
        ],
        Size(10),
        Size(1),
    ),
    "replicates": Study(
        "Three HIPC donors with three replicates each, jointly",
        PUBLIC,
        _replicates,
        _of_replicates,
        [Chart("Total variation between two samples' frequencies", ["total variation"], "pair")],
        Size(1),
        Size(1, 1000),
    ),
    "coverage": Study(
        "How often the intervals of six samples hold the truth, where clusters touch",
        SIMULATED,
        _coverage,
        _of_coverage,
        [Chart("Share of each study's intervals", ["covered"], paper={"nominal": 0.95})],
        Size(20, 1500),
        Size(1, 500),
    ),
}
