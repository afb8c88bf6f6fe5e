"""The sampler of named types against its declaration."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density
from proving import FEW, Geweke
from scipy import stats
from scipy.special import log_softmax, logsumexp

from cytobayes.inference.events.chunks import Chunk
from cytobayes.inference.families import anchored
from cytobayes.inference.families.regression import as_regression
from cytobayes.inference.families.typed import TypedKernel
from cytobayes.inference.kernels.blocked_gibbs import Mixture
from cytobayes.inference.validation.geweke import typed_statistics
from cytobayes.inference.validation.joints import simulate_sites, typed_joint
from cytobayes.inference.weights.finite import FiniteDirichlet
from cytobayes.models import typed_mixture
from cytobayes.models.cell_types import TypedBase
from cytobayes.models.families import Components
from cytobayes.models.priors import ModelPrior

pytestmark = pytest.mark.usefixtures("quick_compilation")

GROUP, GROUPS = np.array([1, 1, 2, 3]), 3
SAMPLE, FIRMNESS = np.array([0, 0, 0, 0, 1, 1, 1]), np.array([0.5, 1, 2, 4, 0, 1, 2])
K, N, RESOLUTION = len(GROUP), len(SAMPLE), np.array([0.3, 0.5])
ANCHORS = np.array([[1.0, -1], [1, -1], [-1, 0], [0, 0]])
PRECISIONS = np.array([[4.0, 4], [4, 4], [4, 0.5], [0.5, 0.5]])[..., None] * np.eye(2)
BASE = TypedBase(GROUP, ANCHORS, PRECISIONS, 5.0, np.array([[2, 0.5], [0.5, 1]]), 6.0)
PRIOR = ModelPrior(BASE, np.array([0.75, 0.75, 1.5, 1.5]), None)


@pytest.fixture(scope="module")
def case():
    """Two draws of the joint, and the declared log joint at a resolution, with some sites replaced."""

    def declared(at, latent):
        options = {"calls": at["calls"], "latent": latent, "resolution": RESOLUTION}
        return log_density(typed_mixture, (at["events"], SAMPLE, FIRMNESS, PRIOR), options, at)[0]

    with jax.enable_x64():
        simulate = jax.jit(lambda key: simulate_sites(key, typed_mixture, SAMPLE, FIRMNESS, PRIOR))
        sites, other = (jax.device_get(simulate(jax.random.key(seed))) for seed in (1, 2))
        compiled = jax.jit(declared, static_argnums=1)
        yield sites, other, lambda latent=True, **changes: float(compiled(sites | changes, latent))


def each_label(sites, joint):
    """(N, K), the log joint with one event's label changed."""
    return np.array(
        [[joint(labels=np.where(np.arange(N) == event, k, sites["labels"])) for k in range(K)] for event in range(N)]
    )


def test_the_labels(case):
    sites, _, joint = case
    kernel, components = TypedKernel(), Components(sites["location"], np.linalg.cholesky(sites["covariance"]))
    values = np.vstack([sites["events"].T, np.add(np.divmod(sites["calls"], GROUPS), 1), FIRMNESS])
    chunk = Chunk(None, jnp.asarray(values), SAMPLE, None, resolution=RESOLUTION)
    scores = jax.jit(
        lambda: kernel.marginal_density(kernel.tabulate(components._replace(other={"group": GROUP})), chunk)
    )()
    ours = log_softmax(scores.exponent.T + np.log(sites["weights"])[SAMPLE], 1)
    np.testing.assert_allclose(ours, log_softmax(each_label(sites, joint), 1), atol=1e-6)


def test_the_weights_the_means_and_the_covariances(case):
    sites, other, joint = case
    rows, member = (
        np.column_stack([np.ones(N), sites["events"] - sites["location"][sites["labels"]]]),
        np.eye(K)[sites["labels"]],
    )
    sums = np.einsum("nk,ni,nj->kij", member, rows, rows)[:, *np.triu_indices(3)]
    statistics = as_regression(jnp.asarray(sums), member.sum(0), sites["location"][:, None], RESOLUTION)
    tril = np.linalg.cholesky(sites["covariance"])
    means, roots = jax.jit(anchored.location_conditional)(BASE, np.arange(K), tril, statistics)
    dofs, scales = jax.jit(anchored.covariance_conditional)(BASE, sites["scale"], statistics)
    laws = {
        "weights": [stats.dirichlet(PRIOR.concentration + member[sample == SAMPLE].sum(0)) for sample in (0, 1)],
        "location": [stats.multivariate_normal(mean, root @ root.T) for mean, root in zip(means, roots, strict=True)],
        "covariance": [stats.invwishart(float(dof), root @ root.T) for dof, root in zip(dofs, scales, strict=True)],
    }
    for name, each in laws.items():
        change = sum(law.logpdf(other[name][k]) - law.logpdf(sites[name][k]) for k, law in enumerate(each))
        assert change == pytest.approx(joint(**{name: other[name]}) - joint(), abs=1e-6)


def test_the_marginal_form_sums_out_the_labels(case):
    sites, _, joint = case
    summed = joint() + (logsumexp(each_label(sites, joint), 1) - joint()).sum()
    assert joint(latent=False) == pytest.approx(summed, abs=1e-6)


GEWEKE = Geweke(PRIOR, lambda prior: typed_joint(prior, SAMPLE, FIRMNESS), chains=10_000, statistics=typed_statistics)


@pytest.mark.proof
def test_geweke():
    assert not GEWEKE.drifted(Mixture(TypedKernel(), FiniteDirichlet(2)).build_kernel())


@dataclasses.dataclass(frozen=True)
class Faulty(TypedKernel):
    """It takes every runner-up for no call, and every anchor for the first."""

    def score(self, tables, chunk, projections, held):
        return super().score(tables, chunk._replace(values=chunk.values.at[-2].set(-1)), projections, held)

    def draw_components(self, key, base, scale, summary):
        return super().draw_components(key, base._replace(anchor_mean=ANCHORS[[0] * K]), scale, summary)


@pytest.mark.proof
def test_an_ignored_runner_up_and_a_wrong_anchor_are_caught():
    drifted = GEWEKE.drifted(Mixture(Faulty(), FiniteDirichlet(2)).build_kernel(), FEW)
    assert {"as the runner-up", "location"} <= set(drifted)
