"""The Gibbs steps of each component family. `GaussianKernel` documents what the engine calls."""

from ...models.families import Gaussian
from .gaussian import GaussianKernel
from .skew_normal import SkewNormalKernel
from .skew_t import SkewTKernel

_KERNELS = {kernel.model.name: kernel for kernel in (GaussianKernel, SkewNormalKernel, SkewTKernel)}


def kernel_for(family: Gaussian) -> GaussianKernel:
    """The kernel that samples a declared family."""
    return _KERNELS[family.name](family.diagonal)
