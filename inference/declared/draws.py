"""From the values of a model's sites to the engine's draws, with labels drawn given each."""

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..events.categorical import draw_labels, event_log_weights, relative_mass
from ..events.chunks import Chunk, Events, pass_over, stored
from ..families import kernel_for
from ..interfaces import EXPECTED_WEIGHTS
from ..kernels.allocation import count_labels
from ..kernels.blocked_gibbs import Draw
from ..kernels.multimer import Nested, label_masses
from ..mcmc.driver import Progress
from .convention import COMPONENT_SITES, Declaration, Part, saved_name
from .family_matching import Match


def _scale(part: Part, values: Mapping[str, Any], fallback: Any) -> tuple[Any, bool]:
    """The (d, d) scale Λ of the covariances' prior, and whether the model has it as a site."""
    scale, covariance = values.get(part.prefix + "scale"), values.get(part.prefix + "covariance")
    if scale is not None and covariance is not None and scale.shape == covariance.shape[1:]:
        return (jnp.diag(scale) if scale.ndim == 1 else scale), True
    return jnp.asarray(fallback, float), False


def parameters(
    declaration: Declaration, match: Match, values: Mapping[str, Array], scales: Sequence[Any], ordered: Collection[str]
) -> tuple[list[Draw], dict[str, Array]]:
    """Convert one value of each site to the engine's draws.

    Args:
        declaration: The model.
        match: The family of its components.
        values: The value of each site, by name.
        scales: For each mixture, the (d, d) scale Λ to report if the model has no such site.
        ordered: The sites that depend on the order of the components, and so are no parameters of theirs.

    Returns:
        A draw of each mixture, without labels or counts, and the remaining sites under their saved names.
    """
    other_sites, draws, rows = dict(values), [], declaration.samples
    for part, fallback in zip(declaration.outline.parts, scales, strict=True):
        part = part._replace(other=tuple(name for name in part.other if name not in ordered))
        scale, is_site = _scale(part, values, fallback)
        if is_site:
            del other_sites[part.prefix + "scale"]
        for name in ("weights", *COMPONENT_SITES):
            other_sites.pop(part.prefix + name, None)
        part_sites = {
            name.removeprefix(part.prefix): other_sites[name] for name in other_sites if name.startswith(part.prefix)
        }
        names = [name for name, value in part_sites.items() if not value.ndim and name == saved_name(name)]
        if "sample_concentration" in names and jnp.shape(part_sites.get("shared_weights", 0)) == (part.size,):
            names.append("shared_weights")
        if len(declaration.outline.parts) == 1 and jnp.shape(part_sites.get(EXPECTED_WEIGHTS, 0)) == (rows, part.size):
            names.append(EXPECTED_WEIGHTS)
        for name in (*part.other, *(part.prefix + name for name in names)):
            del other_sites[name]
        components = match.completed(part.components(values))
        hyperparameters = {name: part_sites[name].astype(float) for name in names}
        draws.append(Draw(components, part.log_weights(values, rows), None, scale, hyperparameters, None))
        rows = part.size
    return draws, {saved_name(name): value for name, value in other_sites.items()}


@functools.partial(jax.jit, static_argnums=0)
def _label(kernel: Any, key: Array, draws: Sequence[Draw], events: Events, tracked: Array) -> list[tuple[Array, Array]]:
    """For each mixture, the counts of labels drawn for all events, and the labels of the tracked ones."""
    key = jax.random.wrap_key_data(key, impl="threefry2x32")
    tables, markers = [kernel.tabulate(draw.components) for draw in draws], draws[0].components.location.shape[1]

    def visit(chunk: Chunk) -> tuple[list[Array], list[Array]]:
        keys = jax.random.split(jax.random.fold_in(key, chunk.number))
        first_label, second_label = (functools.partial(draw_labels, label_key) for label_key in keys)
        exponent, factor = kernel.marginal_density(tables[0], chunk._replace(values=chunk.values[:markers]))
        if len(draws) == 1:
            mass, _ = relative_mass(exponent + event_log_weights(draws[0].log_weights, chunk.sample), factor)
            labels = stored(first_label, mass)
            return [labels], [count_labels(chunk, labels, draws[0].log_weights.shape)]
        colours = kernel.marginal_density(tables[1], chunk._replace(values=chunk.values[markers:])).exponent
        mass, multimer_mass, nested = label_masses(exponent, colours, Nested(*(draw.log_weights for draw in draws)))
        first = stored(first_label, mass)
        second = stored(second_label, multimer_mass * nested[first].T)
        counts = count_labels(chunk._replace(sample=first), second, nested.shape)
        return [first, second], [counts.sum(1, dtype=counts.dtype)[None], counts]

    labels, counts = pass_over(visit, events)
    return [
        (total, part_labels.ravel()[tracked].astype(jnp.uint8))
        for part_labels, total in zip(labels, counts, strict=True)
    ]


def labelled(
    family: Any,
    draws: Sequence[Draw],
    events: Events,
    tracked: np.ndarray,
    rng: np.random.Generator,
    progress: Progress,
) -> list[Draw]:
    """Draw every event's label given each draw of the parameters.

    Args:
        family: The family of the components.
        draws: For each mixture, its draws, with leading axes (chain, draw).
        events: All events.
        tracked: (m,), the indices of the events whose labels are kept.
        rng: The source of the keys.
        progress: Told the fraction that is done.

    Returns:
        The draws, with (chain, draw, m) labels and (chain, draw, rows, K) counts over all events.
    """
    kernel, shape = kernel_for(family), draws[0].log_weights.shape[:2]
    parameters_only, results = [Draw(draw.components, draw.log_weights, None, None, {}, None) for draw in draws], []
    for index in np.ndindex(shape):
        progress("labels", len(results) / np.prod(shape).item())
        one_draw, key = (
            jax.tree.map(lambda array, index=index: array[index], parameters_only),
            rng.integers(2**32, size=2, dtype=np.uint32),
        )
        results.append(jax.device_get(_label(kernel, key, one_draw, events, tracked.astype(np.int32))))
    stacked = jax.tree.map(lambda *arrays: np.stack(arrays).reshape(*shape, *arrays[0].shape), *results)
    return [draw._replace(counts=counts, labels=labels) for draw, (counts, labels) in zip(draws, stacked, strict=True)]
