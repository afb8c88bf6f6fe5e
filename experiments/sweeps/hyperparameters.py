"""The sensitivity study of Cron et al. (their figure 8), on a simulated stand-in for their spiked samples."""

from typing import Any

# α ~ Ga(e, f) and α₀ ~ Ga(g, h)
HYPERPARAMETERS = (
    "concentration_shape",
    "concentration_rate",
    "sample_concentration_shape",
    "sample_concentration_rate",
)
LEVELS = (0.3, 1.0, 3.0)


def hyperparameter_spec(quick: bool = False, seeds: int = 1) -> dict[str, Any]:
    """The spec of examples/hyperparameters.toml, with its 81 settings. The paper has three seeds for each.

    `quick` takes the centre and two opposite corners, with fewer events and sweeps.
    """
    count, warmup, draws = (500, 25, 50) if quick else (2000, 100, 300)
    corners = (3.0, 0.3, 3.0, 0.3), (1.0, 1.0, 1.0, 1.0), (0.3, 3.0, 0.3, 3.0)
    few = [dict(zip(HYPERPARAMETERS, corner, strict=True)) for corner in corners]
    arguments = {"count": count, "spikes": [0, 2, 4, 8, 16, 32]}
    return {
        "seeds": seeds,
        "data": [{"name": "spike-in", "simulator": "spike_in", "arguments": arguments}],
        "options": {"model": "gaussian", "components": 32, "warmup": warmup, "draws": draws, "thin": 1},
        "grid": {"priors": few if quick else {name: list(LEVELS) for name in HYPERPARAMETERS}},
    }
