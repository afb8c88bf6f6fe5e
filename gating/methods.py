"""A run's methods paragraph, and the papers that it cites."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..cytometry import Preprocessing
from ..cytometry.names import listing
from ..cytometry.transforms import Arcsinh, Logicle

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
    "Ge and Sealfon 2012": (
        "Ge Y, Sealfon SC (2012). flowPeaks: a fast unsupervised clustering for flow cytometry data via K-means and "
        "density peak finding. Bioinformatics 28, 2052–2058."
    ),
}
_SHARING = {
    "joint": "The samples shared their components through a hierarchical Dirichlet process, each with weights of its "
    "own (Cron et al. 2013).",
    "sequential": "The samples were fitted in order, each with a prior built from the posterior of the one before "
    "(Hejblum et al. 2017).",
    "separate": "Each sample was analysed alone, so no two samples share a population.",
    "pooled": "The samples were pooled and analysed as one.",
}
_GROUPING = {
    "modes": "Components that no valley in the density separates were merged into populations.",
    "components": "Each occupied component was taken as a population.",
    "binder": "The populations are the partition with the least expected Binder loss (Hejblum et al. 2017).",
    "f-measure": "The populations are the partition with the highest expected F-measure (Hejblum et al. 2017).",
}


class Methods(NamedTuple):
    paragraph: str
    papers: list[str]


def describe(record: Mapping[str, Any], preprocessing: Preprocessing) -> Methods:
    """The paragraph for the contents of a `run.json`."""
    settings, inputs = record["settings"], record["inputs"]
    events = sum(own["events"] for own in inputs)
    sentences = [
        f"{counted(events, 'event')} from {counted(len(inputs), 'sample')} were analysed with cytobayes "
        f"{record['versions']['cytobayes']} on {listing(preprocessing.markers, 100)}.",
        _preprocessing(preprocessing),
    ]
    if record["command"] == "predict":
        weights = "each sample's own weights" if settings.get("own_weights", True) else "that run's weights"
        sentences.append(
            f"The events were labelled with the populations of an earlier run, under {weights}; "
            "those that no population explains were left unassigned. That run was made as follows."
        )
    sentences += _model(record)
    if threshold := settings.get("min_probability"):
        sentences.append(f"Events whose best population had a probability below {threshold:g} were left unassigned.")
    paragraph = " ".join(sentences)
    return Methods(paragraph, [_PAPERS[key] for key in sorted(_PAPERS) if key in paragraph])


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _preprocessing(preprocessing: Preprocessing) -> str:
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


def _model(record: Mapping[str, Any]) -> list[str]:
    settings, fits = record["settings"], record.get("fits", [])
    model, sharing, grouping = settings["model"], settings.get("samples"), str(settings.get("populations", "modes"))
    sharing_text = [_SHARING[sharing]] if sharing in _SHARING and len(record["inputs"]) > 1 else []
    if record["command"] == "predict":
        sharing_text = []  # The record is of the new samples, not of those that were fitted.
    if model == "flowpeaks":
        return [
            "Populations were found by flowPeaks, which merges k-means clusters that climb to the same peak of a "
            f"smoothed density (Ge and Sealfon 2012), with seed {record['seed']}.",
            *([_SHARING["pooled"]] if sharing_text and sharing != "separate" else sharing_text),
            "The method has no posterior, so the frequencies have no intervals.",
        ]
    if model == "multimer":
        sentences = _decoding(record["decoding"])
    else:
        family, paper = ("Gaussian", "Cron et al. 2013") if model == "gaussian" else (model, "Hejblum et al. 2017")
        size = max((own.get("components") or 0 for own in fits), default=0)
        sentences = [
            f"The model was a Dirichlet process mixture of {family} distributions ({paper}), with "
            f"{settings.get('covariance', 'full')} covariances{f' and at most {size} components' if size else ''}.",
            *sharing_text,
        ]
        if settings.get("prior"):
            sentences.append("The prior was built from the posterior of an earlier run (Hejblum et al. 2017).")
        sentences.append(_GROUPING.get(grouping, f"Components were merged into {grouping} populations."))
    thin = max((own.get("thin") or 1 for own in fits), default=1)
    spacing = f", one every {thin} sweeps," if thin > 1 else ""
    return [
        *sentences,
        f"The posterior was sampled by Markov chain Monte Carlo, with {counted(settings['chains'], 'chain')} of "
        f"{counted(settings['draws'], 'draw')}{spacing} after {counted(settings['warmup'], 'sweep')} of warm-up, from "
        f"seed {record['seed']}.",
        "Frequencies are the shares of labelled events, with 95% posterior intervals.",
    ]


def _decoding(decoding: Mapping[str, Any]) -> list[str]:
    phenotype = f", nested under one of {listing(decoding['phenotype'], 100)}" if decoding["phenotype"] else ""
    parent = f"the events of {decoding['parent']}" if decoding["parent"] else "all events"
    return [
        f"Specificities were decoded by a mixture of the multimer channels {listing(decoding['multimers'], 100)}, "
        f"whose means are anchored at the combinations of colours{phenotype} (Lin et al. 2013).",
        f"A specificity was called positive with at least {counted(decoding['min_events'], 'event')} and "
        f"{100 * decoding['min_frequency']:g}% of {parent}.",
    ]
