"""Any NumPyro mixture that follows the convention: fitted by its gradients, swept by our kernels, and simulated."""

from .convention import ConventionError
from .kernels import GibbsKernel, gibbs_algorithm
from .predictive import posterior_sites

__all__ = ["ConventionError", "GibbsKernel", "gibbs_algorithm", "posterior_sites"]
