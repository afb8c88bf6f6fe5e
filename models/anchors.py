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
    """The prior of one multimer component: μ ~ Σ_r N(m_r, Q_r) / R and, independently, Σ ~ inverse Wishart.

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
        """The same prior for (events − center) / spread, given `center` and `spread` of shape (p,)."""
        units = np.outer(spread, spread)
        return self._replace(
            anchor_mean=(self.anchor_mean - center) / spread,
            anchor_precision=self.anchor_precision * units,
            anchor_log_det=self.anchor_log_det - 2 * np.log(spread).sum(),
            scale=self.scale / units,
        )


def anchor_levels(colours: int, levels: int) -> Int[np.ndarray, "R p"]:
    """List the anchors: every combination of one level for each colour.

    Args:
        colours: p, the number of colours.
        levels: 2 for `BACKGROUND` and `HIGH`, or 3 to add `LOW`.

    Returns:
        (R, p), each anchor's level in each colour, where R = levels ** p.
    """
    return np.array(list(itertools.product((BACKGROUND, HIGH, LOW)[:levels], repeat=colours)))


def anchor_correlations(levels: Int[np.ndarray, "R p"], positive: float, negative: float) -> Float[np.ndarray, "R p p"]:
    """The prior correlation between the colours of a mean, at each anchor.

    Args:
        levels: (R, p), from `anchor_levels`.
        positive: ρ_p, for two colours on the same side of the background.
        negative: ρ_n, for two colours on opposite sides.

    Returns:
        (R, p, p). A colour at the background is uncorrelated with the others.
    """
    sides = levels[:, :, None] * levels[:, None, :]
    between_colours = np.select([sides > 0, sides < 0], [positive, negative], 0.0)
    return np.where(np.eye(levels.shape[1], dtype=bool), 1.0, between_colours)


@dataclasses.dataclass(frozen=True)
class AnchoredGaussian(Gaussian):
    """t ~ N(μ, Σ) under an `AnchoredBase`. With `indicators`, each component's anchor is a sample site."""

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
