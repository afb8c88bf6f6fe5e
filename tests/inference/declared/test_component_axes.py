"""Which axes of a declared model's sites are relabeled."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import cytobayes as cb
from cytobayes.inference.declared.component_axes import OTHER, site_axes
from cytobayes.inference.declared.convention import Declaration
from cytobayes.models import Gaussian, hierarchical_mixture, multimer_mixture

SIZE = 3  # as many components, channels and tubes, so that no length tells anything


def softmax_weights(size):
    with numpyro.plate("tube", SIZE, dim=-2), numpyro.plate("component", size, dim=-1):
        return jax.nn.softmax(numpyro.sample("logit", dist.Normal()))


def broken(sticks):
    left = jnp.cumprod(1 - sticks, -1)
    return jnp.concatenate([sticks[..., :1], sticks[..., 1:] * left[..., :-1], left[..., -1:]], -1)


def regression_sticks(size):
    coefficients = numpyro.sample("coefficients", dist.Normal().expand([size - 1, 1]))
    with numpyro.plate("tube", SIZE, dim=-2):
        return broken(numpyro.deterministic("sticks", jax.nn.sigmoid(jnp.arange(SIZE)[:, None] * coefficients.T)))


def sticks_in_the_plate(size):
    with numpyro.plate("component", size):
        shape = numpyro.sample("shape", dist.LogNormal())
        sticks = numpyro.sample("sticks", dist.Beta(shape, 1))
        numpyro.deterministic("left", jnp.cumprod(1 - sticks))
    return jnp.tile(broken(sticks[:-1]), (SIZE, 1))


def mixture(events, sample, components, weights_of=softmax_weights, more=lambda size: None):
    weights = numpyro.deterministic("weights", weights_of(components))
    with numpyro.plate("component", components):
        location = numpyro.sample("location", dist.Normal().expand([SIZE]).to_event(1))
        variance = numpyro.sample("covariance", dist.LogNormal().expand([SIZE]).to_event(1))
        numpyro.deterministic("effect", weights[1] - weights[0])
    more(components)
    law = dist.Normal(location, variance**0.5).to_event(1)
    numpyro.sample("events", dist.MixtureSameFamily(dist.Categorical(weights[sample]), law), obs=events)


def declared(is_fixed, **parts):
    model = functools.partial(mixture, components=SIZE, **parts)
    return Declaration((lambda events, sample: model(events, sample)) if is_fixed else model, {}, SIZE, SIZE)


def nested(size):
    with numpyro.plate("tube", SIZE):
        numpyro.sample("gain", dist.Normal())
    with numpyro.plate("component", size, dim=-1), numpyro.plate("tube", SIZE, dim=-2):
        numpyro.deterministic("doubled", 2 * numpyro.sample("drift", dist.Normal().expand([SIZE]).to_event(1)))
    with numpyro.plate("component", size, dim=-2), numpyro.plate("tube", SIZE, dim=-1):
        numpyro.sample("transposed", dist.Normal())


def unplated(size):
    numpyro.sample("centre", dist.Normal().expand([SIZE]))
    numpyro.sample("kinship", dist.Normal().expand([size, SIZE, size]))


@pytest.mark.parametrize("is_fixed", [False, True])
def test_a_site_in_nested_plates_follows_the_components_own(is_fixed):
    declaration = declared(is_fixed, more=nested)
    found = site_axes(declaration)
    assert found.mixture["logit"] == [OTHER, 0]
    assert found.mixture["drift"] == found.mixture["doubled"] == [OTHER, 0, OTHER]
    assert (found.mixture["transposed"], found.mixture["gain"], found.ordered) == ([0, OTHER], [OTHER], set())
    assert set(declaration.outline.parts[0].other) == {"effect", "transposed"}


def test_without_a_plate_the_axes_are_those_that_grow_with_the_components():
    found = site_axes(declared(False, more=unplated)).mixture
    assert (found["centre"], found["kinship"]) == ([OTHER], [0, OTHER, 0])


@pytest.mark.parametrize(
    ("is_fixed", "weights_of", "ordered"),
    [
        (False, regression_sticks, {"coefficients", "sticks"}),
        (True, regression_sticks, {"coefficients", "sticks"}),
        (False, sticks_in_the_plate, {"shape", "sticks", "left"}),
    ],
)
def test_sticks_are_not_permuted_but_what_follows_from_their_weights_is(is_fixed, weights_of, ordered):
    found = site_axes(declared(is_fixed, weights_of=weights_of))
    assert found.ordered == ordered
    assert {axis for name in ordered for axis in found.mixture[name]} == {OTHER}
    assert (found.mixture["weights"], found.mixture["effect"]) == ([OTHER, 0], [0])


@pytest.mark.parametrize(
    ("is_fixed", "more", "message"),
    [
        (True, unplated, "axis 0 of the site 'centre' .* nothing tells whether to relabel it"),
        (False, lambda size: numpyro.sample("flat", dist.Normal().expand([2 * size])), "an axis of their own"),
        (False, lambda size: [numpyro.sample(f"x{at}", dist.Normal()) for at in range(size)], "as one site"),
    ],
)
def test_a_model_whose_axes_cannot_be_told_is_refused(is_fixed, more, message):
    tubes = list(np.random.default_rng(0).normal(size=(SIZE, 50, SIZE)))
    with pytest.raises(cb.InputError, match=message):
        cb.gate(tubes, model=declared(is_fixed, more=more).model, sampler="nuts", progress=False)


def test_the_axes_of_our_own_models():
    center, spread = np.zeros(2), np.ones(2)
    arguments = {"prior": cb.Priors().resolve(center, spread, 20), "family": Gaussian(), "components": 2}
    found = site_axes(Declaration(hierarchical_mixture, arguments, 2, 2))
    assert (found.ordered, found.mixture["scale"], found.mixture["weights"]) == ({"sticks"}, [OTHER] * 2, [OTHER, 0])
    arguments = {"prior": cb.MultimerPriors().resolve(center, spread, 1, 20)}
    found = site_axes(Declaration(multimer_mixture, arguments, 2, 1, 1))
    assert (found.ordered, found.mixture["multimer_weights"]) == ({"phenotype_sticks", "multimer_sticks"}, [0, 1])
