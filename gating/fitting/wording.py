"""What the methods paragraph says of each model. Each `of_` function takes a `run.json`, and returns sentences."""

from collections.abc import Mapping, Sequence
from typing import Any

from ...cytometry.names import listing
from ..options.settings import Settings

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


def in_words(words: Sequence[str]) -> str:
    """A list as prose, such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 event" or "2,000 events"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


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
    if model == "censored-normal":
        family = "Gaussian distributions, in which values on a detector's limit counted as censored"
    elif "model" in variants:
        family = f"components of the custom family {_variant(variants['model'])}"
    elif model != "gaussian":
        family = f"{model} distributions (Hejblum et al. 2017)"
    rest = f"mixture of {family}, with {settings.get('covariance', 'full')} covariances{limit}."
    if (weights := variants.get("weights")) is None:
        return f"The model was a Dirichlet process {rest}"
    if weights["name"] == "logistic-sticks":
        return f"The model was a logistic stick-breaking {rest}"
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
    stops = any(fit.get("stopped") for fit in record.get("fits", []))
    rule = ["The number of draws was chosen by the effective sample size and R-hat of the frequencies."]
    return [
        f"The posterior was sampled by Markov chain Monte Carlo{kernel.get(sampler, '')}, in {counted(runs, 'chain')} "
        f"of {draws}{spacing} after {counted(settings['warmup'], step)} of warm-up, {seed}.",
        *(rule if stops else []),
        "Frequencies are the shares of labelled events, with 95% posterior intervals.",
    ]


def _fitted_share(record: Mapping[str, Any]) -> list[str]:
    """The sentence on the sample of the events that was fitted, if not all were."""
    fits = [fit for fit in record.get("fits", []) if "fitted_events" in fit]
    fitted, events = (sum(fit[name] for fit in fits) for name in ("fitted_events", "events"))
    if fitted == events:
        return []
    return [
        f"The components were fitted to a random sample of each tube, {fitted:,} of {events:,} events in all; "
        "every event was labelled and counted."
    ]


def _grouping(record: Mapping[str, Any]) -> str:
    """The sentence on where the populations came from."""
    grouping = record["settings"].get("populations", "modes")
    if searches := max((fit.get("searches", 0) for fit in record.get("fits", [])), default=0):
        cut = f", and their tree was cut at {counted(grouping, 'population')}" if isinstance(grouping, int) else ""
        return (
            f"Populations, which valleys in the density separate, and their subsets were agreed by {searches} "
            f"independent searches{cut}. The intervals were widened by the disagreement between the searches."
        )
    if isinstance(grouping, int):
        return f"The components were merged in a tree, which was cut at {counted(grouping, 'population')}."
    return _GROUPING[grouping]


def _sharing(record: Mapping[str, Any]) -> list[str]:
    """The sentence on how several samples were fitted. A prediction's record is of other samples, and gets none."""
    sharing = record["settings"].get("samples")
    is_study = len(record["inputs"]) > 1 and record["command"] != "predict"
    return [_SHARING[sharing]] if is_study and sharing in _SHARING else []


def _batches(record: Mapping[str, Any]) -> list[str]:
    """The sentence on the shifts of the batches, if there were any."""
    if not (batches := record.get("batches")):
        return []
    column, reference = (record["settings"][name] for name in ("batch", "batch_reference"))
    tubes = f"the tubes with {reference}" if reference else "all tubes"
    return [
        f"Each {column} was first moved onto {batches['anchor']}, by a curve for each channel and a shift for groups "
        f"of cells that matched the quantiles within those groups in {tubes}."
    ]


def _range_of(numbers: Sequence[float]) -> str:
    """Numbers that are alike as one, and others as "least to greatest"."""
    return " to ".join(dict.fromkeys(f"{number:.3g}" for number in (min(numbers), max(numbers))))


def _departures(record: Mapping[str, Any]) -> list[str]:
    """The sentences on the options that depart from the papers."""
    settings, fits, sentences = Settings.of_saved_run(record["settings"]), record.get("fits", []), []
    by_size: dict[str, list[str]] = {}
    for marker in fits[0].get("resolution", ()) if fits else ():
        by_size.setdefault(_range_of([fit["resolution"][marker] for fit in fits]), []).append(marker)
    if set(by_size) - {"0"}:
        usual, *others = sorted(by_size, key=lambda size: -len(by_size[size]))
        exceptions = "; ".join(f"{size} in {listing(by_size[size], 100)}" for size in others)
        sentences.append(
            f"Each event counted as a normal cloud with a standard deviation of {usual}"
            f"{f' ({exceptions})' if others else ''}, which gives a generalised posterior."
        )
    if any(shrinkage := [fit.get("shrinkage", 0) for fit in fits]):
        sentences.append(
            f"The covariances were shrunk towards a pooled one by a prior worth {max(shrinkage):g} events."
        )
    if settings.ties == "keep":
        sentences.append("Tied values were fitted as they were.")
    if settings.start != "search" and not record["settings"].get("warm_start"):
        sentences.append(f"The chains started from {'k-means' if settings.start == 'kmeans' else 'random labels'}.")
    if not settings.split_merge or settings.covariates:
        sentences.append("No split-merge moves were made.")
    return sentences


def of_mixture(record: Mapping[str, Any]) -> list[str]:
    """On a mixture, its populations and its sampler."""
    settings, sharing = record["settings"], _sharing(record)
    variants = settings.get("variants", {})
    size = max((fit.get("components") or 0 for fit in record.get("fits", [])), default=0)
    if settings.get("sampler") == "slice":
        limit = " and no truncation"
    else:
        limit = f" and at most {size} components" if size else ""
    if sharing and settings["samples"] == "joint" and ("weights" in variants or _is_declared(variants)):
        around = "" if _is_declared(variants) else ", drawn around shared ones with that prior (Cron et al. 2013)"
        if covariates := settings.get("covariates"):
            around = f", which depended on its {in_words(covariates.split(','))}"
        sharing = [f"The samples shared their components, each with weights of its own{around}."]
    sentences = [*_batches(record), _mixture(settings, limit), *sharing]
    if settings.get("shifts"):
        sentences.append("The location of each component could shift from sample to sample, around a shared mean.")
    if settings.get("prior"):
        sentences.append("The prior was built from the posterior of an earlier run (Hejblum et al. 2017).")
    return [*sentences, *_departures(record), _grouping(record), *_fitted_share(record), *_sampling(record)]


def of_types(record: Mapping[str, Any]) -> list[str]:
    """On the model of named types and its sampler."""
    settings, searches = record["settings"], record["fits"][0]["searches"]
    where = (
        "taken from an earlier run" if settings.get("prior") else "found among all events and then within each parent"
    )
    is_study = len(record["inputs"]) > 1 and settings["samples"] in ("joint", "sequential")
    return [
        "Cell types were defined by a table of marker signs. The borders between negative and positive were "
        f"{where}{', and moved with the drift of each sample' if is_study else ''}.",
        "The model was a Gaussian mixture whose means are anchored at each type's levels (Lin et al. 2013), and which "
        "was held to those borders.",
        *([] if settings["samples"] in ("joint", "sequential") else _sharing(record)),
        *_departures(record),
        f"Subsets, and the populations of the events that fit no type, were agreed by {searches} independent searches. "
        "The intervals were widened by the disagreement between the searches, and between borders found on random "
        "halves of the events.",
        *_fitted_share(record),
        *_sampling(record),
    ]


def of_corrections(record: Mapping[str, Any]) -> list[str]:
    """On what `regroup` has split, dropped or named."""
    sentences = {
        "split": "The population “{}” was then split at its next node in the tree.",
        "drop": "The population “{}” was then left out, and frequencies are shares of the other events.",
        "types": "Each subset was then given the cell type, of a table of marker signs, that most of its events fit.",
    }
    return [sentences[action].format(name) for step in record.get("corrections", ()) for action, name in step.items()]


def of_flowpeaks(record: Mapping[str, Any]) -> list[str]:
    """On flowPeaks and its settings."""
    settings = record["settings"]
    values = [f"{name} = {settings[name]:g}" for name in ("tol", "h", "h0")]
    sentences = [
        "Populations were found by flowPeaks, which merges k-means components that climb to the same peak of a "
        f"smoothed density (Ge and Sealfon 2012), with {in_words([*values, 'seed ' + str(record['seed'])])}."
    ]
    if settings["populations"] != "modes":
        sentences.append(f"The peaks were not used as the populations. {_grouping(record)}")
    if settings["outliers"]:
        sentences.append("Outliers, by the rule of that paper, were left unassigned.")
    return [
        *_batches(record),
        *sentences,
        *_sharing(record),
        "The method has no posterior, so the frequencies have no intervals.",
    ]


def of_multimers(record: Mapping[str, Any]) -> list[str]:
    """On the multimer model, its calls and its sampler."""
    decoding, variants = record["decoding"], record["settings"].get("variants", {})
    phenotype = f", nested under one of {listing(decoding['phenotype'], 100)}" if decoding["phenotype"] else ""
    parent = f"the events of {decoding['parent']}" if decoding["parent"] else "all events"
    return [
        f"Specificities were decoded by a mixture of the multimer channels {listing(decoding['multimers'], 100)}, "
        f"whose means are anchored at the combinations of colours{phenotype} (Lin et al. 2013).",
        f"A specificity was called positive with at least {counted(decoding['min_events'], 'event')} and "
        f"{100 * decoding['min_frequency']:g}% of {parent}.",
        *(f"The model was a variant of that, {_variant(part)}." for part in variants.values()),
        *_sampling(record),
    ]
