"""The time of one sweep, beside the floor."""

import copy
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from sklearn.mixture import GaussianMixture

from ...inference.mcmc.chain import Chain
from ...inference.runtime import use_compilation_cache
from ...models import Gaussian, SkewT
from .. import simulators
from .measuring import ROUNDS, Figure, floor_timer, in_new_process, peak_gigabytes, sweep_seconds, time_of
from .timed_chains import timed_chain


def _side_by_side(chain: Chain) -> float:
    """The time for each sweep when two chains run at once, as they do by default."""
    twin = copy.copy(chain)
    twin.rng, twin.blocks, twin.moves = np.random.default_rng(1), [], copy.copy(chain.moves)
    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(sweep_seconds, (chain, twin))) / 2


def _against_floor(
    work: str, family: Gaussian, samples: Sequence[np.ndarray], size: int, searched: bool = False
) -> Iterator[Figure]:
    """Sweep and floor take turns, so that a slow spell of the machine falls on both."""
    chain = timed_chain(family, samples, size, searched=searched)
    floor = floor_timer(sum(map(len, samples)), samples[0].shape[1], size)
    alone, paired, least = 1000 * np.median(
        [(sweep_seconds(chain), _side_by_side(chain), floor()) for _ in range(ROUNDS)], 0
    )
    work = f"{work}, K = {size}, {'after the search' if searched else 'crowded'}"
    facts = {"occupied": int(np.asarray(chain.state.counts).any(0).sum())}
    yield Figure(f"{work}, one chain", alone, "ms", "floor", least, facts=facts)
    yield Figure(f"{work}, two chains at once", paired, "ms", "floor", least, facts=facts)


def _em_step_seconds(events: np.ndarray, size: int) -> float:
    model = GaussianMixture(size, max_iter=1, tol=0, init_params="random_from_data", warm_start=True, random_state=0)
    with warnings.catch_warnings(action="ignore"):
        model.fit(events)
        short = time_of(lambda: model.fit(events))
        return (time_of(lambda: model.set_params(max_iter=6).fit(events)) - short) / 5


def sweep() -> Iterator[Figure]:
    """A whole skew-t sweep, with its share of the split-merge moves."""
    events, work = simulators.five_clusters(0).events, "skew-t sweep, 100,000 × 6"
    yield from _against_floor(work, SkewT(), [events], 32, searched=True)
    alone, paired = _against_floor(work, SkewT(), [events], 32)
    yield from (alone, paired)
    yield alone._replace(baseline="scikit-learn EM step", baseline_value=1000 * _em_step_seconds(events, 32))


def wide() -> Iterator[Figure]:
    """The same in 30 channels."""
    yield from _against_floor(
        "skew-t sweep, 100,000 × 30", SkewT(), [simulators.five_clusters(0, dimension=30).events], 64
    )


def _study(samples: int, count: int) -> list[np.ndarray]:
    return [sample.events.astype(np.float32) for sample in simulators.spike_in(0, count, [0] * samples)]


def hierarchical() -> Iterator[Figure]:
    """A whole Gaussian sweep of the hierarchical model."""
    yield from _against_floor("hierarchical Gaussian sweep, 6 × 50,000 × 5", Gaussian(), _study(6, 50_000), 128)


def _sweep_and_peak(samples: int, count: int) -> tuple[float, float]:
    use_compilation_cache()
    return sweep_seconds(timed_chain(Gaussian(), _study(samples, count), 128)), peak_gigabytes()


def scaling() -> Iterator[Figure]:
    """The hierarchical sweep's time for each event, as events and samples grow."""
    first = None
    for samples, count in ((6, 50_000), (6, 200_000), (24, 50_000), (100, 50_000)):
        seconds, peak = in_new_process(_sweep_and_peak, samples, count)
        each = 1e9 * seconds / (samples * count)
        first = first or each
        yield Figure(
            f"sweep, {samples} × {count:,} × 5, K = 128",
            each,
            "ns per event",
            "6 × 50,000",
            first,
            f"peak {peak:.2f} GB",
        )


BENCHMARKS = {"sweep": sweep, "hierarchical": hierarchical, "wide": wide, "scaling": scaling}
