"""A fit carried over to other events: the same components and populations, and frequencies of their own."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from ..inference.events.placement import DEFAULT_DEVICE, Placement
from ..inference.families import kernel_for
from ..inference.families.shifted import at_mean_place, with_shifts
from ..inference.predictive.new_samples import reweigh, reweigh_and_shift
from ..models.priors import BaseMeasure
from .mixture import MixtureFit

_OPENING_SWEEPS = 15
_SHIFTING = 3  # times as many sweeps, since shifts settle more slowly than weights
_NO_WEIGHT = 1e-30
_VAGUE_SHAPE = 0.2


def project(
    fit: MixtureFit,
    values: Float[np.ndarray, "n d"],
    sample: np.ndarray,
    samples: int,
    seed: int,
    *,
    own_weights: bool,
    base: BaseMeasure | None = None,
    placement: Placement = DEFAULT_DEVICE,
) -> MixtureFit:
    """The fit for these standardised events.

    With `own_weights`, each sample's weights are drawn given its events: under the hierarchical
    prior if the fit has one, and a vague prior otherwise. Without, events are labelled under the
    fit's mean weights, and only the frequencies follow each sample's own counts.

    Under a fit with shifts, a sample with its own weights gets its own shifts too, from their prior in `base`.
    Without, each component lies at its mean place.

    Args:
        fit: The posterior.
        values: Events, standardised by the fit's scaling.
        sample: (n,), each event's sample, from 0.
        samples: How many samples there are.
        seed: For the draws of the weights.
        own_weights: See above, like `base`.
        placement: The devices and hosts that hold the events.

    Returns:
        The `thinned` fit with a row of weights and counts for each sample, and no label draws. No event has been
        labelled yet, so its `leaf_counts` are 0: see `MixtureFit.counted`.
    """
    fit, values = fit.thinned(), fit.as_scored(values, sample)
    draws, leaf, population = fit.draws, fit.leaf, fit.population
    chains, length = population.shape[:2]
    dtype, events = jnp.result_type(float), placement.pack(values, sample).at_resolution(fit.scaling.resolution)
    events = events.censored_at(fit.limits)
    mean = np.asarray(logsumexp(draws.log_weights, 2, keepdims=True)) - np.log(draws.log_weights.shape[2])
    fixed = np.repeat(np.where(population[:, :, None] > 0, mean, -1 / _NO_WEIGHT), samples, 2).astype(dtype)
    shape = np.full(population.shape, _VAGUE_SHAPE)
    if own_weights and "shared_weights" in draws.hyperparameters:
        shape = draws.hyperparameters["sample_concentration"][..., None] * draws.hyperparameters["shared_weights"]
    shape = np.maximum(shape * (population > 0), _NO_WEIGHT).astype(dtype)
    log_weights, counts = np.empty_like(fixed), np.empty(fixed.shape, np.int32)
    placed, is_shifted = at_mean_place(draws.components, draws.counts), draws.components.shifts is not None
    kernel: Any = kernel_for(fit.family)
    if is_shifted := is_shifted and own_weights:
        kernel = dataclasses.replace(with_shifts(kernel, samples), holds_shape=True)
        start = np.repeat((placed.location - draws.components.location)[..., None, :], samples, -2)
        placed = draws.components._replace(shifts=start.astype(dtype))
    keys = jax.random.split(jax.random.key(seed, impl="threefry2x32"), (chains, length))
    for chain, draw in np.ndindex(chains, length):
        at = chain, draw
        components = jax.tree.map(lambda array, at=at: array[at].astype(dtype), placed)
        # A component that is new in this draw starts from the fit's weight.
        carried = own_weights & (draw > 0) & (population[at] > 0) & (population[at] == population[chain, draw - 1])
        previous = np.where(carried, log_weights[chain, draw - 1], fixed[at])
        sweeps = _OPENING_SWEEPS if own_weights and draw == 0 else 1
        if not is_shifted:
            log_weights[at], counts[at] = reweigh(kernel, keys[at], components, shape[at], previous, events, sweeps)
            continue
        # A component keeps its place in each sample if it stands for the same one as in the last draw.
        stays, last = carried & (leaf[at] == leaf[chain, draw - 1]), (chain, draw - 1)
        kept = placed.shifts[last] + (placed.location[last] - placed.location[at])[:, None]
        components = components._replace(shifts=np.where(stays[:, None, None], kept, components.shifts).astype(dtype))
        log_weights[at], counts[at], placed.shifts[at] = reweigh_and_shift(
            kernel, keys[at], base, components, shape[at], previous, events, _SHIFTING * sweeps
        )
    return dataclasses.replace(
        fit,
        draws=draws._replace(
            components=placed,
            log_weights=log_weights if own_weights else fixed,
            counts=counts,
            labels=draws.labels[..., :0],
            # Those are of the fitted samples.
            hyperparameters={
                name: value for name, value in draws.hyperparameters.items() if name != "expected_weights"
            },
        ),
        pooled_counts=None,
        tracked=fit.tracked[:0],
        tracked_weight=fit.tracked_weight[:0],
    ).counted(np.zeros((samples, len(fit.leaf_population)), int))
