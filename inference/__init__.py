"""How the models are fitted: kernels, the chain driver, EM and flowPeaks; and the parts that a user can swap."""

from .interfaces import Family, Weights
from .numerics.normal_cdf import log1p
from .numerics.sniw_mixture import fit_gamma, fit_sniw_mixture
from .validation.calibration import calibrate, check_part
from .weights.pitman_yor import PitmanYor

__all__ = ["Family", "PitmanYor", "Weights", "calibrate", "check_part", "fit_gamma", "fit_sniw_mixture", "log1p"]
