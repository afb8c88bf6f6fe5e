"""How the models are fitted: kernels, the chain driver, EM and flowPeaks."""

from .sniw_mixture import fit_gamma, fit_sniw_mixture

__all__ = ["fit_gamma", "fit_sniw_mixture"]
