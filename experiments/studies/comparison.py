"""Studies of `compare`: its error rates and power beside other tests, and the known effects of public studies."""

import itertools
import shutil
import subprocess
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ...gating.comparison.compare import compare
from ...gating.comparison.result import Comparison
from .. import public_data
from ..quiet import unwarned
from .charts import Chart
from .study import PUBLIC, SIMULATED, Rows, Size, Study, Trial

KINDS = ("gamma", "paired", "dirichlet", "outliers", "correlated", "rare")
_DONORS = (3, 5, 8, 15)
_POPULATIONS = 20
_LEVEL = 0.05
# Each line of input is a study: whether it is paired, and then its counts, tube by tube.
_EDGER = """
suppressMessages(library(edgeR))
for (line in readLines(file("stdin"))) {
  numbers <- as.numeric(strsplit(line, " ")[[1]])
  counts <- matrix(numbers[-1], POPULATIONS)
  donor <- factor(rep(seq_len(ncol(counts) / 2), 2))
  group <- rep(0:1, each = ncol(counts) / 2)
  design <- if (numbers[1]) model.matrix(~ donor + group) else model.matrix(~ group)
  y <- estimateDisp(calcNormFactors(DGEList(counts)), design)
  cat(glmQLFTest(glmQLFit(y, design))$table$PValue, glmLRT(glmFit(y, design))$table$PValue, "\\n")
}
""".replace("POPULATIONS", str(_POPULATIONS))


class SimulatedCounts(NamedTuple):
    """(tubes, populations) counts, the controls first; and the true log2 fold changes in the numbers of cells."""

    counts: np.ndarray
    truth: np.ndarray
    is_paired: bool

    def table(self) -> pd.DataFrame:
        """The counts as `compare` takes them, with the columns `sample`, `group` and `donor`."""
        donors = len(self.counts) // 2
        return (
            pd.DataFrame(self.counts)
            .add_prefix("P")
            .assign(
                sample=[f"tube{at}" for at in range(2 * donors)],
                group=np.repeat(["control", "treated"], donors),
                donor=np.arange(2 * donors) % (donors if self.is_paired else 2 * donors),
            )
        )


def simulate_counts(kind: str, donors: int, seed: int) -> SimulatedCounts:
    """Simulate a study whose spread between donors is not the regression's Student t.

    One to five of 20 populations change by 1.5 to 4 times, mostly upwards; with every fifth seed, none. With odd seeds
    the treated tubes have twice the events.

    Args:
        kind: One of `KINDS`: gamma spread, as edgeR assumes; the same within donors; a Dirichlet; normal on the log
            scale with 7% of outliers, or with populations that vary together; or half of them with about five events.
        donors: In each group.
        seed: Of the study.

    Returns:
        The study.
    """
    rng, shape = np.random.default_rng([seed, donors, KINDS.index(kind)]), (2 * donors, _POPULATIONS)
    group, truth = np.repeat([0, 1], donors), np.zeros(_POPULATIONS)
    changed = rng.choice(_POPULATIONS, 0 if seed % 5 == 4 else rng.integers(1, 6), replace=False)
    truth[changed] = rng.choice([-1, 1, 1], len(changed)) * rng.uniform(np.log2(1.5), 2, len(changed))
    share = rng.lognormal(0, 1.7, _POPULATIONS)
    if kind == "rare":
        share[::2] = 3e-4 * share[1::2].sum()
    mean, spread = share / share.sum() * 2 ** np.outer(group, truth), rng.lognormal(np.log(0.4), 0.35, _POPULATIONS)

    if kind == "dirichlet":
        cells = rng.gamma(500 * mean)
    elif kind == "outliers":
        cells = mean * np.exp(rng.normal(0, spread, shape) * np.where(rng.random(shape) < 0.07, 4, 1))
    elif kind == "correlated":
        lineages = rng.normal(size=(2 * donors, 5))[:, np.arange(_POPULATIONS) % 5]
        cells = mean * np.exp(spread * (lineages + rng.normal(size=shape)) / np.sqrt(2))
    else:
        cells = mean * rng.gamma(spread**-2, spread**2, shape)
    if kind == "paired":
        cells *= np.tile(rng.gamma(2, 0.5, (donors, _POPULATIONS)), (2, 1))
    events = rng.lognormal(np.log(15_000), 0.5, 2 * donors) * (1 + group * (seed % 2))
    counts = rng.multinomial(events.astype(int), cells / cells.sum(1, keepdims=True))
    return SimulatedCounts(counts, truth, kind == "paired")


def _compare(data: Any, **options: Any) -> Comparison:
    with unwarned():
        return compare(data, **options)


def _t_test(study: SimulatedCounts) -> np.ndarray:
    """P-values of a t test on log frequencies."""
    control, treated = np.split(np.log((study.counts + 0.5) / study.counts.sum(1, keepdims=True)), 2)
    test: Any = (stats.ttest_rel if study.is_paired else stats.ttest_ind)(treated, control)
    return test.pvalue


def _edger(studies: Sequence[SimulatedCounts]) -> list[dict[str, np.ndarray]]:
    """For each study, the p-values of edgeR's two tests after TMM; nothing if R or edgeR is not installed."""
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(edgeR)"], capture_output=True).returncode
    ):
        return [{} for _ in studies]
    lines = "".join(" ".join(map(str, [int(study.is_paired), *study.counts.ravel()])) + "\n" for study in studies)
    output = subprocess.run(["Rscript", "-e", _EDGER], input=lines, capture_output=True, text=True, check=True).stdout
    p_values = np.array(output.split(), float).reshape(len(studies), 2, _POPULATIONS)
    return [{"edgeR, quasi-likelihood": quasi, "edgeR, likelihood ratio": ratio} for quasi, ratio in p_values]


def _errors(called: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    return {
        "false discovery rate": np.count_nonzero(called & (truth == 0)) / max(np.count_nonzero(called), 1),
        "power": called[truth != 0].mean() if truth.any() else np.nan,
    }


def _coverage(table: pd.DataFrame, truth: np.ndarray) -> dict[str, float]:
    covers = ((table["low"] <= truth) & (truth <= table["high"])).to_numpy()
    return {"coverage": covers.mean(), "coverage of changes": covers[truth != 0].mean() if truth.any() else np.nan}


def _calibration(trial: Trial) -> Rows:
    conditions = list(itertools.product(trial.each(KINDS), trial.each(_DONORS[::-1], 1), trial.seeds))
    studies = [simulate_counts(*condition) for condition in conditions]
    for (kind, donors, seed), study, peers in zip(conditions, studies, _edger(studies), strict=True):
        row = {"seed": seed, "kind": kind, "donors": donors}
        ours = _compare(study.table(), by="group", pair="donor" if study.is_paired else None)
        trial.verdicts.append(ours.convergence.converged)
        called = ours.abundance["significant"].to_numpy()
        yield row | {"method": "cytobayes"} | _errors(called, study.truth) | _coverage(ours.abundance, study.truth)
        for method, p_values in ({"t test": _t_test(study)} | peers).items():
            called = stats.false_discovery_control(np.nan_to_num(p_values, nan=1)) <= _LEVEL
            yield row | {"method": method} | _errors(called, study.truth)


def _by_method(fits: pd.DataFrame) -> pd.DataFrame:
    """Means over all studies, over those of each kind, and over those of each size."""
    parts = [fits.assign(studies="all"), fits.assign(studies=fits["kind"])]
    parts.append(fits.assign(studies=fits["donors"].astype(str) + " donors"))
    rows = pd.concat(parts).drop(columns=["seed", "kind", "donors"])
    means = pd.DataFrame(rows.groupby(["studies", "method"], as_index=False, sort=False).mean()).round(3)
    return means.astype(object).where(means.notna(), "")


def _swaps(trial: Trial) -> Rows:
    (counts,), (sheet,) = (public_data.find(f"studies/poised_counts/{name}.csv") for name in ("counts", "samples"))
    sheet = pd.read_csv(sheet)
    donor, is_peanut = pd.factorize(sheet["donor"])[0], (sheet["condition"] == "peanut").to_numpy()
    donors = donor.max() + 1
    # A swap is a binary number with a digit for each donor. The first and the last are the truth and its mirror.
    swaps = np.random.default_rng(0).permutation(np.arange(1, 2**donors - 1))[: trial.size.repeats]
    for swap in [0, *swaps]:
        is_swapped = (swap >> donor) % 2 == 1
        swapped = sheet.assign(condition=np.where(is_peanut != is_swapped, "peanut", "unstimulated"))
        table = _compare(counts, sheet=swapped, by="condition", reference="unstimulated", pair="donor").abundance
        reactive = table.set_index("population_name").loc["CD4_PeaReactive"]
        yield {
            "assignment": "swapped" if swap else "true",
            "any call": bool(table["significant"].to_numpy().any()),
            "calls": int(table["significant"].to_numpy().sum()),
            "CD4_PeaReactive, log2": reactive["log2_fold_change"],
            "CD4_PeaReactive called": reactive["significant"],
        }


def _overlapping_study(seed: int, events: int) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
    """Six control and six treated tubes, the centres of their clusters, and the true log2 fold changes.

    Three large clusters each have a small neighbour 2.5 standard deviations away, which changes.
    """
    rng = np.random.default_rng(seed)
    large = np.array([[0.0, 0], [0, 10], [10, 5]])
    centres, truth = np.vstack([large, large + [2.5, 0]]), np.array([0, 0, 0, 2, 1.5, -1.5])  # noqa: RUF005
    tubes = {}
    for at in range(12):
        cells = np.array([10, 10, 10, 1, 1, 3]) * 2 ** (truth * (at >= 6)) * rng.gamma(25, size=6)
        labels = rng.choice(6, events, p=cells / cells.sum())
        tubes[f"tube{at}"] = centres[labels] + rng.normal(size=(events, 2))
    return tubes, centres, truth


def _overlap(trial: Trial) -> Rows:
    for consensus, seed in itertools.product(trial.each((False, True), 1), trial.seeds):
        tubes, centres, truth = _overlapping_study(seed, trial.events)
        sheet = pd.DataFrame({"sample": list(tubes), "group": np.repeat(["control", "treated"], 6)})
        options = {"model": "gaussian", "populations": len(centres), "consensus": consensus, "seed": seed}
        result, borders = trial.gate(tubes, sheet=sheet, **options), ", by consensus" if consensus else ""
        trial.show("A treated tube", tubes["tube11"], result.labels["tube11"])
        places = result.populations[["V1", "V2"]].to_numpy()
        nearest = np.linalg.norm(places[:, None] - centres, axis=-1).argmin(1)
        if len(set(nearest)) < len(centres):
            yield {"seed": seed, "counts": f"clusters not found{borders}"}
            continue
        for counts, data in {f"from the run{borders}": result, f"taken as exact{borders}": result.counts}.items():
            table = _compare(data, by="group").abundance
            error = (table["log2_fold_change"] - truth[nearest]) * np.sign(truth[nearest])
            yield {"seed": seed, "counts": counts, **_coverage(table, truth[nearest]), "overstatement": error.sum() / 3}


def _means_by(column: str) -> Any:
    def table(fits: pd.DataFrame) -> pd.DataFrame:
        groups = fits.drop(columns="seed", errors="ignore").groupby(column, sort=False)
        return groups.mean().assign(studies=groups.size()).fillna("").reset_index()

    return table


def _effect_rows(study: str, what: str, table: pd.DataFrame) -> Iterator[dict[str, Any]]:
    for row in table.to_dict("records"):
        effect = row["difference"] if "difference" in row else row["log2_fold_change"]
        found = {"study": study, "what": what, "name": row.get("subset_name", row["population_name"])}
        yield (
            found
            | {"contrast": row["contrast"], "effect": effect}
            | {key: row[key] for key in ("low", "high", "significant")}
        )


def _known_effects(trial: Trial) -> Rows:
    (sheet,), (panel,) = (public_data.find(f"studies/bcr_xl/{name}.csv") for name in ("samples", "panel"))
    run = trial.gate(None, sheet=sheet, panel=panel)
    b_cells = run.populations["population"][(run.populations["CD20"] + run.populations["IgM"]).idxmax()]
    table = _compare(run, by="condition", reference="Ref", pair="donor").expression
    yield from _effect_rows(
        "bcr_xl", "median pS6 of B cells", table.query(f"population == {b_cells} and channel == 'pS6'")
    )
    if trial.is_quick:
        return

    run = trial.gate(None, sheet=public_data.find("studies/ot_activation/t_cells/samples.csv")[0])
    found = _compare(run, by="OVA_Conc", pair="Treatment", positive="CD69")
    for what, table in {"subset": found.subset_abundance, "CD69 positive": found.positive}.items():
        yield from _effect_rows("ot_activation", what, table.query("contrast == '0.5 vs 0.0'"))

    (sheet,) = public_data.find("studies/wnv_marrow_batches/samples.csv")
    for study, batch in {"wnv_marrow": None, "wnv_marrow, --batch": "batch"}.items():
        run = trial.gate(None, sheet=sheet, batch=batch)
        yield from _effect_rows(study, "allowing for batch", _compare(run, by="group", adjust="batch").abundance)
        for name in "AB":
            alone = _compare(run.counts.query(f"batch == '{name}'"), by="group")
            yield from _effect_rows(study, f"batch {name} alone", alone.abundance)


STUDIES = {
    "compare-calibration": Study(
        "compare beside a t test and edgeR, on six kinds of simulated study with 3 to 15 donors a group",
        SIMULATED,
        _calibration,
        _by_method,
        [
            Chart("False discovery rate", ["false discovery rate"], "kind", "method", paper={"5%": _LEVEL}),
            Chart("Power", ["power"], "donors", "method", scale="linear"),
            Chart("Coverage", ["coverage"], "kind", only="method == 'cytobayes'", paper={"95%": 0.95}),
        ],
        Size(15),
        Size(2),
    ),
    "compare-swaps": Study(
        "compare on the POISED counts, and with the condition swapped at random within donors",
        PUBLIC,
        _swaps,
        _means_by("assignment"),
        [Chart("Populations called", ["calls"], "assignment")],
        Size(150),
        Size(3),
    ),
    "compare-overlap": Study(
        "compare on events whose populations overlap, given the run and given its counts as if exact",
        SIMULATED,
        _overlap,
        _means_by("counts"),
        [Chart("Coverage", ["coverage", "coverage of changes"], "counts"), Chart("Log2", ["overstatement"], "counts")],
        Size(10, 2000),
        Size(1, 2000),
    ),
    "compare-known": Study(
        "compare on three public studies whose effects are known",
        PUBLIC,
        _known_effects,
        lambda fits: fits.dropna(),
        [Chart("Effect", ["effect"], "what", "significant")],
        Size(1),
        Size(1),
    ),
}
