"""The kernels visit the 52 partitions of five points as often as the exact posterior says."""

import five_points
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from five_points import ALPHA, POINTS, SLOTS, STEPS, split_merge_alone, truncated_posterior, untruncated_posterior

from cytobayes.inference.events.chunks import Events
from cytobayes.inference.families import GaussianKernel
from cytobayes.inference.kernels import blocked_gibbs
from cytobayes.inference.kernels.slice_sampler import SliceMixture
from cytobayes.inference.weights.dirichlet_process import DirichletProcess

BLOCKED, SLICED = blocked_gibbs.Mixture(GaussianKernel(), DirichletProcess()), SliceMixture(GaussianKernel())


def p_value(posterior, mixture, kernel, slots=SLOTS, chains=4000, steps=STEPS):
    """Of the last partitions of independent chains that all start as one cluster."""
    events = Events(jnp.asarray(POINTS.T[None]), jnp.zeros((1, 5), jnp.int32), np.int32(5))
    start = five_points.one_cluster(blocked_gibbs.init, mixture, events, slots)

    @jax.jit
    def run(keys):
        return jax.lax.map(lambda key: five_points.last_labels(kernel, key, start, events, steps), keys, batch_size=500)

    return five_points.p_value(posterior, run(jax.random.split(jax.random.key(0), chains)))


def test_the_sweep_gives_partitions_their_exact_probabilities():
    assert p_value(truncated_posterior(), BLOCKED, BLOCKED.build_kernel()) > 1e-3


@pytest.mark.proof
def test_so_do_split_merge_moves():
    assert p_value(truncated_posterior(), BLOCKED, split_merge_alone(BLOCKED)) > 1e-3


def test_the_slice_sampler_gives_the_untruncated_probabilities():
    assert p_value(untruncated_posterior(), SLICED, SLICED.build_kernel(), slots=28, chains=2000, steps=50) > 1e-3


@pytest.mark.proof
def test_so_do_its_split_merge_moves():
    assert p_value(untruncated_posterior(), SLICED, split_merge_alone(SLICED), chains=2000) > 1e-3


class ForgottenConcentration(DirichletProcess):
    def propose_split_merge(self, key, state, counts, new_counts, pair):
        proposed, log_ratio = super().propose_split_merge(key, state, counts, new_counts, pair)
        return proposed, log_ratio - jnp.log(ALPHA) * ((new_counts > 0).sum() - (counts > 0).sum())


@pytest.mark.proof
def test_a_dropped_factor_in_the_split_ratio_is_caught():
    mixture = blocked_gibbs.Mixture(GaussianKernel(), ForgottenConcentration())
    assert p_value(truncated_posterior(), mixture, split_merge_alone(mixture)) < 1e-6
