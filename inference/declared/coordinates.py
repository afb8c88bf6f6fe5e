"""A model's latent sites as unconstrained coordinates, chosen so that a sparse mixture stays finite in float32."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array, Float
from numpyro.primitives import Messenger

from ...models.distributions import log_diagonal
from ...models.linalg import invert_tril
from ...models.resolution import FACTOR_SITE
from ..numerics.arrays import matmul

LEAST_WEIGHT = 1e-30  # the floor on a weight, so that its logarithm has a finite gradient
_STRETCH_FROM = 8.0
_MOST_STRETCH = 6.0  # exp(−exp(6)) is no weight at all


def unwrapped(distribution: Any) -> Any:
    """The distribution inside any `expand` and `to_event` wrappers, which only change its shape."""
    while isinstance(distribution, dist.ExpandedDistribution | dist.Independent):
        distribution = distribution.base_dist
    return distribution


def dirichlet_shares(free: Float[Array, "*rows K-1"], shape: Float[Array, "*rows K"]) -> tuple[Array, Array]:
    """Map unconstrained coordinates to the simplex, in a way that suits a sparse Dirichlet distribution.

    The log odds against the first share are u − exp(−u − 8) / shape. For a share that holds events that is u. For an
    empty one, whose logarithm spreads over 1 / shape and so far beyond float32, u has unit scale.

    Args:
        free: (..., K − 1), the coordinates u.
        shape: (..., K), the Dirichlet's concentrations.

    Returns:
        The (..., K) shares, and the (...) log density of u, Jacobian included.
    """
    shape = jnp.maximum(shape, LEAST_WEIGHT)
    first, rest, total = shape[..., 0], shape[..., 1:], shape.sum(-1)
    log_stretch = -free - _STRETCH_FROM
    log_odds = free - jnp.exp(jnp.minimum(log_stretch - jnp.log(rest), _MOST_STRETCH))
    log_shares = jax.nn.log_softmax(jnp.concatenate([jnp.zeros_like(shape[..., :1]), log_odds], -1))
    each = rest * free - jnp.exp(log_stretch) + jnp.logaddexp(jnp.log(rest), log_stretch) - gammaln(1 + rest)
    log_density = each.sum(-1) + total * log_shares[..., 0] + gammaln(total) - gammaln(first)
    return jnp.maximum(jnp.exp(log_shares), LEAST_WEIGHT), log_density


def inverse_factor_covariance(free: Float[Array, "*batch entries"]) -> tuple[Array, Array]:
    """Map unconstrained coordinates to a covariance Σ. An inverse Wishart is nearly normal in them.

    Args:
        free: (..., d(d + 1)/2), the inverse of Σ's Cholesky factor, with its diagonal as logarithms.

    Returns:
        Σ, of shape (..., d, d), and the (...) log Jacobian.
    """
    whitening: Any = dist.transforms.LowerCholeskyTransform()(free)
    tril, dimension = invert_tril(whitening), whitening.shape[-1]
    powers = jnp.arange(dimension) + 2
    log_jacobian = (powers * jnp.log(jnp.diagonal(whitening, axis1=-2, axis2=-1))).sum(-1) + dimension * jnp.log(2)
    return matmul(tril, tril.mT), log_jacobian - 2 * (dimension + 1) * log_diagonal(whitening)


class Coordinates(Messenger):
    """Gives each latent site its value, and collects the log density of every site but the events' own.

    Args:
        position: Coordinates by site. A site that has none gets those of its `start`, or else zeros.
        given: Values by site, which are taken as they are.
        spare: For normal sites, which components are empty. Those get non-centred coordinates, as no data bind them.
        start: Values by site, to start from.
    """

    def __init__(
        self,
        position: Mapping[str, Any] | None = None,
        given: Mapping[str, Any] | None = None,
        spare: Mapping[str, Any] | None = None,
        start: Mapping[str, Any] | None = None,
    ) -> None:
        self.position, self.given, self.spare, self.start = dict(position or {}), given or {}, spare or {}, start or {}
        self.log_density: dict[str, Array] = {}
        self.sites: dict[str, Any] = {}
        super().__init__()

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] not in ("sample", "deterministic", "param"):
            return
        name = msg["name"]
        if name in self.sites:
            raise ValueError(f"two sites are called {name!r}")
        self.sites[name] = msg
        if name in self.given:
            msg["value"] = self.given[name]
        if msg["type"] == "deterministic" and unprefixed(name) in ("weights", "shared_weights"):
            msg["value"] = jnp.maximum(msg["value"], LEAST_WEIGHT)
        if name == "events" and msg["value"] is None:
            msg["value"] = jnp.zeros(())  # so that the check of the convention gets to say that it is not observed
        if msg["type"] != "sample" or name in ("events", FACTOR_SITE):
            return
        distribution = msg["fn"]
        if msg["value"] is not None:
            log_density, log_jacobian = distribution.log_prob(msg["value"]), 0.0
        elif distribution.is_discrete:
            raise ValueError(f"the site {name!r} is discrete, and has no gradient; sum it out")
        else:
            msg["value"], log_density, log_jacobian = self._constrain(
                name, distribution, distribution.shape(msg["kwargs"]["sample_shape"])
            )
        scaled = log_density if msg["scale"] is None else msg["scale"] * log_density
        self.log_density[name] = jnp.sum(scaled) + jnp.sum(log_jacobian)

    def _free(self, name: str, shape: tuple[int, ...], inverse: Any = None) -> Array:
        """A site's coordinates. Missing ones are set to the `inverse` of its starting value, or else to zeros."""
        if name not in self.position:
            free = inverse(self.start[name]) if inverse is not None and name in self.start else 0.0
            self.position[name] = jnp.broadcast_to(jnp.where(jnp.isfinite(free), free, 0), shape).astype(float)
        return self.position[name]

    def _constrain(self, name: str, distribution: Any, shape: tuple[int, ...]) -> tuple[Array, Any, Any]:
        """The value, its log density, and the log Jacobian unless that is in the density."""
        core = unwrapped(distribution)
        if type(core) is dist.Dirichlet:
            free = self._free(name, (*shape[:-1], shape[-1] - 1))
            return *dirichlet_shares(free, jnp.broadcast_to(core.concentration, shape)), 0.0
        if type(core) is dist.Beta:
            shapes: Any = core.concentration1, core.concentration0
            pair = jnp.stack([jnp.broadcast_to(concentration, shape) for concentration in shapes], -1)
            shares, log_density = dirichlet_shares(self._free(name, shape)[..., None], pair.astype(float))
            return jnp.minimum(shares[..., 0], 1 - jnp.finfo(shares.dtype).eps), log_density, 0.0
        if type(core) is dist.InverseWishart:
            entries = dist.transforms.LowerCholeskyTransform()
            free = self._free(
                name,
                entries.inverse_shape(shape),
                lambda covariance: entries.inv(invert_tril(jnp.linalg.cholesky(covariance))),
            )
            value, log_jacobian = inverse_factor_covariance(free)
            return value, distribution.log_prob(value), log_jacobian
        if type(core) is dist.MultivariateNormal and name in self.spare:
            spare, tril = self.spare[name][:, None], jnp.asarray(core.scale_tril)
            free = self._free(name, shape, lambda mean: jnp.where(spare, 0, mean))
            value = jnp.where(spare, core.loc + matmul(tril, free[..., None])[..., 0], free)
            return value, distribution.log_prob(value), spare[:, 0] * log_diagonal(tril)
        transform: Any = dist.biject_to(distribution.support)
        free = self._free(name, transform.inverse_shape(shape), transform.inv)
        value = transform(free)
        return value, distribution.log_prob(value), transform.log_abs_det_jacobian(free, value)


def unprefixed(name: str) -> str:
    """A site's name without the prefix that says which mixture of the multimer model it belongs to."""
    return name.removeprefix("phenotype_").removeprefix("multimer_")
