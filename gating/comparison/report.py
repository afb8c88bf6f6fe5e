"""A comparison's page, and its paragraph of methods."""

import importlib.metadata
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...cytometry.names import listing
from ...inference.regression.gibbs import CHAINS
from ..report import document
from . import figures
from .findings import Findings
from .outcome import Outcome, feature_names

TITLES = {
    "abundance": "Populations",
    "subset_abundance": "Subsets",
    "positive": "Per cent positive",
    "expression": "Expression",
}
_MOST_ROWS = 400


def title(outcome: Outcome) -> str:
    """Such as "30 tubes by condition, paired by donor"."""
    question = outcome.design.question
    parts = [
        f"{len(outcome.design.tubes)} tubes by {question.by}",
        question.each and f"within each {question.each}",
        question.pair and f"paired by {question.pair}",
        question.adjust and f"allowing for {listing(question.adjust)}",
    ]
    return ", ".join(str(part) for part in parts if part)


def relative_to(outcome: Outcome) -> str:
    """What the fold changes of abundance mean, in a sentence or two."""
    if outcome.relative_to is not None:
        text = f"Fold changes are of counts relative to {outcome.relative_to}."
    else:
        text = (
            "A population's fold change is relative to the other populations that did not change, taken to be those "
            "whose fold changes agree, so that one population's rise is not reported as the others' fall."
        )
    if "subset_abundance" in outcome.findings and outcome.options["of"] is None:
        text += " A subset's is that of its share of its population."
    return text


def methods(outcome: Outcome) -> str:
    """A paragraph for a paper, which says only what was done in this comparison."""
    design, question, options = outcome.design, outcome.design.question, outcome.options
    sizes = design.sheet[question.by].value_counts()
    groups = f"as a linear function of {question.by}"
    if design.levels:
        groups = "in the groups " + listing([f"{level} (n = {sizes[level]})" for level in design.levels], 20)
        groups += f" of {question.by}, with {question.reference} as the reference"
    learned = [name for name, threshold in options["positive"].items() if threshold is None]
    given = [f"{name} > {threshold:g}" for name, threshold in options["positive"].items() if threshold is not None]
    sentences = [
        f"We compared {len(design.tubes)} tubes {groups}, using cytobayes {importlib.metadata.version('cytobayes')}.",
        question.each and f"Effects were estimated within each level of {question.each}.",
        "Each population's log frequency was modelled by a hierarchical Bayesian regression with Student t errors, "
        "whose scales and degrees of freedom were learned across the populations. Counts entered through a Laplace "
        "approximation of their likelihood.",
        question.pair and f"Each {question.pair} had a random effect, also Student t.",
        question.adjust and f"We allowed for {listing(question.adjust)}.",
        "Counts were averaged over the gating's posterior and weighted by its uncertainty; uncertainty that the tubes "
        "shared was added to that of the effects."
        if outcome.is_gated
        else "The assignment of events to populations was taken as exact.",
        relative_to(outcome),
        "expression" in outcome.findings
        and "Each population's median of each channel was modelled in the same way on the transformed scale, with a "
        "sampling variance inversely proportional to its number of events.",
        learned
        and f"Events were positive for {listing(learned)} above the 99th percentile of their population in the "
        f"reference tubes, leaving out one {question.pair or 'tube'} in turn so that no tube set its own threshold.",
        given and f"Events were positive at {listing(given)}.",
        f"We drew {options['draws']:,} samples from each of {CHAINS} Gibbs chains (seed {options['seed']}), and report "
        "posterior medians and 95% intervals.",
        outcome.convergence.verdict,
        "The false discovery rate was held at 5% by a two-stage Benjamini–Hochberg procedure on the posterior tail "
        "probabilities, over all contrasts of the populations"
        + (" and subsets together" if "subset_abundance" in outcome.findings else "")
        + (", and separately for each other table." if "expression" in outcome.findings or outcome.positives else "."),
        outcome.left_out and f"We left out {listing([f'{tube} ({why})' for tube, why in outcome.left_out.items()])}.",
    ]
    return " ".join(str(sentence) for sentence in sentences if sentence)


def discoveries(findings: Findings) -> list[dict[str, Any]]:
    """The significant rows of a table, the clearest first, each with its feature's `name` and its `effect`."""
    table = findings.table.loc[findings.table["significant"]].sort_values("p_value", kind="stable")
    return table.assign(name=feature_names(table), effect=table[findings.measure]).to_dict("records")


def _unchanged(outcome: Outcome) -> dict[str, str]:
    """For each contrast, the populations that were more often in its reference than not."""
    table = outcome.findings["abundance"].table
    if "unchanged" not in table:
        return {}
    likely = table.loc[table["unchanged"] > 0.5].groupby("contrast", sort=False)
    return {str(contrast): listing(feature_names(rows), 30) for contrast, rows in likely}


def _section(outcome: Outcome, name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """A table's clearest effects for the template, and the tubes behind them for the scripts."""
    findings, contrasts = outcome.findings[name], len(outcome.design.contrasts)
    table, names = findings.table, feature_names(findings.features.labels)
    means = table[["reference_mean", "mean"]].to_numpy(float).reshape(len(names), -1)
    table = table.assign(
        feature=np.arange(len(table)) // contrasts,
        effect=table[findings.measure],
        means=outcome.as_shown(name, means).reshape(-1, 2).tolist(),
    )
    listed = table.sort_values(["significant", "p_value"], ascending=[False, True], kind="stable").head(_MOST_ROWS)
    # One wide interval should not squeeze the others' bars.
    ends = listed[["low", "high"]].abs().max(axis=1)
    reach = float(np.nan_to_num(max(ends.quantile(0.9), listed["effect"].abs().max()))) * 1.05 or 1.0
    bars = (50 + 50 * listed[["low", "effect", "high"]].to_numpy(float) / reach).clip(0, 100).round(1).tolist()
    rows = [
        row | {"name": names[row["feature"]], "bar": bar}
        for row, bar in zip(listed.to_dict("records"), bars, strict=True)
    ]
    features = list(dict.fromkeys(listed["feature"]))
    section = {
        "name": name,
        "title": TITLES[name],
        "tested": int(table["p_value"].count()),
        "significant": int(table["significant"].sum()),
        "is_cut": len(listed) < len(table),
        "rows": rows,
    }
    values = outcome.as_shown(name, findings.features.shown)[features].astype(np.float32)
    return section, {
        "title": TITLES[name],
        "measure": figures.what_is_shown(outcome, name),
        "features": [[f"{name}:{at}", names[at]] for at in features],
        "values": document.packed(values),
    }


def write(outcome: Outcome, folder: Path) -> None:
    """Write `plots/` and `report.html` into an existing folder."""
    images = {
        kind: document.Image(
            figures.KINDS[kind][1], document.save_plot(folder, kind, partial(figures.draw, outcome, kind))
        )
        for kind in figures.kinds_of(outcome)
    }
    images = document.small_enough(images)
    sections, tables = zip(*(_section(outcome, name) for name in TITLES if name in outcome.findings), strict=True)
    for section in sections:
        section["images"] = [image for kind, image in images.items() if figures.KINDS[kind][0] == section["name"]]
    layout = figures.tube_layout(outcome.design)
    data = {
        "tables": tables,
        "tubes": outcome.design.tubes,
        "title": layout.title,
        "position": layout.position.tolist(),
        "group": layout.group.tolist(),
        "ticks": layout.ticks and list(layout.ticks.items()),
        "lines": [line.tolist() for line in layout.lines],
        "colours": [document.mark(number + 1)["colour"] for number in range(layout.group.max() + 1)],
    }
    document.write_page(
        folder,
        "comparison.html",
        (document.PLOTLY, "figures.js", "comparison.js"),
        data,
        title=title(outcome),
        origin=outcome.origin,
        relative_to=relative_to(outcome),
        unchanged=_unchanged(outcome),
        sections=sections,
        has_contrasts=len(outcome.design.contrasts) > 1,
        is_covariate=outcome.design.levels is None,
        warnings=outcome.warnings,
        is_complete=not outcome.left_out,
        methods=methods(outcome),
    )
