"""The kernels with shifts, against their declaration."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density

from cytobayes.inference.events.by_label import sum_by_label
from cytobayes.inference.events.chunks import Events, chunk_at
from cytobayes.inference.families import kernel_for
from cytobayes.inference.families.gaussian import Summary
from cytobayes.inference.families.shifted import ShiftedKernel, at_mean_place, with_shifts
from cytobayes.inference.kernels import blocked_gibbs, split_merge
from cytobayes.inference.kernels.allocation import allocate
from cytobayes.inference.validation import joints
from cytobayes.inference.validation.geweke import geweke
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
        score = kernel.marginal_score(kernel.for_samples(kernel.tabulate(components), chunk.sample), chunk.values)
        declared = Shifted(family, SAMPLE).distribution(components).log_prob(values[:, None]).T
        return declared, kernel.chunk_log_density(components, chunk), score.exponent + jnp.log(score.factor)

    declared, exact, quick = densities(components)
    np.testing.assert_allclose(exact, declared, atol=1e-3)
    np.testing.assert_allclose(quick, declared, atol=error)


@pytest.mark.slow
def test_the_conditional_of_the_components_changes_as_the_joint_does():
    options = {"family": Gaussian(), "components": 3}
    first, second = (
        joints.simulate_sites(jax.random.key(n), shifted_mixture, SAMPLE, PRIOR, **options) for n in (0, 1)
    )
    second = first | {name: second[name] for name in ("location", "covariance", "shifts")}
    kernel, chunk = ShiftedKernel(samples=3), as_chunk(first["events"])
    both = [
        Components(own["location"], jnp.linalg.cholesky(own["covariance"]), shifts=own["shifts"])
        for own in (first, second)
    ]
    tables = kernel.for_samples(kernel.tabulate(both[0]), chunk.sample)
    sums = sum_by_label(
        kernel.complete(None, tables, chunk.values, first["labels"], ())[1], first["labels"], chunk.valid, 3
    )
    summary = Summary(kernel.regression(tables, sums.T, jnp.bincount(first["labels"], length=3).astype(float)))
    ours = [kernel.log_proposal(PRIOR.base, first["scale"], summary, own).sum() for own in both]
    arguments = (first["events"], SAMPLE, PRIOR), options | {"latent": True}
    declared = [log_density(shifted_mixture, *arguments, own)[0] for own in (first, second)]
    assert float(ours[1] - ours[0]) == pytest.approx(float(declared[1] - declared[0]), rel=1e-3)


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


def failures(family, kernel, build):
    weights = HierarchicalProcess(3)
    joint = joints.hierarchical_joint(PRIOR, Shifted(family, SAMPLE), weights, 4, SAMPLE)
    move = build(blocked_gibbs.Mixture(kernel, weights))
    found = geweke(jax.random.key(0), joint, move, PRIOR, chains=20_000, steps=6, statistics=statistics)
    assert found["own shift"] != 0
    return [name for name, score in found.items() if not abs(score) < 4]


def shifts_alone(mixture):
    """What `predict` does for a new sample."""
    family = dataclasses.replace(mixture.family, holds_shape=True)

    def move(key, state, prior, events):
        event_key, shift_key = jax.random.split(key)
        own, per_event = state.components, (state.labels, state.latent)
        drawn = allocate(family, event_key, prior.base, own, state.weights.log_weights, events, *per_event)
        own = family.draw_shifts(shift_key, prior.base, own, drawn.summary.regression)
        return state._replace(components=own, labels=drawn.labels, latent=drawn.latent, counts=drawn.counts), None

    return move


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "build"),
    [
        (SkewT(), blocked_gibbs.build_kernel),
        (SkewT(), shifts_alone),
        (SkewNormal(diagonal=True), lambda mixture: split_merge.build_kernel(mixture, launch_sweeps=2)),
    ],
    ids=["sweep", "new samples", "split-merge"],
)
def test_geweke(family, build):
    assert not failures(family, with_shifts(kernel_for(family), 3), build)


@dataclasses.dataclass(frozen=True)
class DeviationForVariance(ShiftedKernel):
    def conditional(self, base, scale, statistics):
        return super().conditional(base._replace(shift_variance=base.shift_variance**0.5), scale, statistics)


@pytest.mark.slow
def test_a_wrong_variance_is_caught():
    assert "shifts" in failures(Gaussian(), DeviationForVariance(samples=3), blocked_gibbs.build_kernel)
