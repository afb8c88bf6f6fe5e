"""The studies of flowPeaks (Ge and Sealfon)."""

import functools
import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from ...diagnostics import score_labels
from ...gating.result import Result
from .. import public_data
from .charts import Chart
from .scoring import groups, mean
from .study import PUBLIC, Findings, Rows, Size, Study, Trial, findings

_SCORES = ("ARI", "F", "V-measure")
_PAPER_BARCODE = {"ARI": "0.998", "F": "0.993", "V-measure": "0.996", "populations": "20", "seconds": "2.3"}
_PAPER_CONCAVE = dict.fromkeys(_SCORES, "1.000") | {"populations": "2", "seconds": "0.13"}
_PAPER_GVHD = {"ARI": "0.807 (0.175)", "F": "0.924 (0.075)", "V-measure": "0.816 (0.135)"}
# The paper does not name its two channels. These are the pairs that flowClust, the source of the data, gates on.
_RITUXIMAB_PAIRS = (("FSC.H", "SSC.H"), ("FL1.H", "FL3.H"))


def _scored(truth: object, result: Result) -> dict[str, float]:
    scores = score_labels(truth, result.labels["sample"])
    facts = {"populations": len(result.populations), "seconds": result.info["timings"]["total"]}
    return {"ARI": scores.ari, "F": scores.f, "V-measure": scores.v_measure} | facts


def _one_file(name: str, trial: Trial) -> Rows:
    labelled = public_data.LABELLED[name]
    table = trial.read(public_data.find(f"labelled/{labelled.folder}/*.csv.gz")[0])
    channels = labelled.channels_of(table)
    for seed in trial.seeds:
        result = trial.gate(table[channels], model="flowpeaks", seed=seed)
        trial.show("The populations of the first seed", table[channels], result.labels["sample"], channels)
        yield {"seed": seed, **_scored(table["label"], result)}


@findings
def _of_one_file(paper: Mapping[str, str], fits: pd.DataFrame) -> Findings:
    for score in _SCORES:
        yield f"Mean {score}", mean(fits[score]), paper[score]
    yield "Populations", f"{fits['populations'].min()} to {fits['populations'].max()}", paper["populations"]
    yield "Median seconds, on different machines", f"{np.median(fits['seconds']):.2f}", paper["seconds"]


def _moved(one: np.ndarray, other: np.ndarray) -> float:
    """The percentage of the events that change their population, under the best matching of the two."""
    overlap = pd.crosstab(one, other).to_numpy()
    return 100 * (1 - overlap[linear_sum_assignment(overlap, maximize=True)].sum() / len(one))


def _gvhd(trial: Trial) -> Rows:
    markers = list(public_data.GVHD_CHANNELS)
    for path, seed in itertools.product(trial.each(public_data.find("labelled/flowcap_gvhd/*.csv.gz")), trial.seeds):
        table, name = trial.read(path), public_data.name_of(path)
        results = {
            count: trial.gate(table[channels], model="flowpeaks", seed=seed)
            for count, channels in {4: markers, 6: [*markers, "FSC", "SSC"]}.items()
        }
        moved = _moved(*(result.labels["sample"] for result in results.values()))
        for count, result in results.items():
            trial.show(f"The first sample on {count} channels", table[markers[:2]], result.labels["sample"], markers)
            yield {"seed": seed, "sample": name, "channels": count, **_scored(table["label"], result), "% moved": moved}


@findings
def _of_gvhd(fits: pd.DataFrame) -> Findings:
    for count, rows in groups(fits, "channels"):
        samples = rows.groupby("sample").mean(numeric_only=True)
        for score in _SCORES:
            shown = f"{mean(samples[score])} ({samples[score].std():.3f})"
            yield f"{count} channels: mean {score} (deviation)", shown, _PAPER_GVHD[score] if count == 4 else ""
    moved = fits.groupby("sample")["% moved"].mean()
    shown = f"median {moved.median():.2f}%, from {moved.min():.2f}% to {moved.max():.1f}%"
    yield "Events that scatter moves to another population", shown, "0.59% in the one sample shown"


def _rituximab(trial: Trial) -> Rows:
    table = pd.read_csv(public_data.find("unlabelled/rituximab/*.csv.gz")[0])
    for pair in _RITUXIMAB_PAIRS:
        name, events = " and ".join(pair), table[list(pair)]
        found = [trial.gate(events, model="flowpeaks", seed=seed).labels["sample"] for seed in trial.seeds]
        trial.show(f"{name}, the first seed", events, found[0], pair)
        for seed, labels in enumerate(found):
            yield {
                "seed": seed,
                "channels": name,
                "populations": int(labels.max()),
                "% moved": _moved(found[0], labels),
            }


@findings
def _of_rituximab(fits: pd.DataFrame) -> Findings:
    for name, rows in groups(fits, "channels"):
        shown = f"{rows['populations'].min()} to {rows['populations'].max()}"
        yield f"{name}: populations", shown, "a picture only; there are no gates"
        yield f"{name}: most events that another seed moves", f"{rows['% moved'].max():.1f}%"


STUDIES = {
    "barcode": Study(
        "flowPeaks on twenty barcodes (Ge and Sealfon, tables 1 and 2)",
        PUBLIC,
        functools.partial(_one_file, "Barcode"),
        functools.partial(_of_one_file, _PAPER_BARCODE),
        [
            Chart(
                "Scores of each seed",
                _SCORES,
                paper={f"paper, {score}": float(_PAPER_BARCODE[score]) for score in _SCORES},
            )
        ],
        Size(10),
        Size(1, 20_000),
    ),
    "concave": Study(
        "flowPeaks on two concave clusters (Ge and Sealfon, tables 1 and 3)",
        PUBLIC,
        functools.partial(_one_file, "Concave"),
        functools.partial(_of_one_file, _PAPER_CONCAVE),
        [Chart("Scores of each seed", _SCORES, paper={"paper": 1})],
        Size(10),
        Size(1),
    ),
    "gvhd-flowpeaks": Study(
        "flowPeaks on the GvHD samples, with and without scatter (Ge and Sealfon, table 4 and figure 5)",
        PUBLIC,
        _gvhd,
        _of_gvhd,
        [
            Chart("F", ["F"], "sample", "channels", paper={"the paper's mean on four": 0.924}),
            Chart("% of the events that scatter moves", ["% moved"], "sample", only="channels == 6"),
        ],
        Size(3),
        Size(1, 5000),
    ),
    "rituximab": Study(
        "flowPeaks on the rituximab data (Ge and Sealfon, figure 5)",
        PUBLIC,
        _rituximab,
        _of_rituximab,
        [],
        Size(10),
        Size(2),
    ),
}
