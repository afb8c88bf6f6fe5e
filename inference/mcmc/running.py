"""Wrappers that thin and run any kernel, and the one compiled loop that is made of them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..events.chunks import Events
from ..events.sharding import AXIS, WHOLE, shardable, summed
from ..kernels.base import Draw, Draws, Info, InfoT, Kernel, Model, PriorT, StateT
from ..numerics.keys import fold_in, split_key
from ..programs import program

BLOCK = 5  # draws for each call of the compiled loop


class SamplerError(RuntimeError):
    """The sampler's state is no longer finite, or needs more components than it can hold."""


class ThinnedInfo(NamedTuple):
    """Whether all of some sweeps were `finite`, and whether any was `full`."""

    finite: Any
    full: Any


def thinned(kernel: Kernel[StateT, PriorT, Info], thin: Any) -> Kernel[StateT, PriorT, ThinnedInfo]:
    """Return a kernel that takes `thin` steps of another. That number may be traced."""

    def several(key: Array, state: StateT, prior: PriorT, events: Events) -> tuple[StateT, ThinnedInfo]:
        def step(number: Array, carry: tuple[StateT, ThinnedInfo]) -> tuple[StateT, ThinnedInfo]:
            state, so_far = carry
            state, info = kernel(fold_in(key, number), state, prior, events)
            return state, ThinnedInfo(so_far.finite & info.finite, so_far.full | info.full)

        return lax.fori_loop(0, thin, step, (state, ThinnedInfo(jnp.bool(True), jnp.bool(False))))

    return several


def repeated(
    kernel: Kernel[StateT, PriorT, InfoT], steps: int, keep: Callable[[StateT], Draws]
) -> Kernel[StateT, PriorT, tuple[Draws, InfoT]]:
    """Return a kernel that takes `steps` steps of another. Its info stacks `keep` of each state, and each info."""

    def run(key: Array, state: StateT, prior: PriorT, events: Events) -> tuple[StateT, tuple[Draws, InfoT]]:
        def step(state: StateT, key: Array) -> tuple[StateT, tuple[Draws, InfoT]]:
            state, info = kernel(key, state, prior, events)
            return state, (keep(state), info)

        return lax.scan(step, state, split_key(key, steps))

    return run


def map_draws(change: Callable[[Draw], Draw], draws: Draws) -> Draws:
    """Return a model's draws with the `Draw` of each of its mixtures changed."""
    return jax.tree.map(change, draws, is_leaf=lambda node: isinstance(node, Draw))


def _keep(model: Model[StateT, PriorT], events: Events, tracked: Array, state: StateT) -> Draws:
    """The draw. On several devices, each gives the labels of those tracked events that it holds."""
    if events.shares is None:
        return model.keep(state, tracked)
    device, position = jnp.divmod(tracked, events.sample.size)
    return map_draws(
        lambda draw: draw._replace(labels=summed(draw.labels * (device == lax.axis_index(AXIS)))),
        model.keep(state, position),
    )


@shardable(lambda key, state, *_: (state, WHOLE, WHOLE, WHOLE))
@program(static=1)
def run_block(
    model: Model[StateT, PriorT], key: Array, state: StateT, prior: PriorT, events: Events, tracked: Array, thin: Any
) -> tuple[StateT, Draws, Array, Array]:
    """Take `BLOCK` draws of a model, `thin` sweeps apart, with the labels of the events at the positions `tracked`.

    Returns:
        The last state; the stacked draws; whether every sweep stayed finite; and which draws waited for more slots.
    """
    run = repeated(thinned(model.build_kernel(), thin), BLOCK, functools.partial(_keep, model, events, tracked))
    state, (draws, info) = run(key, state, prior, events)
    return state, draws, info.finite.all(), info.full
