"""The exact posterior of the 52 partitions of five points, and chains that should visit them as often."""

import collections
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from proving import split_merge_of
from scipy import stats
from scipy.special import betaln, gammaln

from cytobayes.inference.events.chunks import pass_over
from cytobayes.inference.families.base import LabelledEvents
from cytobayes.models import Priors
from cytobayes.models.families import Components

POINTS = np.array([[-1.0, 0.2], [-0.6, -0.3], [0.3, 0.9], [1.1, 0.4], [1.4, -0.8]])
SLOTS, ALPHA, VARIANCE, DOF, SCALE = 6, 1.3, 2.0, 4.0, 1.2
PRIOR = Priors(
    location_variance=VARIANCE, covariance_dof=DOF, scale=SCALE, fixed_scale=True, concentration=ALPHA
).resolve(np.zeros(2), np.ones(2), 5)
STEPS = 120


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


def _posterior(prior_mass):
    mass = {
        blocks: share * np.exp(sum(log_evidence(POINTS[np.array(blocks) == block]) for block in set(blocks)))
        for blocks, share in prior_mass.items()
    }
    assert len(mass) == 52
    return {blocks: value / sum(mass.values()) for blocks, value in mass.items()}


@functools.cache
def truncated_posterior():
    """Each partition's probability under `SLOTS` sticks."""
    mass = collections.Counter()
    for labels in itertools.product(range(SLOTS), repeat=5):
        counts = np.bincount(labels, minlength=SLOTS)
        later = 5 - counts.cumsum()
        mass[partition(labels)] += np.exp((betaln(1 + counts, ALPHA + later) - betaln(1, ALPHA))[:-1].sum())
    return _posterior(mass)


@functools.cache
def untruncated_posterior():
    """Each partition's probability under the Chinese restaurant process."""
    sizes = {blocks: np.bincount(blocks) for blocks in truncated_posterior()}
    return _posterior({blocks: ALPHA ** len(size) * np.exp(gammaln(size).sum()) for blocks, size in sizes.items()})


def one_cluster(init, mixture, events, slots=SLOTS):
    """The state, made by this `init`, in which the first slot holds all five points."""
    components = Components(jnp.zeros((slots, 2)), jnp.tile(jnp.eye(2), (slots, 1, 1)))
    state = init(mixture, PRIOR, events, components, jnp.log(jnp.eye(slots)[0]))
    return state._replace(counts=5 * np.eye(1, slots, dtype=np.int32))


def last_labels(kernel, key, state, events, steps=STEPS):
    """The labels of the first chunk at the end of one chain."""
    keys = jax.random.split(key, steps)
    return jax.lax.scan(lambda state, key: kernel(key, state, PRIOR, events), state, keys)[0].labels[0]


def p_value(posterior, labels):
    """Of the χ² test that these (chains, 5) labels are independent draws of the posterior."""
    seen = collections.Counter(map(partition, labels.tolist()))
    expected = [len(labels) * share for share in posterior.values()]
    return stats.chisquare([seen[blocks] for blocks in posterior], expected).pvalue


def split_merge_alone(mixture):
    """Only this move changes the labels; the components are refreshed given them, or it would barely mix."""
    move, family = split_merge_of(mixture), mixture.family

    def step(key, state, prior, events):
        move_key, draw_key = jax.random.split(key)
        tables, labels = family.tabulate(state.components), state.labels[0]

        def visit(chunk):
            rows = family.draw_latents(key, tables, chunk, labels, None, ())[1] * chunk.valid
            return (), jax.ops.segment_sum(rows.T, labels, SLOTS)

        sums, counts = pass_over(visit, events)[1], state.counts[0].astype(float)
        summary = family.summarize(key, prior.base, tables, LabelledEvents(events, labels, (), sums, counts))[1]
        components = family.draw_components(draw_key, prior.base, state.scale, summary)
        return move(move_key, state._replace(components=components), prior, events)

    return step
