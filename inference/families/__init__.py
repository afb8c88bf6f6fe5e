"""The engine's first axis: component families. `base` says what the engine asks of one.

A new built-in family is one file with its kernel, whose `model` is its NumPyro declaration, and an entry in `KERNELS`.
"""

import copy

import numpy as np

from ..events.standardize import Scaling
from ..interfaces import Family, censors, defines
from ..numerics.fingerprint import fingerprint
from .base import ComponentDensity, FamilyKernel
from .censored import CensoredKernel
from .censored_normal import CensoredNormal
from .custom import CustomKernel, traits
from .density_only import DeclaredKernel
from .gaussian import GaussianKernel
from .skew_normal import SkewNormalKernel
from .skew_t import SkewTKernel
from .typed import TypedKernel

KERNELS = (SkewTKernel, SkewNormalKernel, GaussianKernel)
FAMILIES = {kernel.model.name: kernel.model for kernel in KERNELS}  # the declarations, by the name that runs give them
PARTS = {part.name: part for part in (CensoredNormal,)}  # ours that are written as a user's `Family` is


def kernel_for(family: object) -> ComponentDensity:
    """Find the kernel of a family's declaration.

    Args:
        family: A built-in family, a `Family`, or anything else that has `distribution(components)`.

    Returns:
        A `FamilyKernel` for the first two, and else only densities. That holds for a subclass of a built-in family
        too, since it may declare anything.
    """
    diagonal = getattr(family, "diagonal", False)
    for kernel in (*KERNELS, TypedKernel):
        if type(family) is kernel.model:
            return kernel(diagonal)
    adapter = CensoredKernel if censors(family) else CustomKernel if isinstance(family, Family) else DeclaredKernel
    return adapter(diagonal, copy.copy(family), fingerprint(family))


def gibbs_kernel_for(family: object) -> FamilyKernel:
    """Return `kernel_for` a family that is to be sampled, or raise a `ValueError` if it has only densities."""
    if not isinstance(kernel := kernel_for(family), FamilyKernel):
        raise ValueError(
            f"{type(family).__name__} has no Gibbs steps; derive it from cytobayes.inference.Family, "
            "and define draw_latents or draw_parameters"
        )
    return kernel


def limits_for(family: object, scaling: Scaling) -> np.ndarray | None:
    """Return the (2, d) `limits` of a family's events under this scaling, or None if none of them is censored."""
    return scaling.censoring_limits if censors(family) and scaling.pile.any() else None


def takes_resolution(family: object, dimension: int) -> bool:
    """Return whether a family can be fitted at a resolution above 0, on this many channels."""
    if isinstance(kernel := kernel_for(family), CustomKernel):
        return traits(kernel, dimension).takes_resolution
    return isinstance(kernel, FamilyKernel)


def takes_shrinkage(family: object, dimension: int) -> bool:
    """Return whether a family has the built-in prior on Σ and Λ, which shrinkage strengthens."""
    if isinstance(kernel := kernel_for(family), CustomKernel):
        return traits(kernel, dimension).inherits and not defines(family, "sample_scale")
    return isinstance(kernel, FamilyKernel)
