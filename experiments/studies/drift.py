"""Studies of `--shifts` and `--batch`: drift in a simulation, between laboratories, and between batches."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from .. import public_data, simulators
from ..quiet import health
from .charts import Chart
from .scoring import f_scores
from .study import PUBLIC, SIMULATED, Rows, Size, Study, Trial

_LABORATORIES = ("Miami", "NHLBI", "Stanford", "Yale")


def _total_variation(counts: pd.DataFrame, level: str, samples: Sequence[str]) -> float:
    """The mean distance between the frequencies of two of these samples, at the level "population" or "subset"."""
    frequency = counts.pivot(index="sample", columns=level, values="frequency").loc[list(samples)].to_numpy()
    return float(np.mean([np.abs(one - other).sum() / 2 for one, other in itertools.combinations(frequency, 2)]))


def _each_model(
    trial: Trial, data: Mapping[str, pd.DataFrame], truth: list[np.ndarray], shown: Sequence[str], seed: int
) -> Rows:
    """F and macro F1 are over all samples at once, so a population that is split by sample counts as split."""
    each_a_batch = {"sheet": pd.DataFrame({"sample": list(data), "batch": list(data)}), "batch": "batch"}
    for model, options in {"default": {}, "batch": each_a_batch, "shifts": {"shifts": True}}.items():
        result = trial.gate(data, **options, seed=seed)
        found = np.concatenate(list(result.labels.values()))
        trial.show(f"All samples: {model}", pd.concat(data.values())[list(shown)], found, shown)
        subsets = np.concatenate([table["subset"] for table in result.events.values()])
        yield {
            "seed": seed,
            "model": model,
            **f_scores(np.concatenate(truth), found),
            "macro F1 of subsets": f_scores(np.concatenate(truth), subsets)["macro F1"],
            "F within samples": result.score(truth)["f"].mean(),
            "total variation between samples": _total_variation(result.counts, "population", list(data)),
            **health(result),
        }


def _simulated(trial: Trial) -> Rows:
    channels = pd.Index(["V1", "V2", "V3", "V4"])
    for seed in trial.seeds:
        samples = simulators.drifting_study(seed, count=trial.events)
        data = {
            f"batch{number}": pd.DataFrame(sample.events, columns=channels) for number, sample in enumerate(samples, 1)
        }
        yield from _each_model(trial, data, [sample.labels for sample in samples], ("V1", "V2"), seed)


def _laboratories(trial: Trial) -> Rows:
    tables = {name: trial.read(*public_data.find(f"labelled/hipc_tcell/{name}_P1A.csv.gz")) for name in _LABORATORIES}
    truth = [table.pop("label").to_numpy() for table in tables.values()]
    for seed in trial.seeds:
        yield from _each_model(trial, tables, truth, ("CD4", "CD8"), seed)


def _anatomy(trial: Trial) -> Rows:
    """How the manual gates' means differ between samples, in their own deviations, and what is a channel's."""
    for name, pattern in {"HIPC": "hipc_tcell/*_P1A", "Multicenter": "multicenter/[01]*"}.items():
        tables = [pd.read_csv(path).query("label > 0") for path in public_data.find(f"labelled/{pattern}.csv.gz")]
        gates = [table.groupby("label") for table in tables]
        means = np.array([gate.mean() for gate in gates])  # (samples, gates, channels)
        spread, place = np.sqrt(np.mean([gate.var() for gate in gates], 0)), means.mean(0)
        drift, left = (means - place) / spread, []
        for channel in range(place.shape[1]):
            line = np.vander(place[:, channel], 2) / spread[:, [channel]]
            left.append(drift[..., channel] - drift[..., channel] @ line @ np.linalg.pinv(line))
        gaps = (place[:, None] - place) / np.sqrt((spread[:, None] ** 2 + spread**2) / 2)
        yield {
            "set": name,
            "drift": np.sqrt(np.mean(drift**2)),
            "share of offset and gain": 1 - np.mean(np.square(left)) / np.mean(drift**2),
            "a gate's own drift": np.sqrt(np.mean(np.square(left))),
            "to the nearest gate": np.median(np.sort(np.linalg.norm(gaps, axis=-1))[:, 1]),
        }


def _held_out(trial: Trial) -> Rows:
    """The distance between batches of a control that the shifts were not learned from."""
    cases = [("cytonorm", "control_donor", "1", "2"), ("cytonorm", "control_donor", "2", "1")]
    cases.append(("aurora_batches", "is_reference", "0", "1"))
    unshifted, options = {}, {"model": "flowpeaks"} if trial.is_quick else {}
    for study, column, learned, judged in trial.each(cases, 1):
        (sheet,) = public_data.find(f"studies/{study}/samples.csv")
        if study not in unshifted:
            unshifted[study] = trial.gate(None, sheet=sheet, **options)
        shifted = trial.gate(None, sheet=sheet, batch="batch", batch_reference=f"{column}={learned}", **options)
        tubes = [tube for tube, cells in shifted.info["annotations"].items() if cells[column] == judged]
        for model, result in {"default": unshifted[study], "batch": shifted}.items():
            yield {
                "judged on": f"{study}, {column} {judged}",
                "model": model,
                "populations": len(result.populations),
                "between populations": _total_variation(result.counts, "population", tubes),
                "subsets": len(result.subsets),
                "between subsets": _total_variation(result.subset_counts, "subset", tubes),
            }


def _means(fits: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(fits.drop(columns="seed").groupby("model", as_index=False).mean())


_CHARTS = [
    Chart("F over all samples at once, and within each", ["F", "F within samples"], "model"),
    Chart("Total variation between two samples' frequencies", ["total variation between samples"], "model"),
]
STUDIES = {
    "drift": Study(
        "Four batches whose five clusters shift by two deviations, by default and with --batch or --shifts",
        SIMULATED,
        _simulated,
        _means,
        _CHARTS,
        Size(5, 3000),
        Size(1, 1000),
    ),
    "laboratories": Study(
        "One HIPC donor in four laboratories, by default and with --batch or --shifts",
        PUBLIC,
        _laboratories,
        _means,
        _CHARTS,
        Size(1, 5000),
        Size(1, 1000),
    ),
    "drift-of-gates": Study(
        "How far the manual gates drift between laboratories, and how much of that is a channel's offset and gain",
        PUBLIC,
        _anatomy,
        lambda fits: fits,
        [Chart("Standard deviations", ["drift", "a gate's own drift"], "set")],
        Size(1),
        Size(1),
    ),
    "batches": Study(
        "--batch on two public studies, judged on control tubes that it did not learn from",
        PUBLIC,
        _held_out,
        lambda fits: fits,
        [Chart("Total variation between batches", ["between populations", "between subsets"], "judged on", "model")],
        Size(1),
        Size(1),
    ),
}
