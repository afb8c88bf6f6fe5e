"""What is assumed: distributions, priors, and the NumPyro declaration of each model."""

from .cell_types import typed_mixture
from .censoring import censored_mixture
from .dependent import dependent_mixture
from .distributions import MultivariateSkewNormal, MultivariateSkewT
from .dof_priors import JeffreysDof
from .families import Components, Gaussian, SkewNormal, SkewT, dof_prior
from .hierarchical import hierarchical_mixture
from .mixture import dirichlet_process_mixture, observe_mixture, sample_weights
from .multimer import multimer_mixture
from .multimer_priors import MultimerPriors
from .priors import Priors
from .shifts import shifted_mixture
from .special import log_rising, student_log_cdf, student_log_normalizer

__all__ = [
    "Components",
    "Gaussian",
    "JeffreysDof",
    "MultimerPriors",
    "MultivariateSkewNormal",
    "MultivariateSkewT",
    "Priors",
    "SkewNormal",
    "SkewT",
    "censored_mixture",
    "dependent_mixture",
    "dirichlet_process_mixture",
    "dof_prior",
    "hierarchical_mixture",
    "log_rising",
    "multimer_mixture",
    "observe_mixture",
    "sample_weights",
    "shifted_mixture",
    "student_log_cdf",
    "student_log_normalizer",
    "typed_mixture",
]
