"""Ten million events: the time of a sweep, the memory, and what single precision does to a tight component."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...inference.families import SkewTKernel
from ...inference.initialization.seeding import start_from_labels
from ...inference.kernels.blocked_gibbs import Mixture
from ...inference.runtime import use_compilation_cache
from ...inference.weights.dirichlet_process import DirichletProcess
from .. import simulators
from .measuring import SWEEPS, Figure, in_new_process, peak_gigabytes
from .timed_chains import unstarted_chain

_CHANNELS, _SLOTS, _PIECE = 10, 32, 100_000
_UNIT = 5.0  # about the standard deviation of a channel
_TIGHT = simulators.Cluster(np.full(_CHANNELS, 100.0), 0.05)  # 2,000 of its own deviations out, in every channel
_CLUSTERS, _TIGHT_SLOT = 6, 4  # slots start in the order of their sizes


class Swept(NamedTuple):
    """The seconds of a sweep, the process's peak in GB, and the tight component's draws of mean and log deviation."""

    seconds: float
    peak: float
    mean: np.ndarray
    log_spread: np.ndarray


def _events(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Five clusters and a tight one of 1%, made in pieces, so that the simulation does not set the peak."""
    values, labels = np.empty((count, _CHANNELS), jnp.result_type(float)), np.empty(count, np.int8)
    shapes, rng = simulators.five_clusters(0, 1000, _CHANNELS), np.random.default_rng(0)
    for first in range(0, count, _PIECE):
        weights = [*(0.99 * shapes.weights), 0.01]
        piece = simulators.with_weights(rng, [*shapes.clusters, _TIGHT], weights, min(_PIECE, count - first))
        values[first : first + _PIECE], labels[first : first + _PIECE] = (
            np.float32(piece.events / _UNIT),
            piece.labels - 1,
        )
    return values, labels


def _moments(components: Any) -> tuple[np.ndarray, np.ndarray]:
    """ξ and ψ trade off slowly, so it is the component's own mean and deviations that two short chains can compare."""
    component = jax.tree.map(lambda array: np.asarray(array[:, _TIGHT_SLOT], float), components)
    with jax.enable_x64():
        law = SkewTKernel.model().distribution(component)
        return np.asarray(law.mean), np.log(law.variance) / 2


def sweep_many(count: int, is_double: bool, draws: int = SWEEPS) -> Swept:
    """One chain from the true clusters. The sweeps after the first `SWEEPS` are timed and kept."""
    use_compilation_cache()
    with jax.enable_x64(is_double):
        values, labels = _events(count)
        chain = unstarted_chain(Mixture(SkewTKernel(), DirichletProcess()), values, 0)
        start_from_labels(chain, values, _SLOTS, labels[:_PIECE], _CLUSTERS)
        chain.warm_up(SWEEPS)
        began = time.perf_counter()
        found = chain.sample(draws, 1)
        seconds = (time.perf_counter() - began) / draws
        chain.move()  # for its memory
        return Swept(seconds, peak_gigabytes(), *_moments(found.components))


def gaps(single: Swept, double: Swept) -> tuple[float, float]:
    """The largest gap between two runs' posterior means, in posterior deviations: of the place, and of the size."""
    place, size = (
        float(np.max(np.abs(one.mean(0) - other.mean(0)) / other.std(0)))
        for one, other in zip(single[2:], double[2:], strict=True)
    )
    return place, size


def ten_million() -> Iterator[Figure]:
    """A skew-t sweep of 10,000,000 × 10 against one of a tenth, its memory, and its draws against float64's."""
    tenth, whole = (in_new_process(sweep_many, count, False) for count in (1_000_000, 10_000_000))
    work = f"10,000,000 × {_CHANNELS}, K = {_SLOTS}"
    yield Figure(f"skew-t sweep, {work}", whole.seconds, "s", "1,000,000", tenth.seconds)
    yield Figure(f"peak memory of one chain, {work}", whole.peak, "GB", "1,000,000", tenth.peak)
    for name, gap in zip(("place", "size"), gaps(whole, in_new_process(sweep_many, 10_000_000, True)), strict=True):
        yield Figure(f"{name} of a tight, distant component, against float64", gap, "posterior deviations")
