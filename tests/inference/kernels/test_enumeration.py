"""The kernels visit the 52 partitions of five points as often as the exact posterior says."""

import collections
import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import betaln, gammaln

from cytobayes.inference.events.chunks import Events
from cytobayes.inference.families import GaussianKernel
from cytobayes.inference.kernels import blocked_gibbs, split_merge
from cytobayes.inference.kernels.slice_sampler import SliceMixture
from cytobayes.inference.weights.dirichlet_process import DirichletProcess
from cytobayes.models import Priors
from cytobayes.models.families import Components

POINTS = np.array([[-1.0, 0.2], [-0.6, -0.3], [0.3, 0.9], [1.1, 0.4], [1.4, -0.8]])
SLOTS, ALPHA, VARIANCE, DOF, SCALE = 6, 1.3, 2.0, 4.0, 1.2
PRIOR = Priors(
    location_variance=VARIANCE, covariance_dof=DOF, scale=SCALE, fixed_scale=True, concentration=ALPHA
).resolve(np.zeros(2), np.ones(2), 5)
CHAINS, STEPS = 4000, 120


def partition(labels):
    first_seen = {}
    return tuple(first_seen.setdefault(label, len(first_seen)) for label in labels)


def log_evidence(points):
    """A product of Student-t predictive densities, which shares no code with the kernels."""
    mean, weight, dof, scale, total = np.zeros(2), 1 / VARIANCE, DOF, SCALE * np.eye(2), 0.0
    for point in points:
        total += stats.multivariate_t(mean, scale * (weight + 1) / (weight * (dof - 1)), dof - 1).logpdf(point)
        scale = scale + weight / (weight + 1) * np.outer(point - mean, point - mean)
        mean, weight, dof = (weight * mean + point) / (weight + 1), weight + 1, dof + 1
    return total


@pytest.fixture(scope="module")
def exact():
    mass = collections.Counter()
    for labels in itertools.product(range(SLOTS), repeat=5):
        counts = np.bincount(labels, minlength=SLOTS)
        later = 5 - counts.cumsum()
        mass[partition(labels)] += np.exp((betaln(1 + counts, ALPHA + later) - betaln(1, ALPHA))[:-1].sum())
    for blocks in mass:
        mass[blocks] *= np.exp(sum(log_evidence(POINTS[np.array(blocks) == block]) for block in set(blocks)))
    assert len(mass) == 52
    return {blocks: value / mass.total() for blocks, value in mass.items()}


@pytest.fixture(scope="module")
def untruncated(exact):
    """The Chinese restaurant process."""
    mass = {}
    for blocks in exact:
        sizes = np.bincount(blocks)
        evidence = sum(log_evidence(POINTS[np.array(blocks) == block]) for block in set(blocks))
        mass[blocks] = np.exp(evidence + len(sizes) * np.log(ALPHA) + gammaln(sizes).sum())
    return {blocks: value / sum(mass.values()) for blocks, value in mass.items()}


def fit_to(exact, mixture, move, slots=SLOTS, chains=CHAINS, steps=STEPS):
    """The p-value of the last partitions of independent chains that all start as one cluster."""
    events = Events(jnp.asarray(POINTS.T[None]), jnp.zeros((1, 5), jnp.int32), np.int32(5))
    components = Components(jnp.zeros((slots, 2)), jnp.tile(jnp.eye(2), (slots, 1, 1)))
    state = blocked_gibbs.init(mixture, PRIOR, events, components, jnp.log(jnp.eye(slots)[0]))
    state = state._replace(counts=state.counts.at[0, 0].set(5))

    def chain(key):
        return jax.lax.scan(lambda state, key: move(key, state, PRIOR, events), state, jax.random.split(key, steps))[
            0
        ].labels[0]

    last = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), chains))
    seen = collections.Counter(map(partition, last.tolist()))
    return stats.chisquare([seen[blocks] for blocks in exact], [chains * share for share in exact.values()]).pvalue


def split_merge_alone(mixture):
    """Only this move changes the labels; the components are refreshed given them, or it would barely mix."""
    move, family = split_merge.build_kernel(mixture, launch_sweeps=2), mixture.family

    def step(key, state, prior, events):
        move_key, draw_key = jax.random.split(key)
        tables, labels = family.tabulate(state.components), state.labels[0]
        rows = family.complete(key, tables, events.values[0], labels, ())[1]
        sums = jax.ops.segment_sum(rows.T, labels, SLOTS)
        summary = family.summarize(key, prior.base, tables, events, labels, (), sums, state.counts[0].astype(float))[1]
        return move(
            move_key,
            state._replace(components=family.draw(draw_key, prior.base, state.scale, summary)),
            prior,
            events,
        )

    return step


@pytest.mark.parametrize("build", [blocked_gibbs.build_kernel, pytest.param(split_merge_alone, marks=pytest.mark.slow)])
def test_partitions_have_their_exact_probabilities(exact, build):
    mixture = blocked_gibbs.Mixture(GaussianKernel(), DirichletProcess())
    assert fit_to(exact, mixture, build(mixture)) > 1e-3


def test_the_slice_sampler_gives_the_untruncated_probabilities(untruncated):
    mixture = SliceMixture(GaussianKernel())
    assert fit_to(untruncated, mixture, mixture.sweep, slots=28, chains=2000, steps=50) > 1e-3


@pytest.mark.slow
def test_so_do_its_split_merge_moves(untruncated):
    mixture = SliceMixture(GaussianKernel())
    assert fit_to(untruncated, mixture, split_merge_alone(mixture), chains=2000) > 1e-3


@dataclasses.dataclass(frozen=True)
class ForgottenConcentration(DirichletProcess):
    def regroup(self, key, state, counts, new_counts, pair):
        proposed, log_ratio = super().regroup(key, state, counts, new_counts, pair)
        return proposed, log_ratio - jnp.log(ALPHA) * ((new_counts > 0).sum() - (counts > 0).sum())


@pytest.mark.slow
def test_a_dropped_factor_in_the_split_ratio_is_caught(exact):
    mixture = blocked_gibbs.Mixture(GaussianKernel(), ForgottenConcentration())
    assert fit_to(exact, mixture, split_merge_alone(mixture)) < 1e-6
