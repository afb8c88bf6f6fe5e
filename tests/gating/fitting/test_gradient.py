"""NUTS, SVI and the mode, from events to a saved run; and predictive draws from a result."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import Predictive

import cytobayes as cb
from cytobayes.inference.declared import ConventionError, posterior_sites
from cytobayes.models import Gaussian, hierarchical_mixture, multimer_mixture

from ...intervals import assert_exact_intervals

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::cytobayes.CytobayesWarning")]
CENTRES, UNITS = np.array([[100, 0], [160, 2], [120, 14]]), np.array([10, 2])


def clusters(seed, counts):
    truth = np.repeat(np.arange(3), counts)
    return CENTRES[truth] + 0.7 * UNITS * np.random.default_rng(seed).normal(size=(len(truth), 2)), truth + 1


@pytest.mark.arviz
def test_nuts_fits_a_study():
    samples = [clusters(0, (150, 100, 30)), clusters(1, (150, 100, 0))]
    # The searches' doubts about the 30 events would widen the intervals that are checked here.
    result = cb.gate([own for own, _ in samples], model="gaussian", sampler="nuts", consensus=False, progress=False)
    assert result.score([truth for _, truth in samples])["f"].min() > 0.99
    assert_exact_intervals(result.counts, 0.025)
    idata = result.to_arviz()
    diverged = int(idata["sample_stats"]["diverging"].sum())
    assert diverged < 25
    assert any(f"{diverged} of NUTS's 500 transitions diverged" in own for own in result.warnings) == bool(diverged)

    size, sample = idata["posterior"].sizes["component"], np.repeat([0, 1], 50)
    arguments = None, sample, cb.Priors().resolve(np.zeros(2), np.ones(2), 100)
    options = {"family": Gaussian(), "components": size}
    sites = posterior_sites(idata, hierarchical_mixture, *arguments, **options)
    simulated = np.asarray(Predictive(hierarchical_mixture, sites)(jax.random.key(0), *arguments, **options)["events"])
    is_third = (np.abs(simulated - CENTRES[2]) < 3 * UNITS).all(-1)
    assert [is_third[:, sample == own].mean() for own in (0, 1)] == pytest.approx([30 / 280, 0], abs=0.015)
    with pytest.raises(ConventionError, match=r"'shared_weights'|'weights' has shape"):
        posterior_sites(idata, hierarchical_mixture, *arguments, **options | {"components": size + 1})


class Logistic:
    def distribution(self, components):
        return dist.Logistic(components.location, jnp.diagonal(components.scale_tril, axis1=-2, axis2=-1)).to_event(1)


def not_centred(events, components, count=None):
    spread = numpyro.sample("prior/spread", dist.LogNormal(0, 0.3))
    with numpyro.plate("component", components):
        level = numpyro.sample("level", dist.Normal())
        offset = numpyro.sample("offset", dist.Normal().expand([2]).to_event(1))
        width = numpyro.sample("width", dist.LogNormal(-2, 1).expand([2]).to_event(1))
        location = numpyro.deterministic("location", spread * offset)
    weights = numpyro.deterministic("weights", jax.nn.softmax(level))
    tril = numpyro.deterministic("scale_tril", jax.vmap(jnp.diag)(width))
    law = dist.Logistic(location, jnp.diagonal(tril, axis1=1, axis2=2)).to_event(1)
    with numpyro.plate("event", count or len(events)):
        numpyro.sample("events", dist.MixtureSameFamily(dist.Categorical(weights), law), obs=events)


not_centred.family = Logistic()


@pytest.mark.arviz
def test_the_mode_of_a_foreign_law_whose_sites_are_computed(tmp_path):
    events, truth = clusters(0, (3000, 2000, 50))
    result = cb.gate(events, model=not_centred, sampler="mode", progress=False)
    assert result.score(truth)["macro_f1"].min() > 0.99
    assert result.counts[["low", "high"]].isna().all(axis=None)
    assert not result.convergence.converged
    assert "no intervals" in result.convergence.verdict
    posterior = result.to_arviz()["posterior"]
    nearest = np.abs((posterior["location"].to_numpy()[0, 0, :, None] - CENTRES) / UNITS).max(-1).min(0)
    assert (nearest < 0.7).all()  # a normal cluster may take two logistic components
    assert posterior["prior_spread"].shape == (1, 1)
    assert posterior["offset"].dims[2] == "component"
    loaded = cb.load(result.save(tmp_path / "run"), model=not_centred)
    assert (loaded.predict(events).labels["sample"] == result.labels["sample"]).mean() > 0.99

    options = {"components": posterior.sizes["component"], "count": 2000}
    with pytest.raises(ConventionError, match="condition_deterministic=True"):
        posterior_sites(posterior, not_centred, None, **options)
    sites = posterior_sites(posterior, not_centred, None, condition_deterministic=True, **options)
    simulated = Predictive(not_centred, sites, condition_deterministic=True)(jax.random.key(0), None, **options)
    np.testing.assert_allclose(simulated["events"][0].mean(0) / UNITS, events.mean(0) / UNITS, atol=0.3)


def by_tube(events, sample, components):
    with numpyro.plate("tube", 3, dim=-2), numpyro.plate("component", components, dim=-1):
        logit = numpyro.sample("logit", dist.Normal(0, 3))
    weights = numpyro.deterministic("weights", jax.nn.softmax(logit))
    with numpyro.plate("component", components):
        location = numpyro.sample("location", dist.Normal(0, 2).expand([2]).to_event(1))
        variance = numpyro.sample("covariance", dist.LogNormal(-2, 1).expand([2]).to_event(1))
    law = dist.Normal(location, variance**0.5).to_event(1)
    numpyro.sample("events", dist.MixtureSameFamily(dist.Categorical(weights[sample]), law), obs=events)


@pytest.mark.arviz
def test_a_site_over_tubes_and_components_is_relabeled_and_saved(tmp_path):
    """The clusters are equally large, so the draws' components come in another order than the reference's."""
    tubes = [clusters(seed, np.roll((150, 100, 50), seed))[0] for seed in range(3)]
    result = cb.gate(tubes, model=by_tube, sampler="svi", components=5, chains=3, progress=False)
    assert (result._contents.fits[0].permutations != np.arange(5)).any()
    posterior = cb.load(result.save(tmp_path, report=False)).to_arviz()["posterior"]
    assert posterior["logit"].dims[2:] == ("logit_dim_0", "component")
    np.testing.assert_allclose(jax.nn.softmax(posterior["logit"].to_numpy()), posterior["weights"], atol=1e-5)


@pytest.mark.arviz
def test_decode_by_svi():
    kind = np.repeat(np.arange(4), (600, 400, 40, 20))
    centres = np.array([(8, 0, 0), (0, 0, 0), (8, 8, 8), (0, 8, 8)])
    events = pd.DataFrame(np.random.default_rng(0).normal(centres[kind]) * [1, 300, 2], columns=["CD8", "PE", "APC"])
    result = cb.decode(events, codes={"CMV": ["PE", "APC"]}, parent="CD8+", sampler="svi", progress=False)
    assert result.specificities["events"].tolist() == [40]
    assert "approximate" in result.convergence.verdict

    idata, prior = result.to_arviz(), cb.MultimerPriors().resolve(np.zeros(3), np.ones(3), 1, 100)
    sizes = idata["posterior"].sizes
    options = {"phenotype_components": sizes["phenotype_component"], "components": sizes["multimer_component"]}
    sites = posterior_sites(idata, multimer_mixture, None, prior, **options, event_count=50)
    simulated = Predictive(multimer_mixture, sites)(jax.random.key(0), None, prior, **options, event_count=50)["events"]
    assert (simulated > np.array([4, 1200, 8])).all(-1).mean() == pytest.approx(40 / 1060, abs=0.01)
