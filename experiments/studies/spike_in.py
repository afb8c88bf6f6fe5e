"""Studies of a few spiked cells among many (Cron et al.). Smaller samples keep the paper's numbers of spiked cells."""

import itertools
import tempfile
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...gating.result import Result
from .. import public_data, simulators
from ..quiet import health
from ..sweeps.hyperparameters import HYPERPARAMETERS, hyperparameter_spec
from ..sweeps.runner import sweep
from .charts import Chart
from .scoring import groups, mean, tally
from .study import PUBLIC, STAND_IN, Findings, Rows, Size, Study, Trial, findings

_GATE = 4  # of the spike's standard deviations
_TRUNCATIONS = {8: "", 32: "3 of 4", 16: "", 40: "4 of 4", 128: "4 of 4"}  # with the paper's successes
_MULTIMER_PLOT = slice(3, 5)


def _counted(result: Result, spike: simulators.Cluster) -> Rows:
    """As in the paper, a gate is applied to whole populations: those whose medians lie near the spike count."""
    medians = result.populations.iloc[:, 4 : 4 + len(spike.location)].to_numpy()
    inside = np.flatnonzero((np.abs(medians - spike.location) < _GATE * spike.noise).all(1)) + 1
    for spiked, labels in zip(simulators.SPIKE_COUNTS, result.labels.values(), strict=True):
        found = int(np.isin(labels, inside).sum())
        yield {"spiked": spiked, "found": found, "populations in the gate": len(inside), **health(result)}


def _is_close(fits: pd.DataFrame) -> pd.Series:
    allowed = np.where(fits["spiked"] == 0, 2, np.maximum(3, 0.2 * fits["spiked"]))
    return pd.Series(abs(fits["found"] - fits["spiked"]) <= allowed)


def _found_in_all(fits: pd.DataFrame) -> str:
    """The runs that find at least half of the spike in every spiked sample."""
    return tally((2 * fits["found"] >= fits["spiked"]).groupby(fits["seed"]).all())


def _spike_in(trial: Trial) -> Rows:
    for seed in trial.seeds:
        data = simulators.spike_in(seed, trial.events)
        for method in ("joint", "separate"):
            result = trial.gate([sample.events for sample in data], samples=method, seed=seed)
            shown = data[1].events[:, _MULTIMER_PLOT], result.labels["sample2"], ("CD3", "multimer")
            trial.show(f"The sample with {simulators.SPIKE_COUNTS[1]} spiked cells: {method}", *shown)
            yield from ({"seed": seed, "method": method} | row for row in _counted(result, data[0].clusters[-1]))
        for spiked, sample in zip(simulators.SPIKE_COUNTS, data, strict=True):
            found = int((sample.best_labels() == len(sample.clusters)).sum())
            yield {"seed": seed, "method": "true parameters", "spiked": spiked, "found": found}


def _spread(counts: Sequence[int]) -> str:
    return f"{np.median(counts):g} ({min(counts)} to {max(counts)})"


@findings
def _of_the_spike(fits: pd.DataFrame) -> Findings:
    claims = {"joint": "every spike is found", "separate": "less sensitive at the lowest three"}
    for method, rows in groups(fits, "method"):
        yield f"{method}: runs that find every spike", _found_in_all(rows), claims.get(method, "")
        yield f"{method}: counts within 3 events or 20%", tally(_is_close(rows))
        for spiked, level in groups(rows, "spiked"):
            yield f"{method}: median count of {spiked}", _spread(list(level["found"]))


def _spike_in_real(trial: Trial) -> Rows:
    """The nine Yale samples are dealt into six, and the spike lies above the naive CD8 T cells in CD8."""
    table = pd.concat(map(pd.read_csv, public_data.find("labelled/hipc_tcell/Yale_*.csv.gz")))
    background = table[["CD3", "CD4", "CD45RA", "CCR7", "CD8"]].to_numpy()
    spike = simulators.spike_beside(background[table["label"] == 2], 4)
    for seed in trial.seeds:
        rng = np.random.default_rng(seed)
        parts = zip(np.array_split(rng.permutation(background), 6), simulators.SPIKE_COUNTS, strict=True)
        events = [np.concatenate([part[: trial.size.events], spike.draw(rng, count)]) for part, count in parts]
        result = trial.gate(events, seed=seed)
        trial.show(
            "The sample with the fewest", events[1][:, _MULTIMER_PLOT], result.labels["sample2"], ("CCR7", "CD8")
        )
        yield from ({"seed": seed, "method": "joint"} | row for row in _counted(result, spike))


@findings
def _of_the_real_spike(fits: pd.DataFrame) -> Findings:
    yield "Counts within 3 events or 20%", tally(_is_close(fits))
    for spiked, level in groups(fits, "spiked"):
        yield f"Median count of {spiked}", _spread(list(level["found"]))
    yield "Largest R-hat of any population", f"{fits['rhat'].max():.2f}"


def _truncation(trial: Trial) -> Rows:
    for size, seed in itertools.product(sorted(trial.each(_TRUNCATIONS)), trial.seeds):
        data = simulators.spike_in(seed, trial.events)
        result = trial.gate([sample.events for sample in data], model="gaussian", components=size, seed=seed)
        facts = {
            "seed": seed,
            "truncation": size,
            "occupied": float(result.to_arviz()["sample_stats"]["occupied"].mean()),
            "warned": any("truncation was reached" in text for text in result.warnings),
        }
        yield from (facts | row for row in _counted(result, data[0].clusters[-1]))


@findings
def _of_the_truncation(fits: pd.DataFrame) -> Findings:
    for size, rows in groups(fits, "truncation"):
        yield f"K = {size}: runs that find every spike", _found_in_all(rows), _TRUNCATIONS[size]
        warned = tally(rows.groupby("seed")["warned"].any())
        yield f"K = {size}: occupied components; runs that warn", f"{mean(rows['occupied'], 1)}; {warned}"


def _hyperparameters(trial: Trial) -> Rows:
    spec = hyperparameter_spec(trial.is_quick, trial.size.repeats)
    spec["data"][0]["arguments"], spec["options"] = {"count": trial.events}, {"model": "gaussian", **trial.lengths}
    with tempfile.TemporaryDirectory() as out:
        cells = sweep(spec, out)
    if failed := list(cells.loc[cells["status"] == "failed", "error"]):
        raise RuntimeError(f"{len(failed)} of {len(cells)} fits failed, the first with: {failed[0]}")
    trial.verdicts += map(bool, cells["converged"])
    columns = {"rare_true": "spiked", "rare_found": "found", "populations_found": "populations", "f": "F"}
    cells = cells.rename(columns=lambda name: columns.get(name, name.removeprefix("priors.")))
    for row in cells.to_dict("records"):
        yield {name: row[name] for name in ("seed", *HYPERPARAMETERS, *columns.values(), "rhat", "ess", "seconds")}


@findings
def _of_the_hyperparameters(fits: pd.DataFrame) -> Findings:
    yield "Fits whose count is within 20%", tally(_is_close(fits)), "robust over the ninefold range"
    yield f"Median count of {fits['spiked'].max()}, over the six samples", _spread(list(fits["found"]))
    for name in HYPERPARAMETERS:
        medians = fits.groupby(name)["found"].median()
        yield f"Median count by {name}", ", ".join(f"{count:g} at {level:g}" for level, count in medians.items())


_COUNTS = Chart("Cells found", ["found"], "spiked", "method", scale="linear")
STUDIES = {
    "spike-in": Study(
        "Spiked cells in six samples, by joint and separate fits (Cron et al., figures 3 and 7)",
        STAND_IN,
        _spike_in,
        _of_the_spike,
        [_COUNTS],
        Size(10, 50_000),
        Size(1, 1500),
    ),
    "truncation": Study(
        "The Gaussian components that the spike needs (Cron et al., figure 5)",
        STAND_IN,
        _truncation,
        _of_the_truncation,
        [_COUNTS._replace(series="truncation"), Chart("Occupied components", ["occupied"], "truncation")],
        Size(4, 50_000),
        Size(1, 1500),
    ),
    "hyperparameters": Study(
        "The spike under 81 settings of the Gaussian model's hyperparameters (Cron et al., figure 8)",
        STAND_IN,
        _hyperparameters,
        _of_the_hyperparameters,
        [
            Chart("Cells found in the six samples", ["found"], name, paper={"spiked": sum(simulators.SPIKE_COUNTS)})
            for name in HYPERPARAMETERS
        ],
        Size(3, 50_000),
        Size(1, 1500),
    ),
    "spike-in-real": Study(
        "Simulated spikes among real HIPC events",
        PUBLIC,
        _spike_in_real,
        _of_the_real_spike,
        [_COUNTS],
        Size(10),
        Size(1, 1500),
    ),
}
