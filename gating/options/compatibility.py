"""The options that apply, or do not, to a joint fit of several samples."""

from ...cytometry import InputError
from ...inference.families import FAMILIES
from ...models import Priors
from .settings import Settings

MOST_SAMPLES = 64  # the work for each event grows with their number


def check_joint_options(settings: Settings, priors: Priors, samples: int, has_learned_prior: bool) -> None:
    """Refuse options that do not suit a mixture of this many samples, or a prior from an earlier run if it has one."""
    is_hierarchical = settings.samples == "joint" and samples > 1
    if settings.weights_kernel != Settings.weights_kernel and not is_hierarchical:
        raise InputError("--weights-kernel applies only to a joint fit of several samples; drop it")
    if settings.sampler == "slice" and is_hierarchical:
        raise InputError("--sampler slice fits one sample at a time; choose --samples sequential, separate or pooled")
    _check_shifts(settings, priors, samples, has_learned_prior)


def _check_shifts(settings: Settings, priors: Priors, samples: int, has_learned_prior: bool) -> None:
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
