"""The Gibbs steps of each component family. `GaussianKernel` documents what the engine calls."""

import copy
from typing import Any

from ..interfaces import Family
from ..numerics.fingerprint import fingerprint
from .custom import CustomKernel
from .density_only import DeclaredKernel
from .gaussian import GaussianKernel
from .skew_normal import SkewNormalKernel
from .skew_t import SkewTKernel

_KERNELS = {kernel.model: kernel for kernel in (GaussianKernel, SkewNormalKernel, SkewTKernel)}


def kernel_for(family: Any) -> GaussianKernel:
    """The kernel of a declared family. A subclass of a built-in one may declare anything, so it gets no Gibbs steps."""
    if type(family) in _KERNELS:
        return _KERNELS[type(family)](family.diagonal)
    kind = CustomKernel if isinstance(family, Family) else DeclaredKernel
    return kind(getattr(family, "diagonal", False), copy.copy(family), fingerprint(family))
