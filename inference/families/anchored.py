"""Gibbs steps for Gaussian components whose means have the mixture prior over anchors (Lin et al. 2013)."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...models.anchors import AnchoredBase, AnchoredGaussian
from ...models.cell_types import TypedBase
from ...models.families import Components
from ...models.linalg import invert_tril
from ..numerics import niw, random
from ..numerics.arrays import matmul
from ..numerics.keys import split_key
from ..numerics.niw import Regression
from .base import Summary
from .gaussian import NormalEvents


def anchor_conditional(base: AnchoredBase, location: Float[Array, "K p"]) -> Float[Array, "K R"]:
    """Return the log probability of each of the R anchors given each component's mean, on p colours."""
    pull = matmul(base.anchor_precision, base.anchor_mean[..., None])[..., 0]
    squares = (location[:, :, None] * location[:, None, :]).reshape(len(location), -1)
    quadratic = matmul(squares, base.anchor_precision.reshape(len(pull), -1).T)
    constant = base.anchor_log_det + (pull * base.anchor_mean).sum(1)
    return jax.nn.log_softmax(matmul(location, pull.T) - (quadratic + constant) / 2)


def covariance_conditional(base: AnchoredBase | TypedBase, scale: Array, statistics: Regression) -> tuple[Array, Array]:
    """Return the (K,) degrees of freedom and (K, p, p) factor of the scale of Σ, given Λ and the present means."""
    total = scale + statistics.gram[:, 1:, 1:]
    return base.covariance_dof + statistics.counts, niw.guarded_cholesky(total, total)


def location_conditional(
    base: AnchoredBase | TypedBase, anchor: Int[Array, "K"], scale_tril: Array, statistics: Regression
) -> tuple[Float[Array, "K p"], Float[Array, "K p p"]]:
    """Return the mean of μ given its anchor and the factor of Σ, and a root of its covariance."""
    whitening, prior_precision = invert_tril(scale_tril), base.anchor_precision[anchor]
    precision, origin = matmul(whitening.mT, whitening), statistics.origin[:, 0]
    total = prior_precision + statistics.counts[:, None, None] * precision
    root = invert_tril(niw.guarded_cholesky(total, total)).mT
    pull = matmul(prior_precision, (base.anchor_mean[anchor] - origin)[..., None])
    pull += matmul(precision, statistics.gram[:, 1:, :1])
    return origin + matmul(root, matmul(root.mT, pull))[..., 0], root


class AnchoredKernel(NormalEvents):
    """The anchors are drawn afresh from the means in each sweep, so they are no part of the state."""

    model = AnchoredGaussian

    def draw_components(self, key: Array, base: Any, scale: Array, summary: Summary) -> Components:
        """The anchor given μ, then Σ given μ, then μ given both. `base` is an `AnchoredBase`."""
        anchor_key, covariance_key, location_key = split_key(key, 3)
        base, statistics = jax.tree.map(jnp.asarray, base), summary.regression
        # An empty component is drawn whole from the prior, so that it can leave its anchor.
        odds = jnp.where(statistics.counts[:, None] > 0, jnp.exp(anchor_conditional(base, statistics.origin[:, 0])), 1)
        running = jnp.cumsum(odds, 1)
        anchor = (running < random.uniform(anchor_key, (len(odds), 1)) * running[:, -1:]).sum(1)
        scale_tril = niw.draw_covariance(covariance_key, *covariance_conditional(base, scale, statistics), False)
        mean, root = location_conditional(base, anchor, scale_tril, statistics)
        return Components(mean + matmul(root, jax.random.normal(location_key, (*mean.shape, 1)))[..., 0], scale_tril)
