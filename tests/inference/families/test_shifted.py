"""The kernels with shifts, against their declaration."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density
from proving import FEW, Geweke, split_merge_of

from cytobayes.inference.events.by_label import sum_by_label
from cytobayes.inference.events.chunks import Events, chunk_at
from cytobayes.inference.families import GaussianKernel, kernel_for
from cytobayes.inference.families.base import Summary
from cytobayes.inference.families.shifted import ShiftedDesign, at_mean_place, draw_shifts, with_shifts
from cytobayes.inference.kernels import blocked_gibbs
from cytobayes.inference.kernels.allocation import allocate
from cytobayes.inference.validation import joints
from cytobayes.inference.weights.hierarchical import HierarchicalProcess
from cytobayes.models import Gaussian, Priors, SkewNormal, SkewT, shifted_mixture
from cytobayes.models.families import Components
from cytobayes.models.shifts import Shifted

pytestmark = pytest.mark.usefixtures("quick_compilation")

SAMPLE = np.array([0, 1, 0, 0, 2, 1, 0, 0], np.int32)
PRIOR = Priors(
    location_mean=[0.3, -0.2],
    skew_mean=[0.5, 0],
    location_variance=2,
    skew_variance=1.5,
    covariance_dof=5,
    scale_dof=6,
    concentration_shape=4,
    concentration_rate=3,
    sample_concentration_shape=4,
    shift_variance=1.7,
).resolve(np.zeros(2), np.ones(2), 8)


def some_components(family, rng):
    tril = np.tril(rng.normal(size=(3, 2, 2)), -1) + np.eye(2)
    skew = rng.normal(size=(3, 2)) if isinstance(family, SkewNormal) else None
    dof = np.array([3.0, 8, 20]) if isinstance(family, SkewT) else None
    return jax.tree.map(
        jnp.asarray, Components(rng.normal(size=(3, 2)), tril, skew, dof, shifts=rng.normal(size=(3, 3, 2)))
    )


def as_chunk(values):
    return chunk_at(Events(jnp.asarray(values).T[None], jnp.asarray(SAMPLE)[None], np.int32(8)), 0)


@pytest.mark.parametrize(("family", "error"), [(Gaussian(), 1e-3), (SkewT(), 0.05)], ids=str)
def test_densities_are_the_declared_ones(family, error):
    rng, kernel = np.random.default_rng(0), with_shifts(kernel_for(family), 3)
    components, values = some_components(family, rng), rng.normal(size=(8, 2))

    @jax.jit
    def densities(components):
        chunk = as_chunk(values)
        score = kernel.marginal_density(kernel.tabulate(components), chunk)
        declared = Shifted(family, SAMPLE).distribution(components).log_prob(values[:, None]).T
        return declared, kernel.log_density(components, chunk), score.exponent + jnp.log(score.factor)

    declared, exact, quick = densities(components)
    np.testing.assert_allclose(exact, declared, atol=1e-3)
    np.testing.assert_allclose(quick, declared, atol=error)


@pytest.mark.proof
def test_the_conditional_of_the_components_changes_as_the_joint_does():
    options = {"family": Gaussian(), "components": 3}
    simulate = jax.jit(lambda key: joints.simulate_sites(key, shifted_mixture, SAMPLE, PRIOR, **options))
    first, other = (simulate(jax.random.key(seed)) for seed in (0, 1))
    second = first | {name: other[name] for name in ("location", "covariance", "shifts")}
    kernel, labels = with_shifts(GaussianKernel(), 3), first["labels"]

    def components_of(sites):
        return Components(sites["location"], jnp.linalg.cholesky(sites["covariance"]), shifts=sites["shifts"])

    @jax.jit
    def ours_and_declared(sites):
        chunk = as_chunk(first["events"])
        tables = kernel.tabulate(components_of(first))
        sums = sum_by_label(kernel.draw_latents(None, tables, chunk, labels, None, ())[1], labels, chunk.valid, 3)
        summary = Summary(kernel.design.statistics(tables, sums.T, jnp.bincount(labels, length=3).astype(float)))
        ours = kernel.log_proposal(PRIOR.base, first["scale"], summary, components_of(sites)).sum()
        declared = log_density(shifted_mixture, (first["events"], SAMPLE, PRIOR), options | {"latent": True}, sites)[0]
        return jnp.stack([ours, declared])

    ours, declared = (ours_and_declared(second) - ours_and_declared(first)).tolist()
    assert ours == pytest.approx(declared, rel=1e-3)


def test_the_mean_place_follows_the_events():
    components = Components(np.ones((1, 1)), np.ones((1, 1, 1)), shifts=np.array([[[4.0], [-4.0], [99.0]]]))
    assert at_mean_place(components, np.array([[30], [10], [0]])).location.tolist() == [[3.0]]


def statistics(state, events):
    components, labels, sample = state.components, state.labels[0], events.sample[0]
    white = jnp.linalg.solve(components.scale_tril, components.shifts.mT).mT
    residual = events.values[0].T - (components.location[labels] + components.shifts[labels, sample])
    return {
        "clusters": (state.counts.sum(0) > 0).sum().astype(float),
        "shifts": (white**2).mean(),
        "own shift": (white[labels, sample] ** 2).mean(),
        "shifts together": (white[labels, 0] * white[labels, 1]).mean(),
        "shift against residual": jnp.tanh((residual * components.shifts[labels, sample]).sum(1)).mean(),
        "distance": jnp.log((jnp.linalg.solve(components.scale_tril[labels], residual[..., None]) ** 2).sum(1)).mean(),
        "location": jnp.log1p((components.location[labels] ** 2).sum(1)).mean(),
        "size": jnp.linalg.slogdet(components.scale_tril)[1][labels].mean(),
    }


def model_of(family, chains=20_000):
    def joint_for(prior):
        return joints.hierarchical_joint(prior, Shifted(family, SAMPLE), HierarchicalProcess(3), 4, SAMPLE)

    return Geweke(PRIOR, joint_for, chains=chains, must_move=["own shift"], statistics=statistics)


def mixture_of(kernel):
    return blocked_gibbs.Mixture(kernel, HierarchicalProcess(3))


SKEW_T, SKEW_T_MIXTURE = model_of(SkewT()), mixture_of(with_shifts(kernel_for(SkewT()), 3))


def shifts_alone(mixture):
    """What `predict` does for a new sample."""
    family = dataclasses.replace(mixture.family, holds_shape=True)

    def move(key, state, prior, events):
        event_key, shift_key = jax.random.split(key)
        components, per_event = state.components, (state.labels, state.latent)
        drawn = allocate(family, event_key, prior.base, components, state.weights.log_weights, events, *per_event)
        components = draw_shifts(shift_key, prior.base, components, drawn.summary.regression)
        moved = state._replace(components=components, labels=drawn.labels, latent=drawn.latent, counts=drawn.counts)
        return moved, None

    return move


@pytest.mark.proof
def test_geweke_of_the_sweep():
    assert not SKEW_T.drifted(SKEW_T_MIXTURE.build_kernel())


@pytest.mark.proof
def test_geweke_of_the_step_for_new_samples():
    assert not SKEW_T.drifted(shifts_alone(SKEW_T_MIXTURE))


@pytest.mark.proof
def test_geweke_of_split_and_merge():
    family = SkewNormal(diagonal=True)
    assert not model_of(family).drifted(split_merge_of(mixture_of(with_shifts(kernel_for(family), 3))))


class DeviationForVariance(ShiftedDesign):
    def conditional(self, base, scale, statistics, diagonal):
        return super().conditional(base._replace(shift_variance=base.shift_variance**0.5), scale, statistics, diagonal)


@pytest.mark.proof
def test_a_wrong_variance_is_caught():
    faulty = mixture_of(GaussianKernel(design=DeviationForVariance(samples=3)))
    assert "shifts" in model_of(Gaussian(), FEW).drifted(faulty.build_kernel())
