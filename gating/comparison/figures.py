"""Which plots a comparison has, and what goes into each."""

import itertools

import numpy as np
import pandas as pd

from ...cytometry import InputError
from ...cytometry.names import listing
from ...plotting import comparison as plots
from ...plotting.style import PngFigure
from .design import Design
from .expression import UNIT
from .findings import Findings
from .outcome import Outcome, feature_names

_MOST_ROWS, _MOST_PANELS, _MOST_POPULATIONS = 100, 20, 60
_CALLED = "Orange marks what is significant."
# The table behind each kind of plot, and its caption.
KINDS = {
    "effects": ("abundance", f"Each population's effect, with its 95% interval. {_CALLED}"),
    "tubes": ("abundance", f"Each tube's plain frequency, which also moves when other populations change. {_CALLED}"),
    "subset-effects": ("subset_abundance", f"Each subset's effect, with its 95% interval. {_CALLED}"),
    "subset-tubes": ("subset_abundance", "The tubes behind the subsets with the clearest effects."),
    "positive-effects": ("positive", f"Each positive share's effect, with its 95% interval. {_CALLED}"),
    "positive-tubes": ("positive", "Each tube's share above its threshold."),
    "thresholds": ("positive", "The thresholds on the events: dashed at their median, and shaded over their range."),
    "expression": ("expression", "Differences in the medians. A dot marks what is significant."),
    "expression-tubes": ("expression", "The tubes behind the clearest differences in medians."),
}


def kinds_of(outcome: Outcome) -> list[str]:
    """The kinds of plot that a comparison has something for."""
    present = [name for name, findings in outcome.findings.items() if name == "abundance" or len(_chosen(findings, 1))]
    return [kind for kind, (name, _) in KINDS.items() if name in present]


def _by_feature(findings: Findings, column: str) -> np.ndarray:
    """(features, contrasts) of a column of the table."""
    return findings.table[column].to_numpy().reshape(len(findings.features.labels), -1)


def _chosen(findings: Findings, most: int) -> np.ndarray:
    """The tested features with the clearest effects, in the table's order."""
    p_value = np.nan_to_num(_by_feature(findings, "p_value"), nan=np.inf).min(1)
    clearest = np.argsort(p_value, kind="stable")[:most]
    return np.sort(clearest[np.isfinite(p_value[clearest])])


def tube_layout(design: Design) -> plots.Layout:
    """Groups side by side, in a block for each level of `each`."""
    question = design.question
    stratum, strata = pd.factorize(design.sheet[question.each]) if question.each else (0 * design.units, [""])
    if design.levels is None:
        position, group, ticks = design.position, stratum, None
        title = question.by + (f"; a colour for each {question.each}" if question.each else "")
    else:
        stride, group = len(design.levels) + 0.5, design.position
        position, title = (
            group + stride * stratum,
            question.by + (f", in each {question.each}" if question.each else ""),
        )
        places = itertools.product(enumerate(strata), enumerate(design.levels))
        ticks = {at + stride * block: f"{name} {level}".strip() for (block, name), (at, level) in places}
    order, lines = np.argsort(position, kind="stable"), []
    for unit, block in sorted(set(zip(design.units, stratum, strict=True))):
        line = order[(design.units[order] == unit) & (stratum[order] == block)]
        if len(set(position[line])) > 1:
            lines.append(line)
    return plots.Layout(title, position, group, ticks, lines)


def _denominator(outcome: Outcome, name: str) -> str | None:
    if name == "positive" or (name == "subset_abundance" and outcome.options["of"] is None):
        return "its population"
    return outcome.relative_to


def what_is_shown(outcome: Outcome, name: str) -> str:
    """The title of the axis on which a table's tubes are plotted."""
    return (
        "median, in the instrument's units"
        if name == "expression"
        else f"% of {_denominator(outcome, name) or 'all events'}"
    )


def draw(outcome: Outcome, kind: str) -> PngFigure:
    """Draw one of `kinds_of(outcome)`."""
    if kind not in kinds_of(outcome):
        raise InputError(f"this comparison has no plot {kind!r}; choose from {listing(kinds_of(outcome))}")
    name, design = KINDS[kind][0], outcome.design
    findings, denominator = outcome.findings[name], _denominator(outcome, name)
    features, significant = findings.features, _by_feature(findings, "significant")
    names, contrasts = (
        np.array(feature_names(features.labels), object),
        [contrast.name for contrast in design.contrasts],
    )

    if kind == "expression":
        assert features.unit is not None
        channels = list(dict.fromkeys(features.labels["channel"]))
        populations = feature_names(features.labels.drop(columns="channel").drop_duplicates())
        shape = (len(populations), len(channels), len(contrasts))
        per_coefficient = np.array([contrast.per_unit for contrast in design.contrasts])
        sizes = _by_feature(findings, findings.measure) * UNIT / features.unit[:, None] / per_coefficient
        return plots.differences(populations, channels, contrasts, sizes.reshape(shape), significant.reshape(shape))

    most = _MOST_ROWS if kind.endswith("effects") else _MOST_POPULATIONS if name == "abundance" else _MOST_PANELS
    chosen = np.arange(len(names)) if name == "abundance" and len(names) <= most else _chosen(findings, most)
    titles = names[chosen].tolist()
    if kind.endswith("effects"):
        estimates = np.stack([_by_feature(findings, column)[chosen] for column in (findings.measure, "low", "high")])
        measure = f"log₂ fold change, relative to {denominator or 'the unchanged populations'}"
        return plots.effects(titles, contrasts, estimates, significant[chosen], measure)
    if kind == "thresholds":
        assert outcome.positives is not None
        return plots.thresholds(titles, [outcome.positives.cuts[at] for at in chosen], design.levels or ["all tubes"])
    values = outcome.as_shown(name, features.shown)[chosen]
    return plots.tubes(
        titles, values, np.asarray(significant[chosen].any(1)), tube_layout(design), what_is_shown(outcome, name)
    )
