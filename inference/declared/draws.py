"""From the values of a model's sites to the engine's draws, with labels drawn given each."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..events.categorical import draw_labels, event_log_weights, relative_mass
from ..events.chunks import Chunk, Events, pack, pass_over, stored
from ..families import kernel_for
from ..kernels.allocation import count_labels
from ..kernels.blocked_gibbs import Draw
from ..kernels.multimer import Nested, label_masses
from ..mcmc.driver import Progress
from .convention import COMPONENT_SITES, Declaration, Part, saved_name
from .family_matching import Match


def _scale(part: Part, values: Mapping[str, Any], fallback: Any) -> tuple[Any, bool]:
    """Λ, and whether the model has it as a site."""
    own, covariance = values.get(part.prefix + "scale"), values.get(part.prefix + "covariance")
    if own is not None and covariance is not None and own.shape == covariance.shape[1:]:
        return (jnp.diag(own) if own.ndim == 1 else own), True
    return jnp.asarray(fallback, float), False


def parameters(
    declaration: Declaration, match: Match, values: Mapping[str, Array], scales: Sequence[Any]
) -> tuple[list[Draw], dict[str, Array]]:
    """A draw of each mixture, as yet without labels, and the sites that belong to none."""
    rest, draws, rows = dict(values), [], declaration.samples
    for part, fallback in zip(declaration.outline.parts, scales, strict=True):
        scale, is_site = _scale(part, values, fallback)
        for name in ("weights", *COMPONENT_SITES, *["scale"] * is_site):
            rest.pop(part.prefix + name, None)
        own = {name.removeprefix(part.prefix): rest[name] for name in rest if name.startswith(part.prefix)}
        kept = [name for name, value in own.items() if not value.ndim and name == saved_name(name)]
        if "sample_concentration" in kept and jnp.shape(own.get("shared_weights", 0)) == (part.size,):
            kept.append("shared_weights")
        for name in (*part.other, *(part.prefix + name for name in kept)):
            del rest[name]
        components = match.completed(part.components(values))
        hyperparameters = {name: own[name].astype(float) for name in kept}
        draws.append(Draw(components, part.log_weights(values, rows), None, scale, hyperparameters, None))
        rows = part.size
    return draws, {saved_name(name): value for name, value in rest.items()}


@functools.partial(jax.jit, static_argnums=0)
def _label(kernel: Any, key: Array, draws: Sequence[Draw], events: Events, tracked: Array) -> list[tuple[Array, Array]]:
    """For each mixture, the counts of labels drawn for all events, and the labels of the tracked ones."""
    key = jax.random.wrap_key_data(key, impl="threefry2x32")
    tables, markers = [kernel.tabulate(own.components) for own in draws], draws[0].components.location.shape[1]

    def visit(chunk: Chunk) -> tuple[list[Array], list[Array]]:
        keys = jax.random.split(jax.random.fold_in(key, chunk.number))
        first_label, second_label = (functools.partial(draw_labels, own) for own in keys)
        exponent, factor = kernel.marginal_score(tables[0], chunk.values[:markers])
        if len(draws) == 1:
            mass, _ = relative_mass(exponent + event_log_weights(draws[0].log_weights, chunk.sample), factor)
            labels = stored(first_label, mass)
            return [labels], [count_labels(chunk, labels, draws[0].log_weights.shape)]
        colours = kernel.marginal_score(tables[1], chunk.values[markers:]).exponent
        mass, own, nested = label_masses(exponent, colours, Nested(*(draw.log_weights for draw in draws)))
        first = stored(first_label, mass)
        second = stored(second_label, own * nested[first].T)
        counts = count_labels(chunk._replace(sample=first), second, nested.shape)
        return [first, second], [counts.sum(1, dtype=counts.dtype)[None], counts]

    labels, counts = pass_over(visit, events)
    return [(total, own.ravel()[tracked].astype(jnp.uint8)) for own, total in zip(labels, counts, strict=True)]


def labelled(
    family: Any,
    draws: Sequence[Draw],
    values: np.ndarray,
    sample: np.ndarray,
    tracked: np.ndarray,
    rng: np.random.Generator,
    progress: Progress,
) -> list[Draw]:
    """The (chain, draw) draws of each mixture, with labels and counts."""
    kernel, events, shape = kernel_for(family), pack(values, sample), draws[0].log_weights.shape[:2]
    bare, found = [Draw(own.components, own.log_weights, None, None, {}, None) for own in draws], []
    for at in np.ndindex(shape):
        progress("labels", len(found) / np.prod(shape).item())
        one, key = jax.tree.map(lambda array, at=at: array[at], bare), rng.integers(2**32, size=2, dtype=np.uint32)
        found.append(jax.device_get(_label(kernel, key, one, events, tracked.astype(np.int32))))
    stacked = jax.tree.map(lambda *arrays: np.stack(arrays).reshape(*shape, *arrays[0].shape), *found)
    return [own._replace(counts=counts, labels=labels) for own, (counts, labels) in zip(draws, stacked, strict=True)]
