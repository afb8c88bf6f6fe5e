"""When a mixture's groups come from a consensus of searches, and how its chains then start."""

import numpy as np

from ...inference.events.standardize import Scaling
from ...inference.initialization.from_groups import GroupStart
from ...inference.mcmc.parallel import Progress
from ...inference.tiling.summary import summarize_events
from ...inference.tiling.units import finest_detail
from ...populations.consensus.search import Consensus, find_consensus, starting_groups
from ...populations.interpretation import StandardEvents
from ..options.settings import Settings

_FEW_POPULATIONS = 16
_FEW_GROUPS, _MANY_GROUPS = 24, 48  # these leave a quarter of 32 and of 64 slots spare
_PILOT_EVENTS = 5000
_STREAM = 1  # keeps the searches' random numbers apart from the chains'


def wants_consensus(settings: Settings) -> bool:
    """Return whether searches are to give the groups of a fit that has no learned prior.

    They know nothing of shifts. An effect of covariates is one on the sampler's own components, and the other choices
    of `populations` ask for those too.
    """
    by_valleys = settings.populations == "modes" or isinstance(settings.populations, int)
    return bool(settings.consensus) and by_valleys and not settings.covariates and not settings.shifts


def search_events(
    events: StandardEvents, scaling: Scaling, units: np.ndarray, settings: Settings, progress: Progress
) -> Consensus:
    """Agree on populations and subsets. Every host must call it, and all get the same.

    Args:
        events: This host's.
        scaling: What standardised them, with the resolution.
        units: (d,), the `common_units` of the channels.
        settings: Of the run.
        progress: Is told of the searches.
    """
    progress("searches", None)
    rng = np.random.default_rng([settings.seed, _STREAM, events.hosts.index])
    to_common = scaling.spread / units
    summary = summarize_events(events.values, events.sample, to_common, rng, events.hosts)
    resolution = scaling.resolution * to_common
    if settings.resolution == "auto":  # smooth events need none in the posterior, but their tiles do
        some = events.values[rng.choice(len(events.values), min(len(events.values), _PILOT_EVENTS), replace=False)]
        detail = events.hosts.joined(np.array([finest_detail(some * to_common, rng)]))[0]
        resolution = np.maximum(resolution, detail)
    return find_consensus(summary, resolution, np.random.SeedSequence([settings.seed, _STREAM + 1]), progress)


def start_from_searches(consensus: Consensus, resolution: np.ndarray, settings: Settings) -> GroupStart:
    """Return the start that gives each chain the groups of another search, at this standardised resolution."""
    most = _FEW_GROUPS if consensus.population.max() < _FEW_POPULATIONS else _MANY_GROUPS
    if settings.components:
        most = settings.components * 3 // 4
    groups = [starting_groups(consensus, chain, most) for chain in range(settings.chains)]
    return GroupStart(
        settings.components,
        slices=settings.sampler == "slice",
        summary=consensus.summary,
        groups=groups,
        resolution=resolution,
    )
