"""Fit one model to some tubes, and say what is wrong with the fit."""

import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...cytometry import InputError
from ...cytometry.limits import require_memory
from ...inference.events.hosts import ALONE, Hosts
from ...inference.events.standardize import Scaling, fit_scaling
from ...inference.families import kernel_for
from ...inference.families.shifted import at_mean_place, with_shifts
from ...inference.initialization.search import Search, Slots
from ...inference.initialization.seeding import Earlier
from ...inference.kernels.blocked_gibbs import Mixture
from ...inference.mcmc.chain import TRACKED_EVENTS
from ...inference.mcmc.driver import Progress, Schedule, run_chains
from ...inference.predictive.anomalies import Anomaly, anomalies_among
from ...models import Priors
from ...models.priors import ModelPrior
from ...populations.mixture import Assignment, Fit, interpret
from ...populations.new_samples import project
from ...populations.sequential import learn
from ..options import variants
from ..options.settings import MOST_CHANNELS, Settings
from ..run.study_events import Tubes
from ..storage.checkpoints import Checkpoints
from . import gradient

_FEWEST_EVENTS = 10
_MOST_DRAW_BYTES = 8e9
_MOST_ANOMALIES = 20
_ANOMALY_LOG_ODDS = 7.0  # about a thousand to one


class Plan(NamedTuple):
    """A fit that has passed every check."""

    tubes: Tubes
    scaling: Scaling
    prior: ModelPrior


class Outcome(NamedTuple):
    """A fit, its labels, each sample's frequency draws, its anomalies, facts for the record, and event columns."""

    fit: Any
    assignment: Assignment
    frequency: np.ndarray
    anomalies: list[Anomaly]
    facts: dict[str, Any]
    columns: Mapping[str, np.ndarray] = {}


def standard_prior(priors: Priors, scaling: Scaling, event_count: int) -> ModelPrior:
    """The user's priors in the sampler's units."""
    try:
        return priors.resolve(scaling.center, scaling.spread, event_count).standardized(scaling.center, scaling.spread)
    except ValueError as error:
        raise InputError(f"priors: {error}") from None


def check_events(tubes: Tubes, settings: Settings) -> None:
    """Refuse events that cannot be fitted."""
    count, dimension = tubes.total(), tubes.values.shape[1]
    if dimension > MOST_CHANNELS:
        raise InputError(
            f"{tubes.origin}: {dimension} channels are more than the limit of {MOST_CHANNELS}; "
            "choose some with --channels"
        )
    if count < (fewest := max(_FEWEST_EVENTS, dimension + 1)):
        raise InputError(
            f"{tubes.origin}: {count} usable events are too few; gating {dimension} channels needs at least {fewest}"
        )
    ends = tubes.hosts.joined(np.stack([tubes.values.min(0), tubes.values.max(0)]))
    if len(flat := np.flatnonzero(np.ptp(ends, axis=0) == 0)):
        raise InputError(
            f"{tubes.origin}: channel {tubes.samples[0].markers[flat[0]]} is constant; leave it out with --exclude"
        )
    # The copies of the events, and each chain's labels and latent state, padded to a power of two.
    working = len(tubes.values) * (20 * dimension + 100 + 50 * settings.chains * settings.has_draws)
    require_memory(working, tubes.origin, "gate fewer files, events or channels, or use fewer --chains")
    if not settings.has_draws:
        return
    size = settings.components or Slots().most
    needed = (
        settings.chains
        * settings.draws
        * (4 * size * (dimension**2 + 3 * dimension + 2 * len(tubes.samples)) + TRACKED_EVENTS)
    )
    if needed > _MOST_DRAW_BYTES:
        raise InputError(
            f"{tubes.origin}: the draws could take {needed / 1e9:.0f} GB; use fewer --draws with a larger --thin"
        )
    require_memory(working + needed, tubes.origin, "use fewer --components, or fewer --draws with a larger --thin")


def plan(tubes: Tubes, priors: Priors) -> Plan:
    """Scale events that have been checked."""
    scaling = fit_scaling(tubes.pooled(tubes.values))
    return Plan(tubes, scaling, standard_prior(priors, scaling, tubes.total()))


def standardize(scaling: Scaling, tubes: Tubes, seed: int) -> np.ndarray:
    """The events as the sampler sees them."""
    rng = np.random.default_rng(seed if tubes.hosts.count == 1 else [seed, tubes.hosts.index])
    return scaling.apply(tubes.values, rng, jnp.result_type(float))


def scan(
    fit: Fit, prior: ModelPrior, values: np.ndarray, assignment: Assignment, hosts: Hosts = ALONE
) -> list[Anomaly]:
    """Groups of events that very likely are a population that the fit lacks, with this host's members."""
    scale = fit.draws.scale.mean((0, 1), dtype=float)
    limits = _MOST_ANOMALIES, _ANOMALY_LOG_ODDS
    found, shown = anomalies_among(hosts, values, assignment.log_density, prior.base, scale, *limits)
    if hosts.count == 1:
        return found
    return [own._replace(members=shown[hosts.own_part(own.members, len(shown))]) for own in found]


def _earlier(fit: Fit, chain: int, scaling: Scaling, shifted_samples: int) -> Earlier:
    """The occupied components of a chain's last draw, in the units of a new scaling."""
    sizes = fit.draws.counts[chain, -1].sum(0)
    last = jax.tree.map(lambda array: array[chain, -1, sizes > 0].astype(float), fit.draws.components)
    last = at_mean_place(last, fit.draws.counts[chain, -1][:, sizes > 0])
    if shifted_samples:
        last = last._replace(shifts=np.zeros_like(last.location)[:, None].repeat(shifted_samples, 1))
    return Earlier(scaling.to_standard_units(fit.scaling.to_user_units(last)), sizes[sizes > 0] / sizes.sum())


def on_scale_of(planned: Plan, earlier: Fit, priors: Priors) -> Plan:
    """The plan in the units of an earlier fit. How its ties are broken stays its own."""
    scaling = planned.scaling._replace(center=earlier.scaling.center, spread=earlier.scaling.spread)
    return Plan(planned.tubes, scaling, standard_prior(priors, scaling, planned.tubes.total()))


def sample_frequency(fit: Fit, values: np.ndarray, tubes: Tubes, settings: Settings) -> np.ndarray:
    """Each sample's frequency draws, which a pooled fit does not have itself."""
    if fit.frequency.shape[2] == len(tubes.samples):
        return fit.frequency
    return project(fit, values, tubes.sample, len(tubes.samples), settings.seed, False, None, tubes.placement).frequency


def carry_out(
    planned: Plan,
    settings: Settings,
    progress: Progress,
    checkpoints: Checkpoints,
    warm_start: Fit | None = None,
    teacher: Fit | None = None,
) -> Outcome:
    """Sample, and turn the draws into populations. The prior is learned from `teacher`, on whose scale the plan is."""
    tubes, scaling, vague = planned
    began = time.perf_counter()
    memory = None if teacher is None else learn(teacher, settings.prior_strength)
    prior = vague if memory is None else memory.inform(vague)
    learning = {} if memory is None else {"prior": time.perf_counter() - began}
    values, samples = standardize(scaling, tubes, settings.seed), len(tubes.samples)
    is_pooled = settings.samples == "pooled" and samples > 1
    sample = np.zeros_like(tubes.sample) if is_pooled else tubes.sample
    schedule = Schedule(settings.chains, settings.warmup, settings.draws, settings.sweeps_per_draw(tubes.total()))
    earlier = (
        [_earlier(warm_start, chain, scaling, samples * settings.shifts) for chain in range(len(warm_start.population))]
        if warm_start
        else []
    )
    if memory is not None:
        earlier = memory.starts(settings.chains, settings.seed)
    if settings.by_gradient:
        family, run = gradient.run(settings, prior, values, sample, progress, earlier)
    else:
        family = variants.family_of(settings)
        kernel = with_shifts(kernel_for(family), samples) if settings.shifts else kernel_for(family)
        mixture = Mixture(kernel, variants.weights_of(settings, 1 if is_pooled else samples))
        search = Search(settings.components, earlier, settings.sampler == "slice")
        where = tubes.placement, checkpoints.next_fit(prior)
        run = run_chains(mixture, prior, values, sample, schedule, settings.seed, progress, search, *where)

    began = time.perf_counter()
    progress("populations", None)
    grouping = settings.populations if isinstance(settings.populations, str) else "modes"
    fit, assignment, renumbered = interpret(
        family, scaling, run, values, sample, grouping, prior.base, memory, tubes.hosts
    )
    frequency = sample_frequency(fit, values, tubes, settings)
    anomalies = scan(fit, prior, values, assignment, tubes.hosts)
    facts = {
        "samples": ["pooled"] if is_pooled else tubes.names,
        "events": tubes.total(),
        "components": fit.population.shape[-1],
        "thin": schedule.thin,
        "warnings": list(run.warnings),
        "renumbered": [list(pair) for pair in renumbered],
        "split_merge": {"tried": int(run.moves[:, 0].sum()), "accepted": int(run.moves[:, 1].sum())},
        "seconds": learning | run.seconds | {"populations": time.perf_counter() - began},
    }
    return Outcome(fit, assignment, frequency, anomalies, facts)
