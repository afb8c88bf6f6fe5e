"""How the models are fitted: kernels, the chain driver, EM and flowPeaks; and the parts that a user can swap."""

from .normal_cdf import log1p
from .part_checks import calibrate, check_part
from .parts import Family, Weights
from .pitman_yor import PitmanYor
from .sniw_mixture import fit_gamma, fit_sniw_mixture

__all__ = ["Family", "PitmanYor", "Weights", "calibrate", "check_part", "fit_gamma", "fit_sniw_mixture", "log1p"]
