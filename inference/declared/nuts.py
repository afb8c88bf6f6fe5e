"""BlackJAX's NUTS with its window adaptation, one step at a time.

`blackjax.window_adaptation` runs as one compiled loop on one fixed density. Stepping through the same windows lets a
run show progress and be interrupted, compiles NUTS once, and lets Gibbs sweeps change the density between steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..numerics.arrays import either, full_precision

MOST_DOUBLINGS = 8
_TARGET_ACCEPTANCE = 0.9
_FIRST_STEP_SIZE = 0.2
_FAST, _SLOW, _WINDOW_END, _SAMPLING = range(4)


class NutsState(NamedTuple):
    """A position, how many steps have been taken, and BlackJAX's tuning of the step size and of the metric."""

    position: Any
    steps: Any
    step_size: Any
    metric: Any


def _tuners() -> tuple[Any, Any]:
    """BlackJAX's (init, update, final) functions for the step size, and those for a diagonal metric."""
    from blackjax.adaptation.mass_matrix import mass_matrix_adaptation
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    return dual_averaging_adaptation(_TARGET_ACCEPTANCE), mass_matrix_adaptation(True)


def stages(warmup: int) -> np.ndarray:
    """Plan the windows of adaptation.

    Args:
        warmup: The number of warm-up steps.

    Returns:
        (warmup + 1,), the stage of each warm-up step, and last that of all later steps.
    """
    from blackjax.adaptation.window_adaptation import build_schedule

    with jax.ensure_compile_time_eval():
        windows = np.asarray(build_schedule(warmup), np.int32).reshape(-1, 2)
    return np.append(windows.sum(1), [_SAMPLING]).astype(np.int32)


def init(position: Float[Array, "size"]) -> NutsState:
    """An untuned state at a (size,) position."""
    (start_step_size, _, _), (start_metric, _, _) = _tuners()
    state = NutsState(position, jnp.int32(0), start_step_size(_FIRST_STEP_SIZE), start_metric(len(position)))
    step_size = state.step_size._replace(log_step_size_avg=state.step_size.log_step_size)
    return strongly_typed(state._replace(step_size=step_size))


def strongly_typed(state: Any) -> Any:
    """The pytree without JAX's weak types, so that a step returns the types that it takes."""
    return jax.tree.map(lambda leaf: lax.convert_element_type(leaf, jnp.result_type(leaf)), state)


@full_precision()
def step(
    key: Array, state: NutsState, log_density: Callable[[Array], Array], schedule: Any
) -> tuple[NutsState, dict[str, Array]]:
    """Take one NUTS transition, and tune the step size and the metric if warm-up is not over.

    Args:
        key: A random key.
        state: The current state.
        log_density: The target, as a function of a (size,) position. It may change between steps.
        schedule: From `stages`.

    Returns:
        The next state, and the transition's scalar statistics under ArviZ's names.
    """
    import blackjax

    (start_step_size, tune_step_size, _), (_, tune_metric, close_window) = _tuners()
    stage = jnp.asarray(schedule)[jnp.minimum(state.steps, len(schedule) - 1)]
    size = jnp.exp(jnp.where(stage == _SAMPLING, state.step_size.log_step_size_avg, state.step_size.log_step_size))
    log_density = jax.jit(log_density)  # traced once, though BlackJAX calls it twice
    algorithm: Any = blackjax.nuts
    nuts = algorithm(log_density, size, state.metric.inverse_mass_matrix, max_num_doublings=MOST_DOUBLINGS)
    moved, info = nuts.step(key, nuts.init(state.position))

    step_size = tune_step_size(state.step_size, jnp.nan_to_num(info.acceptance_rate))
    metric = either((stage == _SLOW) | (stage == _WINDOW_END), tune_metric(state.metric, moved.position), state.metric)
    restarted = start_step_size(jnp.exp(step_size.log_step_size_avg)), close_window(metric)
    tuned = either(stage == _WINDOW_END, restarted, (step_size, metric))
    tuned = either(stage == _SAMPLING, (state.step_size, state.metric), tuned)
    statistics = {
        "diverging": info.is_divergent,
        "energy": info.energy,
        "lp": moved.logdensity,
        "acceptance_rate": info.acceptance_rate,
        "n_steps": info.num_integration_steps,
        "tree_depth": info.num_trajectory_expansions,
        "step_size": size,
    }
    return strongly_typed(NutsState(moved.position, state.steps + 1, *tuned)), statistics
