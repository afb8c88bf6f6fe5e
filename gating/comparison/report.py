"""A comparison's page, and its paragraph of methods."""

import base64
import importlib.metadata
import warnings
from pathlib import Path
from typing import Any

from ...cytometry.names import listing
from ...inference.regression.gibbs import CHAINS
from ..report.html import template
from . import figures
from .findings import Findings
from .outcome import Outcome, feature_names

TITLES = {
    "abundance": "Populations",
    "subset_abundance": "Subsets",
    "positive": "Per cent positive",
    "expression": "Expression",
}
_MOST_ROWS = 200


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


def write(outcome: Outcome, folder: Path) -> None:
    """Write `plots/` and `report.html` into an existing folder."""
    (folder / "plots").mkdir()
    images: dict[str, list[dict[str, str]]] = {name: [] for name in outcome.findings}
    for kind in figures.kinds_of(outcome):
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of letters that the font lacks
            png = figures.draw(outcome, kind).png()
        (folder / "plots" / f"{kind}.png").write_bytes(png)
        name, caption = figures.KINDS[kind]
        images[name].append({"caption": caption, "source": f"data:image/png;base64,{base64.b64encode(png).decode()}"})
    sections = [
        {
            "name": name,
            "title": heading,
            "tested": int(outcome.findings[name].table["p_value"].count()),
            "rows": discoveries(outcome.findings[name]),
            "images": images[name],
        }
        for name, heading in TITLES.items()
        if name in outcome.findings
    ]
    page = template("comparison.html").render(
        title=title(outcome),
        origin=outcome.origin,
        relative_to=relative_to(outcome),
        unchanged=_unchanged(outcome),
        sections=sections,
        most_rows=_MOST_ROWS,
        is_covariate=outcome.design.levels is None,
        warnings=outcome.warnings,
        is_complete=not outcome.left_out,
        methods=methods(outcome),
    )
    (folder / "report.html").write_text(page, "utf-8", "backslashreplace")
