"""The multimer sampler against its declaration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density
from proving import FEW, Geweke
from scipy import stats
from scipy.special import log_softmax, logsumexp

from cytobayes.inference.events.chunks import Chunk
from cytobayes.inference.families import GaussianKernel, anchored
from cytobayes.inference.kernels.multimer import Nested, NestedMixture, label_masses
from cytobayes.inference.numerics.niw import Regression
from cytobayes.inference.validation.geweke import nested_statistics
from cytobayes.inference.validation.joints import nested_joint, simulate_sites
from cytobayes.models import MultimerPriors, multimer_mixture
from cytobayes.models.families import Components

pytestmark = pytest.mark.usefixtures("quick_compilation")

J, K, N = 3, 4, 7
SHARED = {"covariance_dof": 5, "scale_dof": 6, "concentration_shape": 4, "concentration_rate": 3}
PRIOR = MultimerPriors(
    background=0,
    low=[-2, -1.5],
    high=[3, 2],
    phenotype=SHARED | {"location_variance": 2, "scale": 2},
    multimer=SHARED | {"scale": [[2, 0.5], [0.5, 1]], "sample_concentration_shape": 4},
).resolve(np.zeros(4), np.ones(4), 2, N)
BASE = PRIOR.multimer.base


@pytest.fixture(scope="module")
def case():
    """Two draws of the joint, and the declared log joint with some sites replaced."""
    sizes = {"phenotype_components": J, "components": K}
    with jax.enable_x64():
        simulate = jax.jit(lambda key: simulate_sites(key, multimer_mixture, PRIOR, **sizes, event_count=N))
        sites, other = (jax.device_get(simulate(jax.random.key(seed))) for seed in (1, 2))
    declared = jax.jit(
        lambda at, latent: log_density(multimer_mixture, (at["events"], PRIOR), sizes | {"latent": latent}, at)[0],
        static_argnums=1,
    )
    free = {
        name: value for name, value in sites.items() if name not in ("phenotype_weights", "multimer_shared_weights")
    }
    return sites, other, lambda latent=True, **changes: float(declared(free | changes, latent))


@pytest.fixture
def double():
    with jax.enable_x64():
        yield


def with_first(array, value):
    return np.append(value, array[1:]).astype(array.dtype)


def statistics(sites):
    residuals = sites["events"][:, 2:] - sites["multimer_location"][sites["multimer_labels"]]
    rows, member = np.column_stack([np.ones(N), residuals]), np.eye(K)[sites["multimer_labels"]]
    return Regression(
        member.sum(0), np.einsum("nk,ni,nj->kij", member, rows, rows), sites["multimer_location"][:, None]
    )


@pytest.mark.usefixtures("double")
def test_the_two_labels(case):
    sites, _, joint = case
    scores = [
        GaussianKernel().log_density(
            Components(sites[f"{part}_location"], np.linalg.cholesky(sites[f"{part}_covariance"])),
            Chunk(None, values, None, None),
        )
        for part, values in zip(Nested._fields, np.split(sites["events"].T, 2), strict=True)
    ]
    log_weights = Nested(jnp.log(sites["phenotype_weights"])[None], jnp.log(sites["multimer_weights"]))
    first, second, nested = label_masses(*scores, log_weights)
    ours = log_softmax(np.log(first[:, :1])) + log_softmax(np.log(nested * second[:, 0]), 1)
    declared = [
        joint(
            phenotype_labels=with_first(sites["phenotype_labels"], j),
            multimer_labels=with_first(sites["multimer_labels"], k),
        )
        for j, k in np.ndindex(J, K)
    ]
    np.testing.assert_allclose(np.exp(ours.ravel()), np.exp(log_softmax(declared)), atol=1e-9)


@pytest.mark.usefixtures("double")
def test_the_anchor_the_mean_and_the_covariance(case):
    sites, other, joint = case
    anchors = [joint(multimer_anchor=with_first(sites["multimer_anchor"], anchor)) for anchor in range(9)]
    ours = anchored.anchor_conditional(BASE, sites["multimer_location"])[0]
    np.testing.assert_allclose(ours, log_softmax(anchors), atol=1e-8)

    tril = np.linalg.cholesky(sites["multimer_covariance"])
    means, roots = anchored.location_conditional(BASE, sites["multimer_anchor"], tril, statistics(sites))
    dofs, scales = anchored.covariance_conditional(BASE, sites["multimer_scale"], statistics(sites))
    laws = {
        "multimer_location": [
            stats.multivariate_normal(mean, root @ root.T) for mean, root in zip(means, roots, strict=True)
        ],
        "multimer_covariance": [
            stats.invwishart(float(dof), root @ root.T) for dof, root in zip(dofs, scales, strict=True)
        ],
    }
    for name, each in laws.items():
        change = sum(law.logpdf(other[name][k]) - law.logpdf(sites[name][k]) for k, law in enumerate(each))
        assert change == pytest.approx(joint(**{name: other[name]}) - joint(), abs=1e-6)


@pytest.mark.usefixtures("double")
def test_the_marginal_form_sums_out_labels_and_anchors(case):
    sites, _, joint = case
    total = joint()
    for event in range(N):
        terms = []
        for pair in np.ndindex(J, K):
            labels = {f"{part}_labels": sites[f"{part}_labels"].copy() for part in Nested._fields}
            for part_labels, label in zip(labels.values(), pair, strict=True):
                part_labels[event] = label
            terms.append(joint(**labels))
        total += logsumexp(terms) - joint()
    for slot in range(K):
        each = [
            joint(multimer_anchor=np.where(np.arange(K) == slot, anchor, sites["multimer_anchor"]))
            for anchor in range(9)
        ]
        total += logsumexp(each) - joint()
    assert joint(latent=False) == pytest.approx(total, abs=1e-6)


GEWEKE = Geweke(
    PRIOR, lambda prior: nested_joint(prior, J, K, N), chains=10_000, must_move=["pairs"], statistics=nested_statistics
)


def test_geweke():
    assert not GEWEKE.drifted(NestedMixture().build_kernel())


@pytest.mark.proof
def test_independent_indicators_are_caught():
    def faulty(key, state, prior, events):
        """The labels are drawn with the same multimer weights in every phenotype, as if the two were independent."""
        weights = state.multimer.weights
        weights = weights._replace(log_weights=0 * weights.log_weights + weights.log_weights[:1])
        state = state._replace(multimer=state.multimer._replace(weights=weights))
        return NestedMixture().build_kernel()(key, state, prior, events)

    assert "pairs" in GEWEKE.drifted(faulty, FEW)
