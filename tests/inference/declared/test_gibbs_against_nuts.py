"""Gibbs sweeps and NUTS give one posterior, for the three models and for variants that need both."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS

from cytobayes.diagnostics.arviz_adapter import rhat_and_ess
from cytobayes.inference.declared import ConventionError, GibbsKernel, gibbs_algorithm
from cytobayes.inference.declared.convention import Declaration
from cytobayes.inference.declared.family_matching import family_finder
from cytobayes.inference.declared.fit import fit
from cytobayes.inference.kernels.base import Draw
from cytobayes.inference.kernels.multimer import Nested
from cytobayes.inference.mcmc.driver import Run, Schedule
from cytobayes.models import (
    Gaussian,
    MultimerPriors,
    Priors,
    dirichlet_process_mixture,
    hierarchical_mixture,
    multimer_mixture,
)
from cytobayes.models.mixture import observe_mixture
from cytobayes.models.priors import GammaPrior

LIMIT = 4.0
# So few events, and so close, that NUTS passes between the orders of the sticks, as the sweeps do.
EVENTS = (np.random.default_rng(0).normal(size=(12, 2)) * 0.8 + np.repeat([[1.5, 1], [0, 0]], [4, 8], 0)).astype("f")
SAMPLE = np.repeat([0, 1], 6)
FIRM = {"covariance_dof": 8, "scale": 4, "scale_dof": 12, "concentration_shape": 4, "concentration_rate": 3}
LIKENESS = {"sample_concentration_shape": 3, "sample_concentration_rate": 1}
PRIOR = Priors(location_variance=1.5, **FIRM, **LIKENESS).resolve(np.zeros(2), np.ones(2), 12)
OPTIONS = {"family": Gaussian(), "components": 3}


def statistics(sites, prefix="", channels=slice(None)):
    """Label-free functions of (chain, draw) site values."""
    sites = {
        name.removeprefix(prefix): np.asarray(values, float)
        for name, values in sites.items()
        if name.startswith(prefix)
    }
    weights = sites["weights"].reshape(*sites["location"].shape[:2], -1, sites["location"].shape[2])
    mean = weights.mean(2)
    found = {name: np.log(sites[name]) for name in ("concentration", "sample_concentration") if name in sites}
    found |= {
        "evenness": (weights**2).sum(-1).mean(-1),
        "centre": (mean * sites["location"][..., 0]).sum(-1),
        "size": (mean * np.linalg.slogdet(sites["covariance"])[1]).sum(-1),
        "scale": np.linalg.slogdet(sites["scale"])[1],
    }
    if weights.shape[2] > 1:
        found["rows apart"] = np.abs(weights - mean[:, :, None]).mean((2, 3))
    for at in (0, -1):
        away = (EVENTS[at, channels] - sites["location"])[..., None]
        distance = (away.mT @ np.linalg.solve(sites["covariance"], away))[..., 0, 0]
        found[f"density {at}"] = (mean * np.exp(-distance / 2) / np.linalg.det(sites["covariance"]) ** 0.5).sum(-1)
    return {prefix + name: values for name, values in found.items()}


def z_scores(first, second):
    """Differences of means, in their Monte Carlo standard errors. Each side must have mixed."""
    means, errors = [], []
    for side in (first, second):
        traces = np.stack([side[name] for name in first], -1)
        ess = rhat_and_ess(traces)[1]
        assert ess.min() > 100, dict(zip(first, ess, strict=True))
        means.append(traces.mean((0, 1)))
        errors.append(traces.var((0, 1)) / ess)
    return dict(zip(first, (means[0] - means[1]) / np.sqrt(sum(errors)), strict=True))


def failures(first, second):
    return {name: score for name, score in z_scores(first, second).items() if not abs(score) < LIMIT}


def by_blackjax(model, *arguments, **options):
    algorithm = gibbs_algorithm(model, *arguments, **options)
    last, (sites, finite) = blackjax.util.run_inference_algorithm(
        jax.random.key(0),
        algorithm,
        8000,
        initial_position={},
        transform=lambda state, info: (state.position, info.finite),
    )
    assert finite.all()
    return {name: values[None, 500:] for name, values in sites.items()}, last.sweep


def by_our_nuts(declaration, sample, state):
    """The path that `gate` takes, with a state of the sweeps in the place of its search."""
    parts = [
        Draw(part.components, part.weights.log_weights, part.counts, part.scale, {}, None)
        for part in (state if isinstance(state, Nested) else [state])
    ]
    draws = jax.tree.map(
        lambda leaf: np.tile(leaf, (2, 1, *[1] * leaf.ndim)), Nested(*parts) if parts[1:] else parts[0]
    )
    search = Run(draws, np.arange(12), np.ones(12), np.zeros((2, 2)), {}, Schedule(2, 0, 1, 1))
    schedule = Schedule(chains=2, warmup=300, draws=1000, thin=1)
    _, run = fit(declaration, family_finder(declaration), search, EVENTS, sample, "nuts", schedule, 0, lambda *_: None)
    assert run.stats["diverging"].mean() < 0.02
    sites = {}
    for part, kept in zip(declaration.outline.parts, run.draws if parts[1:] else [run.draws], strict=True):
        assert (kept.counts.sum((2, 3)) == 12).all()
        tril = kept.components.scale_tril
        found = {
            "weights": np.exp(kept.log_weights),
            "location": kept.components.location,
            "covariance": tril @ tril.mT,
        }
        sites |= {
            part.prefix + name: value for name, value in (found | kept.hyperparameters | {"scale": kept.scale}).items()
        }
    return sites


@pytest.mark.proof
def test_the_dirichlet_process():
    gibbs, state = by_blackjax(dirichlet_process_mixture, EVENTS, PRIOR, **OPTIONS)
    nuts = by_our_nuts(Declaration(dirichlet_process_mixture, OPTIONS | {"prior": PRIOR}, 2), 0 * SAMPLE, state)
    assert not failures(statistics(gibbs), statistics(nuts))
    # The comparison has the power to see a fifth more concentration.
    assert "concentration" in failures(
        statistics(gibbs | {"concentration": 1.2 * gibbs["concentration"]}), statistics(nuts)
    )


@pytest.mark.slow
def test_the_hierarchical_process():
    gibbs, state = by_blackjax(hierarchical_mixture, EVENTS, SAMPLE, PRIOR, **OPTIONS)
    nuts = by_our_nuts(Declaration(hierarchical_mixture, OPTIONS | {"prior": PRIOR}, 2, 2), SAMPLE, state)
    assert not failures(statistics(gibbs), statistics(nuts))


@pytest.mark.slow
def test_the_multimer_model():
    priors = MultimerPriors(
        levels=2,
        background=0,
        high=1.5,
        anchor_spread=0.6,
        phenotype=FIRM | {"location_variance": 1.5},
        multimer=FIRM | LIKENESS,
    )
    options = {"prior": priors.resolve(np.zeros(2), np.ones(2), 1, 12), "phenotype_components": 2, "components": 3}
    gibbs, state = by_blackjax(multimer_mixture, EVENTS, **options)
    nuts = by_our_nuts(Declaration(multimer_mixture, options, 2, 1, 1), 0 * SAMPLE, state)
    for prefix, channels in (("phenotype_", slice(1)), ("multimer_", slice(1, 2))):
        assert not failures(statistics(gibbs, prefix, channels), statistics(nuts, prefix, channels))


def with_hyperpriors(events, prior):
    centre = numpyro.sample("centre", dist.Normal(-1, 1).expand([2]).to_event(1))
    rate = numpyro.sample("rate", dist.LogNormal(1, 0.5))
    base = prior.base._replace(mean=jnp.stack([centre, jnp.zeros(2)]))
    dirichlet_process_mixture(events, prior._replace(base=base, concentration=GammaPrior(4.0, rate)), **OPTIONS)


def with_regression(events, sample, prior):
    with numpyro.plate("component", 3):
        level, slope = (numpyro.sample(name, dist.Normal(0, 1)) for name in ("level", "slope"))
    weights = numpyro.deterministic("weights", jax.nn.softmax(level + jnp.array([[-1.0], [1.0]]) * slope))
    scale = Gaussian().sample_scale(prior.base)
    with numpyro.plate("component", 3):
        parameters = Gaussian().sample_components(prior.base, scale)
    observe_mixture(events, weights[sample], parameters, Gaussian(), False, None)


def by_mcmc(kernel, draws, *arguments, **options):
    mcmc = MCMC(kernel, num_warmup=400, num_samples=draws, progress_bar=False, **options)
    with numpyro.validation_enabled(False):
        mcmc.run(jax.random.key(1), *arguments)
    return mcmc.get_samples(group_by_chain=True)


@pytest.mark.proof
def test_hyperpriors_are_sampled_between_the_sweeps():
    def with_added(sites):
        return statistics(sites) | {"added centre": sites["centre"][..., 0], "rate": np.log(sites["rate"])}

    composed = by_mcmc(GibbsKernel(with_hyperpriors), 3000, EVENTS, PRIOR, num_chains=2, chain_method="vectorized")
    assert composed["location"].shape == (2, 3000, 3, 2)
    assert not np.array_equal(*composed["centre"])
    assert not failures(with_added(composed), with_added(by_mcmc(NUTS(with_hyperpriors), 3000, EVENTS, PRIOR)))
    assert composed["centre"].mean() > -0.5  # the events have moved it from its prior


@pytest.mark.proof
def test_other_weights_are_left_to_nuts():
    def with_added(sites):
        return statistics(sites) | {"trend": (sites["slope"] * sites["location"][..., 0]).sum(-1)}

    arguments = EVENTS, SAMPLE, PRIOR
    composed = by_mcmc(GibbsKernel(with_regression), 6000, *arguments)
    assert not failures(with_added(composed), with_added(by_mcmc(NUTS(with_regression), 3000, *arguments)))
    assert with_added(composed)["trend"].mean() < -0.3  # the first sample has the higher events


@pytest.mark.proof
def test_a_site_that_the_sweep_would_ignore_is_refused():
    def with_outcome(events, prior):
        with numpyro.handlers.trace() as sites:
            dirichlet_process_mixture(events, prior, **OPTIONS)
        numpyro.sample("outcome", dist.Normal(sites["location"]["value"].mean(), 1), obs=0.3)

    with pytest.raises(ConventionError, match="'outcome' depends on a site that they draw"):
        gibbs_algorithm(with_outcome, EVENTS, PRIOR)
