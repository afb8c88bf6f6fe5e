"""How long the chains of a fit are, where the user has not said."""

from collections.abc import Mapping, Sequence
from typing import Any

from ...inference.mcmc.driver import Run, Schedule
from ...inference.mcmc.stopping import Traces
from ..options.settings import FULL_LENGTHS, Settings

MOST_DRAWS = 500  # of a chain that stops by itself
_SHORT_WARMUP = 40


def schedule_of(settings: Settings, event_count: int, traces: Traces | None = None) -> Schedule:
    """The schedule of a fit. A length that the user gave always holds.

    Args:
        settings: Of the run.
        event_count: How many events a sweep passes over. Small samples are quick, so they get more sweeps for a draw.
        traces: What must be precise, if the chains start near the posterior and may stop early.
    """
    if traces is not None and settings.early_stop:
        warmup, draws, thin = _SHORT_WARMUP, MOST_DRAWS, 1
    else:
        warmup, draws, traces = FULL_LENGTHS["warmup"], FULL_LENGTHS["draws"], None
        thin = 1 if settings.by_gradient else min(4, max(1, round(60_000 / event_count)))
    return Schedule(
        chains=settings.chains,
        warmup=warmup if settings.warmup is None else settings.warmup,
        draws=settings.draws or draws,
        thin=settings.thin or thin,
        stop_on=None if settings.draws else traces,
    )


def lengths_of(run: Run) -> dict[str, Any]:
    """What a fit's entry in `run.json` says of its chains: their lengths, and why they stopped if they chose to."""
    schedule = run.schedule
    return {"warmup": schedule.warmup, "draws": schedule.draws, "thin": schedule.thin, "stopped": run.stopped}


def longest(fits: Sequence[Mapping[str, Any]]) -> dict[str, int]:
    """The `warmup` and `draws` that a run's settings record: the largest in its fits' entries of `run.json`."""
    return {name: max(fit.get(name, full) for fit in fits) for name, full in FULL_LENGTHS.items()}
