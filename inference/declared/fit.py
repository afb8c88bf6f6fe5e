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
from ..kernels.blocked_gibbs import Draw
from ..kernels.multimer import Nested
from ..mcmc.chain import MOST_SLOTS, SamplerError
from ..mcmc.driver import Progress, Run, Schedule
from ..runtime import one_blas_thread
from . import draws as engine_draws
from .convention import Declaration, Part
from .density import BATCH, Batches, in_batches, site_values
from .family_matching import Match
from .preconditioning import Aim, Frame, frames
from .samplers import SAMPLERS, Job

_LEAST_EVENTS = 3  # in a component of the search that is started from
_SPARE = 4
_SVI_BATCH, _MOST_SVI_BATCHES = 1024, 256


def _mixtures(search: Run) -> Sequence[Draw]:
    return search.draws if isinstance(search.draws, Nested) else [search.draws]


def truncations(search: Run, sampler: str) -> list[int]:
    """For each mixture, the components that the search used, and only a few more, as each slows every gradient down.

    A mode gets none to spare: it pays nothing for their volume, and would fit noise with them.
    """
    used = [int((own.counts[:, -1].sum(1) >= _LEAST_EVENTS).sum(1).max()) for own in _mixtures(search)]
    return [min(max(2, own + _SPARE * (sampler != "mode")), MOST_SLOTS) for own in used]


def _without_skew(components: Components) -> Components:
    """Symmetric components with about the same centre and spread."""
    location, tril, skew = components[:3]
    covariance = tril @ tril.mT + (1 - 2 / math.pi) * skew[:, :, None] * skew[:, None, :]
    centre = location + math.sqrt(2 / math.pi) * skew
    return components._replace(location=centre, scale_tril=np.linalg.cholesky(covariance), skew=None)


def _aims(declaration: Declaration, search: Run, chain: int) -> list[Aim]:
    """The largest components of a chain's last draw, and copies of them that hold nothing in the spare slots."""
    aims, rows, is_row = [], np.arange(declaration.samples), np.ones(declaration.samples, bool)
    for part, draws in zip(declaration.outline.parts, _mixtures(search), strict=True):
        components, counts = jax.tree.map(lambda own: own[chain, -1].astype(float), (draws.components, draws.counts))
        sizes = counts.sum(0)
        used = min(part.size, max(1, int(np.count_nonzero(sizes >= _LEAST_EVENTS))))
        slots, is_used = np.resize(np.argsort(-sizes, kind="stable")[:used], part.size), np.arange(part.size) < used
        components = jax.tree.map(lambda array, slots=slots: array[slots], Components(*components[:4]))
        aims.append(
            Aim(_suited(declaration, part, components), counts[np.ix_(rows, slots)] * np.outer(is_row, is_used))
        )
        rows, is_row = slots, is_used
    return aims


def _suited(declaration: Declaration, part: Part, components: Components) -> Components:
    has_skew = part.prefix + "skew" in declaration.outline.shapes
    return components if has_skew or components.skew is None else _without_skew(components)


@one_blas_thread()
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
    """The family that classifies events as the model does, and draws by this sampler.

    Each chain starts from the last draw of a chain of `search`. `find_family` is from `family_finder`.
    """
    began, rng, match = time.perf_counter(), np.random.default_rng([seed, 1]), find_family()
    progress("climbing", None)
    weight = np.bincount(search.tracked, search.tracked_weight, len(values))
    starts = [_aims(declaration, search, chain) for chain in range(schedule.chains)]
    framed = frames(declaration, starts, in_batches(values, sample, weight=weight), rng)
    seconds = {"start": sum(search.seconds.values()) + time.perf_counter() - began}
    size = max(_SVI_BATCH, len(values) // _MOST_SVI_BATCHES) if sampler == "svi" else BATCH
    job = Job(declaration, framed, in_batches(values, sample, size), schedule, rng, progress, seconds)
    found = SAMPLERS[sampler](job)

    began, scales = time.perf_counter(), [own.scale[0, -1] for own in _mixtures(search)]

    @jax.jit
    def read(position: Array, frame: Frame, batches: Batches, scales: Any) -> tuple[Any, Any]:
        sites, _ = site_values(declaration, frame.coordinates(position), frame.spare, batches)
        return sites, engine_draws.parameters(declaration, match, sites, scales)

    chains = []
    for positions, frame in zip(found.positions, found.frames, strict=True):
        at = functools.partial(read, frame=jax.device_put(frame), batches=job.batches, scales=scales)
        chains.append(_stacked([jax.device_get(at(position)) for position in positions]))
    sites, (draws, rest) = _stacked(chains)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves([own[:2] for own in draws])):
        raise SamplerError("the model's components are not finite in some draws; give them firmer priors")
    if find_family(jax.tree.map(lambda array: array[0, -1], sites)) != match:
        raise declaration.refuse("at the fitted values, the site 'events' does not have the density of its family")
    draws = engine_draws.labelled(match.family, draws, values, sample, search.tracked, rng, progress)
    seconds["labels"] = time.perf_counter() - began
    return match.family, Run(
        draws=Nested(*draws) if len(draws) > 1 else draws[0],
        tracked=search.tracked,
        tracked_weight=search.tracked_weight,
        moves=np.zeros((len(chains), 2), int),
        seconds=seconds,
        stats=found.stats,
        sites=rest,
        warnings=found.warnings,
    )


def _stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *arrays: np.stack(arrays), *trees)
