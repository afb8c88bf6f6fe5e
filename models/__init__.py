"""What is assumed: distributions, priors, and the NumPyro declaration of each model."""

from .distributions import MultivariateSkewNormal, MultivariateSkewT
from .dof_priors import JeffreysDof
from .families import Gaussian, SkewNormal, SkewT
from .hierarchical import hierarchical_mixture
from .mixture import dirichlet_process_mixture
from .multimer import multimer_mixture
from .multimer_priors import MultimerPriors
from .priors import Priors
from .special import student_log_cdf

__all__ = [
    "Gaussian",
    "JeffreysDof",
    "MultimerPriors",
    "MultivariateSkewNormal",
    "MultivariateSkewT",
    "Priors",
    "SkewNormal",
    "SkewT",
    "dirichlet_process_mixture",
    "hierarchical_mixture",
    "multimer_mixture",
    "student_log_cdf",
]
