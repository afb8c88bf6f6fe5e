"""The convention for NumPyro models, their coordinates, and their density in batches."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from numpyro.infer import Predictive
from scipy import integrate, stats

import cytobayes as cb
from cytobayes.inference.declared import ConventionError, posterior_sites
from cytobayes.inference.declared.convention import Declaration
from cytobayes.inference.declared.coordinates import dirichlet_shares, inverse_factor_covariance
from cytobayes.inference.declared.density import in_batches, log_posterior
from cytobayes.inference.declared.family_matching import family_finder
from cytobayes.models import Gaussian, SkewT, dirichlet_process_mixture, hierarchical_mixture, multimer_mixture

EVENTS = np.random.default_rng(0).normal(size=(50, 2))


def normal(location, variance):
    return dist.Normal(location, variance**0.5).to_event(1)


def plain(events, rename=None, law=normal, width=2, more=lambda events: None, observed=True):
    def site(name, distribution):
        return numpyro.sample((rename or {}).get(name, name), distribution)

    weights = site("weights", dist.Dirichlet(jnp.ones(3)))
    with numpyro.plate("component", 3):
        location = site("location", dist.Normal().expand([width]).to_event(1))
        variance = site("covariance", dist.LogNormal().expand([2]).to_event(1))
    more(events)
    mixture = dist.MixtureSameFamily(dist.Categorical(weights), law(location, variance))
    numpyro.sample((rename or {}).get("events", "events"), mixture, obs=events if observed else None)


def variant(**options):
    return lambda events: plain(events, **options)


@pytest.fixture
def no_compilation():
    compiled = []

    def listen(event, duration, **_):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield
    jax.monitoring.unregister_event_duration_listener(listen)
    assert not compiled


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (variant(rename={"weights": "shares"}), "no site 'weights'"),
        (variant(rename={"covariance": "variance"}), "no site 'covariance' or 'scale_tril'"),
        (variant(rename={"events": "y"}), "no site 'events'"),
        (variant(observed=False), "must observe the events"),
        (variant(width=1), r"'location' has shape \(3, 1\).* needs \(3, 2\)"),
        (variant(width=3), "fails at or after the site 'covariance', with"),
        (variant(more=lambda _: numpyro.sample("switch", dist.Bernoulli(0.5))), "'switch' is discrete"),
        (variant(more=lambda _: numpyro.param("knob", 1.0)), "'knob' is a numpyro.param"),
        (
            variant(more=lambda events: numpyro.sample("noise", dist.Normal(events))),
            "'noise' has a value for each event",
        ),
        (lambda events, depth: None, "needs the argument 'depth'"),
    ],
)
def test_a_broken_model_is_named_before_anything_compiles(model, message, no_compilation):
    with pytest.raises(cb.InputError, match=message):
        cb.gate(EVENTS, model=model, sampler="nuts", progress=False)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([EVENTS, EVENTS + 1], {"sampler": "nuts"}, "no argument called 'sample'"),
        (EVENTS, {"sampler": "nuts", "components": 5}, "--components has no effect"),
        (EVENTS, {"sampler": "nuts", "covariance": "diagonal"}, "--covariance has no effect"),
        (EVENTS, {"sampler": "nuts", "priors": {"concentration": 2}}, "priors have no effect"),
        (EVENTS, {"sampler": "svi", "thin": 2}, "--thin has no effect"),
        (EVENTS, {"sampler": "svi", "warmup": 0}, "at least 1"),
        (EVENTS, {"sampler": "mode", "draws": 10}, "--draws has no effect"),
    ],
)
def test_options_that_mean_nothing_are_refused(data, options, message):
    with pytest.raises(cb.InputError, match=message):
        cb.gate(data, model=variant(), progress=False, **options)


@pytest.mark.parametrize("shape", [(2.0, 3.0), (1.0, 0.05), (0.7, 1e-12)])
def test_the_coordinates_of_shares_carry_the_dirichlet_law(shape):
    free = np.linspace(-14, 30, 4001)
    shares, log_density = jax.jit(dirichlet_shares)(free[:, None], np.tile(shape, (len(free), 1)))
    density = np.exp(np.asarray(log_density, float))
    assert integrate.trapezoid(density, free) == pytest.approx(1, abs=1e-4)
    assert integrate.trapezoid(density * shares[:, 1], free) == pytest.approx(shape[1] / sum(shape), rel=1e-3)


def test_shares_of_no_shape_keep_finite_gradients():
    def height(free, shape):
        shares, log_density = dirichlet_shares(free, shape)
        return log_density + jnp.log(shares).sum()

    gradients = jax.jit(jax.grad(height, (0, 1)))(np.array([0.3, -9, 5]), np.array([1, 0.5, 1e-29, 0]))
    assert all(np.isfinite(gradient).all() for gradient in gradients)


def test_the_jacobian_of_a_covariance():
    free, entries = np.random.default_rng(0).normal(0, 0.5, 6), np.tril_indices(3)
    jacobian = jax.jit(jax.jacfwd(lambda point: inverse_factor_covariance(point)[0][entries]))(free)
    assert jax.jit(inverse_factor_covariance)(free)[1] == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-3)


def test_batches_add_up_to_the_posterior():
    def model(events, sample):
        with numpyro.plate("sample", sample.max() + 1):
            weights = numpyro.sample("weights", dist.Dirichlet(jnp.ones(2)))
        location = numpyro.sample("location", dist.Normal().expand([2, 2]))
        law = normal(location, numpyro.deterministic("covariance", jnp.ones((2, 2))))
        numpyro.sample("events", dist.MixtureSameFamily(dist.Categorical(weights[sample]), law), obs=events)

    sample, flat = (np.arange(50) % 17 == 0).astype(int), np.random.default_rng(1).normal(size=6).astype("f")
    declaration = Declaration(model, {}, 2, 2)
    at = jax.jit(jax.value_and_grad(lambda flat, batches: log_posterior(declaration, flat, {}, batches)))
    (whole, slope), (summed, summed_slope) = (at(flat, in_batches(EVENTS, sample, size)) for size in (50, 8))
    second, location = 1 / (1 + np.exp(-flat[:2])), flat[2:].reshape(2, 2)
    weights, densities = np.c_[1 - second, second], stats.norm.pdf(EVENTS[:, None], location).prod(-1)
    expected = (
        np.log((weights[sample] * densities).sum(1)).sum() + np.log(weights).sum() + stats.norm.logpdf(location).sum()
    )
    assert [whole, summed] == pytest.approx([expected] * 2, abs=0.02)
    np.testing.assert_allclose(summed_slope, slope, rtol=1e-3, atol=1e-3)


class Laplace:
    def distribution(self, components):
        return laplace(components.location, jnp.diagonal(components.scale_tril, axis1=1, axis2=2) ** 2)


def laplace(location, variance):
    return dist.Laplace(location, variance**0.5).to_event(1)


def test_a_foreign_law_needs_its_family():
    model = variant(law=laplace)
    with pytest.raises(ConventionError, match="is not that of a Gaussian mixture"):
        family_finder(Declaration(model, {}, 2))()
    model.family = Laplace()
    assert family_finder(Declaration(model, {}, 2))().family is model.family


@pytest.mark.slow
def test_a_student_t_is_a_skew_t_and_a_wrong_family_is_not_believed():
    def student(location, variance):
        dof = numpyro.sample("dof", dist.Gamma(4, 1))
        return dist.MultivariateStudentT(dof, location, jax.vmap(jnp.diag)(variance**0.5))

    model = variant(law=student)
    model.family = Laplace()
    assert family_finder(Declaration(model, {}, 2))() == (SkewT(diagonal=True), True)


def test_a_relabeled_posterior_is_simulated_through_its_sticks():
    weights, location = np.array([0.1, 0, 0.9, 0]), np.array([[500.0], [0], [-300], [0]])
    variables = {
        "weights": (("sample", "component"), weights[None]),
        "location": (("component", "channel"), location),
        "covariance": (("component", "channel", "channel_2"), np.full((4, 1, 1), 25.0)),
        "sticks": (("stick",), np.full(3, 0.5)),  # as the sampler had them, before relabeling
    }
    posterior = xr.Dataset(variables).expand_dims(chain=1, draw=2)
    arguments = None, cb.Priors(fixed_scale=True, concentration=1).resolve(np.zeros(1), np.ones(1), 10)
    options = {"family": Gaussian(), "components": 4, "event_count": 2000}
    sites = posterior_sites(posterior, dirichlet_process_mixture, *arguments, **options)
    events = np.ravel(Predictive(dirichlet_process_mixture, sites)(jax.random.key(0), *arguments, **options)["events"])
    assert (events > 0).mean() == pytest.approx(0.1, abs=0.02)
    assert (events[events < 0].mean(), events[events < 0].std()) == pytest.approx((-300, 5), abs=0.4)
    with pytest.raises(ConventionError, match=r"'skew' has shape .* but the posterior has none"):
        posterior_sites(posterior, dirichlet_process_mixture, *arguments, **options | {"family": SkewT()})


@pytest.mark.slow
@pytest.mark.parametrize("markers", [None, 0, 1], ids=["study", "colours alone", "multimers"])
def test_prior_predictive_draws(markers):
    center, spread = np.array([1000.0, -50]), np.ones(2)
    model, options = (
        hierarchical_mixture,
        {"sample": np.arange(20) % 2, "prior": cb.Priors().resolve(center, spread, 20)},
    )
    if markers is not None:
        prior = cb.MultimerPriors().resolve(center, spread, markers, 20)
        model, options = multimer_mixture, {"prior": prior, "phenotype_components": 3, "event_count": 20}
    events = Predictive(model, num_samples=50)(jax.random.key(0), None, components=4, **options)["events"]
    assert events.shape == (50, 20, 2)
    np.testing.assert_allclose(np.median(events, (0, 1)), center, atol=5)
