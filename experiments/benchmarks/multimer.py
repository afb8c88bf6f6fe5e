"""The speed and memory of the multimer model's sweep, at the paper's size."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from ...inference.events.chunks import pack
from ...inference.initialization.multimer import AnchorStart
from ...inference.initialization.seeding import plain_start
from ...inference.initialization.thresholds import find_levels
from ...inference.kernels.multimer import NestedMixture
from ...inference.mcmc.chain import Chain
from ...inference.mcmc.running import BLOCK
from ...inference.runtime import use_compilation_cache
from ...models import MultimerPriors
from .. import simulators
from .measuring import ROUNDS, Figure, floor_timer, in_new_process, peak_gigabytes, time_of

_EVENTS, _MARKERS, _COLOURS, _PHENOTYPES, _COMPONENTS = 500_000, 6, 4, 100, 160


def _chain() -> Chain:
    values = simulators.virus_assay(0, _EVENTS).events
    values = ((values - values.mean(0)) / values.std(0)).astype(np.float32)
    levels = find_levels(values[:, _MARKERS:], np.array(list(simulators.VIRUS_CODES.values()), bool))[0]
    priors = MultimerPriors(background=levels.background, high=levels.high)
    prior = priors.resolve(np.zeros(values.shape[1]), np.ones(values.shape[1]), _MARKERS, _EVENTS)
    mixture, seed = NestedMixture(), np.random.SeedSequence(0)
    alone = Chain(mixture.phenotype, prior.phenotype, pack(values[:, :_MARKERS]), seed, lambda _: None)
    plain_start(alone, values[:, :_MARKERS], _PHENOTYPES, _PHENOTYPES * 3 // 4)
    chain: Chain = Chain(mixture, prior, pack(values), seed, lambda _: None)
    chain.state = alone.state
    AnchorStart(None, markers=_MARKERS, levels=levels, has_low=True, multimer_components=_COMPONENTS).settle(
        [chain], values
    )
    return chain


def _measure() -> tuple[float, float, float]:
    """The peak is read before the baselines allocate their own arrays."""
    use_compilation_cache()
    chain = _chain()
    peak = peak_gigabytes()
    floors = floor_timer(_EVENTS, _MARKERS, _PHENOTYPES), floor_timer(_EVENTS, _COLOURS, _COMPONENTS)
    left, right = jnp.ones((_EVENTS, _COMPONENTS)), jnp.ones((_COMPONENTS, _PHENOTYPES))
    product = jax.jit(jnp.matmul)

    def baselines() -> float:
        products = [time_of(lambda: product(left, right).block_until_ready()) for _ in range(5)]
        return floors[0]() + floors[1]() + float(np.median(products))

    sweep, least = np.median([(time_of(lambda: chain.block(1)) / BLOCK, baselines()) for _ in range(ROUNDS)], 0)
    return sweep, least, peak


def multimer() -> Iterator[Figure]:
    """One chain's whole sweep of the multimer model."""
    sweep, least, peak = in_new_process(_measure)
    work = "multimer sweep, 500,000 × 10, J = 100, K = 160"
    yield Figure(work, 1000 * sweep, "ms", "two floors and one product", 1000 * least, f"peak {peak:.2f} GB")
