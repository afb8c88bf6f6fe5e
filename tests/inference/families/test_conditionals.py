"""For two values of one block, each conditional changes by what the declared joint changes by."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import integrate, stats

from cytobayes.inference.events.chunks import chunk_at, products
from cytobayes.inference.families import kernel_for, skew_normal, skew_t
from cytobayes.inference.families.base import Summary
from cytobayes.inference.families.regression import as_regression, with_one
from cytobayes.inference.numerics import niw
from cytobayes.inference.validation.joints import simulate_sites, state_from_sites
from cytobayes.inference.weights import dirichlet_process
from cytobayes.models import Gaussian, Priors, SkewNormal, SkewT, dirichlet_process_mixture

pytestmark = pytest.mark.usefixtures("quick_compilation")

K, N, D = 3, 7, 3
PRIOR = Priors(
    location_mean=[0.2, 0, -1],
    skew_mean=0.4,
    location_variance=2,
    skew_variance=1.5,
    covariance_dof=7,
    scale=np.eye(D) * 3 + 1,
    scale_dof=9,
    concentration_shape=5,
    concentration_rate=2,
).resolve(np.zeros(D), np.ones(D), N)
FAMILIES = [Gaussian(), Gaussian(diagonal=True), SkewNormal(), SkewT(), SkewT(diagonal=True)]


class Case:
    """Two independent draws of the joint, and the kernel's view of the first."""

    def __init__(self, family):
        self.family, self.kernel = family, kernel_for(family)
        simulate = jax.jit(
            lambda key: simulate_sites(
                key, dirichlet_process_mixture, PRIOR, family=family, components=K, event_count=N
            )
        )
        self.sites, self.other = simulate(jax.random.key(1)), simulate(jax.random.key(2))
        self.state, self.events = self.view(self.sites)
        self.chunk = chunk_at(self.events, 0)
        self.values, self.labels = self.chunk.values, self.state.labels[0]
        self.counts = self.state.counts[0].astype(float)
        self.precision = self.sites.get("precision", jnp.ones(N))
        self.tables = self.kernel.prepare(jax.random.key(3), self.state.components, self.counts)
        options = {"family": family, "components": K, "latent": True}
        self.joint = jax.jit(
            lambda sites: log_density(dirichlet_process_mixture, (sites["events"], PRIOR), options, sites)[0]
        )

    def view(self, sites):
        weights = dirichlet_process.Sticks(jnp.log(sites["weights"])[None], jnp.arange(K), sites["concentration"])
        return state_from_sites(sites, self.family, weights, PRIOR, jnp.zeros(N, jnp.int32))

    def changed(self, *names):
        sites = self.sites | {name: self.other[name] for name in names if name in self.sites}
        del sites["weights"]
        return sites

    def change(self, *names):
        return pytest.approx(float(self.joint(self.changed(*names)) - self.joint(self.changed())), abs=1e-6)

    def log_integral(self, sites, name):
        """The log joint with the first event's value at one site integrated over the half-line."""
        at = lambda value: float(self.joint(sites | {name: sites[name].at[0].set(value)}))  # noqa: E731
        grid = np.geomspace(1e-4, 50, 60)
        peak = max(map(at, grid))
        area = integrate.quad(
            lambda value: np.exp(at(value) - peak), 0, 400, points=grid[::6], epsabs=1e-11, limit=200
        )[0]
        return peak + np.log(area)


@pytest.fixture(autouse=True)
def double():
    with jax.enable_x64():
        yield


@pytest.fixture(scope="module")
def cases():
    made = {}
    return lambda family: made.get(family) or made.setdefault(family, Case(family))


@pytest.mark.parametrize(
    "family",
    [pytest.param(family, marks=() if family == SkewT() else pytest.mark.proof) for family in FAMILIES],
    ids=str,
)
def test_labels_with_the_shift_integrated_out(cases, family):
    case = cases(family)
    projections = case.kernel.project(case.tables, case.chunk)
    held = case.kernel.hold(
        case.tables, case.chunk, case.labels, projections[0][case.labels, np.arange(N)], case.precision
    )
    exponent, factor = case.kernel.score(case.tables, case.chunk, projections, held)
    ours = (exponent + jnp.log(factor))[:, 0] + case.state.weights.log_weights[0]
    declared = np.zeros(K)
    for label in range(K):
        sites = case.changed() | {"labels": case.sites["labels"].at[0].set(label)}
        if "precision" in sites:
            precision = skew_t.implied_precision(held[0], case.tables["dof"][:, None], projections[0], D)
            # Each label rescales γ, so the Jacobian is proportional to the γ that it gives.
            assert float(precision[case.labels[0], 0]) == pytest.approx(float(case.precision[0]))
            sites["precision"] = case.precision.at[0].set(precision[label, 0])
            declared[label] = np.log(precision[label, 0])
        declared[label] += case.log_integral(sites, "shift") if "shift" in sites else case.joint(sites)
    np.testing.assert_allclose(ours - ours[0], declared - declared[0], atol=1e-6)


def component_change(case, base):
    coefficients = case.tables["coefficients"][case.labels].transpose(1, 2, 0)
    if "shift" in case.sites:
        rows = skew_normal.regression_rows(coefficients, case.values, case.sites["shift"])
    else:
        rows = with_one(case.values - coefficients[0])
    sums = jax.ops.segment_sum((products(rows) * case.precision).T, case.labels, K)
    law = niw.posterior(
        base,
        case.state.scale,
        as_regression(sums, case.counts, case.tables["coefficients"]),
        case.family.diagonal,
    )
    old, new = (
        niw.log_density(law, case.kernel.coefficients(components), components.scale_tril, case.family.diagonal).sum()
        for components in (case.state.components, case.view(case.other)[0].components)
    )
    return new - old


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_components(cases, family):
    case = cases(family)
    assert component_change(case, PRIOR.base) == case.change("location", "skew", "covariance")


def test_a_wrong_degree_of_freedom_is_caught(cases):
    case = cases(SkewT())
    assert component_change(case, PRIOR.base._replace(covariance_dof=8)) != case.change(
        "location", "skew", "covariance"
    )


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_the_prior_and_the_density_that_split_merge_uses_are_the_declared_ones(cases, family):
    case = cases(family)
    components, origin = case.state.components, case.tables["coefficients"]
    size = sum(origin.shape[1:])
    nothing = Summary(niw.Regression(jnp.zeros(K), jnp.zeros((K, size, size)), origin), components.dof)
    options = {"family": family, "components": K}
    trace = log_density(dirichlet_process_mixture, (case.sites["events"], PRIOR), options, case.changed())[1]
    declared = sum(
        trace[name]["fn"].log_prob(trace[name]["value"])
        for name in ("covariance", "location", "skew", "dof")
        if name in trace
    )
    np.testing.assert_allclose(
        case.kernel.log_proposal(PRIOR.base, case.state.scale, nothing, components), declared, atol=1e-7
    )
    densities = family.distribution(components).log_prob(case.sites["events"][:, None]).T
    np.testing.assert_allclose(case.kernel.log_density(components, case.chunk), densities, atol=1e-7)
    exponent, factor = case.kernel.marginal_density(case.tables, case.chunk)
    np.testing.assert_allclose(exponent + jnp.log(factor), densities, atol=5e-3)


@pytest.mark.parametrize("family", FAMILIES[:2], ids=str)
def test_scale(cases, family):
    case = cases(family)
    dof, rate = niw.scale_conditional(PRIOR.base, case.state.components.scale_tril, jnp.ones(K, bool), family.diagonal)
    law = (
        stats.gamma(float(dof) / 2, scale=2 / np.diag(rate))
        if family.diagonal
        else stats.wishart(float(dof), np.linalg.inv(rate))
    )
    assert np.sum(law.logpdf(case.other["scale"]) - law.logpdf(case.sites["scale"])) == case.change("scale")


@pytest.mark.parametrize("family", [SkewNormal(), SkewT()], ids=str)
def test_shift(cases, family):
    case = cases(family)
    picked = skew_normal.pick_tables(case.tables, case.labels)
    mean, sharpness = skew_normal.shift_conditional(picked, case.values, jnp.sqrt(case.precision))
    old, new = (stats.norm.logpdf(sites["shift"] * sharpness - mean).sum() for sites in (case.sites, case.other))
    assert new - old == case.change("shift")


def tables_and_distance(case):
    picked = skew_normal.pick_tables(case.tables, case.labels, "dof", "proposed_dof", "normalizer_change")
    return picked, skew_t.joint_distance(case.tables, case.values, case.labels, case.sites["shift"])


def test_precision(cases):
    case = cases(SkewT())
    picked, distance = tables_and_distance(case)
    shape, rate = skew_t.precision_conditional(picked["dof"], distance, D)
    old, new = (
        stats.gamma(shape, scale=1 / rate).logpdf(sites["precision"]).sum() for sites in (case.sites, case.other)
    )
    assert new - old == case.change("precision")


def test_dof_with_the_precision_integrated_out(cases):
    case = cases(SkewT())
    gain = skew_t.dof_gain(*tables_and_distance(case), D)[0]
    both = [case.changed(), case.changed() | {"dof": case.tables["proposed_dof"]}]
    # Taking away the joint at the event's own γ, and adding back that γ's density, leaves this event's part alone.
    old, new = (
        case.log_integral(sites, "precision")
        - case.joint(sites)
        + stats.gamma(sites["dof"][case.labels[0]] / 2, scale=2 / sites["dof"][case.labels[0]]).logpdf(
            case.precision[0]
        )
        for sites in both
    )
    assert float(gain) == pytest.approx(float(new - old), abs=1e-6)


def test_sticks(cases):
    case = cases(Gaussian())
    law = stats.beta(*dirichlet_process.stick_conditional(case.counts, case.sites["concentration"]))
    assert (law.logpdf(case.other["sticks"]) - law.logpdf(case.sites["sticks"])).sum() == case.change("sticks")


def test_concentration_with_the_sticks_integrated_out(cases):
    case = cases(Gaussian())
    nodes, weights = np.polynomial.legendre.leggauss(60)
    root = (nodes + 1) / 2
    sticks, weights = 1 - root**4, weights * 2 * root**3
    grid = np.stack(np.meshgrid(sticks, sticks), -1).reshape(-1, 2)

    def both(sites):
        terms = jax.vmap(lambda point: case.joint(sites | {"sticks": point}))(grid)
        declared = jax.nn.logsumexp(terms, b=np.outer(weights, weights).ravel())
        alpha = sites["concentration"]
        return np.array(
            [
                declared,
                dirichlet_process.log_partition(case.counts, alpha) + stats.gamma(5, scale=1 / 2).logpdf(alpha),
            ]
        )

    declared, ours = both(case.changed("concentration")) - both(case.changed())
    assert ours == pytest.approx(declared, abs=1e-6)
