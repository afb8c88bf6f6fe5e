"""A run's methods paragraph, and the papers that it cites."""

from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

from ...cytometry import Preprocessing
from ...cytometry.names import listing
from ...cytometry.transforms import Arcsinh, Logicle
from ..fitting.registry import fitter_of
from ..fitting.wording import counted, in_words, of_corrections
from ..options.models import model_called
from . import selection

_PAPERS = {
    "Hejblum et al. 2017": (
        "Hejblum BP, Alkhassim C, Gottardo R, Caron F, Thiébaut R (2017). Sequential Dirichlet process mixtures of "
        "multivariate skew t-distributions for model-based clustering of flow cytometry data. arXiv:1702.04407v4."
    ),
    "Cron et al. 2013": (
        "Cron A, Gouttefangeas C, Frelinger J, Lin L, Singh SK, Britten CM, Welters MJP, van der Burg SH, West M, "
        "Chan C (2013). Hierarchical modeling for rare event detection and cell subset alignment across flow "
        "cytometry samples. PLoS Computational Biology. doi:10.1371/journal.pcbi.1003130."
    ),
    "Lin et al. 2013": (
        "Lin L, Chan C, Hadrup SR, Froesig TM, Wang Q, West M (2013). Hierarchical Bayesian mixture modelling for "
        "antigen-specific T-cell subtyping in combinatorially encoded flow cytometry studies. Statistical "
        "Applications in Genetics and Molecular Biology 12(3), 309–331. doi:10.1515/sagmb-2012-0001."
    ),
    "Fritsch and Ickstadt 2009": (
        "Fritsch A, Ickstadt K (2009). Improved criteria for clustering based on the posterior similarity matrix. "
        "Bayesian Analysis 4, 367–392."
    ),
    "Kalli et al. 2011": (
        "Kalli M, Griffin JE, Walker SG (2011). Slice sampling mixture models. Statistics and Computing 21, 93–105."
    ),
    "Ge and Sealfon 2012": (
        "Ge Y, Sealfon SC (2012). flowPeaks: a fast unsupervised clustering for flow cytometry data via K-means and "
        "density peak finding. Bioinformatics 28, 2052–2058."
    ),
}


class Methods(NamedTuple):
    """A run's methods paragraph, and the full reference of each paper that it cites."""

    paragraph: str
    papers: list[str]


def describe(record: Mapping[str, Any], preprocessing: Preprocessing) -> Methods:
    """Write the methods paragraph of a run.

    Args:
        record: The contents of its `run.json`.
        preprocessing: Its channels, compensation and transforms.

    Returns:
        The paragraph and its references.
    """
    settings, inputs = record["settings"], record["inputs"]
    kind = model_called(settings["model"])
    events = sum(entry["finite_events"] for entry in inputs)
    sentences = [
        f"{counted(events, 'event')} from {counted(len(inputs), 'sample')} were analysed with cytobayes "
        f"{record['versions']['cytobayes']} on {listing(preprocessing.markers, 100)}.",
        selection.sentences(record),
        parent_sentence(record),
        _preprocessing(preprocessing),
    ]
    if record["command"] == "predict":
        weights = "each sample's own weights" if settings.get("own_weights", True) else "that run's weights"
        how = f", under {weights}; those that no population explains were left unassigned"
        if not kind.has_draws:
            how = ""
        sentences.append(
            f"The events were labelled with the populations of an earlier run{how}. That run was made as follows."
        )
    sentences += fitter_of(kind).describe(record)
    if joined := record.get("joined"):
        groups = "; ".join(_quoted(names) for names in joined)
        sentences.append(f"These populations were then joined by hand: {groups}.")
    sentences += of_corrections(record)
    if threshold := settings.get("min_probability"):
        sentences.append(f"Events whose best population had a probability below {threshold:g} were left unassigned.")
    paragraph = " ".join(filter(None, sentences))
    return Methods(paragraph, [_PAPERS[key] for key in sorted(_PAPERS) if key in paragraph])


def parent_sentence(record: Mapping[str, Any]) -> str:
    """Which events were gated, if they were those of some populations of an earlier run; else nothing."""
    if not (parent := record.get("parent")):
        return ""
    named = [f"{number} ({name})" for number, name in zip(parent["populations"], parent["names"], strict=True)]
    noun = "populations" if len(named) > 1 else "population"
    # The page is sent to others, who have no use for the whole path.
    run = f"the earlier run “{PurePath(parent['run']).name or parent['run']}”" if parent["run"] else "an earlier run"
    return (
        f"Only the events of {noun} {in_words(named)} of {run} were gated, and frequencies are shares of those events."
    )


def _quoted(names: Sequence[str]) -> str:
    return in_words([f"“{name}”" for name in names])


def _preprocessing(preprocessing: Preprocessing) -> str:
    """The sentences on compensation and transforms."""
    groups: dict[str, list[str]] = {}
    for marker, scale in zip(preprocessing.markers, preprocessing.transforms, strict=True):
        if isinstance(scale, Logicle):
            groups.setdefault("the logicle", []).append(f"{marker} (width {scale.width:.2f})")
        elif isinstance(scale, Arcsinh):
            groups.setdefault(f"arcsinh with a cofactor of {scale.cofactor:g}", []).append(marker)
    if not groups and not preprocessing.compensated:
        return "The values were taken as given, without compensation or transformation."
    matrix = "a supplied spillover matrix" if preprocessing.spillover else "the spillover matrix of each file"
    sentences = [f"They were compensated by {matrix}." if preprocessing.compensated else "No compensation was applied."]
    for name, markers in groups.items():
        sentences.append(f"{listing(markers, 100)} {'was' if len(markers) == 1 else 'were'} transformed by {name}.")
    if sum(map(len, groups.values())) < len(preprocessing.markers):
        sentences.append("The other channels stayed linear." if groups else "All channels stayed linear.")
    return " ".join(sentences)
