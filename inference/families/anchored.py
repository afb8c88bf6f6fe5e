"""Gibbs steps for Gaussian components whose means have the mixture prior over anchors."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...models.anchors import AnchoredBase, AnchoredGaussian
from ...models.families import Components, Gaussian
from ...models.linalg import invert_tril
from ..numerics import niw, random
from ..numerics.niw import Regression, matmul
from .gaussian import GaussianKernel, Summary


def anchor_conditional(base: AnchoredBase, location: Float[Array, "K p"]) -> Float[Array, "K R"]:
    """The log probability of each anchor given each component's mean."""
    pull = matmul(base.anchor_precision, base.anchor_mean[..., None])[..., 0]
    squares = (location[:, :, None] * location[:, None, :]).reshape(len(location), -1)
    quadratic = matmul(squares, base.anchor_precision.reshape(len(pull), -1).T)
    constant = base.anchor_log_det + (pull * base.anchor_mean).sum(1)
    return jax.nn.log_softmax(matmul(location, pull.T) - (quadratic + constant) / 2)


def covariance_conditional(base: AnchoredBase, scale: Array, statistics: Regression) -> tuple[Array, Array]:
    """The degrees of freedom, and the factor of the scale, of Σ given the mean that the residuals are taken from."""
    total = scale + statistics.gram[:, 1:, 1:]
    return base.covariance_dof + statistics.counts, niw.guarded_cholesky(total, total)


def location_conditional(
    base: AnchoredBase, anchor: Int[Array, "K"], scale_tril: Array, statistics: Regression
) -> tuple[Float[Array, "K p"], Float[Array, "K p p"]]:
    """The mean of μ given its anchor and Σ, and a root of its covariance."""
    whitening, prior_precision = invert_tril(scale_tril), base.anchor_precision[anchor]
    precision, origin = matmul(whitening.mT, whitening), statistics.origin[:, 0]
    total = prior_precision + statistics.counts[:, None, None] * precision
    root = invert_tril(niw.guarded_cholesky(total, total)).mT
    pull = matmul(prior_precision, (base.anchor_mean[anchor] - origin)[..., None])
    pull += matmul(precision, statistics.gram[:, 1:, :1])
    return origin + matmul(root, matmul(root.mT, pull))[..., 0], root


@dataclasses.dataclass(frozen=True)
class AnchoredKernel(GaussianKernel):
    """The anchors are drawn afresh from the means in each sweep, so they are no part of the state."""

    model: ClassVar[type[Gaussian]] = AnchoredGaussian

    def draw(self, key: Array, base: Any, scale: Array, summary: Summary) -> Components:
        anchor_key, covariance_key, location_key = jax.random.split(key, 3)
        base, statistics = jax.tree.map(jnp.asarray, base), summary.regression
        # An empty component is drawn whole from the prior, so that it can leave its anchor.
        odds = jnp.where(statistics.counts[:, None] > 0, jnp.exp(anchor_conditional(base, statistics.origin[:, 0])), 1)
        running = jnp.cumsum(odds, 1)
        anchor = (running < random.uniform(anchor_key, (len(odds), 1)) * running[:, -1:]).sum(1)
        scale_tril = niw.draw_covariance(covariance_key, *covariance_conditional(base, scale, statistics), False)
        mean, root = location_conditional(base, anchor, scale_tril, statistics)
        return Components(mean + matmul(root, jax.random.normal(location_key, (*mean.shape, 1)))[..., 0], scale_tril)
