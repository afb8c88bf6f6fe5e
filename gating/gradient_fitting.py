"""Fit a declaration by NUTS, by SVI or to its mode."""

from typing import Any

import numpy as np

from ..cytometry import InputError
from ..inference.driver import Progress, Run
from ..models.multimer_priors import NestedPrior
from ..models.priors import ModelPrior
from .settings import Settings


def check(settings: Settings, prior: ModelPrior, shape: tuple[int, ...], samples: int) -> None:
    """Refuse a model that breaks the convention, for events of this shape."""
    raise InputError(f"--sampler {settings.sampler} is not available; choose blocked or slice")


def run(
    settings: Settings, prior: ModelPrior, values: np.ndarray, sample: np.ndarray, progress: Progress
) -> tuple[Any, Run]:
    """The family that classifies events as the model does, and the draws."""
    raise InputError(f"--sampler {settings.sampler} is not available; choose blocked or slice")


def run_nested(settings: Settings, prior: NestedPrior, values: np.ndarray, start: Any, progress: Progress) -> Run:
    """The draws of the multimer model. `start` is its `AnchorStart`."""
    raise InputError(f"--sampler {settings.sampler} is not available; choose blocked")
