"""Gibbs sweeps against NUTS, on one model and the same events."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import simulators
from ..quiet import quiet_gate
from .measuring import Figure

_COMPONENTS = 5  # one to spare, since more would only slow NUTS down
_NUTS_LENGTHS = {"skew-t": {"warmup": 75, "draws": 100}, "gaussian": {"warmup": 200, "draws": 250}}
_GIBBS_LENGTHS = {"warmup": 200, "draws": 2000}


def _events(model: str, count: int) -> np.ndarray:
    """The paper's four clusters, without their skew and their tails for the Gaussian model."""
    clusters = simulators.paper_clusters()
    if model == "gaussian":
        clusters = [simulators.Cluster(own.location, own.noise) for own in clusters]
    return simulators.with_weights(np.random.default_rng(0), clusters, (0.15, 0.05, 0.5, 0.3), count).events


def _rate(events: np.ndarray, **options: Any) -> tuple[float, str]:
    """Effective draws of the worst frequency for each second of sampling, and what to read beside that."""
    result = quiet_gate(events, components=_COMPONENTS, thin=1, **options)
    frequencies, seconds = result.convergence.frequencies, result.info["timings"]["sampling"]
    ess, stats = float(np.min(frequencies["ess"])), result.to_arviz()["sample_stats"]
    note = f"{len(frequencies)} populations, R-hat {np.max(frequencies['rhat']):.2f}, ESS {ess:.0f} in {seconds:.1f} s"
    if "n_steps" in stats:
        note += f", {float(stats['n_steps'].mean()):.0f} gradients a draw, {int(stats['diverging'].sum())} diverged"
    return ess / seconds, note


def against_nuts(count: int = 10_000, length: float = 1.0) -> Iterator[Figure]:
    """Effective draws per second of the frequencies, by Gibbs sweeps and by NUTS.

    Both run two chains side by side from the same search. Neither is charged for compiling, starting or warming up.
    """
    for model, lengths in _NUTS_LENGTHS.items():
        events, rates = _events(model, count), []
        for sampler, own in (("blocked", _GIBBS_LENGTHS), ("nuts", lengths)):
            scaled = {name: round(length * value) for name, value in own.items()}
            rates.append(_rate(events, model=model, sampler=sampler, **scaled))
        (gibbs, of_gibbs), (nuts, of_nuts) = rates
        work = f"Gibbs, {model}, {count:,} × 2, K = {_COMPONENTS}"
        yield Figure(work, gibbs, "ESS per s", "NUTS", nuts, f"Gibbs: {of_gibbs}; NUTS: {of_nuts}")
