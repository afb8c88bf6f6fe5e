"""Gaussian components whose means lie near anchors: every combination of the levels of some colours."""

import dataclasses
import itertools
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from .families import Components, Gaussian

LOW, BACKGROUND, HIGH = -1, 0, 1


class AnchoredBase(NamedTuple):
    """The law of one multimer component: μ ~ Σ_r N(m_r, Q_r) / R, and apart from it Σ ~ inverse Wishart.

    Attributes:
        anchor_mean: (R, p), m_r.
        anchor_precision: (R, p, p), Q_r⁻¹.
        anchor_log_det: (R,), log |Q_r|.
        covariance_dof: δ. Like `scale` (Φ) and `scale_dof`, it is as in `BaseMeasure`.
    """

    anchor_mean: Any
    anchor_precision: Any
    anchor_log_det: Any
    covariance_dof: Any
    scale: Any
    scale_dof: Any

    def standardized(self, center: np.ndarray, spread: np.ndarray) -> "AnchoredBase":
        """The same law for (events − center) / spread."""
        units = np.outer(spread, spread)
        return self._replace(
            anchor_mean=(self.anchor_mean - center) / spread,
            anchor_precision=self.anchor_precision * units,
            anchor_log_det=self.anchor_log_det - 2 * np.log(spread).sum(),
            scale=self.scale / units,
        )


def anchor_levels(colours: int, levels: int) -> Int[np.ndarray, "R p"]:
    """Each anchor's level in each colour."""
    return np.array(list(itertools.product((BACKGROUND, HIGH, LOW)[:levels], repeat=colours)))


def anchor_correlations(levels: Int[np.ndarray, "R p"], positive: float, negative: float) -> Float[np.ndarray, "R p p"]:
    """Two colours on the same side of the background correlate by ρ_p, and on opposite sides by ρ_n."""
    sides = levels[:, :, None] * levels[:, None, :]
    return np.where(np.eye(levels.shape[1], dtype=bool), 1.0, positive * (sides > 0) + negative * (sides < 0))


@dataclasses.dataclass(frozen=True)
class AnchoredGaussian(Gaussian):
    """t ~ N(μ, Σ) under an `AnchoredBase`. With `indicators`, each component's anchor is a site of its own."""

    indicators: bool = False
    name: ClassVar[str] = "anchored"

    def sample_components(self, base: Any, scale: Float[Array, "p p"]) -> Components:
        covariance: Any = numpyro.sample("covariance", dist.InverseWishart(base.covariance_dof, scale))
        mean, precision = jnp.asarray(base.anchor_mean), jnp.asarray(base.anchor_precision)
        choice = dist.CategoricalLogits(jnp.zeros(len(mean)))
        if self.indicators:
            anchor = numpyro.sample("anchor", choice)
            law = dist.MultivariateNormal(mean[anchor], precision_matrix=precision[anchor])
        else:
            law = dist.MixtureSameFamily(choice, dist.MultivariateNormal(mean, precision_matrix=precision))
        return Components(numpyro.sample("location", law), jnp.linalg.cholesky(covariance))
