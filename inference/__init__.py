"""How the models are fitted: kernels, the chain driver, EM and flowPeaks; and the parts that a user can swap."""

from .families.censored_normal import CensoredNormal
from .interfaces import DependentWeights, Family, Weights
from .numerics.normal_cdf import log1p
from .numerics.sniw_mixture import fit_gamma, fit_sniw_mixture
from .validation.calibration import calibrate, check_part
from .weights.logistic_sticks import LogisticSticks
from .weights.pitman_yor import PitmanYor

__all__ = [
    "CensoredNormal",
    "DependentWeights",
    "Family",
    "LogisticSticks",
    "PitmanYor",
    "Weights",
    "calibrate",
    "check_part",
    "fit_gamma",
    "fit_sniw_mixture",
    "log1p",
]
