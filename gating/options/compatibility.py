"""When a fit may have shifts, and when they have gone too far to be trusted."""

from collections.abc import Sequence

import numpy as np

from ...cytometry import InputError
from ...models import Priors
from ...models.families import FAMILIES
from ...populations.mixture import Fit, spread_over_chains
from ...populations.mode_merging import normal_approximation
from .settings import Settings

MOST_SAMPLES = 64  # the work for each event grows with their number
_FAR = 6.0  # in the population's own standard deviations, in one channel
_LEAST_EVENTS = 10


def check_shifts(settings: Settings, priors: Priors, samples: int, has_learned_prior: bool) -> None:
    """Refuse shifts beside options that they do not go with."""
    if not settings.shifts:
        if priors.shift_variance is not None:
            raise InputError("the prior shift_variance has no effect without --shifts; drop it, or add --shifts")
        return
    if settings.samples != "joint" or samples < 2:
        raise InputError("--shifts applies only to a joint fit of several samples; drop it")
    if samples > MOST_SAMPLES:
        raise InputError(
            f"--shifts takes at most {MOST_SAMPLES} samples, not {samples}; gate some, and predict the rest"
        )
    if not isinstance(settings.model, str) or settings.model not in FAMILIES:
        raise InputError(f"--shifts needs a built-in family; drop it, or choose one of {', '.join(FAMILIES)}")
    if has_learned_prior:
        raise InputError("--shifts cannot be combined with --prior; use predict, which gives new samples their shifts")
    if settings.by_gradient:
        raise InputError(f"--shifts is sampled by Gibbs steps; drop --sampler {settings.sampler}")


def far_warning(fit: Fit, samples: Sequence[str]) -> str | None:
    """A warning if a population lies so far apart in two samples that it may be two kinds of cell."""
    components, counts, population = spread_over_chains((fit.draws.components, fit.draws.counts, fit.population))
    means, covariances = normal_approximation(components)
    variances, found = np.diagonal(covariances, axis1=-2, axis2=-1), []
    for number in range(1, population.max() + 1):
        events = counts * (population == number)[:, None] / len(counts)
        present = np.flatnonzero(events.sum((0, 2)) >= _LEAST_EVENTS)
        if len(present) < 2:
            continue
        shares = events[:, present] / events[:, present].sum((0, 2), keepdims=True)
        places = (means[:, :, None] + components.shifts[:, :, present]).swapaxes(1, 2)
        center = np.einsum("tjk,tjkd->jd", shares, places)
        spread = np.einsum("tjk,tjkd->d", shares, variances[:, None] + (places - center[:, None]) ** 2) / len(present)
        apart = np.ptp(center, axis=0) / np.sqrt(spread)
        if apart.max() > _FAR:
            low, high = present[np.argsort(center[:, apart.argmax()])[[0, -1]]]
            found.append(f"{number} ({samples[low]} and {samples[high]}, {apart.max():.0f} deviations)")
    if not found:
        return None
    return (
        f"Shifts join cells that lie far apart in population {'; '.join(found)}. Check in the plot of the samples "
        "that they are the same cells; a smaller shift_variance allows less."
    )
