"""A family whose events may be off scale: its likelihood, its twin, and its sampler."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from scipy import special, stats

from cytobayes.inference import CensoredNormal, Family, calibrate, check_part
from cytobayes.inference.events.standardize import fit_scaling
from cytobayes.inference.families import kernel_for, limits_for
from cytobayes.inference.kernels import imputation
from cytobayes.inference.predictive.responsibilities import log_densities
from cytobayes.inference.validation.interface import validate
from cytobayes.models import Components, Gaussian, Priors, censored_mixture, student_log_cdf
from cytobayes.models.censoring import censored_sides

pytestmark = pytest.mark.usefixtures("quick_compilation")

StudentT = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "student_t.py"))["StudentT"]
LIMITS = np.array([[-1.0, -np.inf], [1.0, 0.5]])
MEAN, COVARIANCE = np.array([0.6, 0.2]), np.array([[1.0, 0.5], [0.5, 0.7]])


def scored(values, mean=MEAN, covariance=COVARIANCE):
    """The events' log likelihoods under one component, as a fit labels them."""
    components = Components(mean[None, None], np.linalg.cholesky(covariance)[None, None])
    arguments = components, np.zeros((1, 1, 1)), np.array(values), np.zeros(len(values), int)
    return log_densities(kernel_for(CensoredNormal()), *arguments, limits=LIMITS)[0]


def test_the_likelihood_is_the_twins_density_integrated_over_the_depth():
    prior = Priors(fixed_scale=True, concentration=1).resolve(np.zeros(2), np.ones(2), 10)
    point = {"sticks": np.array([0.5]), "location": np.stack([MEAN] * 2), "covariance": np.stack([COVARIANCE] * 2)}
    nodes, weights = np.polynomial.legendre.leggauss(40)

    def log_joint(depth):
        options = {"family": CensoredNormal(), "components": 2}
        found = log_density(censored_mixture, (events, LIMITS, prior), options, point | {"depth": jnp.full(3, depth)})
        return found[1]["events"]["fn"].log_prob(found[1]["events"]["value"])

    events = np.array([[1.0, -0.3], [-1.0, 0.1], [0.2, 0.5], [0.2, 0.1]])
    densities = np.asarray(jax.jit(jax.vmap(log_joint))(4 + 4 * nodes))
    integrals = special.logsumexp(densities[:, :3], 0, 4 * weights[:, None])
    np.testing.assert_allclose(scored(events), [*integrals, densities[0, 3]], atol=1e-4)
    np.testing.assert_array_equal(scored([[7.0, -0.3]]), scored(events[:1]))  # wherever a pile was spread


def test_several_censored_values_get_a_close_bound_that_is_exact_without_correlation():
    corner, diagonal = LIMITS[1], np.diag(np.diag(COVARIANCE))
    independent = stats.norm.logsf(corner, MEAN, np.sqrt(np.diag(diagonal))).sum()
    np.testing.assert_allclose(scored([corner], covariance=diagonal), independent, atol=1e-4)
    for shift in (-2, 0, 4):
        exact = stats.multivariate_normal(-MEAN - shift, COVARIANCE).logcdf(-corner)
        assert -1e-3 < exact - scored([corner], MEAN + shift)[0] < 0.25


@pytest.mark.parametrize("distance", [30.0, 1e3, 1e5])
def test_a_component_far_from_the_limit_stays_accurate_in_float32(distance):
    far = [scored([[1.0, 0.0]], np.array([1 + side * distance, 0]), np.eye(2))[0] for side in (1, -1)]
    np.testing.assert_allclose(far, stats.norm.logpdf(0) + stats.norm.logcdf([distance, -distance]), rtol=1e-4)


@pytest.mark.parametrize("step", [0, 0.05])
def test_just_the_piled_events_are_censored_after_standardising_and_spreading(step):
    rng = np.random.default_rng(0)
    values = rng.normal([100, 3, 0], [1, 1, 1], (3000, 3)).clip([-np.inf, 2, -np.inf], [100.5, 4, np.inf])
    values = np.round(values / step) * step if step else values
    scaling = fit_scaling(values)
    limits = limits_for(CensoredNormal(), scaling).astype(np.float32)
    standard = scaling.apply(values, rng, np.float32)
    sides = censored_sides(values, np.array([[-np.inf, 2, -np.inf], [100.5, 4, np.inf]]))
    np.testing.assert_array_equal(censored_sides(standard, limits), sides)
    # Chains get the same sides, with one value of each censored event on its limit, even if all were there before.
    for given in (standard, standard.clip(*limits)):
        first = imputation.first_on_limit(given, limits)
        assert first.dtype == np.float32
        np.testing.assert_array_equal(censored_sides(first, limits), sides)
        np.testing.assert_array_equal((first[:, None] == limits).sum((1, 2)), sides.any(1))
    assert limits_for(Gaussian(), scaling) is None


class MarginalDepth(CensoredNormal):
    """It forgets the other channels."""

    def draw_depth(self, component, values, censored, inverse):
        return super().draw_depth(component, values, censored, inverse * jnp.eye(values.shape[1]))


@pytest.mark.proof
def test_the_censored_normal_has_right_conditionals_and_a_right_sweep():
    report = check_part(CensoredNormal, tests=["conditionals", "sweep"], chains=5000)
    assert report.passed, report
    values = {(finding.test, finding.quantity): finding.value for finding in report.findings}
    assert ("conditionals", "log_censored or draw_depth") in values
    assert values["Geweke's test of the sweep", "depth"] != 0


@pytest.mark.proof
def test_a_wrong_depth_drifts_in_the_sweep():
    assert check_part(MarginalDepth, tests="sweep", chains=2000).failures


@pytest.mark.slow
def test_a_wrong_depth_is_named_by_the_conditionals():
    (failure,) = check_part(MarginalDepth, tests="conditionals").failures
    assert failure.quantity == "log_censored or draw_depth"


@pytest.mark.proof
def test_the_split_merge_move_is_right_on_censored_events():
    report = check_part(CensoredNormal, tests="split-merge", chains=5000)
    assert report.passed, report
    assert all(finding.value for finding in report.findings if finding.quantity == "clusters")


class CensoredT(StudentT):
    """Given the other channels, the censored one is a Student t with d − 1 more degrees of freedom."""

    def _cut(self, own, values, censored, inverse):
        residual, dof = values - own.location, own.dof + values.shape[1] - 1
        row = (censored[..., None] * inverse).sum(-2)
        precision = jnp.where(censored.any(1), (row * censored).sum(1), 1)
        center = -(row * residual).sum(1) / precision
        others = (residual * (residual[..., None] * inverse).sum(-2)).sum(1) - precision * center**2
        return dof, center, jnp.sqrt((own.dof + others) / dof / precision)

    def log_censored(self, component, values, censored, inverse):
        dof, center, spread = self._cut(component, values, censored, inverse)
        whole = self.distribution(component).log_prob(values)
        return whole - dist.StudentT(dof, center, spread).log_prob(0.0) + student_log_cdf(center / spread, dof)

    def draw_depth(self, component, values, censored, inverse):
        return numpyro.sample("depth", CutT(*self._cut(component, values, censored, inverse)))


class CutT(dist.StudentT):
    def sample(self, key, sample_shape=()):
        """By bisection on the logarithm of the depth."""
        log_tail = lambda depth: student_log_cdf((self.loc - depth) / self.scale, self.df)  # noqa: E731
        target = jnp.log(jax.random.uniform(key, self.batch_shape)) + log_tail(0)

        def halve(turn, middle):
            return middle + jnp.where(log_tail(jnp.exp(middle)) > target, 10, -10) * 0.5**turn

        return jnp.exp(jax.lax.fori_loop(0, 14, halve, jnp.zeros(self.batch_shape)))

    def log_prob(self, value):
        return super().log_prob(value) - student_log_cdf(self.loc / self.scale, self.df)


@pytest.mark.slow
def test_a_family_with_latent_variables_and_a_walk_can_be_censored():
    report = check_part(CensoredT, tests=["conditionals", "sweep"], chains=3000)
    assert report.passed, report


@pytest.mark.slow
def test_the_censored_normal_is_calibrated():
    assert (report := calibrate(CensoredNormal, replicates=300)).passed, report


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"draw_depth": Family.draw_depth}, r"no method draw_depth\(component, values, censored, inverse\)"),
        ({"log_censored": lambda *given: given[2]}, r"log_censored gives densities of shape \(n, 2\)"),
        ({"draw_depth": lambda *given: given[2][:, 0]}, "must draw one site, called 'depth'"),
    ],
)
def test_a_broken_censored_family_is_named(members, message):
    with pytest.raises(ValueError, match=message):
        validate(type("Mine", (CensoredNormal,), members)(), Priors().resolve(np.zeros(2), np.ones(2), 100))
