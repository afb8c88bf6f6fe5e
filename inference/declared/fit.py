"""Fit a declaration by its gradients, from the components that the usual search finds."""

import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ...models.families import Components
from ..events.chunks import pack
from ..kernels.blocked_gibbs import Draw
from ..kernels.multimer import Nested
from ..mcmc.driver import Progress, Run, Schedule
from ..mcmc.growth import MOST_SLOTS
from ..mcmc.running import SamplerError
from ..numerics.arrays import full_precision
from ..runtime import one_blas_thread
from . import draws as engine_draws
from .component_axes import OTHER, site_axes
from .convention import Declaration, Part, is_ours, saved_name
from .density import BATCH, Batches, in_batches, site_values
from .family_matching import Match
from .preconditioning import Preconditioner, Target, preconditioners
from .samplers import SAMPLERS, SamplerInput

_LEAST_EVENTS = 3  # a component of the search with fewer is dropped
_SPARE = 4
_SVI_BATCH, _MOST_SVI_BATCHES = 1024, 256


def _mixtures(search: Run) -> Sequence[Draw]:
    """The draws of each mixture of a run."""
    return search.draws if isinstance(search.draws, Nested) else [search.draws]


def truncations(search: Run, sampler: str) -> list[int]:
    """Choose the number of components: those that the search used, and only a few more, as each slows the gradient.

    Args:
        search: The short Gibbs run that the fit starts from.
        sampler: "nuts", "svi" or "mode". The mode gets no spare components, since it would fit noise with them.

    Returns:
        K for each mixture.
    """
    used = [int((mixture.counts[:, -1].sum(1) >= _LEAST_EVENTS).sum(1).max()) for mixture in _mixtures(search)]
    spare = 0 if sampler == "mode" else _SPARE
    return [min(max(2, count + spare), MOST_SLOTS) for count in used]


def _without_skew(components: Components) -> Components:
    """Symmetric components with about the same centre and spread."""
    location, tril, skew = components[:3]
    covariance = tril @ tril.mT + (1 - 2 / math.pi) * skew[:, :, None] * skew[:, None, :]
    centre = location + math.sqrt(2 / math.pi) * skew
    return components._replace(location=centre, scale_tril=np.linalg.cholesky(covariance), skew=None)


def _targets(declaration: Declaration, search: Run, chain: int) -> list[Target]:
    """For each mixture, the largest components of a chain's last draw, with empty copies in the spare slots."""
    targets, rows, is_row = [], np.arange(declaration.samples), np.ones(declaration.samples, bool)
    for part, draws in zip(declaration.outline.parts, _mixtures(search), strict=True):
        components, counts = jax.tree.map(
            lambda array: array[chain, -1].astype(float), (draws.components, draws.counts)
        )
        sizes = counts.sum(0)
        used = min(part.size, max(1, int(np.count_nonzero(sizes >= _LEAST_EVENTS))))
        slots, is_used = np.resize(np.argsort(-sizes, kind="stable")[:used], part.size), np.arange(part.size) < used
        components = jax.tree.map(lambda array, slots=slots: array[slots], Components(*components[:4]))
        targets.append(
            Target(_as_declared(declaration, part, components), counts[np.ix_(rows, slots)] * np.outer(is_row, is_used))
        )
        rows, is_row = slots, is_used
    return targets


def _as_declared(declaration: Declaration, part: Part, components: Components) -> Components:
    """The components, made symmetric if the model declares no skew."""
    has_skew = part.prefix + "skew" in declaration.outline.shapes
    return components if has_skew or components.skew is None else _without_skew(components)


@one_blas_thread()
@full_precision()
def fit(
    declaration: Declaration,
    find_family: Callable[..., Match],
    search: Run,
    values: Float[np.ndarray, "n d"],
    sample: np.ndarray,
    sampler: str,
    schedule: Schedule,
    seed: int,
    progress: Progress,
) -> tuple[Any, Run]:
    """Fit a model by NUTS, SVI or its posterior mode.

    Args:
        declaration: The model.
        find_family: Its `family_finder`.
        search: A short Gibbs run. Each chain starts from the last draw of one of its chains.
        values: (n, d), the standardised events.
        sample: (n,), the sample of each.
        sampler: "nuts", "svi" or "mode".
        schedule: The numbers of chains, warm-up steps and draws, and the thinning.
        seed: The seed of every random choice.
        progress: Told each phase, and the fraction of it that is done.

    Returns:
        The family that classifies events as the model does, and the run, with labels drawn given each draw.

    Raises:
        SamplerError: If the density or the draws are not finite.
        ConventionError: If no family has the model's density.
    """
    began, rng, match = time.perf_counter(), np.random.default_rng([seed, 1]), find_family()
    axes = site_axes(declaration)
    progress("climbing", None)
    weight = np.bincount(search.tracked, search.tracked_weight, len(values))
    starts = [_targets(declaration, search, chain) for chain in range(schedule.chains)]
    fitted = preconditioners(declaration, starts, in_batches(values, sample, weight=weight), rng)
    seconds = {"start": sum(search.seconds.values()) + time.perf_counter() - began}
    size = max(_SVI_BATCH, len(values) // _MOST_SVI_BATCHES) if sampler == "svi" else BATCH
    job = SamplerInput(declaration, fitted, in_batches(values, sample, size), schedule, rng, progress, seconds)
    output = SAMPLERS[sampler](job)

    began, scales = time.perf_counter(), [mixture.scale[0, -1] for mixture in _mixtures(search)]

    @jax.jit
    def read(position: Array, preconditioner: Preconditioner, batches: Batches, scales: Any) -> tuple[Any, Any]:
        sites, _ = site_values(declaration, preconditioner.coordinates(position), preconditioner.spare, batches)
        return sites, engine_draws.parameters(declaration, match, sites, scales, axes.ordered)

    chains = []
    for positions, preconditioner in zip(output.positions, output.preconditioners, strict=True):
        read_position = functools.partial(
            read, preconditioner=jax.device_put(preconditioner), batches=job.batches, scales=scales
        )
        chains.append(_stacked([jax.device_get(read_position(position)) for position in positions]))
    sites, (draws, other_sites) = _stacked(chains)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves([mixture[:2] for mixture in draws])):
        raise SamplerError("the model's components are not finite in some draws; give them firmer priors")
    if find_family(jax.tree.map(lambda array: array[0, -1], sites)) != match:
        raise declaration.refuse("at the fitted values, the site 'events' does not have the density of its family")
    events = pack(values, sample).at_resolution(declaration.resolution)
    draws = engine_draws.labelled(match.family, draws, events, search.tracked, rng, progress)
    seconds["labels"] = time.perf_counter() - began
    return match.family, Run(
        draws=Nested(*draws) if len(draws) > 1 else draws[0],
        tracked=search.tracked,
        tracked_weight=search.tracked_weight,
        moves=np.zeros((len(chains), 2), int),
        seconds=seconds,
        schedule=schedule,
        stats=output.stats,
        sites=other_sites,
        site_axes={
            saved_name(name): np.array(mixture)
            for name, mixture in axes.mixture.items()
            if saved_name(name) in other_sites and set(mixture) - {OTHER}
        },
        warnings=[*output.warnings, *_order_warning(declaration, axes.ordered)],
    )


def _order_warning(declaration: Declaration, ordered: set[str]) -> list[str]:
    """What to tell the author of a model with these sites, which depend on the order of the components."""
    if not ordered or is_ours(declaration.model):
        return []
    return [
        "what depends on the order of the components cannot be relabeled, so summaries of "
        f"{', '.join(sorted(ordered))} mean little; read the weights that they give"
    ]


def _stacked(trees: Sequence[Any]) -> Any:
    """Stack pytrees along a new first axis."""
    return jax.tree.map(lambda *arrays: np.stack(arrays), *trees)
