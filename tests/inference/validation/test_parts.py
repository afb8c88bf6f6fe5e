"""Parts written outside the package pass the public checks, and planted faults do not."""

import ast
import dataclasses
import importlib
import runpy
from pathlib import Path
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.special import gammaln
from numpyro.infer import Predictive
from scipy import stats

from cytobayes.inference import Family, PitmanYor, Weights, calibrate, check_part
from cytobayes.inference.families import kernel_for
from cytobayes.inference.predictive.responsibilities import log_densities
from cytobayes.inference.validation.interface import validate
from cytobayes.inference.weights.custom import _log_race, _race, weights_kernel
from cytobayes.models import Components, MultivariateSkewNormal, Priors, SkewT, dirichlet_process_mixture

pytestmark = pytest.mark.usefixtures("quick_compilation")

EXAMPLE = Path(__file__).parents[3] / "examples" / "student_t.py"
StudentT = runpy.run_path(str(EXAMPLE))["StudentT"]
PRIOR = Priors().resolve(np.zeros(2), np.ones(2), 100)


class Contaminated(Family):
    """A share of each component's events has nine times its covariance. The share has a conjugate step."""

    def sample_components(self, base, scale):
        components = super().sample_components(base, scale)
        return components._replace(other={"share": numpyro.sample("share", dist.Beta(2.0, 4.0))})

    def distribution(self, components):
        share, roots = components.other["share"], components.scale_tril[..., None, :, :] * np.array([[[1]], [[3]]])
        both = dist.MultivariateNormal(jnp.stack([components.location] * 2, -2), scale_tril=roots)
        return dist.MixtureSameFamily(dist.Categorical(jnp.stack([1 - share, share], -1)), both)

    def given_latents(self, components):
        wide = numpyro.sample("wide", dist.Bernoulli(components.other["share"]))
        root = components.scale_tril * (1 + 2 * wide)[:, None, None]
        return dist.MultivariateNormal(components.location, scale_tril=root)

    def draw_latents(self, own, values, distance):
        logits = jax.scipy.special.logit(own.other["share"]) - values.shape[1] * np.log(3) + 4 / 9 * distance
        wide = numpyro.sample("wide", dist.Bernoulli(logits=logits))
        return {"wide": wide, "precision": 1 / (1 + 8 * wide)}

    def statistics(self, own, values, latents):
        return {"wide": latents["wide"]}

    def draw_parameters(self, base, scale, components, counts, sums):
        share = numpyro.sample("share", dist.Beta(2 + sums["wide"], 4 + counts - sums["wide"]))
        return components._replace(other={"share": share})


class Independent(Family):
    """Normal components whose location is independent of their covariance, so no regression serves."""

    def sample_scale(self, base):
        return base.scale

    def sample_components(self, base, scale):
        covariance = numpyro.sample("covariance", dist.InverseWishart(base.covariance_dof, scale))
        location = numpyro.sample("location", dist.Normal(base.mean[0], 1.0).to_event(1))
        return Components(location, jnp.linalg.cholesky(covariance))

    def distribution(self, components):
        return dist.MultivariateNormal(components.location, scale_tril=components.scale_tril)

    def statistics(self, own, values, latents):
        residual = values - own.location
        return {"total": values, "squares": residual[:, :, None] * residual[:, None]}

    def draw_parameters(self, base, scale, components, counts, sums):
        law = dist.InverseWishart(base.covariance_dof + counts, scale + sums["squares"])
        covariance = numpyro.sample("covariance", law)
        inverse = jnp.linalg.inv(covariance)
        spread = jnp.linalg.inv(jnp.eye(len(scale)) + counts[:, None, None] * inverse)
        mean = spread @ (base.mean[0][:, None] + inverse @ sums["total"][..., None])
        location = numpyro.sample("location", dist.MultivariateNormal(mean[..., 0], spread))
        return Components(location, jnp.linalg.cholesky(covariance))


class Skewed(Family):
    skewed = True

    def distribution(self, components):
        return MultivariateSkewNormal(components.location, components.skew, components.scale_tril)

    def given_latents(self, components):
        shift = numpyro.sample("shift", dist.HalfNormal(1.0))
        center = components.location + components.skew * shift[:, None]
        return dist.MultivariateNormal(center, scale_tril=components.scale_tril)

    def draw_latents(self, own, values, distance):
        white = jnp.linalg.solve(own.scale_tril, jnp.stack([own.skew, values - own.location], -1))
        gain = 1 + (white[..., 0] ** 2).sum(1)
        law = dist.TruncatedNormal(white.prod(-1).sum(1) / gain, gain**-0.5, low=0.0)
        return {"shift": numpyro.sample("shift", law)}


class Symmetric(Weights):
    """Dirichlet(α, …, α), with none of the optional methods."""

    def sample_log_weights(self, hyperparameters, size):
        return self.draw_log_weights(hyperparameters, jnp.zeros(size))

    def draw_log_weights(self, hyperparameters, counts):
        return jnp.log(numpyro.sample("shares", dist.Dirichlet(hyperparameters["concentration"] + counts)))


class CollapsedSymmetric(Symmetric):
    def log_marginal(self, hyperparameters, counts):
        each = hyperparameters["concentration"]
        terms = gammaln(each + counts) - gammaln(each) - gammaln(counts + 1)
        return terms.sum() + gammaln(len(counts) * each) - gammaln(len(counts) * each + counts.sum())

    def log_density(self, hyperparameters, log_weights):
        each, size = hyperparameters["concentration"], len(log_weights)
        return (each - 1) * log_weights.sum() + gammaln(size * each) - size * gammaln(each)


class WrongShape(StudentT):
    def draw_latents(self, own, values, distance):
        return {"precision": numpyro.sample("precision", dist.Gamma(own.dof / 2 + 0.5, (own.dof + distance) / 2))}


class ForgottenDiscount(PitmanYor):
    def draw_log_weights(self, hyperparameters, counts):
        return super().draw_log_weights({**hyperparameters, "discount": 0.0}, counts)


def failed(report):
    return {(finding.test, finding.quantity) for finding in report.failures}


def test_the_example_is_short_and_imports_only_public_names():
    source = EXAMPLE.read_text("utf-8")
    assert len(source.splitlines()) <= 60
    ours = [node for node in ast.parse(source).body if getattr(node, "module", "").startswith("cytobayes")]
    assert ours
    assert all(alias.name in importlib.import_module(node.module).__all__ for node in ours for alias in node.names)


@pytest.mark.proof
@pytest.mark.parametrize("part", [StudentT, PitmanYor], ids=lambda kind: kind.name)
def test_a_right_part_passes_every_check(part):
    report = check_part(part, chains=5000)
    assert report.passed, report
    assert len({finding.test for finding in report.findings}) == (3 if part is StudentT else 5)
    assert all(finding.value for finding in report.findings if finding.quantity == "clusters")  # the kernels did move


@pytest.mark.proof
def test_a_wrong_conditional_of_a_family_fails_every_check():
    report = check_part(WrongShape, tests=["conditionals", "sweep"], chains=5000)
    assert {("conditionals", "draw_latents"), ("Geweke's test of the sweep", "own size")} <= failed(report)
    assert "FAILED" in str(report)


@pytest.mark.proof
def test_a_wrong_conditional_of_the_weights_fails():
    assert failed(check_part(ForgottenDiscount, tests="conditionals")) >= {("conditionals", "draw_log_weights")}


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        pytest.param(StudentT, WrongShape, marks=pytest.mark.proof, id="family"),
        pytest.param(PitmanYor, ForgottenDiscount(0.5), marks=pytest.mark.slow, id="weights"),
    ],
)
def test_calibration_tells_a_right_part_from_a_wrong_one(right, wrong):
    assert (calibration := calibrate(right, replicates=300)).passed, calibration
    assert not calibrate(wrong, replicates=300).passed


@pytest.mark.proof
@pytest.mark.parametrize(
    ("part", "options", "tested"),
    [
        (Contaminated, {"tests": ["conditionals", "sweep"]}, "draw_parameters"),
        (Independent, {"tests": "conditionals"}, "draw_parameters"),
        (Skewed, {"tests": "conditionals", "diagonal": True, "channels": 3}, "regression"),
        (CollapsedSymmetric, {"tests": "conditionals"}, "log_density"),
    ],
)
def test_other_ways_to_write_a_part(part, options, tested):
    report = check_part(part, chains=5000, **options)
    assert report.passed, report
    assert tested in {finding.quantity for finding in report.findings}


def test_weights_without_the_optional_methods_take_no_split_merge_move():
    report = check_part(Symmetric, tests="split-merge")
    assert not report.passed
    assert ["log_marginal" in report.notes[0], "log_density" in report.notes[1]] == [True, True]
    for samples in (1, 2):
        assert weights_kernel(Symmetric(), samples).propose_split_merge(None, None, None, None, None)[1] == -np.inf


def test_pitman_yor_stays_accurate_in_float32_at_a_million_events():
    counts = np.array([[600_000, 399_000, 0, 997, 3, 0], [399_000, 600_000, 997, 0, 0, 3]], float)
    later, place = np.cumsum(counts[:, ::-1], 1)[:, ::-1], np.arange(1, 6)
    exact = stats.betabinom.logpmf(counts[:, :-1], later[:, :-1], 0.75, 2 + 0.25 * place).sum(1)
    ours = jax.jit(jax.vmap(lambda row: PitmanYor().log_marginal({"concentration": 2.0, "discount": 0.25}, row)))
    np.testing.assert_allclose(ours(counts), exact, atol=1e-3)


def test_the_proposed_order_is_the_posterior_until_the_truncation_is_reached():
    part, given = PitmanYor(), {"concentration": 0.7, "discount": 0.4}

    @jax.jit
    @jax.vmap
    def propose(key):
        counts = jnp.array([0.0, 3, 0, 1])
        order = _race(key, counts, *part.order_rates(given, counts))
        log_proposal = _log_race(order, counts, *part.order_rates(given, counts))
        return order, log_proposal, part.log_marginal(given, counts[order])

    orders, log_proposal, log_posterior = jax.device_get(propose(jax.random.split(jax.random.key(0), 50_000)))
    _, first, seen = np.unique(orders, axis=0, return_index=True, return_counts=True)
    assert len(seen) == 24
    np.testing.assert_allclose(seen / len(orders), np.exp(log_proposal[first]), atol=0.006)
    assert np.ptp((log_posterior - log_proposal)[orders[:, -1] % 2 == 0]) < 1e-4


def test_the_built_in_model_takes_weights():
    options = {"family": Skewed(), "weights": PitmanYor(0.5), "components": 3, "event_count": 1}
    prior = Priors(concentration=2, fixed_scale=True).resolve(np.zeros(1), np.ones(1), 10)
    simulate = Predictive(dirichlet_process_mixture, num_samples=4000, return_sites=["weights"])
    weights = jax.jit(lambda key: simulate(key, None, prior, **options))(jax.random.key(0))["weights"]
    np.testing.assert_allclose(weights.mean(0)[:2], [1 / 6, 5 / 6 / 7], atol=0.015)


@pytest.mark.parametrize("discount", [1, -0.1, "0.5", dist.Gamma(np.ones(()), np.ones(()), validate_args=False)])
def test_a_discount_out_of_range_is_refused(discount):
    with pytest.raises(ValueError, match="discount"):
        PitmanYor(discount)


def test_a_family_with_only_a_declaration_classifies_events():
    class Declared(SkewT):
        def distribution(self, components):
            return dist.MultivariateStudentT(components.other["tail"], components.location, components.scale_tril)

    components = Components(np.ones((1, 1, 2)), 2 * np.eye(2)[None, None], other={"tail": np.full((1, 1), 3.0)})
    values = np.array([[0.0, 1], [9, -4]])
    found = log_densities(kernel_for(Declared()), components, np.zeros((1, 1, 1)), values, np.zeros(2, int))
    np.testing.assert_allclose(found[0], stats.multivariate_t([1, 1], 4 * np.eye(2), 3).logpdf(values), rtol=1e-5)
    with pytest.raises(ValueError, match=r"no Gibbs steps.*draw_latents"):
        validate(Declared(), PRIOR)


def test_compiled_code_is_shared_only_while_nothing_has_changed():
    cell = (
        "@dataclasses.dataclass\nclass Mine(Family):\n    tails: list\n"
        "    def distribution(self, components):\n        return helper(self.tails)\n"
    )
    notebook = {"__name__": __name__, "dataclasses": dataclasses, "Family": Family}
    exec("STRETCH = 1\ndef helper(tails):\n    return tails * STRETCH\n" + cell, notebook)
    part = notebook["Mine"]([np.ones(2)])
    kernels = [kernel_for(part)]
    assert kernels[0] == kernel_for(notebook["Mine"]([np.ones(2)]))
    for edit in ("STRETCH = 2", "def helper(tails):\n    return tails", "Mine.walk = {'dof': 1}", "part.tails[0] += 1"):
        exec(edit, notebook, {"part": part} if edit.startswith("part") else None)
        kernels.append(kernel_for(part))
    exec(cell, notebook)
    assert len({*kernels, kernel_for(notebook["Mine"](part.tails))}) == 6


def broken(base, **members):
    return type("Mine", (base,), members)()


def with_dof(dof):
    def sample_components(self, base, scale):
        components = Family.sample_components(self, base, scale)
        return components._replace(dof=dof(components))

    return broken(StudentT, sample_components=sample_components)


class Declaration(Family):
    walk: ClassVar = {"dof": 1}
    distribution = StudentT.distribution

    def sample_components(self, base, scale):
        return super().sample_components(base, scale)._replace(dof=numpyro.sample("dof", dist.Gamma(2, 0.1)))


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (broken(Family), r"Mine has no method distribution\(components\)"),
        (Declaration(), "no Gibbs step for location; .*draw_latents.*draw_parameters"),
        (broken(StudentT, draw_latents=Family.draw_latents), "no method draw_latents.*precision"),
        (broken(StudentT, given_latents=Family.given_latents), "'precision', which given_latents does not declare"),
        (broken(StudentT, walk={}), "no Gibbs step for dof; name it in walk"),
        (broken(StudentT, walk={"nu": 1}), r"walk has 'nu'.*\['dof'\]"),
        (broken(StudentT, log_density=lambda self, component, values: 0), r"takes \(self, component, values, distance"),
        (broken(StudentT, log_density=lambda *given: given[2]), r"log_density .* shape \(n, 2\); .* shape \(n,\)"),
        (broken(StudentT, log_density=lambda *given: given[1].nu), r"test_parts.py, line \d+: AttributeError"),
        (broken(StudentT, distribution=lambda _, drawn: dist.Normal(drawn.location, 1)), r"event shape \(\)"),
        (broken(StudentT, statistics=lambda *given: {"sum": given[2].sum(0)}), r"'sum' of shape \(2,\).*\(n, ...\)"),
        (with_dof(lambda drawn: 4.0), r"dof of shape \(\); it must have shape \(K,\)"),
        (with_dof(lambda drawn: 2 + numpyro.sample("dof", dist.Gamma(2, 1))), "no site 'dof' whose value is"),
        (with_dof(lambda drawn: numpyro.sample("dof", dist.Gamma(2, drawn.location[:, 0] ** 2))), "depend on location"),
        (broken(Independent, sample_scale=Family.sample_scale), "sample_scale declares 'scale'"),
        (broken(Weights), "no method sample_log_weights"),
        (broken(Weights, sample_log_weights=lambda _, given, size: jnp.zeros(size)), "no method draw_log_weights"),
        (broken(Weights, sample_log_weights=lambda _, given, size: jnp.zeros(size - 1)), r"shape \(K − 1,\)"),
        (broken(Symmetric, log_marginal=lambda _, given, counts: counts), r"log_marginal .* must have shape \(\)"),
        (broken(Symmetric, sample_hyperparameters=lambda *_: {"weights": 1.0}), "the name 'weights'"),
    ],
)
def test_a_broken_part_is_named_before_anything_compiles(part, message, caplog):
    with jax.log_compiles(), pytest.raises(ValueError, match=message):
        validate(part, PRIOR)
    assert "Compiling" not in caplog.text
