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
from ..numerics.niw import matmul

LEAST_WEIGHT = 1e-30  # what a model is handed in place of less, so that its logarithms have gradients
_STRETCH_FROM = 8.0
_MOST_STRETCH = 6.0  # exp(−exp(6)) is no weight at all


def unwrapped(law: Any) -> Any:
    """The law inside those that only change its shape."""
    while isinstance(law, dist.ExpandedDistribution | dist.Independent):
        law = law.base_dist
    return law


def dirichlet_shares(free: Float[Array, "*rows K-1"], shape: Float[Array, "*rows K"]) -> tuple[Array, Array]:
    """Shares, and the log density of their coordinates under Dirichlet(shape).

    The log odds against the first share are u − exp(−u − 8) / shape. For a share that holds events that is u.
    For an empty one, whose logarithm spreads over 1 / shape and so far beyond float32, u has unit scale.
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
    """Σ from the inverse of its Cholesky factor, and the log Jacobian. An inverse Wishart is nearly normal in it."""
    whitening: Any = dist.transforms.LowerCholeskyTransform()(free)
    tril, dimension = invert_tril(whitening), whitening.shape[-1]
    powers = jnp.arange(dimension) + 2
    log_jacobian = (powers * jnp.log(jnp.diagonal(whitening, axis1=-2, axis2=-1))).sum(-1) + dimension * jnp.log(2)
    return matmul(tril, tril.mT), log_jacobian - 2 * (dimension + 1) * log_diagonal(whitening)


class Coordinates(Messenger):
    """Gives each latent site its value, and collects the log density of every site but `events`.

    Args:
        position: Coordinates by site. A site that has none gets those of its `aim`, or else zeros.
        given: Values by site, which are taken as they are.
        spare: For normal sites, which components are empty. Those are not centred, as only the prior holds them.
        aim: Values by site, to start from.
    """

    def __init__(
        self,
        position: Mapping[str, Any] | None = None,
        given: Mapping[str, Any] | None = None,
        spare: Mapping[str, Any] | None = None,
        aim: Mapping[str, Any] | None = None,
    ) -> None:
        self.position, self.given, self.spare, self.aim = dict(position or {}), given or {}, spare or {}, aim or {}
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
        if msg["type"] == "deterministic" and name.endswith("weights") and _is_of_mixture(name):
            msg["value"] = jnp.maximum(msg["value"], LEAST_WEIGHT)
        if name == "events" and msg["value"] is None:
            msg["value"] = jnp.zeros(())  # so that the check of the convention gets to say that it is not observed
        if msg["type"] != "sample" or name == "events":
            return
        law = msg["fn"]
        if msg["value"] is not None:
            log_density, log_jacobian = law.log_prob(msg["value"]), 0.0
        elif law.is_discrete:
            raise ValueError(f"the site {name!r} is discrete, and has no gradient; sum it out")
        else:
            msg["value"], log_density, log_jacobian = self._place(name, law, law.shape(msg["kwargs"]["sample_shape"]))
        scaled = log_density if msg["scale"] is None else msg["scale"] * log_density
        self.log_density[name] = jnp.sum(scaled) + jnp.sum(log_jacobian)

    def _free(self, name: str, shape: tuple[int, ...], inverse: Any = None) -> Array:
        if name not in self.position:
            free = inverse(self.aim[name]) if inverse is not None and name in self.aim else 0.0
            self.position[name] = jnp.broadcast_to(jnp.where(jnp.isfinite(free), free, 0), shape).astype(float)
        return self.position[name]

    def _place(self, name: str, law: Any, shape: tuple[int, ...]) -> tuple[Array, Any, Any]:
        """The value, its log density, and the log Jacobian unless that is in the density."""
        core = unwrapped(law)
        if type(core) is dist.Dirichlet:
            free = self._free(name, (*shape[:-1], shape[-1] - 1))
            return *dirichlet_shares(free, jnp.broadcast_to(core.concentration, shape)), 0.0
        if type(core) is dist.Beta:
            shapes: Any = core.concentration1, core.concentration0
            pair = jnp.stack([jnp.broadcast_to(own, shape) for own in shapes], -1)
            shares, log_density = dirichlet_shares(self._free(name, shape)[..., None], pair.astype(float))
            return jnp.minimum(shares[..., 0], 1 - jnp.finfo(shares.dtype).eps), log_density, 0.0
        if type(core) is dist.InverseWishart:
            entries = dist.transforms.LowerCholeskyTransform()
            free = self._free(
                name, entries.inverse_shape(shape), lambda own: entries.inv(invert_tril(jnp.linalg.cholesky(own)))
            )
            value, log_jacobian = inverse_factor_covariance(free)
            return value, law.log_prob(value), log_jacobian
        if type(core) is dist.MultivariateNormal and name in self.spare:
            spare, tril = self.spare[name][:, None], jnp.asarray(core.scale_tril)
            free = self._free(name, shape, lambda own: jnp.where(spare, 0, own))
            value = jnp.where(spare, core.loc + matmul(tril, free[..., None])[..., 0], free)
            return value, law.log_prob(value), spare[:, 0] * log_diagonal(tril)
        transform: Any = dist.biject_to(law.support)
        free = self._free(name, transform.inverse_shape(shape), transform.inv)
        value = transform(free)
        return value, law.log_prob(value), transform.log_abs_det_jacobian(free, value)


def _is_of_mixture(name: str) -> bool:
    return name.removeprefix("phenotype_").removeprefix("multimer_") in ("weights", "shared_weights")
