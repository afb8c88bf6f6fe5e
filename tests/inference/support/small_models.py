"""A small model and state for each kind of sweep, for the tests of devices."""

import jax.numpy as jnp
import numpy as np

from cytobayes.inference.families import GaussianKernel, SkewNormalKernel, SkewTKernel
from cytobayes.inference.families.shifted import with_shifts
from cytobayes.inference.initialization.seeding import init
from cytobayes.inference.kernels.blocked_gibbs import Mixture
from cytobayes.inference.kernels.multimer import Nested, NestedMixture
from cytobayes.inference.kernels.slice_sampler import SliceMixture
from cytobayes.inference.weights.dirichlet_process import DirichletProcess
from cytobayes.inference.weights.hierarchical import HierarchicalProcess, ReflectedMetropolis
from cytobayes.models import MultimerPriors, Priors

SLOTS, CHANNELS = 4, 3
MIXTURES = {
    "gaussian": Mixture(GaussianKernel(), DirichletProcess()),
    "skew-normal": Mixture(SkewNormalKernel(), DirichletProcess()),
    "skew-t": Mixture(SkewTKernel(), DirichletProcess()),
    "hierarchical": Mixture(GaussianKernel(diagonal=True), HierarchicalProcess(2)),
    "metropolis": Mixture(GaussianKernel(), ReflectedMetropolis(2)),
    "shifts": Mixture(with_shifts(SkewTKernel(), 2), HierarchicalProcess(2)),
    "slice": SliceMixture(GaussianKernel()),
    "multimer": NestedMixture(),
}


def _state(mixture, prior, events, dimension, slots):
    means = np.random.default_rng(0).normal(size=(slots, dimension)).astype(np.float32)
    components = mixture.family.match_moments(means, jnp.tile(jnp.eye(dimension), (slots, 1, 1)), 0.1 * means)
    return init(mixture, prior, events, components, np.log(np.full(slots, 1 / slots, np.float32)))


def model_on(name, events, slots=SLOTS):
    """The mixture, its prior, and a state."""
    mixture, units = MIXTURES[name], (np.zeros(CHANNELS), np.ones(CHANNELS))
    if name != "multimer":
        prior = Priors().resolve(*units, 1000)
        return mixture, prior, _state(mixture, prior, events, CHANNELS, slots)
    prior = MultimerPriors(background=[0, 0], high=[2, 2]).resolve(*units, 1, 1000)
    first = _state(mixture.phenotype, prior.phenotype, events, 1, slots)
    return mixture, prior, Nested(first, _state(mixture.multimer(slots), prior.multimer, events, 2, slots))
