"""Compare each Gibbs step of a user's part with the joint density that it declares, at one random point.

A gap is the relative size of a difference that is zero if the step is correct.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.scipy.special import gammaln
from jaxtyping import Array

from ...models.families import Components
from ...models.priors import BaseMeasure, ModelPrior
from ..events.chunks import Chunk, products
from ..families import custom_sites
from ..families.base import Summary
from ..families.custom import CustomKernel, Extra, pick_components, traits
from ..families.regression import as_regression
from ..interfaces import DependentWeights, Weights, censors, defines
from ..numerics import niw, sites
from ..numerics.arrays import matmul
from ..weights import dependent
from .interface import in_event_plate

_COMPONENTS, _EVENTS = 4, 9


def _gap(computed: Any, declared: Any) -> Array:
    return jnp.max(jnp.abs(computed - declared) / (1 + jnp.abs(declared)))


def _take(components: Components, labels: Array) -> Components:
    return jax.tree.map(lambda array: array[labels], components)


def _depth_gap(kernel: CustomKernel, own: Components, whitening: Array, values: Array, key: Array) -> Array:
    """p(true values) / p(depth | recorded values) is p(recorded values). Each event gets one limit where it lies."""
    channel_key, side_key, depth_key = jax.random.split(key, 3)
    channels = jax.random.randint(channel_key, (len(values),), 0, values.shape[1])
    censored = jax.nn.one_hot(channels, values.shape[1]) * jax.random.rademacher(side_key, (len(values), 1))
    inverse = matmul(whitening.mT, whitening)
    depth, drawn = sites.trace(kernel.family.draw_depth, own, values, censored, inverse, key=depth_key)
    log_joint = kernel.family.distribution(own).log_prob(values + censored * depth[:, None])
    recorded = jax.vmap(kernel.family.log_censored)(own, values[:, None], censored[:, None], inverse)[:, 0]
    return jnp.where((depth >= 0).all(), _gap(recorded, log_joint - sites.log_density(drawn, 1)), jnp.inf)


def family_gaps(kernel: CustomKernel, base: BaseMeasure, key: Array) -> dict[str, Array]:
    """Check a family's densities, the conditional of its latent variables, its regression and `draw_parameters`.

    Args:
        kernel: The kernel of the user's family.
        base: The prior of a component.
        key: Chooses the parameters and the events.

    Returns:
        A scalar gap for each step, by the name of the method at fault.
    """
    family, keys = kernel.family, jax.random.split(key, 6)
    scale = jnp.asarray(sites.trace(family.sample_scale, base, key=keys[0])[0], float)
    (components, declared), (_, other) = (
        custom_sites.declare(family, base, scale, _COMPONENTS, key=site_key) for site_key in keys[1:3]
    )
    current, other = sites.values_of(declared), sites.values_of(other)
    labels = jax.random.randint(keys[3], (_EVENTS,), 0, _COMPONENTS)
    values: Any = family.distribution(_take(components, labels)).sample(keys[4])
    tables, counts = kernel.tabulate(components), jnp.bincount(labels, length=_COMPONENTS).astype(float)
    event_components, distance = pick_components(tables, labels), kernel.exact_distance(tables, values.T, labels)
    latents, drawn = sites.trace(family.draw_latents, event_components, values, distance, key=keys[5])

    def event_log_joint(event_components: Components) -> Array:
        law, found = sites.trace(in_event_plate, family, event_components, values=sites.values_of(drawn))
        return sites.log_density(found, 1) + law.log_prob(values)

    def with_sites(point: Mapping[str, Array]) -> tuple[Components, sites.Sites]:
        return custom_sites.declare(family, base, scale, _COMPONENTS, values=point)

    def log_joint(point: Mapping[str, Array]) -> Array:
        moved, found = with_sites(point)
        return sites.log_density(found) + event_log_joint(_take(moved, labels)).sum()

    rows, statistics = kernel.terms(event_components, values.T, latents)
    squares, sums = jax.tree.map(
        lambda terms: jax.ops.segment_sum(terms, labels, _COMPONENTS), (products(rows).T, statistics)
    )
    regression = as_regression(squares, counts, kernel.coefficients(components))
    empty_summary = Summary(regression._replace(counts=0 * counts, gram=0 * regression.gram), Extra(components, sums))
    densities = family.distribution(components).log_prob(values[:, None]).T
    gaps = {
        "sample_components": _gap(
            kernel.log_proposal(base, scale, empty_summary, components), sites.log_density(declared, 1)
        ),
        "log_density": _gap(kernel.marginal_density(tables, Chunk(None, values.T, None, None)).exponent, densities),
        # p(latents) p(y | latents) / p(latents | y) is p(y).
        "draw_latents": _gap(
            event_log_joint(event_components) - sites.log_density(drawn, 1), densities[labels, jnp.arange(_EVENTS)]
        ),
    }
    if censors(family):
        arguments = event_components, tables["whitening"][labels], values, jax.random.fold_in(key, 1)
        gaps["log_censored or draw_depth"] = _depth_gap(kernel, *arguments)
    if traits(kernel, len(scale)).is_conjugate:
        law = niw.posterior(base, scale, regression, kernel.diagonal)
        moved = current | {name: other[name] for name in custom_sites.SHAPE_SITES if name in other}
        old, new = (
            niw.log_density(law, kernel.coefficients(candidate), candidate.scale_tril, kernel.diagonal).sum()
            for candidate in (components, with_sites(moved)[0])
        )
        gaps["regression"] = _gap(new - old, log_joint(moved) - log_joint(current))
        current = moved  # as in a sweep, where the sums are older than ξ and Σ

    def conditionals(point: Mapping[str, Array]) -> sites.Sites:
        return sites.trace(family.draw_parameters, base, scale, with_sites(current)[0], counts, sums, values=point)[1]

    def block_gap(names: Any) -> Array:
        moved = current | {name: other[name] for name in names}
        old, new = (
            sites.log_density({name: conditional[name] for name in names})
            for conditional in map(conditionals, (current, moved))
        )
        return _gap(new - old, log_joint(moved) - log_joint(current))

    # A step with sites of its own, such as a proposal, is left to Geweke's test.
    if (names := list(conditionals(current))) and set(names) <= set(current):
        one_by_one = jnp.stack([block_gap([name]) for name in names]).max()
        gaps["draw_parameters"] = jnp.minimum(block_gap(names), one_by_one)
    return gaps


def dependent_gaps(part: DependentWeights, prior: ModelPrior, key: Array) -> dict[str, Array]:
    """Check that each sample's weights add up to 1. The steps may be of any kind, so they are left to Geweke's test."""
    hyperparameter_key, site_key = jax.random.split(key)
    hyperparameters = sites.trace(part.sample_hyperparameters, prior, key=hyperparameter_key)[0]
    log_weights, expected, _ = dependent.declare(part, hyperparameters, _COMPONENTS, prior.covariates, key=site_key)
    weights = jnp.exp(log_weights) if expected is None else jnp.concatenate([jnp.exp(log_weights), expected])
    return {"sample_log_weights_at": _gap(weights.sum(1), 1)}


def weights_gaps(part: Weights, prior: ModelPrior, key: Array) -> dict[str, Array]:
    """Check the conditional of a user's weights, and `log_marginal` and `log_density` if they are defined.

    Args:
        part: The user's weights.
        prior: The model's prior.
        key: Chooses the hyperparameters and the counts.

    Returns:
        A scalar gap for each step, by the name of the method at fault.
    """
    keys = jax.random.split(key, (2, 4))
    hyperparameters = [sites.trace(part.sample_hyperparameters, prior, key=site_key)[0] for site_key in keys[:, 0]]
    hyperparameters = jax.tree.map(lambda value: jnp.asarray(value, float), hyperparameters)
    labels = [jax.random.randint(label_key, (_EVENTS,), 0, _COMPONENTS) for label_key in keys[:, 1]]
    counts = [jnp.bincount(drawn_labels, length=_COMPONENTS).astype(float) for drawn_labels in labels]

    def evidence(case: int, key: Array) -> tuple[Array, Array]:
        """p(weights) p(counts | weights) / p(weights | counts), which is p(counts); and a gap in the weights."""
        computed, drawn = sites.trace(part.draw_log_weights, hyperparameters[case], counts[case], key=key)
        declaration = part.sample_log_weights, hyperparameters[case], _COMPONENTS
        log_weights, declared = sites.trace(*declaration, values=sites.values_of(drawn))
        of_counts = (counts[case] * log_weights - gammaln(counts[case] + 1)).sum()
        return sites.log_density(declared) + of_counts - sites.log_density(drawn), _gap(computed, log_weights)

    (first, gap), (again, _), (second, _) = evidence(0, keys[0, 2]), evidence(0, keys[1, 2]), evidence(1, keys[1, 2])
    declaration = part.sample_log_weights, hyperparameters[0], _COMPONENTS
    draws = [sites.trace(*declaration, key=site_key) for site_key in keys[:, 3]]
    gaps = {
        "sample_log_weights": _gap(jax.nn.logsumexp(draws[0][0]), 0),
        "draw_log_weights": jnp.maximum(_gap(again, first), gap),
    }
    optional: Any = part
    if defines(part, "log_marginal"):
        old, new = map(optional.log_marginal, hyperparameters, counts)
        gaps["log_marginal"] = _gap(new - old, second - first)

    def by_change_of_variables(found: sites.Sites) -> Array:
        free = sites.unconstrained(found)
        point, unravel = ravel_pytree(free)
        slope = jax.jacfwd(lambda flat: jnp.exp(sites.trace(*declaration, free=unravel(flat))[0][:-1]))(point)
        return sites.log_density(found) + sites.log_jacobian(found, free) - jnp.linalg.slogdet(slope)[1]

    if defines(part, "log_density") and ravel_pytree(sites.unconstrained(draws[0][1]))[0].size == _COMPONENTS - 1:
        old, new = (
            optional.log_density(hyperparameters[0], log_weights) - by_change_of_variables(found)
            for log_weights, found in draws
        )
        gaps["log_density"] = _gap(new, old)
    return gaps
