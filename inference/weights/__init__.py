"""The engine's second axis: priors on the weights. `base` says what the engine asks of one.

A new built-in prior is one file with a `Weights`, as `pitman_yor` is, and an entry in `PRIORS`. One that needs steps
of its own is a `WeightsKernel` instead, which goes straight into a `Mixture`.
"""

import copy

from ..interfaces import DependentWeights, Weights
from ..numerics.fingerprint import fingerprint
from .base import WeightsKernel
from .custom import weights_kernel
from .dependent import DependentKernel
from .dirichlet_process import DirichletProcess
from .hierarchical import HierarchicalProcess, ReflectedMetropolis
from .logistic_sticks import LogisticSticks
from .pitman_yor import PitmanYor

PRIORS: dict[str, type[Weights]] = {prior.name: prior for prior in (PitmanYor, LogisticSticks)}
STUDY_KERNELS = {"tables": HierarchicalProcess, "metropolis": ReflectedMetropolis}


def weights_kernel_for(weights: Weights | None, samples: int, method: str = "tables") -> WeightsKernel:
    """Return the kernel of a prior on the weights.

    Args:
        weights: The prior, or None for the Dirichlet process.
        samples: How many samples have weights of their own.
        method: Which of `STUDY_KERNELS` samples the Dirichlet process of several.
    """
    if isinstance(weights, DependentWeights):
        return DependentKernel(copy.copy(weights), fingerprint(weights))
    if weights is not None:
        return weights_kernel(weights, samples)
    return DirichletProcess() if samples == 1 else STUDY_KERNELS[method](samples)
