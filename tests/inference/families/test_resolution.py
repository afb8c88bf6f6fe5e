"""The kernels at a resolution, against the twins with their factor."""

import functools
import runpy
from pathlib import Path

import five_points
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from proving import FEW, Geweke, split_merge_of
from scipy import stats
from scipy.special import logsumexp

from cytobayes.inference import Family
from cytobayes.inference.declared.convention import Declaration
from cytobayes.inference.declared.coordinates import Coordinates
from cytobayes.inference.declared.density import event_log_densities
from cytobayes.inference.events.chunks import Events, chunk_at, products
from cytobayes.inference.families import GaussianKernel, SkewTKernel, kernel_for, skew_normal, skew_t, takes_resolution
from cytobayes.inference.families.base import Summary
from cytobayes.inference.families.regression import Design, with_one
from cytobayes.inference.families.shifted import with_shifts
from cytobayes.inference.kernels import blocked_gibbs
from cytobayes.inference.kernels.blocked_gibbs import Mixture
from cytobayes.inference.kernels.slice_sampler import SliceMixture
from cytobayes.inference.validation import joints
from cytobayes.inference.validation.geweke import part_statistics
from cytobayes.inference.weights.dirichlet_process import DirichletProcess, Sticks
from cytobayes.inference.weights.hierarchical import HierarchicalProcess
from cytobayes.models import Components, Gaussian, Priors, SkewNormal, SkewT, dirichlet_process_mixture
from cytobayes.models.learned import LearnedParts
from cytobayes.models.resolution import FACTOR_SITE, log_scores, sharpened
from cytobayes.models.shifts import Shifted

pytestmark = pytest.mark.usefixtures("quick_compilation")

StudentT = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "student_t.py"))["StudentT"]
K, N, RESOLUTION = 4, 6, np.array([0.3, 0.15])
SAMPLE = np.array([0, 1, 0, 0, 2, 1], np.int32)
PRIORS = Priors(
    location_mean=[0.3, -0.2],
    skew_mean=[0.5, 0.0],
    location_variance=2,
    skew_variance=1.5,
    covariance_dof=5,
    scale=[[2, 0.5], [0.5, 1]],
    scale_dof=6,
    concentration_shape=4,
    concentration_rate=3,
    sample_concentration_shape=4,
)


def new_prior():
    return PRIORS.resolve(np.zeros(2), np.ones(2), N)


class Case:
    """Two draws of the twin's sites, and the kernel's view of the first, in double precision."""

    def __init__(self, family):
        self.family, self.kernel, self.prior = family, kernel_for(family), new_prior()
        self.options = {"family": family, "components": K, "resolution": RESOLUTION}
        model = functools.partial(dirichlet_process_mixture, **self.options, event_count=N)
        simulate = jax.jit(lambda key: joints.simulate_sites(key, model, self.prior))
        self.sites, self.other = simulate(jax.random.key(1)), simulate(jax.random.key(2))
        self.state, events = self.view(self.sites)
        self.chunk, self.labels = chunk_at(events.at_resolution(RESOLUTION), 0), self.state.labels[0]
        self.log_weights = jnp.log(self.sites.pop("weights"))
        self.tables = jax.jit(self.kernel.prepare)(jax.random.key(3), self.state.components, jnp.ones(K))

    def view(self, sites):
        weights = Sticks(jnp.zeros((1, K)), jnp.arange(K), sites["concentration"])
        return joints.state_from_sites(sites, self.family, weights, self.prior, jnp.zeros(N, jnp.int32))

    def event_terms(self, sites, latent=True):
        """The twin's log density of each event and its latent variables, with the factor."""
        arguments = self.sites["events"], self.prior
        trace = log_density(dirichlet_process_mixture, arguments, self.options | {"latent": latent}, sites)[1]
        names = {"labels", "precision", "shift", "events", FACTOR_SITE} & set(trace)
        return sum(trace[name]["fn"].log_prob(trace[name]["value"]) for name in names)

    def over_grid(self, **grids):
        """`event_terms`, when all events in turn take each entry of these flat arrays at the sites of their names."""

        def at(point):
            return self.event_terms(self.sites | {name: jnp.broadcast_to(value, N) for name, value in point.items()})

        return np.asarray(jax.jit(jax.vmap(at))(grids))


@pytest.fixture
def double():
    with jax.enable_x64():
        yield


@pytest.fixture(scope="module")
def cases():
    return functools.cache(Case)


def half_line(count=160):
    """Nodes and log weights of the trapezoidal rule on the logarithm, which is all but exact for these integrands."""
    logs = np.linspace(-24, 6, count)
    return np.exp(logs), logs + np.log(logs[1] - logs[0])


FAMILIES = [SkewT(), *(pytest.param(family, marks=pytest.mark.proof) for family in (Gaussian(), SkewNormal(True)))]


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_every_score_is_the_latent_twin_with_its_variables_integrated_out(double, cases, family):
    case, (nodes, log_steps) = cases(family), half_line()
    latents = [name for name in ("precision", "shift") if name in case.sites]
    grids = np.meshgrid(np.arange(K), *[nodes] * len(latents), indexing="ij")
    log_volume = sum(np.meshgrid(np.zeros(K), *[log_steps] * len(latents), indexing="ij"))
    terms = case.over_grid(**{name: grid.ravel() for name, grid in zip(["labels", *latents], grids, strict=True)})
    integral = logsumexp((terms + log_volume.reshape(-1, 1)).reshape(K, -1, N), 1)

    @jax.jit
    def scores(components):
        exponent, factor = case.kernel.marginal_density(case.tables, case.chunk)
        exact, marginal = case.kernel.log_density(components, case.chunk), case.event_terms(case.sites, latent=False)
        return exact, exponent + jnp.log(factor), marginal

    exact, quick, marginal = scores(case.state.components)
    np.testing.assert_allclose(exact + case.log_weights[:, None], integral, atol=1e-4)
    np.testing.assert_allclose(quick, exact, atol=0.02 if family == SkewT() else 1e-5)
    np.testing.assert_allclose(marginal, logsumexp(integral, 0), atol=1e-4)


def test_the_factor_is_the_mean_log_density_over_the_cloud(double, cases):
    """Two points on each axis give the exact mean of a quadratic."""
    case = cases(Gaussian())
    means, covariances = case.sites["location"][case.labels], case.sites["covariance"][case.labels]
    offsets = np.sqrt(2) * np.vstack([np.diag(RESOLUTION), -np.diag(RESOLUTION)])
    expected = [
        stats.multivariate_normal(mean, covariance).logpdf(event + offsets).mean()
        for event, mean, covariance in zip(case.sites["events"], means, covariances, strict=True)
    ]
    np.testing.assert_allclose(jax.jit(case.event_terms)(case.sites) - case.log_weights[case.labels], expected)


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_the_conditional_of_the_components(double, cases, family):
    case = cases(family)
    moved = case.sites | {name: case.other[name] for name in ("location", "skew", "covariance") if name in case.sites}

    @jax.jit
    def gap(sites, resolution):
        coefficients = case.tables["coefficients"][case.labels].transpose(1, 2, 0)
        rows = with_one(case.chunk.values - coefficients[0])
        if "shift" in sites:
            rows = skew_normal.regression_rows(coefficients, case.chunk.values, sites["shift"])
        sums = jax.ops.segment_sum((products(rows) * sites.get("precision", 1)).T, case.labels, K)
        regression = case.kernel.design.statistics(case.tables, sums, case.state.counts[0].astype(float), resolution)
        components = case.view(sites)[0].components
        ours = case.kernel.log_proposal(
            case.prior.base, case.state.scale, Summary(regression, components.dof), components
        )
        arguments, options = (sites["events"], case.prior), case.options | {"latent": True}
        return ours.sum() - log_density(dirichlet_process_mixture, arguments, options, sites)[0]

    assert abs(gap(moved, RESOLUTION) - gap(case.sites, RESOLUTION)) < 1e-6
    assert abs(gap(moved, 0 * RESOLUTION) - gap(case.sites, 0 * RESOLUTION)) > 0.01


@pytest.mark.proof
def test_the_conditionals_of_the_skew_t_s_labels_and_precisions(double, cases):
    case, (nodes, log_steps) = cases(SkewT()), half_line()

    @jax.jit
    def conditionals(tables):
        projections = case.kernel.project(tables, case.chunk)
        distance = projections[0][case.labels, np.arange(N)]
        held = case.kernel.hold(tables, case.chunk, case.labels, distance, case.sites["precision"])
        exponent, factor = case.kernel.score(tables, case.chunk, projections, held)
        joint = skew_t.joint_distance(tables, case.chunk.values, case.labels, case.sites["shift"], RESOLUTION)
        implied = skew_t.implied_precision(held[0], tables["dof"][:, None], projections[0], 2)
        return exponent + jnp.log(factor), implied, skew_t.precision_conditional(tables["dof"][case.labels], joint, 2)

    scores, implied, (shape, rate) = jax.device_get(conditionals(case.tables))
    labels = np.repeat(np.arange(K), len(nodes))
    terms = case.over_grid(labels=labels, precision=implied[labels], shift=np.tile(nodes, K)).reshape(K, -1, N)
    # Each label rescales γ, so the Jacobian is proportional to the γ that it gives.
    declared = logsumexp(terms + log_steps[:, None], 1) + np.log(implied) - np.asarray(case.log_weights)[:, None]
    np.testing.assert_allclose(scores - scores[0], declared - declared[0], atol=1e-4)
    precisions = np.array([0.3, 1.7])
    ours = stats.gamma(shape, scale=1 / rate).logpdf(precisions[:, None])
    np.testing.assert_allclose(np.diff(ours, axis=0), np.diff(case.over_grid(precision=precisions), axis=0))


class SkewedByDeclaration(Family):
    """Its density reads the events, and not their distances. The wrapper hides that its law is one of ours."""

    skewed = True

    def distribution(self, components):
        return SkewT().distribution(components._replace(dof=5.0)).mask(True)

    def draw_latents(self, own, values, distance):
        return {"precision": jnp.ones(len(values)), "shift": jnp.ones(len(values))}


class RedrawsItsLocation(StudentT):
    def statistics(self, own, values, latents):
        return {"total": values}

    def draw_parameters(self, base, scale, components, counts, sums):
        return components._replace(location=numpyro.sample("location", dist.Normal(sums["total"]).to_event(1)))


def test_a_users_family_is_scored_as_the_built_in_one_of_the_same_law(double, cases):
    case = cases(SkewT())

    @jax.jit
    def gaps(components):
        pairs = [
            (StudentT(), components._replace(skew=None), components._replace(skew=0 * components.skew)),
            (SkewedByDeclaration(), components._replace(dof=None), components._replace(dof=jnp.full(K, 5.0))),
        ]
        found = []
        for family, as_declared, as_built_in in pairs:
            kernel, expected = kernel_for(family), SkewTKernel().log_density(as_built_in, case.chunk)
            found += [
                kernel.log_density(as_declared, case.chunk) - expected,
                kernel.marginal_density(kernel.tabulate(as_declared), case.chunk).exponent - expected,
                log_scores(family, as_declared, case.sites["events"], RESOLUTION).T - expected,
            ]
        return jnp.stack(found)

    np.testing.assert_allclose(gaps(case.state.components), 0, atol=1e-5)
    assert not takes_resolution(SkewedByDeclaration(), 1)
    assert not takes_resolution(RedrawsItsLocation(), 2)


def test_the_gradient_samplers_count_the_factor_once_with_the_events(double, cases):
    case = cases(SkewT())
    declaration = Declaration(dirichlet_process_mixture, {"prior": case.prior, **case.options}, 2)
    values, sample = {name: case.sites[name] for name in declaration.outline.latent}, np.zeros(N, int)

    @jax.jit
    def ours_and_declared(events):
        declaration.run(coordinates := Coordinates(given=values), events, sample)
        ours = sum(coordinates.log_density.values()) + event_log_densities(declaration, values, events, sample).sum()
        return ours, log_density(dirichlet_process_mixture, (events, case.prior), case.options, values)[0]

    np.testing.assert_allclose(*ours_and_declared(case.sites["events"]))


def test_sharpening_takes_the_resolution_out_and_keeps_a_tenth():
    covariances = np.array([[[1.0, 0.4], [0.4, 0.5]], [[2, 0], [0, 0.02]]])
    tril = sharpened(Components(np.zeros((2, 2)), np.linalg.cholesky(covariances)), RESOLUTION).scale_tril
    expected = [covariances[0] - np.diag(RESOLUTION**2), np.diag([2 - 0.09, 0.002])]
    np.testing.assert_allclose(tril @ tril.mT, expected, atol=1e-12)


def with_latents(added, states, events):
    """The factor of each event, given the γ that the state holds, or 1."""
    return np.exp(-added * (states.latent[:, 0] if len(states.latent) else 1) / 2)


def over_student_latents(added, states, events):
    """The same where the state holds no γ: its mean under the Gamma conditional of a Student t's."""
    location, tril, _, dof = (
        None if array is None else array[np.arange(len(added))[:, None], states.labels[:, 0]]
        for array in states.components[:4]
    )
    distance = (np.linalg.solve(tril, (events.values[:, 0].mT - location)[..., None]) ** 2).sum((-2, -1))
    return (1 + added / (dof + distance)) ** -(dof / 2 + 1)


class GewekeAtResolution(Geweke):
    """The factor is at most 1, so draws of the model without it that are kept with that probability are exact."""

    def __init__(self, prior, joint_for, factor=with_latents, **options):
        super().__init__(prior, joint_for, chains=60_000, **options)
        self.factor = factor

    @functools.cached_property
    def starts(self):
        starts = jax.device_get(super().starts)
        states, tril = starts.states, starts.states.components.scale_tril.astype(float)
        added = np.diagonal(np.linalg.inv(tril @ tril.mT), axis1=-2, axis2=-1) @ RESOLUTION**2
        factors = self.factor(np.take_along_axis(added, states.labels[:, 0], 1), states, starts.events)
        kept = np.flatnonzero(np.random.default_rng(0).random(self.chains) < factors.prod(1))[:10_000]
        assert len(kept) == 10_000
        starts = jax.tree.map(lambda array: array[kept], starts)
        return starts._replace(events=starts.events.at_resolution(np.tile(RESOLUTION, (len(kept), 1))))


def with_learned_parts(prior):
    scales = np.array([[[4.0, 1], [1, 6]], [[9, -2], [-2, 3]]])
    means, precisions = np.array([[[1.5, 0]], [[-1, 1]]]), np.array([[[4.0]], [[2]]])
    parts = LearnedParts(np.log([0.3, 0.5, 0.2]), means, precisions, np.array([12.0, 8.0]), scales)
    return prior._replace(base=prior.base._replace(learned=parts))


SKEW_T = GewekeAtResolution(new_prior(), lambda prior: joints.dirichlet_process_joint(prior, SkewT(), K, N))
LEARNED = GewekeAtResolution(
    with_learned_parts(new_prior()), lambda prior: joints.dirichlet_process_joint(prior, Gaussian(), K, N)
)


@pytest.mark.proof
def test_geweke_of_the_skew_t_sweep():
    assert not SKEW_T.drifted(Mixture(SkewTKernel(), DirichletProcess()).build_kernel())


@pytest.mark.proof
def test_geweke_of_skew_t_split_and_merge():
    assert not SKEW_T.drifted(split_merge_of(Mixture(SkewTKernel(), DirichletProcess())))


@pytest.mark.proof
def test_geweke_under_a_learned_prior():
    assert not LEARNED.drifted(Mixture(GaussianKernel(), DirichletProcess()).build_kernel())


class BareScatter(Design):
    def statistics(self, tables, sums, counts, resolution=None):
        return super().statistics(tables, sums, counts)


@pytest.mark.proof
def test_a_scatter_without_the_resolution_is_caught():
    assert "own size" in LEARNED.drifted(
        Mixture(GaussianKernel(design=BareScatter()), DirichletProcess()).build_kernel(), FEW
    )


@pytest.mark.proof
def test_geweke_of_a_study_with_shifts():
    family, weights = SkewNormal(diagonal=True), HierarchicalProcess(3)
    model = GewekeAtResolution(
        new_prior(), lambda prior: joints.hierarchical_joint(prior, Shifted(family, SAMPLE), weights, K, SAMPLE)
    )
    assert not model.drifted(Mixture(with_shifts(kernel_for(family), 3), weights).build_kernel())


@pytest.mark.proof
def test_geweke_of_a_users_family():
    model = GewekeAtResolution(
        new_prior(),
        lambda prior: joints.part_joint(prior, StudentT(), None, K, 0 * SAMPLE),
        over_student_latents,
        statistics=part_statistics,
    )
    assert not model.drifted(Mixture(kernel_for(StudentT()), DirichletProcess()).build_kernel())


def at_resolution(posterior, resolution):
    """A block's evidence is proportional to |Λ + scatter| to the power −(λ + n)/2, and the scatter gains nR."""

    def gain(points):
        count, mean = len(points), points.mean(0)
        scale = five_points.SCALE * np.eye(2) + (points - mean).T @ (points - mean)
        scale += np.outer(mean, mean) * count / (1 + count * five_points.VARIANCE)
        wider = scale + count * np.diag(resolution**2)
        return (np.linalg.det(scale) / np.linalg.det(wider)) ** ((five_points.DOF + count) / 2)

    mass = {
        blocks: share * np.prod([gain(five_points.POINTS[np.array(blocks) == block]) for block in set(blocks)])
        for blocks, share in posterior.items()
    }
    return {blocks: value / sum(mass.values()) for blocks, value in mass.items()}


@pytest.mark.proof
@pytest.mark.parametrize("sampler", ["split-merge", "slice"])
def test_five_points_get_their_exact_partitions(sampler):
    resolution, mixture = np.array([1.0, 0.7]), Mixture(GaussianKernel(), DirichletProcess())
    posterior, kernel = five_points.truncated_posterior(), five_points.split_merge_alone(mixture)
    slots, steps = five_points.SLOTS, five_points.STEPS
    if sampler == "slice":
        mixture, slots, steps = SliceMixture(GaussianKernel()), 28, 50
        posterior, kernel = five_points.untruncated_posterior(), mixture.build_kernel()
    events = Events(jnp.asarray(five_points.POINTS.T[None]), jnp.zeros((1, 5), jnp.int32), np.int32(5))
    events = events.at_resolution(resolution)
    start = five_points.one_cluster(blocked_gibbs.init, mixture, events, slots)

    @jax.jit
    def run(keys):
        return jax.lax.map(lambda key: five_points.last_labels(kernel, key, start, events, steps), keys, batch_size=500)

    labels = run(jax.random.split(jax.random.key(0), 3000))
    assert five_points.p_value(at_resolution(posterior, resolution), labels) > 1e-3
    assert five_points.p_value(posterior, labels) < 1e-6
