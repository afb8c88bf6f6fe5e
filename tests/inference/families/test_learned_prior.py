"""The kernels under a base measure with learned parts."""

import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density
from proving import FEW, Geweke, split_merge_of
from scipy import stats
from scipy.special import log_softmax, logsumexp

from cytobayes.inference.families import GaussianKernel, kernel_for, learned_prior
from cytobayes.inference.families.base import Summary
from cytobayes.inference.kernels import blocked_gibbs
from cytobayes.inference.numerics import niw
from cytobayes.inference.numerics.niw import Regression
from cytobayes.inference.validation.joints import dirichlet_process_joint, simulate_sites
from cytobayes.inference.weights.dirichlet_process import DirichletProcess
from cytobayes.models import Gaussian, Priors, SkewNormal, SkewT, dirichlet_process_mixture
from cytobayes.models.families import Components
from cytobayes.models.learned import LearnedParts

pytestmark = pytest.mark.usefixtures("quick_compilation")

K, N = 4, 6


def regressors(family):
    return 2 if isinstance(family, SkewNormal) else 1


def prior_for(family):
    size = regressors(family)
    parts = LearnedParts(
        np.log([0.3, 0.5, 0.2]),
        np.array([[[1.5, 0], [0.5, -0.5]], [[-1, 1], [0, 0.8]]])[:, :size],
        np.array([[[4.0, 1.5], [1.5, 2]], [[2, -0.5], [-0.5, 6]]])[:, :size, :size],
        np.array([12.0, 8.0]),
        np.array([[[4.0, 1], [1, 6]], [[9, -2], [-2, 3]]]),
    )
    vague = Priors(
        location_variance=2, skew_variance=1.5, covariance_dof=5, scale=2, scale_dof=6, concentration_shape=3
    )
    prior = vague.resolve(np.zeros(2), np.ones(2), N)
    return prior._replace(base=prior.base._replace(learned=parts))


@pytest.mark.parametrize("family", [Gaussian(), SkewNormal(), SkewNormal(diagonal=True)], ids=str)
def test_the_conditional_of_the_components_against_the_joint(family):
    prior, kernel, options = prior_for(family), kernel_for(family), {"family": family, "components": K}
    with jax.enable_x64():
        simulate = jax.jit(lambda key: simulate_sites(key, dirichlet_process_mixture, prior, **options, event_count=N))
        sites, other = (jax.device_get(simulate(jax.random.key(seed))) for seed in (1, 2))
        del sites["weights"]
        changed = sites | {name: other[name] for name in ("location", "skew", "covariance") if name in sites}
        design = np.column_stack([np.ones(N), sites.get("shift", np.zeros((N, 0)))])
        rows, member = np.hstack([design, sites["events"]]), np.eye(K)[sites["labels"]]
        gram = np.einsum("nk,ni,nj->kij", member, rows, rows)
        summary = Summary(Regression(member.sum(0), gram, np.zeros((K, regressors(family), 2))))
        scale = np.diag(sites["scale"]) if family.diagonal else sites["scale"]

        @jax.jit
        def difference(point):
            covariance = jax.vmap(jax.numpy.diag)(point["covariance"]) if family.diagonal else point["covariance"]
            components = Components(point["location"], jax.numpy.linalg.cholesky(covariance), point.get("skew"))
            declared = log_density(
                dirichlet_process_mixture, (point["events"], prior), options | {"latent": True}, point
            )[0]
            return declared - kernel.log_proposal(prior.base, scale, summary, components).sum()

        assert float(difference(changed)) == pytest.approx(float(difference(sites)), abs=1e-6)


def test_the_part_of_a_component_against_scipy():
    base, scale, rng = prior_for(SkewNormal()).base, 2 * np.eye(2), np.random.default_rng(0)
    rows, covariance = rng.normal(size=(2, 2)), np.array([[0.6, 0.1], [0.1, 0.5]])
    vague = base.mean, np.diag(1 / base.variance), base.covariance_dof, scale
    expected = base.learned.log_weights + [
        stats.invwishart(dof, part_scale).logpdf(covariance)
        + stats.matrix_normal(mean, np.linalg.inv(precision), covariance).logpdf(rows)
        for mean, precision, dof, part_scale in (vague, *zip(*base.learned[1:], strict=True))
    ]
    ours = jax.jit(learned_prior.part_conditional, static_argnums=4)(
        base, scale, rows[None], np.linalg.cholesky(covariance)[None], False
    )
    np.testing.assert_allclose(ours[:, 0], log_softmax(expected), atol=1e-3)
    assert logsumexp(ours) == pytest.approx(0, abs=1e-5)


def model_of(family):
    return Geweke(prior_for(family), lambda prior: dirichlet_process_joint(prior, family, K, N), chains=10_000)


GAUSSIAN = model_of(Gaussian())


@pytest.mark.proof
def test_geweke_of_the_sweep():
    assert not model_of(SkewT()).drifted(blocked_gibbs.Mixture(kernel_for(SkewT()), DirichletProcess()).build_kernel())


@pytest.mark.proof
def test_geweke_of_split_and_merge():
    assert not GAUSSIAN.drifted(split_merge_of(blocked_gibbs.Mixture(GaussianKernel(), DirichletProcess())))


class ScaleFromEveryPart(GaussianKernel):
    def draw_scale(self, key, base, scale, components, occupied):
        return niw.draw_scale(key, base, components.scale_tril, occupied, self.diagonal)


@pytest.mark.proof
def test_a_scale_drawn_from_learned_components_is_caught():
    assert "scale" in GAUSSIAN.drifted(
        blocked_gibbs.Mixture(ScaleFromEveryPart(), DirichletProcess()).build_kernel(), FEW
    )
