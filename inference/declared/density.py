"""A declaration's log posterior, summed over batches of events so that its memory does not grow with them."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...models.resolution import FACTOR_SITE
from .convention import Declaration
from .coordinates import Coordinates

BATCH = 2048


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Batches:
    """Events in batches that all hold the same number from each sample, so that a model sees a fixed `sample`.

    Attributes:
        all_events: (n, d), all events in the order of their samples, which the model's priors may look at.
        values: (batches, batch, d).
        weight: (batches, batch), how many events each one stands for; 0 for padding.
        sizes: The number of events of each sample.
        shares: The number of events of each sample in one batch.
    """

    all_events: Float[Array, "n d"]
    values: Float[Array, "batches batch d"]
    weight: Float[Array, "batches batch"]
    sizes: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    shares: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @property
    def sample(self) -> np.ndarray:
        """The sample of each event of a batch."""
        return _samples(self.shares)


def _samples(sizes: tuple[int, ...]) -> np.ndarray:
    """The sample of each event, for events in the order of their samples."""
    return np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)


def in_batches(
    values: Float[np.ndarray, "n d"], sample: np.ndarray, size: int = BATCH, weight: np.ndarray | None = None
) -> Batches:
    """Divide events at random into batches of equal composition.

    Args:
        values: (n, d), the events.
        sample: (n,), the sample of each, from 0.
        size: About how many events a batch holds.
        weight: (n,), how many events each stands for; 1 by default. Those with 0 are in no batch.

    Returns:
        The batches, on the device.
    """
    dtype, rng = jnp.result_type(float), np.random.default_rng(0)
    weight, sizes = np.ones(len(values)) if weight is None else weight, np.bincount(sample)
    count, order = -(-int(np.count_nonzero(weight)) // size), np.argsort(sample, kind="stable")
    rows, weights = [], []
    for members in np.split(order, sizes.cumsum()[:-1]):
        kept = rng.permutation(members[weight[members] > 0])
        share = max(1, -(-len(kept) // count))
        rows.append(np.resize(np.append(kept, members[0]), (share, count)).T)
        weights.append(np.pad(weight[kept], (0, share * count - len(kept))).reshape(share, count).T)
    arrays = values[order], values[np.hstack(rows)], np.hstack(weights)
    shares = tuple(indices.shape[1] for indices in rows)
    all_events, dealt, dealt_weight = (jax.device_put(array.astype(dtype)) for array in arrays)
    return Batches(all_events, dealt, dealt_weight, tuple(sizes.tolist()), shares)


def site_values(
    declaration: Declaration, flat: Array, spare: Mapping[str, Array], batches: Batches
) -> tuple[dict[str, Array], Array]:
    """Evaluate the sites and the prior at a point.

    Args:
        declaration: The model.
        flat: (size,), the unconstrained coordinates of all latent sites.
        spare: For each normal site, a (K,) mask of the empty components; see `Coordinates`.
        batches: The events, on which the model's priors may depend.

    Returns:
        The value of each site by name, and the log prior density of the coordinates.
    """
    coordinates = Coordinates(declaration.outline.split(flat), spare=spare)
    values = run_on_all(declaration, coordinates, batches)
    return values, jnp.asarray(sum(coordinates.log_density.values()))


def run_on_all(declaration: Declaration, coordinates: Coordinates, batches: Batches) -> dict[str, Array]:
    """Run the model on all events under this handler, and return the value of each site of its outline."""
    values = declaration.run(coordinates, batches.all_events, _samples(batches.sizes))
    return {name: jnp.asarray(values[name]) for name in declaration.outline.shapes}


def event_log_densities(
    declaration: Declaration, values: Mapping[str, Array], events: Array, sample: np.ndarray
) -> Array:
    """Evaluate the `events` site, with its factor if the model has a resolution.

    Args:
        declaration: The model.
        values: The value of its other sites, by name.
        events: (n, d).
        sample: (n,), the sample of each event.

    Returns:
        (n,), the log density of each event.
    """
    coordinates = Coordinates(given=values)
    declaration.run(coordinates, events, sample)
    log_densities = coordinates.sites["events"]["fn"].log_prob(events)
    if factor := coordinates.sites.get(FACTOR_SITE):
        return log_densities + factor["fn"].log_factor
    return log_densities


def log_posterior(declaration: Declaration, flat: Array, spare: Mapping[str, Array], batches: Batches) -> Array:
    """The log posterior density of unconstrained coordinates, up to a constant.

    Its gradient is summed batch by batch as well, so nothing is kept for a backward pass.

    Args:
        declaration: The model.
        flat: (size,), the unconstrained coordinates of all latent sites.
        spare: For each normal site, a (K,) mask of the empty components; see `Coordinates`.
        batches: The events.

    Returns:
        A scalar.
    """
    values, log_prior = site_values(declaration, flat, spare, batches)
    real = {name: value for name, value in values.items() if jnp.issubdtype(value.dtype, jnp.floating)}

    def batch_log_likelihood(real: dict[str, Array], events: Array, weight: Array) -> Array:
        return (weight * event_log_densities(declaration, real, events, batches.sample)).sum()

    if len(batches.weight) == 1:
        return log_prior + batch_log_likelihood(real, batches.values[0], batches.weight[0])
    fixed = lax.stop_gradient(real)

    def add(total: dict[str, Array], batch: tuple[Array, Array]) -> tuple[dict[str, Array], Array]:
        value, gradient = jax.value_and_grad(batch_log_likelihood)(fixed, *batch)
        return jax.tree.map(jnp.add, total, gradient), value

    gradient, terms = lax.scan(add, jax.tree.map(jnp.zeros_like, fixed), (batches.values, batches.weight))
    # This is zero, and carries the gradient.
    linear = sum((gradient[name] * (real[name] - fixed[name])).sum() for name in real)
    return log_prior + terms.sum() + linear
