"""Whole kernels leave the declared joint unchanged, and planted faults do not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from proving import FEW, Geweke, split_merge_of

from cytobayes.inference.events import categorical
from cytobayes.inference.families import GaussianKernel, SkewTKernel, kernel_for
from cytobayes.inference.kernels.blocked_gibbs import Mixture
from cytobayes.inference.validation.joints import dirichlet_process_joint, hierarchical_joint
from cytobayes.inference.weights.dirichlet_process import DirichletProcess
from cytobayes.inference.weights.hierarchical import HierarchicalProcess, ReflectedMetropolis
from cytobayes.models import Gaussian, Priors, SkewNormal, SkewT

pytestmark = pytest.mark.usefixtures("quick_compilation")

PRIORS = {
    "location_mean": [0.3, -0.2],
    "skew_mean": [0.5, 0.0],
    "location_variance": 2,
    "skew_variance": 1.5,
    "covariance_dof": 5,
    "scale": [[2, 0.5], [0.5, 1]],
    "scale_dof": 6,
    "concentration_shape": 4,
    "concentration_rate": 3,
    "sample_concentration_shape": 4,
    "sample_concentration_rate": 1,
}
SAMPLE = np.array([0, 1, 0, 0, 2, 1, 0, 0])


def one_sample(family, components=4, **priors):
    prior = Priors(**PRIORS | priors).resolve(np.zeros(2), np.ones(2), 6)
    return Geweke(prior, lambda prior: dirichlet_process_joint(prior, family, components, 6))


def three_samples(family):
    """Both hierarchical kernels have one kind of state, so these draws serve either."""
    return Geweke(
        Priors(**PRIORS).resolve(np.zeros(2), np.ones(2), len(SAMPLE)),
        lambda prior: hierarchical_joint(prior, family, HierarchicalProcess(3), 4, SAMPLE),
        seed=1,
        must_move=("clusters", "sample_concentration"),
    )


ONE_SAMPLE = {
    Gaussian(): one_sample(Gaussian()),
    Gaussian(diagonal=True): one_sample(Gaussian(diagonal=True)),
    SkewNormal(): one_sample(SkewNormal()),
    SkewNormal(diagonal=True): one_sample(SkewNormal(diagonal=True)),
    SkewT(): one_sample(SkewT()),
    SkewT(diagonal=True): one_sample(SkewT(diagonal=True), dof_shape=2, dof_rate=0.3),
}
THREE_SAMPLES = {family: three_samples(family) for family in (Gaussian(), SkewT())}
QUICK = (Gaussian(), SkewT())


def under_sticks(kernel):
    return Mixture(kernel, DirichletProcess())


@pytest.mark.parametrize(
    "family",
    [pytest.param(family, marks=() if family in QUICK else pytest.mark.proof) for family in ONE_SAMPLE],
    ids=str,
)
def test_sweep(family):
    assert not ONE_SAMPLE[family].drifted(under_sticks(kernel_for(family)).build_kernel())


@pytest.mark.proof
def test_a_sweep_that_mostly_leaves_light_components_out():
    """With weights so even, many events are in components outside the first group."""
    assert not one_sample(SkewT(), components=19, concentration_shape=30).drifted(
        under_sticks(SkewTKernel()).build_kernel()
    )


@pytest.mark.proof
def test_a_sweep_in_the_layout_of_a_gpu(monkeypatch):
    """There, all components are drawn from at once, sums by label are products, and nothing is put in a branch."""
    taken = []

    def off_the_cpu(*arguments, cpu, default):
        taken.append(default)
        return default(*arguments)

    monkeypatch.setattr(jax.lax, "platform_dependent", off_the_cpu)
    monkeypatch.setattr(categorical, "CHUNK", 0)
    model = one_sample(SkewT(), components=9, concentration_shape=30)  # no other test has traced this size
    assert not model.drifted(under_sticks(SkewTKernel()).build_kernel())
    assert taken


@pytest.mark.parametrize(
    "family",
    [
        pytest.param(SkewNormal(diagonal=True), marks=pytest.mark.slow),  # CI proves it with shifts
        pytest.param(SkewT(), marks=pytest.mark.proof),
    ],
    ids=str,
)
def test_split_merge(family):
    assert not ONE_SAMPLE[family].drifted(split_merge_of(under_sticks(kernel_for(family))))


class DroppedJacobian(SkewTKernel):
    def prepare(self, key, components, sizes):
        tables = super().prepare(key, components, sizes)
        jacobian = jnp.log((tables["proposed_dof"] - 1) / (tables["dof"] - 1))
        return tables | {"log_hastings": tables["log_hastings"] - jacobian}


class WrongDegreeOfFreedom(GaussianKernel):
    def draw_components(self, key, base, scale, summary):
        return super().draw_components(key, base._replace(covariance_dof=base.covariance_dof + 1), scale, summary)


@pytest.mark.proof
def test_a_dropped_jacobian_is_caught():
    assert "own dof" in ONE_SAMPLE[SkewT()].drifted(under_sticks(DroppedJacobian()).build_kernel(), FEW)


def test_a_wrong_degree_of_freedom_is_caught():
    assert "own size" in ONE_SAMPLE[Gaussian()].drifted(under_sticks(WrongDegreeOfFreedom()).build_kernel(), FEW)


def test_the_hierarchical_sweep_by_tables():
    assert not THREE_SAMPLES[SkewT()].drifted(Mixture(SkewTKernel(), HierarchicalProcess(3)).build_kernel())


@pytest.mark.proof
def test_the_hierarchical_sweep_by_metropolis():
    assert not THREE_SAMPLES[Gaussian()].drifted(Mixture(GaussianKernel(), ReflectedMetropolis(3)).build_kernel())


@pytest.mark.proof
def test_hierarchical_split_merge():
    assert not THREE_SAMPLES[Gaussian()].drifted(split_merge_of(Mixture(GaussianKernel(), HierarchicalProcess(3))))


class OneTableEach(HierarchicalProcess):
    def update(self, key, prior, state, counts):
        return super().update(
            key, prior, state._replace(sample_concentration=0 * state.sample_concentration + 1e-6), counts
        )


@pytest.mark.proof
def test_wrong_table_counts_are_caught():
    faulty = Mixture(GaussianKernel(), OneTableEach(3))
    assert "sample_concentration" in THREE_SAMPLES[Gaussian()].drifted(faulty.build_kernel(), FEW)
