"""The hierarchical weights' conditionals against the declared joint, and the two kernels against each other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import stats

from cytobayes.inference.validation.joints import simulate_sites
from cytobayes.inference.weights import hierarchical
from cytobayes.models import Gaussian, Priors, hierarchical_mixture

K, SAMPLE = 4, np.array([0, 1, 0, 0, 2, 1, 0])
PRIOR = Priors(concentration_shape=8, concentration_rate=3, sample_concentration_shape=30).resolve(
    np.zeros(2), np.ones(2), 7
)


def log_shared(sticks):
    return np.log(np.append(sticks, 1) * np.append(1, np.cumprod(1 - sticks)))


def test_each_conditional_changes_as_the_joint_does():
    options = {"family": Gaussian(), "components": K}
    with jax.enable_x64():
        simulate = jax.jit(lambda key: simulate_sites(key, hierarchical_mixture, SAMPLE, PRIOR, **options))
        one, other = (jax.device_get(simulate(jax.random.key(seed))) for seed in (0, 1))
        del one["shared_weights"]
        joint = jax.jit(
            lambda sites: log_density(
                hierarchical_mixture, (one["events"], SAMPLE, PRIOR), options | {"latent": True}, sites
            )[0]
        )
        counts = np.zeros((3, K))
        np.add.at(counts, (SAMPLE, one["labels"]), 1)

        def likelihood(sites):
            return hierarchical.weights_log_likelihood(
                log_shared(sites["sticks"]), sites["sample_concentration"], np.log(sites["weights"])
            )

        def weights(sites):
            shape = hierarchical.dirichlet_shape(log_shared(sites["sticks"]), sites["sample_concentration"])
            return sum(
                stats.dirichlet(shape + seen).logpdf(row) for seen, row in zip(counts, sites["weights"], strict=True)
            )

        def concentration(sites):
            shape, rate = hierarchical.concentration_conditional(PRIOR.concentration, log_shared(sites["sticks"]))
            return stats.gamma(shape, scale=1 / rate).logpdf(sites["concentration"])

        conditionals = {
            "weights": weights,
            "concentration": concentration,
            "sticks": lambda sites: likelihood(sites) + (sites["concentration"] - 1) * log_shared(sites["sticks"])[-1],
            "sample_concentration": lambda sites: (
                likelihood(sites) + stats.gamma(30).logpdf(sites["sample_concentration"])
            ),
        }
        for name, conditional in conditionals.items():
            changed = one | {name: other[name]}
            assert float(conditional(changed) - conditional(one)) == pytest.approx(
                float(joint(changed) - joint(one)), abs=1e-6
            ), name


def bernoulli_sum(chances):
    mass = np.eye(1, 400)[0]
    for chance in chances:
        mass = mass * (1 - chance) + np.roll(mass, 1) * chance
    return mass


@pytest.mark.parametrize(("shape", "count"), [(1e-30, 1000), (0.3, 5), (2.0, 20_000), (50.0, 300)])
def test_table_counts_have_the_law_of_the_restaurant(shape, count):
    tables = jax.jit(hierarchical.draw_tables)(
        jax.random.key(0), jnp.array([shape, shape]), jnp.tile(jnp.array([count, 0]), (20_000, 1))
    )
    seen = np.bincount(np.asarray(tables[:, 0], int), minlength=400) / 20_000
    assert np.abs(np.cumsum(seen - bernoulli_sum(shape / (shape + np.arange(count))))).max() < 0.012
    assert not tables[:, 1].any()


def tuned_and_last(weights, chains):
    """The states of chains on fixed counts after 300 steps of warm-up, and after 300 more."""
    counts = jnp.array([[30, 10, 0, 3, 0], [5, 22, 0, 0, 0], [14, 9, 0, 1, 0]])
    prior = Priors().resolve(np.zeros(2), np.ones(2), 94)

    def stage(state, key):
        def step(number, state):
            return weights.update(jax.random.fold_in(key, number), prior, state, counts)

        state = weights.freeze(jax.lax.fori_loop(0, 300, step, state))
        return state, state

    def chain(key):
        start = weights.init(prior, jnp.log(jnp.full(5, 0.2, jnp.float32)))
        return jax.lax.scan(stage, start, jax.random.split(key))[1]

    states = jax.device_get(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), chains)))
    return jax.tree.map(lambda array: array[:, 0], states), jax.tree.map(lambda array: array[:, 1], states)


@pytest.fixture(scope="module")
def by_metropolis():
    return tuned_and_last(hierarchical.ReflectedMetropolis(3), 1500)


@pytest.mark.proof
def test_the_two_kernels_agree(by_metropolis):
    tables, metropolis = tuned_and_last(hierarchical.HierarchicalProcess(3), 1500)[1], by_metropolis[1]
    for quantity in (
        lambda state: state.sample_concentration,
        lambda state: state.log_shared[:, 0],
        lambda state: state.log_shared[:, 3],
        lambda state: state.log_weights[:, 1, 3],
    ):
        assert stats.ks_2samp(quantity(tables), quantity(metropolis)).pvalue > 1e-3


@pytest.mark.proof
def test_tuning_happens_in_warm_up_and_then_stops(by_metropolis):
    tuned, last = by_metropolis
    assert tuned.log_steps.std(0).min() > 0.05
    np.testing.assert_array_equal(tuned.log_steps, last.log_steps)
