"""The parts of the model that a run's settings ask for, and those of a saved run."""

import copy
import dataclasses
import inspect
import warnings
from collections.abc import Mapping
from typing import Any, NoReturn

import jax

from ...cytometry import CytobayesWarning, InputError
from ...inference.declared.convention import parameters_of
from ...inference.families import FAMILIES, PARTS, custom_sites, kernel_for
from ...inference.families.custom import traits
from ...inference.interfaces import DependentWeights, censors, defines
from ...inference.numerics.sites import trace
from ...inference.validation.interface import ProtocolError, validate
from ...inference.weights.custom import weights_kernel
from ...models.cell_types import TypedGaussian
from ...models.families import Components
from ...models.priors import ModelPrior, Priors
from .loading import describe_part, is_family, load_part, source_of
from .models import TYPES
from .settings import Settings


def _with_covariance(family: Any, diagonal: bool) -> Any:
    family = copy.copy(family)
    object.__setattr__(family, "diagonal", diagonal)
    return family


def family_of(settings: Settings) -> Any:
    """The component family."""
    diagonal = settings.covariance == "diagonal"
    if settings.kind is TYPES:
        return TypedGaussian()
    return (
        _with_covariance(settings.model, diagonal) if is_family(settings.model) else FAMILIES[settings.model](diagonal)
    )


def declared_weights(settings: Settings) -> Any:
    """The `weights` argument of a built-in NumPyro model."""
    return None if isinstance(settings.weights, str) else settings.weights


def check_covariates(settings: Settings, samples: int) -> None:
    """Refuse covariates that no part asks for, their lack if one does, and any without several rows of weights."""
    asker, is_needed = f"--model {settings.model_name}", False
    if isinstance(settings.weights, DependentWeights):
        asker, is_needed = f"--weights {settings.variants['weights']['name']}", True
    elif settings.declaration is not None and (asked := parameters_of(settings.declaration).get("covariates")):
        is_needed = asked.default is asked.empty
    elif settings.covariates:
        raise InputError(
            "--covariates has no effect on these weights; add --weights logistic-sticks, or give a DependentWeights "
            "or a NumPyro model with an argument called 'covariates'"
        )
    if is_needed and not settings.covariates:
        raise InputError(f"{asker} depends on covariates; name columns of the --sheet with --covariates")
    if settings.covariates and samples < 2:
        raise InputError(f"{asker} with --covariates needs a joint fit of several samples; gate them together")


def check(
    settings: Settings, priors: Priors, prior: ModelPrior, samples: int, earlier: Any, is_prior: bool
) -> list[str]:
    """Refuse a user's family or weights that break the protocol, or do not suit the run. Nothing is compiled.

    Args:
        settings: Of the run.
        priors: As the user gave them.
        prior: The same in the sampler's units.
        samples: How many rows of weights there are.
        earlier: The fit of `warm_start` or `prior`, or None.
        is_prior: Whether it is that of `prior`.

    Returns:
        Notices for the user.
    """
    family, weights = family_of(settings) if is_family(settings.model) else None, declared_weights(settings)
    for option, part in (("--model", family), ("--weights", weights)):
        try:
            if part is not None:
                validate(part, prior, gibbs=not settings.by_gradient)
        except ProtocolError as error:
            raise InputError(f"{option}: {error}") from error.__cause__
    learning = "--prior" if is_prior else "--samples sequential" if settings.samples == "sequential" else None
    if censors(family) and settings.sampler != "blocked":
        raise InputError(
            f"--model {settings.model_name} is censored, which only --sampler blocked allows for; use that"
        )
    if family is not None and not settings.by_gradient:
        _check_family(settings.model_name, family, prior, earlier, learning)
    if weights is None:
        return []
    name = settings.variants["weights"]["name"]
    if priors.expected_clusters is not None:
        raise InputError(f"expected_clusters holds for the Dirichlet process, not {name}; set concentration_rate")
    if learning and "concentration" not in jax.eval_shape(lambda: trace(weights.sample_hyperparameters, prior)[0]):
        raise InputError(f"{learning} learns a concentration, and {name} has none; gate the samples jointly")
    if settings.by_gradient or settings.covariates or (kernel := weights_kernel(weights, samples)).can_split_merge:
        return []
    return [
        f"{name} has no method {kernel.split_merge_needs}, so split-merge moves are skipped; the chains may mix slowly"
    ]


def _check_family(name: str, family: Any, prior: ModelPrior, earlier: Any, learning: str | None) -> None:
    kernel: Any = kernel_for(family)
    layout: Components = jax.eval_shape(lambda: custom_sites.declare(family, prior.base, prior.base.scale, 1)[0])
    is_conjugate = traits(kernel, len(prior.base.scale)).is_conjugate and not defines(family, "draw_parameters")
    if learning and (layout.other or not is_conjugate):
        raise InputError(
            f"{learning} learns a conjugate prior, which does not cover the parameters of {name}; "
            "gate the samples jointly, or use --warm-start"
        )
    if earlier is not None and jax.tree.structure(layout) != jax.tree.structure(earlier.draws.components):
        raise InputError(f"the earlier run's {name} had other parameters than this one; gate without that run")


@dataclasses.dataclass(frozen=True)
class Absent:
    """Stands for a saved run's family while its code has not been given. `hint` is how to name that code."""

    name: str
    hint: str
    diagonal: bool

    def distribution(self, components: Components) -> NoReturn:
        raise InputError(
            f"this needs the density of the variant {self.name}, and a saved run holds no code; "
            f"pass --model {self.hint}, or in Python cb.load(folder, model=...)"
        )


def _named_family(function: Any) -> Any:
    """The family that a NumPyro model names: as its attribute, or as the default of its argument."""
    default = getattr(inspect.signature(function).parameters.get("family"), "default", None)
    return next(
        (candidate for candidate in (getattr(function, "family", None), default) if hasattr(candidate, "distribution")),
        None,
    )


def refuse_code(settings: Mapping[str, Any], model: Any) -> None:
    """Refuse the user's `model`, if one was given, for a saved run with these settings that has no use for it."""
    if model is not None:
        raise InputError(f"the run is a {settings['model']} fit, which needs no code of yours; drop --model")


def saved_family(settings: Mapping[str, Any], built_in: Any, model: Any) -> Any:
    """The family of a saved run.

    Args:
        settings: Those of its `run.json`.
        built_in: The family of ours that its events were classified by, or None.
        model: The user's code for its variant, or None. Nothing else is ever imported.

    Returns:
        The family, or an `Absent` one if it needs code that was not given.
    """
    saved, diagonal = settings.get("variants", {}).get("model"), settings.get("covariance") == "diagonal"
    if saved is None:
        refuse_code(settings, model)
        return FAMILIES[settings["model"]](diagonal)
    if model is None and saved["name"] in PARTS:
        return _with_covariance(PARTS[saved["name"]](), diagonal)
    hint = source_of(saved)
    if model is None:
        return built_in or Absent(saved["name"], hint, diagonal)
    part = load_part("model", model)
    given = describe_part("model", part)
    if (given["kind"], given["name"]) != (saved["kind"], saved["name"]):
        raise InputError(f"the run is a fit of {saved['name']}, not of {given['name']}; pass --model {hint}")
    changed = [words for key, words in (("sha256", "code"), ("parameters", "parameters")) if given[key] != saved[key]]
    if changed:
        text = f"{saved['name']} had other {' and '.join(changed)} in the run; check that its density is the same"
        warnings.warn(text, CytobayesWarning, stacklevel=2)
    if is_family(part):
        return _with_covariance(part, diagonal)
    if (family := built_in or _named_family(part)) is None:
        raise InputError(f"{saved['name']} names no family, as it did in the run; set its attribute family")
    return family
