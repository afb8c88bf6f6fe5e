"""Fit a declaration by NUTS, by SVI or to its mode."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from ...cytometry import InputError
from ...inference.declared.component_axes import by_structure
from ...inference.declared.convention import ConventionError, Declaration, arguments_for, is_ours, parameters_of
from ...inference.declared.family_matching import check_candidates, family_finder
from ...inference.declared.fit import fit, truncations
from ...inference.families import gibbs_kernel_for
from ...inference.initialization.search import Search
from ...inference.initialization.seeding import Earlier
from ...inference.kernels.blocked_gibbs import Mixture
from ...inference.kernels.multimer import NestedMixture
from ...inference.mcmc.driver import Progress, Run, Schedule, run_chains
from ...inference.weights import weights_kernel_for
from ...models import (
    Gaussian,
    SkewNormal,
    SkewT,
    dependent_mixture,
    dirichlet_process_mixture,
    hierarchical_mixture,
    multimer_mixture,
)
from ...models.families import Components
from ...models.multimer_priors import NestedPrior
from ...models.priors import ModelPrior, Priors
from ..options import variants
from ..options.option import flag
from ..options.settings import Settings
from ..options.table import MOST_COMPONENTS
from .lengths import schedule_of

_STARTING_DOF = 15.0
_TRIAL_SIZES = {"components": 11, "phenotype_components": 7}  # for the checks, before the search has chosen


@contextlib.contextmanager
def _as_input_errors() -> Iterator[None]:
    try:
        yield
    except ConventionError as error:
        raise InputError(f"the model {error}") from error.__cause__


def _author_chose(model: Any, name: str) -> bool:
    """Whether the model's author chose this argument. Our models' defaults suit Gibbs sweeps, not gradients."""
    if is_ours(model):
        return name in getattr(model, "keywords", {})
    parameter = parameters_of(model).get(name)
    return parameter is not None and parameter.default not in (parameter.empty, None)


@dataclasses.dataclass(frozen=True)
class _Model:
    """A model and what it is offered. `sizes` are the truncations that the user gave, or None, by argument."""

    function: Any
    offered: dict[str, Any]
    sizes: dict[str, int | None]
    shape: tuple[int, int, int | None]

    def is_open(self, name: str) -> bool:
        """Whether this truncation is for the search to choose."""
        is_taken = name in parameters_of(self.function)
        return is_taken and self.sizes[name] is None and not _author_chose(self.function, name)

    def declared(self, chosen: dict[str, int]) -> Declaration:
        sizes = {name: chosen[name] if self.is_open(name) else size for name, size in self.sizes.items()}
        offered = self.offered | {name: size for name, size in sizes.items() if size is not None}
        return Declaration(self.function, arguments_for(self.function, offered), *self.shape)

    def checked(self) -> Declaration:
        """With trial truncations. It compiles nothing."""
        declaration = self.declared(_TRIAL_SIZES)
        for (name, size), part in zip(self.sizes.items(), declaration.outline.parts, strict=True):
            if size is not None and name not in parameters_of(self.function):
                raise declaration.refuse(
                    f"it takes no argument called {name!r}, so {flag(name)} has no effect; drop it"
                )
            if part.dimension and not 2 <= part.size <= MOST_COMPONENTS:
                raise declaration.refuse(f"it has {part.size} components; give it from 2 to {MOST_COMPONENTS}")
        check_candidates(declaration)
        by_structure(declaration)
        return declaration

    def limits(self, trial: Declaration) -> list[int | None]:
        """The truncation of each mixture's search: the model's own, if that is fixed."""
        parts = zip(self.sizes, trial.outline.parts, strict=True)
        return [None if self.is_open(name) or not part.dimension else part.size for name, part in parts]

    def fitted(
        self, settings: Settings, search: Run, values: np.ndarray, sample: np.ndarray, progress: Progress, finder: Any
    ) -> tuple[Any, Run]:
        declaration = self.declared(dict(zip(self.sizes, truncations(search, settings.sampler), strict=True)))
        finder = family_finder(declaration) if any(map(self.is_open, self.sizes)) else finder
        schedule = schedule_of(settings, len(values))
        return fit(declaration, finder, search, values, sample, settings.sampler, schedule, settings.seed, progress)


def _check_options(settings: Settings) -> None:
    unused = {"nuts": (), "svi": ("thin",), "mode": ("thin", "draws")}[settings.sampler]
    for name in (*unused, "weights_kernel"):
        if settings.is_changed(name):
            raise InputError(f"{flag(name)} has no effect with --sampler {settings.sampler}; drop it")
    if settings.sampler != "nuts" and settings.warmup == 0:
        raise InputError(f"--sampler {settings.sampler} takes ten steps for each of --warmup; give at least 1")
    if settings.sampler == "mode" and settings.samples == "sequential":
        raise InputError("--samples sequential learns from draws, and a mode has none; choose --sampler svi or nuts")


def _is_default(prior: ModelPrior, dimension: int) -> bool:
    default = Priors().resolve(np.zeros(dimension), np.ones(dimension), 1)
    (given, layout), (usual, usual_layout) = (
        jax.tree.flatten(prior._replace(covariates=None)),
        jax.tree.flatten(default),
    )
    return layout == usual_layout and all(map(np.allclose, given, usual))


def _model(
    settings: Settings, prior: ModelPrior, dimension: int, samples: int, resolution: np.ndarray | None = None
) -> _Model:
    function, name = settings.declaration, settings.model_name
    offered: dict[str, Any] = {"prior": prior}
    if prior.covariates is not None:
        offered["covariates"] = prior.covariates
    if function is None:
        of_study = hierarchical_mixture if prior.covariates is None else dependent_mixture
        function = of_study if samples > 1 else dirichlet_process_mixture
        parts = {"family": variants.family_of(settings), "weights": variants.declared_weights(settings)}
        function = functools.partial(function, **parts, resolution=resolution)
    elif is_ours(function) and getattr(function, "keywords", {}).get("resolution") is not None:
        raise InputError(f"--model {name} binds a resolution; give the family as --model, and use --resolution")
    elif "family" in parameters_of(function) and not _author_chose(function, "family"):
        offered["family"] = getattr(function, "family", None) or SkewT(settings.covariance == "diagonal")
    elif settings.covariance != Settings.covariance:
        raise InputError(f"--model {name} declares its own covariances, so --covariance has no effect; drop it")
    is_told = settings.samples == "sequential" or not _is_default(prior, dimension)
    if is_told and "prior" not in parameters_of(function):
        raise InputError(
            f"--model {name} takes no argument called 'prior', so priors have no effect, whether given or learned "
            "from earlier samples; add that argument, or drop them"
        )
    return _Model(function, offered, {"components": settings.components}, (dimension, samples, None))


def check(settings: Settings, prior: ModelPrior, dimension: int, samples: int) -> None:
    """Refuse a model that breaks the convention, under this prior, for this many channels and rows of weights."""
    _check_options(settings)
    with _as_input_errors():
        _model(settings, prior, dimension, samples).checked()


def _searcher(family: Any) -> Gaussian:
    """The family of the search. One skew-t covers a cluster of almost any law, where several normals would."""
    if type(family) in (Gaussian, SkewNormal, SkewT):
        return family
    return SkewT(getattr(family, "diagonal", False))


def _as_start(earlier: Earlier, family: Gaussian) -> Earlier:
    """Earlier components with just the parameters of the search's family."""
    location, tril, skew, dof = earlier.components[:4]
    skew = np.zeros_like(location) if skew is None else skew
    dof = np.full(len(location), _STARTING_DOF) if dof is None else dof
    count = 2 + isinstance(family, SkewNormal) + isinstance(family, SkewT)
    return earlier._replace(components=Components(*(location, tril, skew, dof)[:count]))


def _search_schedule(settings: Settings) -> Schedule:
    return Schedule(settings.chains, warmup=25, draws=1, thin=1)


def _quietly(progress: Progress) -> Progress:
    """The search's own warm-up and sampling are no phases of this fit."""
    return lambda phase, done: progress("start", None)


def run(
    settings: Settings,
    prior: ModelPrior,
    values: np.ndarray,
    sample: np.ndarray,
    resolution: np.ndarray,
    progress: Progress,
    start_with: type[Search],
    earlier: Sequence[Earlier] = (),
) -> tuple[Any, Run]:
    """Fit a mixture's declaration, from where a short Gibbs search ends.

    Args:
        settings: Of the run.
        prior: In the sampler's units.
        values: (n, d), standardised events.
        sample: (n,), each event's row of weights.
        resolution: (d,), as in `Scaling`. It is 0 for a NumPyro model of the user's.
        progress: Is told of each phase.
        start_with: How the Gibbs chains start.
        earlier: Components from which the chains' searches start, if any.

    Returns:
        The family that classifies events as the model does, and the draws.
    """
    samples = int(sample.max()) + 1
    with _as_input_errors():
        model = _model(settings, prior, values.shape[1], samples, resolution if resolution.any() else None)
        trial = model.checked()
        progress("start", None)
        finder = family_finder(trial)
        family = _searcher(finder().family)
        mixture = Mixture(gibbs_kernel_for(family), weights_kernel_for(None, samples))
        (limit,) = model.limits(trial)
        start, schedule = (
            start_with(limit, [_as_start(fit_start, family) for fit_start in earlier]),
            _search_schedule(settings),
        )
        options = {"split_merge": bool(settings.split_merge), "resolution": resolution}
        search = run_chains(
            mixture, prior, values, sample, schedule, settings.seed, _quietly(progress), start, **options
        )
        return model.fitted(settings, search, values, sample, progress, finder)


def run_nested(settings: Settings, prior: NestedPrior, values: np.ndarray, start: Any, progress: Progress) -> Run:
    """The draws of the multimer model. `start` is its `AnchorStart`."""
    _check_options(settings)
    sizes = {"phenotype_components": start.components, "components": settings.components}
    sample, schedule = np.zeros(len(values), np.int32), _search_schedule(settings)
    with _as_input_errors():
        model = _Model(
            settings.declaration or multimer_mixture, {"prior": prior}, sizes, (values.shape[1], 1, start.markers)
        )
        trial = model.checked()
        progress("start", None)
        finder = family_finder(trial)
        finder()
        first, second = model.limits(trial)
        start = dataclasses.replace(start, components=first, multimer_components=second)
        search = run_chains(NestedMixture(), prior, values, sample, schedule, settings.seed, _quietly(progress), start)
        return model.fitted(settings, search, values, sample, progress, finder)[1]
