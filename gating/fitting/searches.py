"""When a mixture's groups come from a consensus of searches, and how its chains then start."""

import numpy as np

from ...inference.events.standardize import Scaling
from ...inference.initialization.from_groups import GroupStart
from ...inference.mcmc.parallel import Progress
from ...inference.tiling.summary import summarize_events
from ...populations.consensus.search import Consensus, find_consensus, starting_groups
from ...populations.interpretation import StandardEvents
from ..options.settings import Settings

_FEW_POPULATIONS = 16
_FEW_GROUPS, _MANY_GROUPS = 24, 48  # these leave a quarter of 32 and of 64 slots spare
_STREAM = 1  # keeps the searches' random numbers apart from the chains'


def wants_consensus(settings: Settings) -> bool:
    """Return whether searches are to give the groups of a fit that has no learned prior.

    They know nothing of shifts, and the other choices of `populations` ask for the sampler's own components.
    """
    by_valleys = settings.populations == "modes" or isinstance(settings.populations, int)
    return bool(settings.consensus) and by_valleys and not settings.shifts


def search_events(
    events: StandardEvents, scaling: Scaling, units: np.ndarray, seed: int, progress: Progress
) -> Consensus:
    """Agree on populations and subsets. Every host must call it, and all get the same.

    Args:
        events: This host's.
        scaling: What standardised them, with the resolution.
        units: (d,), the `common_units` of the channels.
        seed: The run's.
        progress: Is told of the searches.
    """
    progress("searches", None)
    rng = np.random.default_rng([seed, _STREAM, events.hosts.index])
    summary = summarize_events(events.values, events.sample, scaling.spread / units, rng, events.hosts)
    return find_consensus(summary, scaling.resolution, np.random.SeedSequence([seed, _STREAM + 1]), progress)


def start_from_searches(consensus: Consensus, resolution: np.ndarray, settings: Settings) -> GroupStart:
    """Return the start that gives each chain the groups of another search, at this standardised resolution."""
    most = _FEW_GROUPS if consensus.population.max() < _FEW_POPULATIONS else _MANY_GROUPS
    if settings.components:
        most = settings.components * 3 // 4
    groups = [starting_groups(consensus, chain, resolution, most) for chain in range(settings.chains)]
    return GroupStart(
        settings.components,
        slices=settings.sampler == "slice",
        summary=consensus.summary,
        groups=groups,
        resolution=resolution,
    )
