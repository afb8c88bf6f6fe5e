"""Whole kernels leave the declared joint unchanged, and planted faults do not."""

import dataclasses

import jax
import numpy as np
import pytest

from cytobayes.inference.families import GaussianKernel, SkewTKernel, kernel_for
from cytobayes.inference.kernels import blocked_gibbs, split_merge
from cytobayes.inference.validation.geweke import geweke
from cytobayes.inference.validation.joints import dirichlet_process_joint, hierarchical_joint
from cytobayes.inference.weights.dirichlet_process import DirichletProcess
from cytobayes.inference.weights.hierarchical import HierarchicalProcess, ReflectedMetropolis
from cytobayes.models import Gaussian, Priors, SkewNormal, SkewT

pytestmark = pytest.mark.usefixtures("quick_compilation")

LIMIT = 4.0
VALUES = {
    "location_mean": [0.3, -0.2],
    "skew_mean": [0.5, 0.0],
    "location_variance": 2,
    "skew_variance": 1.5,
    "covariance_dof": 5,
}
HYPERPRIORS = {
    "scale": [[2, 0.5], [0.5, 1]],
    "scale_dof": 6,
    "concentration_shape": 4,
    "concentration_rate": 3,
}


def scores(family, build, kernel=None, steps=6, components=4, **priors):
    prior = Priors(**VALUES | HYPERPRIORS | priors).resolve(np.zeros(2), np.ones(2), 6)
    mixture = blocked_gibbs.Mixture(kernel or kernel_for(family), DirichletProcess())
    joint = dirichlet_process_joint(prior, family, components=components, event_count=6)
    return geweke(jax.random.key(0), joint, build(mixture), prior, chains=20_000, steps=steps)


def failures(found):
    return {name: score for name, score in found.items() if not abs(score) < LIMIT}


@pytest.mark.parametrize(
    ("family", "priors"),
    [
        (Gaussian(), {}),
        pytest.param(SkewNormal(), {}, marks=pytest.mark.slow),
        (SkewT(), {}),
        pytest.param(SkewT(diagonal=True), {"dof_shape": 2, "dof_rate": 0.3}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_sweep(family, priors):
    found = scores(family, blocked_gibbs.build_kernel, **priors)
    assert not failures(found)
    assert found["clusters"] != 0


@pytest.mark.slow
def test_a_sweep_that_mostly_leaves_light_components_out():
    """With weights so even, many events are in components outside the first group."""
    assert not failures(scores(SkewT(), blocked_gibbs.build_kernel, components=19, concentration_shape=30))


@pytest.mark.parametrize("family", [SkewNormal(diagonal=True), SkewT()], ids=str)
@pytest.mark.slow
def test_split_merge(family):
    found = scores(family, lambda mixture: split_merge.build_kernel(mixture, launch_sweeps=2))
    assert not failures(found)
    assert found["clusters"] != 0


@dataclasses.dataclass(frozen=True)
class DroppedJacobian(SkewTKernel):
    def prepare(self, key, components, sizes):
        tables = super().prepare(key, components, sizes)
        jacobian = jax.numpy.log((tables["proposed_dof"] - 1) / (tables["dof"] - 1))
        return tables | {"log_hastings": tables["log_hastings"] - jacobian}


@dataclasses.dataclass(frozen=True)
class WrongDegreeOfFreedom(GaussianKernel):
    def draw(self, key, base, scale, summary):
        return super().draw(key, base._replace(covariance_dof=base.covariance_dof + 1), scale, summary)


@pytest.mark.slow
def test_a_dropped_jacobian_is_caught():
    assert "own dof" in failures(scores(SkewT(), blocked_gibbs.build_kernel, DroppedJacobian()))


def test_a_wrong_degree_of_freedom_is_caught():
    assert "own size" in failures(scores(Gaussian(), blocked_gibbs.build_kernel, WrongDegreeOfFreedom()))


def hierarchical_scores(family, weights, build):
    likeness = {"sample_concentration_shape": 4, "sample_concentration_rate": 1}
    prior = Priors(**VALUES, **HYPERPRIORS, **likeness).resolve(np.zeros(2), np.ones(2), 8)
    joint = hierarchical_joint(prior, family, weights, 4, np.array([0, 1, 0, 0, 2, 1, 0, 0]))
    return geweke(
        jax.random.key(1),
        joint,
        build(blocked_gibbs.Mixture(kernel_for(family), weights)),
        prior,
        chains=20_000,
        steps=6,
    )


@pytest.mark.parametrize(
    ("family", "weights", "build"),
    [
        (SkewT(), HierarchicalProcess(3), blocked_gibbs.build_kernel),
        pytest.param(Gaussian(), ReflectedMetropolis(3), blocked_gibbs.build_kernel, marks=pytest.mark.slow),
        pytest.param(
            Gaussian(),
            HierarchicalProcess(3),
            lambda mixture: split_merge.build_kernel(mixture, launch_sweeps=2),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["tables", "metropolis", "split-merge"],
)
def test_hierarchical(family, weights, build):
    found = hierarchical_scores(family, weights, build)
    assert not failures(found)
    assert found["clusters"] != 0
    assert found["sample_concentration"] != 0


@dataclasses.dataclass(frozen=True)
class OneTableEach(HierarchicalProcess):
    def update(self, key, prior, state, counts):
        return super().update(
            key, prior, state._replace(sample_concentration=0 * state.sample_concentration + 1e-6), counts
        )


@pytest.mark.slow
def test_wrong_table_counts_are_caught():
    assert "sample_concentration" in failures(
        hierarchical_scores(Gaussian(), OneTableEach(3), blocked_gibbs.build_kernel)
    )
