"""Gibbs sweeps against NUTS, on one model and the same events."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import simulators
from ..quiet import quiet_gate
from .measuring import Figure, in_new_process

_EVENTS = 10_000
_COMPONENTS = 5  # one to spare, since more would only slow NUTS down
_NUTS_LENGTHS = {"skew-t": {"warmup": 75, "draws": 100}, "gaussian": {"warmup": 200, "draws": 250}}
_GIBBS_LENGTHS = {"warmup": 200, "draws": 2000}


def _events(model: str) -> np.ndarray:
    """The paper's four clusters, without their skew and their tails for the Gaussian model."""
    clusters = simulators.paper_clusters()
    if model == "gaussian":
        clusters = [simulators.Cluster(cluster.location, cluster.noise) for cluster in clusters]
    return simulators.with_weights(np.random.default_rng(0), clusters, (0.15, 0.05, 0.5, 0.3), _EVENTS).events


def _rate(events: np.ndarray, options: dict[str, Any]) -> tuple[float, str]:
    """Effective draws of the worst frequency for each second of sampling, and what to read beside that."""
    result = quiet_gate(events, components=_COMPONENTS, thin=1, **options)
    frequencies, seconds = result.convergence.frequencies, result.info["timings"]["sampling"]
    ess, stats = float(np.min(frequencies["ess"])), result.to_arviz()["sample_stats"]
    note = f"{len(frequencies)} populations, R-hat {np.max(frequencies['rhat']):.2f}, ESS {ess:.0f} in {seconds:.1f} s"
    if "n_steps" in stats:
        note += f", {float(stats['n_steps'].mean()):.0f} gradients a draw, {int(stats['diverging'].sum())} diverged"
    return ess / seconds, note


def _against_nuts(model: str) -> Figure:
    """Both run two chains side by side from the same search. Neither is charged for compiling, starting or warming up.

    Each has a new process, since NUTS's chains take turns if JAX has started before its threads could be chosen.
    """
    (gibbs, of_gibbs), (nuts, of_nuts) = (
        in_new_process(_rate, _events(model), {"model": model, "sampler": sampler, **lengths})
        for sampler, lengths in (("blocked", _GIBBS_LENGTHS), ("nuts", _NUTS_LENGTHS[model]))
    )
    work = f"Gibbs, {model}, {_EVENTS:,} × 2, K = {_COMPONENTS}"
    return Figure(work, gibbs, "ESS per s", "NUTS", nuts, f"Gibbs: {of_gibbs}; NUTS: {of_nuts}")


def gaussian() -> Iterator[Figure]:
    """Effective draws per second of the frequencies, by Gibbs sweeps and by NUTS, where its gradient is cheapest."""
    yield _against_nuts("gaussian")


def skew_t() -> Iterator[Figure]:
    """The same for the default model."""
    yield _against_nuts("skew-t")
