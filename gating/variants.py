"""The parts of the model that a run's settings ask for."""

from typing import Any

from ..inference.hierarchical import HierarchicalProcess, ReflectedMetropolis
from ..inference.stick_breaking import DirichletProcess
from ..models.families import FAMILIES
from .settings import Settings


def family_of(settings: Settings) -> Any:
    """The component family."""
    return FAMILIES[settings.model](diagonal=settings.covariance == "diagonal")


def weights_of(settings: Settings, samples: int) -> DirichletProcess:
    """The prior on the weights of this many samples, with its sampler."""
    if samples == 1:
        return DirichletProcess()
    return (HierarchicalProcess if settings.weights_kernel == "tables" else ReflectedMetropolis)(samples)
