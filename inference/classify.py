"""Fitted mixtures applied to events, with the latent variables integrated out."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..models.families import Components
from .allocation import draw_labels, event_log_weights, relative_mass
from .conjugate import matmul
from .events import Chunk, Events, add_rows, chunk_at, pass_over, stored
from .families.gaussian import GaussianKernel


def _membership(family: GaussianKernel, tables: dict[str, Array], log_weights: Array, chunk: Chunk) -> tuple[Array, Array]:
    """Each component's probability for each event, and the events' log densities."""
    exponent, factor = family.marginal_score(tables, chunk.values)
    mass, peak = relative_mass(exponent + event_log_weights(log_weights, chunk.sample), factor)
    total = stored(add_rows, mass)
    return mass / total, peak + jnp.log(total)


@functools.partial(jax.jit, static_argnums=0)
def restart(
    family: GaussianKernel, key: Array, components: Components, log_weights: Array, events: Events
) -> tuple[Array, Any, Array]:
    """Labels and latent state that suit new components or new events, and each event's log density."""
    tables = family.tabulate(components)

    def visit(chunk: Chunk) -> tuple[tuple[Array, Any, Array], tuple[()]]:
        label_key, latent_key = jax.random.split(jax.random.fold_in(key, chunk.number))
        probability, log_density = _membership(family, tables, log_weights, chunk)
        labels = stored(functools.partial(draw_labels, label_key), probability)
        return (labels, family.redraw_latent(latent_key, tables, chunk.values, labels), log_density), ()

    return pass_over(visit, events)[0]


@functools.partial(jax.jit, static_argnums=0)
def average_membership(
    family: GaussianKernel,
    components: Components,
    log_weights: Float[Array, "draws samples K"],
    groups: Float[Array, "draws G K"],
    draws: Any,
    events: Events,
    number: Any,
) -> tuple[Float[Array, "G chunk"], Float[Array, "draws chunk"]]:
    """For one chunk, over the first `draws` draws: the mean probability of each group of components,
    and each draw's log density. `groups` says which components each group has in each draw."""
    tables, chunk = jax.vmap(family.tabulate)(components), chunk_at(events, number)

    def add(draw: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        own = {name: table[draw] for name, table in tables.items()}
        probability, log_density = _membership(family, own, log_weights[draw], chunk)
        return carry[0] + matmul(groups[draw], probability) / draws, carry[1].at[draw].set(log_density)

    size = len(chunk.valid)
    return lax.fori_loop(0, draws, add, (jnp.zeros((groups.shape[1], size)), jnp.zeros((len(groups), size))))
