"""A run's methods paragraph, and the papers that it cites."""

from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

from ...cytometry import Preprocessing
from ...cytometry.names import listing
from ...cytometry.transforms import Arcsinh, Logicle
from ..options.settings import PEAK_SETTINGS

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
    "pear": "The populations are the partition with the highest posterior expected adjusted Rand index "
    "(Fritsch and Ickstadt 2009).",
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
    events = sum(entry["finite_events"] for entry in inputs)
    sentences = [
        f"{counted(events, 'event')} from {counted(len(inputs), 'sample')} were analysed with cytobayes "
        f"{record['versions']['cytobayes']} on {listing(preprocessing.markers, 100)}.",
        parent_sentence(record),
        _preprocessing(preprocessing),
    ]
    if record["command"] == "predict":
        weights = "each sample's own weights" if settings.get("own_weights", True) else "that run's weights"
        how = f", under {weights}; those that no population explains were left unassigned"
        if settings["model"] == "flowpeaks":
            how = ""
        sentences.append(
            f"The events were labelled with the populations of an earlier run{how}. That run was made as follows."
        )
    sentences += _model(record)
    if joined := record.get("joined"):
        groups = "; ".join(_quoted(names) for names in joined)
        sentences.append(f"These populations were then joined by hand: {groups}.")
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
    return f"Only the events of {noun} {_and(named)} of {run} were gated, and frequencies are shares of those events."


def _and(words: Sequence[str]) -> str:
    """Such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _quoted(names: Sequence[str]) -> str:
    return _and([f"“{name}”" for name in names])


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 event" or "2,000 events"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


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


def _model(record: Mapping[str, Any]) -> list[str]:
    """The sentences on the model, the populations and the sampler."""
    settings, fits = record["settings"], record.get("fits", [])
    model, sharing = settings["model"], settings.get("samples")
    sharing_text = [_SHARING[sharing]] if sharing in _SHARING and len(record["inputs"]) > 1 else []
    if record["command"] == "predict":
        sharing_text = []  # The record is of the new samples, not of those that were fitted.
    if model == "flowpeaks":
        return [
            *_peaks(record),
            *sharing_text,
            "The method has no posterior, so the frequencies have no intervals.",
        ]
    variants = settings.get("variants", {})
    if model == "multimer":
        sentences = _decoding(record["decoding"])
        sentences += [f"The model was a variant of that, {_variant(part)}." for part in variants.values()]
    else:
        size = max((fit.get("components") or 0 for fit in fits), default=0)
        if settings.get("sampler") == "slice":
            limit = " and no truncation"
        else:
            limit = f" and at most {size} components" if size else ""
        if sharing_text and sharing == "joint" and ("weights" in variants or _is_declared(variants)):
            around = "" if _is_declared(variants) else ", drawn around shared ones with that prior (Cron et al. 2013)"
            sharing_text = [f"The samples shared their components, each with weights of its own{around}."]
        sentences = [_mixture(settings, limit), *sharing_text]
        if settings.get("shifts"):
            sentences.append("The location of each component could shift from sample to sample, around a shared mean.")
        if settings.get("prior"):
            sentences.append("The prior was built from the posterior of an earlier run (Hejblum et al. 2017).")
        sentences.append(_grouping(settings))
    return [*sentences, *_sampling(record)]


def _is_declared(variants: Mapping[str, Any]) -> bool:
    """Whether the model is a user's NumPyro mixture."""
    return variants.get("model", {}).get("kind") == "model"


def _variant(part: Mapping[str, Any]) -> str:
    """A user's part by its name, its parameters, and what identifies its code."""
    details = [f"{name} = {value}" for name, value in part["parameters"].items()]
    details.append(f"from {part['file'] or 'an interactive session'}, SHA-256 {part['sha256'][:12]}")
    return f"“{part['name']}” ({'; '.join(details)})"


def _mixture(settings: Mapping[str, Any], limit: str) -> str:
    """The sentences on the family and the weights. `limit` is the clause on the truncation."""
    model, variants = settings["model"], settings.get("variants", {})
    if _is_declared(variants):
        return f"The model was the NumPyro mixture {_variant(variants['model'])}{limit.replace(' and', ', with', 1)}."
    family = "Gaussian distributions (Cron et al. 2013)"
    if "model" in variants:
        family = f"components of the custom family {_variant(variants['model'])}"
    elif model != "gaussian":
        family = f"{model} distributions (Hejblum et al. 2017)"
    rest = f"mixture of {family}, with {settings.get('covariance', 'full')} covariances{limit}."
    if (weights := variants.get("weights")) is None:
        return f"The model was a Dirichlet process {rest}"
    if weights["name"] != "pitman-yor":
        return f"The model was a {rest} Its weights had the custom prior {_variant(weights)}."
    discount = weights["parameters"]["discount"]
    how = f"had the prior {discount}" if isinstance(discount, str) else f"was {discount:g}"
    return f"The model was a Pitman-Yor process {rest} The discount {how}."


def _sampling(record: Mapping[str, Any]) -> list[str]:
    """The sentences on the sampler and the intervals."""
    settings, seed = record["settings"], f"from seed {record['seed']}"
    sampler, runs = settings.get("sampler"), settings["chains"]
    if sampler == "mode":
        return [
            f"The posterior's mode was sought by gradient ascent, with {counted(runs, 'start')}, {seed}.",
            "Frequencies are the shares of labelled events. A mode gives them no intervals.",
        ]
    draws = counted(settings["draws"], "draw")
    if sampler == "svi":
        return [
            f"The posterior was approximated by stochastic variational inference, in {counted(runs, 'run')} that gave "
            f"{draws} each, {seed}.",
            "Frequencies are the shares of labelled events, with 95% intervals of that approximation.",
        ]
    step = "step" if sampler == "nuts" else "sweep"
    thin = max((fit.get("thin") or 1 for fit in record.get("fits", [])), default=1)
    spacing = f", one every {thin} {step}s," if thin > 1 else ""
    kernel = {"slice": " with a slice sampler (Kalli et al. 2011)", "nuts": " with the No-U-Turn sampler"}
    return [
        f"The posterior was sampled by Markov chain Monte Carlo{kernel.get(sampler, '')}, in {counted(runs, 'chain')} "
        f"of {draws}{spacing} after {counted(settings['warmup'], step)} of warm-up, {seed}.",
        "Frequencies are the shares of labelled events, with 95% posterior intervals.",
    ]


def _grouping(settings: Mapping[str, Any]) -> str:
    """The sentence on how components became populations."""
    grouping = settings.get("populations", "modes")
    if isinstance(grouping, int):
        return f"The components were merged in a tree, which was cut at {counted(grouping, 'population')}."
    return _GROUPING[grouping]


def _peaks(record: Mapping[str, Any]) -> list[str]:
    """The sentences on flowPeaks."""
    settings = record["settings"]
    values = [f"{name} = {settings[name]:g}" for name in PEAK_SETTINGS]
    sentences = [
        "Populations were found by flowPeaks, which merges k-means components that climb to the same peak of a "
        f"smoothed density (Ge and Sealfon 2012), with {_and([*values, 'seed ' + str(record['seed'])])}."
    ]
    if settings["populations"] != "modes":
        sentences.append(f"The peaks were not used as the populations. {_grouping(settings)}")
    if settings["outliers"]:
        sentences.append("Outliers, by the rule of that paper, were left unassigned.")
    return sentences


def _decoding(decoding: Mapping[str, Any]) -> list[str]:
    """The sentences on the multimer model and its calls."""
    phenotype = f", nested under one of {listing(decoding['phenotype'], 100)}" if decoding["phenotype"] else ""
    parent = f"the events of {decoding['parent']}" if decoding["parent"] else "all events"
    return [
        f"Specificities were decoded by a mixture of the multimer channels {listing(decoding['multimers'], 100)}, "
        f"whose means are anchored at the combinations of colours{phenotype} (Lin et al. 2013).",
        f"A specificity was called positive with at least {counted(decoding['min_events'], 'event')} and "
        f"{100 * decoding['min_frequency']:g}% of {parent}.",
    ]
