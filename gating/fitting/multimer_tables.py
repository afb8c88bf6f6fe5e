"""The tables of a `decode` run."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...cytometry.metadata.codes import Codes
from ...diagnostics.convergence import RHAT_LIMIT, Convergence, diagnose, judge, truncation_warning
from ...inference.initialization.thresholds import as_numbers
from ...populations.base import Assignment
from ...populations.decoding import Decoded, count_interval, subtype_codes
from ...populations.multimer import NestedFit
from ...populations.naming import make_distinct, marker_words
from ...populations.signs import summarize
from ..run import provenance, tables
from ..run.run_data import Contents
from ..run.study_events import Tubes

NUMBER_COLUMNS = {
    "specificities": ("events", "frequency", "low", "high", "positive", "parent_events"),
    "uncoded": ("events", "frequency"),
}
_NOTABLE_UNCODED = 0.2


def _parent_sizes(tubes: Tubes, in_parent: np.ndarray) -> np.ndarray:
    """How many events of each sample are in the parent population."""
    return np.bincount(tubes.sample[in_parent], minlength=len(tubes.samples))


def _specificity_table(
    tubes: Tubes, codes: Codes, decoded: Decoded, in_parent: np.ndarray, min_events: int, min_frequency: float
) -> pd.DataFrame:
    """Each name in each sample, as a share of that sample's parent population."""
    samples, count, totals = len(tubes.samples), len(codes.names), _parent_sizes(tubes, in_parent)
    cells = tubes.sample.astype(int) * (count + 1) + decoded.code
    events = np.bincount(cells, minlength=samples * (count + 1)).reshape(samples, -1)[:, 1:]
    frequency = events / np.maximum(totals, 1)[:, None]
    low, high = count_interval(decoded.code_counts, totals)
    return pd.DataFrame(
        {
            "sample": [name for name in tubes.names for _ in range(count)],
            "name": codes.names * samples,
            "events": events.ravel(),
            "frequency": frequency.ravel(),
            "low": np.minimum(low, frequency).ravel(),
            "high": np.maximum(high, frequency).ravel(),
            # Exactly the threshold counts, whatever the rounding of the division.
            "positive": ((events >= max(min_events, 1)) & (frequency >= min_frequency * (1 - 1e-9))).ravel(),
            "parent_events": np.repeat(totals, count),
        }
    )


def _colour_names(colours: Sequence[str], bright: np.ndarray) -> str:
    """A combination of colours, as `PE + APC`."""
    return " + ".join(name for name, is_bright in zip(colours, bright, strict=True) if is_bright)


def _uncoded_table(
    tubes: Tubes, codes: Codes, decoded: Decoded, is_uncoded: np.ndarray, totals: np.ndarray
) -> pd.DataFrame:
    """The parent's bright events that have no name, by sample and combination of colours, the commonest first."""
    keys = np.column_stack([tubes.sample[is_uncoded], decoded.colours[is_uncoded]])
    keys, events = np.unique(keys, axis=0, return_counts=True)
    order = np.lexsort([-events, keys[:, 0]])
    sample, patterns, events = keys[order, 0], keys[order, 1:] > 0, events[order]
    is_code = np.isin(as_numbers(patterns), as_numbers(codes.bright))
    return pd.DataFrame(
        {
            "sample": pd.array([tubes.names[at] for at in sample], "str"),
            "colours": pd.array([_colour_names(codes.colours, bright) for bright in patterns], "str"),
            "kind": pd.array(np.select([is_code, patterns.all(1)], ["doubtful", "every colour"], "no code"), "str"),
            "events": events,
            "frequency": events / totals[sample],
        }
    )


def _subtype_names(tubes: Tubes, codes: Codes, fit: NestedFit, subtype: np.ndarray, count: int) -> list[str]:
    """Each subtype's phenotype, after its code's name or its bright colours."""
    markers = tubes.samples[0].markers[: fit.markers]
    summary = summarize(tubes.values[:, : fit.markers], subtype, count, tubes.shown)
    shows, names = subtype_codes(fit, codes.bright), []
    for index, words in enumerate(marker_words(tables.marker_cuts(tubes, subtype, markers), summary)):
        code = codes.names[shows[:, index].argmax()] if shows[:, index].any() else ""
        colours = code or _colour_names(codes.colours, fit.patterns[index]) or "no colour"
        names.append(f"{colours}: {words}" if words else colours)
    return make_distinct(names)


class _Traced(NamedTuple):
    traces: dict[str, np.ndarray]
    frequency: np.ndarray


def _convergence(fit: NestedFit, codes: Codes, samples: list[str], sampler: str) -> Convergence:
    """The verdict is on the codes' frequencies, since a run may have hundreds of small subtypes."""
    frequency = fit.frequency
    names = diagnose(_Traced(fit.traces, frequency @ subtype_codes(fit, codes.bright).T), samples)
    names["population"] = [codes.names[number - 1] if number else "" for number in names["population"]]
    chains, draws = fit.log_density.shape
    verdict = judge(names, chains, draws, "code", sampler)
    subtypes = diagnose(_Traced(fit.traces, frequency), samples)
    names = names.loc[names["quantity"] == "frequency"]
    names = names.assign(quantity="frequency of " + names["population"], population=0)
    apart = int(((subtypes["quantity"] == "frequency") & (subtypes["rhat"] >= RHAT_LIMIT)).sum())
    more = f" R-hat is high for the frequency of {apart} of the {len(fit.modes)} subtypes." if apart else ""
    return Convergence(pd.concat([subtypes, names], ignore_index=True), verdict.converged, verdict.verdict + more)


def assemble(
    tubes: Tubes, codes: Codes, fit: NestedFit, decoded: Decoded, in_parent: np.ndarray, record: dict[str, Any]
) -> Contents:
    """Number the subtypes from the largest, and make the tables.

    Args:
        tubes: The n events.
        codes: With a column for each colour of the panel.
        fit: The posterior.
        decoded: The events' labels and the samples' counts.
        in_parent: (n,), which events are in the parent population.
        record: `run.json` so far, with the sampler's warnings.

    Returns:
        The run. Its record has gained `convergence` and further warnings.
    """
    sizes = np.bincount(decoded.subtype - 1, minlength=len(fit.modes))
    order, count = np.argsort(-sizes, kind="stable"), int(np.count_nonzero(sizes))
    fit, subtype = fit.renumbered(order), (np.argsort(order) + 1).astype(np.int32)[decoded.subtype - 1]
    is_uncoded = decoded.colours.any(1) & (decoded.code == 0) & in_parent
    totals, about, sampler = _parent_sizes(tubes, in_parent), record["decoding"], record["settings"]["sampler"]

    convergence = _convergence(fit, codes, record["fits"][0]["samples"], sampler)
    full = [truncation_warning(fit.draws.multimer.counts)]
    if fit.markers:
        full.append(truncation_warning(fit.draws.phenotype.counts, "--phenotype-components"))
    warnings = record["warnings"] + [text for text in full if text and sampler != "mode"]
    if convergence.converged is False:
        warnings.append(convergence.verdict)
    warnings += [
        f"{name}: no event is in the parent population" for name, n in zip(tubes.names, totals, strict=True) if not n
    ]
    if (share := is_uncoded.sum() / totals.sum()) > _NOTABLE_UNCODED:
        warnings.append(
            f"{share:.0%} of the parent's events are bright but have no name; see uncoded.csv, and check the codes, "
            "and the dashed cuts in the plot of the colours"
        )
    events = tables.event_tables(
        tubes,
        Assignment.by_component(subtype, decoded.probability, decoded.component, decoded.probability),
        specificity=decoded.code,
        specificity_probability=decoded.code_probability.astype(float).round(4),
        uncoded=is_uncoded.astype(np.int32),
        parent=in_parent.astype(np.int32),
        phenotype_component=decoded.phenotype_component,
    )
    for table in events.values():
        table["specificity"] = pd.array(np.array(["", *codes.names], object)[table["specificity"]], "str")
    markers = tubes.samples[0].markers
    specificities = _specificity_table(tubes, codes, decoded, in_parent, about["min_events"], about["min_frequency"])
    specificities[["low", "high"]] = tables.unless_mode(specificities[["low", "high"]], sampler)
    ends = tables.unless_mode(
        count_interval(decoded.subtype_counts[..., order[:count]], np.bincount(tubes.sample)), sampler
    )
    populations = tables.population_table(
        tubes, subtype, count, markers, names=_subtype_names(tubes, codes, fit, subtype, count)
    )
    return Contents(
        record=record | {"convergence": provenance.convergence_to_dict(convergence), "warnings": warnings},
        fits=[fit],
        populations=populations,
        counts=tables.finished_counts(tables.count_table(tubes, subtype, ends), populations, record),
        anomalies=tables.anomaly_table(tubes, [], markers),
        events=events,
        more_tables={
            "specificities": tables.annotated(specificities, record),
            "uncoded": _uncoded_table(tubes, codes, decoded, is_uncoded, totals),
        },
    )
