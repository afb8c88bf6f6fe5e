"""The slice sampler against the untruncated process. `test_enumeration.py` has its partitions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from proving import FEW, Geweke
from scipy import integrate, stats
from scipy.special import gammaln

from cytobayes.inference.events.chunks import Events
from cytobayes.inference.families import GaussianKernel, SkewTKernel
from cytobayes.inference.kernels import blocked_gibbs
from cytobayes.inference.kernels.base import Draw
from cytobayes.inference.kernels.slice_sampler import SliceMixture, UntruncatedProcess, escobar_west
from cytobayes.inference.mcmc import growth
from cytobayes.inference.mcmc.chain import Chain
from cytobayes.inference.mcmc.running import BLOCK, SamplerError, run_block
from cytobayes.inference.validation.joints import untruncated_joint
from cytobayes.models import Priors
from cytobayes.models.families import Components
from cytobayes.models.priors import GammaPrior

pytestmark = pytest.mark.usefixtures("quick_compilation")

VALUES = {"location_variance": 2, "skew_variance": 1.5, "covariance_dof": 5, "scale": 2, "scale_dof": 6}
PRIOR = Priors(**VALUES, concentration_shape=8, concentration_rate=10).resolve(np.zeros(2), np.ones(2), 6)


def test_escobar_and_west_reach_the_conditional_of_the_concentration():
    prior, clusters, count = GammaPrior(0.7, 0.5), 3, 12.0

    def chain(key):
        step = lambda value, key: (escobar_west(key, prior, value, clusters, jnp.array(count)), None)  # noqa: E731
        return jax.lax.scan(step, jnp.array(5.0), jax.random.split(key, 20))[0]

    draws = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 20_000))
    grid = np.linspace(1e-6, 40, 40_000)
    log_density = (
        stats.gamma(0.7, scale=2).logpdf(grid) + clusters * np.log(grid) + gammaln(grid) - gammaln(grid + count)
    )
    area = integrate.cumulative_trapezoid(np.exp(log_density - log_density.max()), grid, initial=0)
    assert stats.kstest(np.asarray(draws), lambda at: np.interp(at, grid, area / area[-1])).pvalue > 1e-3


def geweke_of(mixture, chains):
    return Geweke(PRIOR, lambda prior: untruncated_joint(prior, mixture, 20, 6), chains=chains).drifted(
        mixture.build_kernel()
    )


@pytest.mark.proof
def test_geweke():
    assert not geweke_of(SliceMixture(SkewTKernel()), 8000)


class EventsCountedThrice(UntruncatedProcess):
    def update(self, key, prior, state, counts):
        return super().update(key, prior, state, 3 * counts)


@pytest.mark.proof
def test_wrong_dirichlet_weights_are_caught():
    assert geweke_of(SliceMixture(GaussianKernel(), EventsCountedThrice()), FEW).keys() & {"clusters", "concentration"}


def small_chain(concentration):
    """Five events in one cluster, with far too few slots."""
    prior = Priors(**VALUES, concentration=concentration).resolve(np.zeros(2), np.ones(2), 5)
    events = Events(jnp.asarray(np.random.default_rng(0).normal(size=(1, 2, 5))), jnp.zeros((1, 5), int), np.int32(5))
    chain = Chain(SliceMixture(GaussianKernel()), prior, events, np.random.SeedSequence(0), lambda _: None)
    components = Components(jnp.zeros((4, 2)), jnp.tile(jnp.eye(2), (4, 1, 1)))
    state = blocked_gibbs.init(chain.model, prior, events, components, jnp.log(jnp.array([0.3, 0.1, 0.1, 0.1])))
    chain.state = state._replace(
        weights=state.weights._replace(log_rest=jnp.log(0.4)), counts=state.counts.at[0, 0].set(5)
    )
    return chain


@pytest.mark.proof
def test_a_full_chain_waits_grows_and_then_refuses(monkeypatch):
    chain = small_chain(0.3)
    after, _, _, full = run_block(chain.model, chain.key(), chain.state, chain.prior, chain.events, chain.tracked, 1)
    assert full.all()
    jax.tree.map(np.testing.assert_array_equal, after, chain.state)

    draws = chain.block(1)
    assert draws.counts.shape[0] == BLOCK
    assert draws.counts.shape[2] > 4
    assert (draws.counts.sum(2) == 5).all()
    assert len({row.tobytes() for row in draws.log_weights}) == BLOCK
    total = np.exp(chain.state.weights.log_weights).sum() + np.exp(chain.state.weights.log_rest)
    assert total == pytest.approx(1, abs=1e-5)

    monkeypatch.setattr(growth, "MOST_SLOTS", 4)
    with pytest.raises(SamplerError, match="needs more than 4 components"):
        small_chain(0.3).block(1)


def test_draws_from_before_growth_get_spare_slots_of_no_weight():
    def draws(size):
        components = Components(np.ones((2, size, 1)), np.ones((2, size, 1, 1)))
        return Draw(components, np.full((2, 1, size), -np.log(size)), np.ones((2, 1, size), int), None, {}, None)

    joined = growth.join_draws([draws(2), draws(4)], np.concatenate)
    np.testing.assert_allclose(np.exp(joined.log_weights).sum(2), 1)
    assert joined.counts[:, 0].tolist() == [[1, 1, 0, 0]] * 2 + [[1] * 4] * 2
