"""The two forms of the declared model are one joint density."""

import itertools

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy.special import logsumexp

from cytobayes.models import Gaussian, Priors, SkewNormal, SkewT, dirichlet_process_mixture

pytestmark = pytest.mark.usefixtures("quick_compilation")

PRIOR = Priors(
    location_variance=1, skew_variance=1, covariance_dof=8, scale=6, scale_dof=20, dof_shape=6, dof_rate=1
).resolve(np.zeros(2), np.ones(2), 10)
EVENT = np.array([[0.4, -0.9]])


def half_line(nodes, top):
    """Nodes and log weights on (0, top²), dense near zero."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    root = (points + 1) * top / 2
    return list(zip(root**2, np.log(weights * top * root), strict=True))


@pytest.mark.parametrize(
    ("family", "latents"),
    [(Gaussian(), ()), (SkewNormal(diagonal=True), ("shift",)), (SkewT(), ("shift", "precision"))],
)
def test_summing_and_integrating_the_latent_form_gives_the_marginal_form(family, latents):
    with jax.enable_x64():
        options = {"family": family, "components": 3}

        @jax.jit
        def draw(key):
            trace = handlers.trace(handlers.seed(dirichlet_process_mixture, key)).get_trace(EVENT, PRIOR, **options)
            sites = {name: site["value"] for name, site in trace.items() if site["type"] == "sample"}
            return sites, log_density(dirichlet_process_mixture, (EVENT, PRIOR), options, sites)[0]

        sites, marginal = draw(jax.random.key(3))
        grid = list(itertools.product([(label, 0.0) for label in range(3)], *[half_line(90, 5.5)] * len(latents)))
        values = {
            name: np.array([[point[axis][0]] for point in grid]) for axis, name in enumerate(("labels", *latents))
        }

        def joint(point):
            return log_density(dirichlet_process_mixture, (EVENT, PRIOR), options | {"latent": True}, sites | point)[0]

        terms = np.asarray(jax.jit(jax.vmap(joint))(values)) + [sum(weight for _, weight in point) for point in grid]
    assert logsumexp(terms) == pytest.approx(float(marginal), abs=1e-6)


@pytest.mark.slow
def test_the_default_model_simulates_and_has_gradients_in_every_site():
    prior = Priors().resolve(np.zeros(2), np.ones(2), 50)
    simulate = Predictive(dirichlet_process_mixture, num_samples=2)
    drawn = jax.jit(lambda key: simulate(key, None, PRIOR, components=4, event_count=7))(jax.random.key(0))
    assert drawn["events"].shape == (2, 7, 2)
    events = np.random.default_rng(0).normal(size=(50, 2))
    names = ("concentration", "sticks", "scale", "covariance", "location", "skew", "dof")

    def joint(sites):
        return log_density(dirichlet_process_mixture, (events, prior), {"components": 4}, sites)[0]

    gradients = jax.jit(jax.grad(joint))({name: drawn[name][0] for name in names})
    assert all(np.isfinite(value).all() and np.any(value != 0) for value in gradients.values())
