"""NUTS, stochastic variational inference and the posterior mode, each in preconditioned coordinates."""

import dataclasses
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from ..mcmc.chain import SamplerError
from ..mcmc.driver import Schedule
from ..mcmc.parallel import ChainPool, Progress
from ..numerics.arrays import either
from ..runtime import chains_at_once
from . import nuts
from .convention import Declaration
from .density import Batches
from .preconditioning import Preconditioner, preconditioned_log_posterior

STEPS_PER_SWEEP = 10  # of an optimiser, for each sweep of warm-up that is asked for
_LEARNING_RATE = 0.1
_FIRST_SPREAD = 0.3
_STRIDE = 10  # steps of L-BFGS over which the gain is judged
_LEAST_GAIN = 0.01  # in log posterior


class SamplerOutput(NamedTuple):
    """What every sampler returns.

    Attributes:
        positions: (chain, draw, size), in preconditioned coordinates.
        preconditioners: For each chain, the map from its positions to the model's coordinates.
        stats: The sampler's (chain, draw) statistics, under ArviZ's names.
        warnings: Sentences for the user.
    """

    positions: np.ndarray
    preconditioners: Sequence[Preconditioner]
    stats: dict[str, np.ndarray]
    warnings: list[str]


@dataclasses.dataclass
class SamplerInput:
    """What every sampler is given. Each chain has a preconditioner, and `seconds` collects the time of each phase."""

    declaration: Declaration
    preconditioners: Sequence[Preconditioner]
    batches: Batches
    schedule: Schedule
    rng: np.random.Generator
    progress: Progress
    seconds: dict[str, float] = dataclasses.field(default_factory=dict)

    def compiled(self, step: Callable[..., Any], state: Any) -> Callable[..., Any]:
        """Compile `step(key, state, preconditioner, batches)` now: NumPyro cannot trace in two threads at once."""
        began = time.perf_counter()
        self.progress("compiling", None)
        compiled_step = jax.jit(step).lower(self.keys(1)[0], state, self.preconditioners[0], self.batches).compile()
        self.seconds["compiling"] = time.perf_counter() - began
        return compiled_step

    def keys(self, count: int) -> np.ndarray:
        """The raw data of fresh random keys, of shape (count, 2)."""
        return self.rng.integers(2**32, size=(count, 2), dtype=np.uint32)

    def advance(
        self,
        phase: str,
        step: Callable[..., Any],
        states: list[Any],
        steps: int,
        is_done: Callable[[list[Any]], bool] = lambda _: False,
    ) -> list[list[Any]]:
        """Step the chains in parallel threads.

        Args:
            phase: The name under which progress and time are reported.
            step: From `compiled`. It returns the next state and an output.
            states: The state of each chain. The list is updated in place.
            steps: The most steps that a chain takes.
            is_done: Whether a chain may stop early, given its outputs so far.

        Returns:
            For each chain, the output of each step.
        """
        keys, threads = [self.keys(steps) for _ in states], chains_at_once(len(states), uses_declaration=True)
        pool = ChainPool(len(states), threads, self.progress, self.seconds)

        def work(chain: int) -> list[Any]:
            outputs, preconditioner = [], jax.device_put(self.preconditioners[chain])
            for key in keys[chain]:
                if is_done(outputs):
                    break
                states[chain], output = step(key, states[chain], preconditioner, self.batches)
                outputs.append(jax.device_get(output))
                pool.report(1)
            return outputs

        return pool.run(phase, steps, work)


def _key(data: Array) -> Array:
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def by_nuts(job: SamplerInput) -> SamplerOutput:
    """Warm up each chain, and keep every `thin`-th of its later steps."""
    warmup, draws, thin = job.schedule.warmup, job.schedule.draws, job.schedule.thin
    schedule = nuts.stages(warmup)

    def step(
        key: Array, state: nuts.NutsState, preconditioner: Preconditioner, batches: Batches
    ) -> tuple[nuts.NutsState, Any]:
        log_density = functools.partial(preconditioned_log_posterior, job.declaration, preconditioner, batches)
        state, statistics = nuts.step(_key(key), state, log_density, schedule)
        return state, statistics | {"position": state.position}

    states = [jax.jit(nuts.init)(np.zeros_like(preconditioner.origin)) for preconditioner in job.preconditioners]
    compiled_step = job.compiled(step, states[0])
    if warmup:
        job.advance("warm-up", compiled_step, states, warmup)
    outputs = job.advance("sampling", compiled_step, states, draws * thin)
    stats = {name: np.array([[output[name] for output in chain] for chain in outputs]) for name in outputs[0][0]}
    total, warnings = stats["diverging"].size, []
    if diverged := np.count_nonzero(stats["diverging"]):
        warnings.append(
            f"{diverged:,} of NUTS's {total:,} transitions diverged, so part of the posterior may be missing from the "
            "draws; try a longer --warmup, fewer --components or firmer priors"
        )
    if (cut := np.mean(stats["n_steps"] >= 2**nuts.MOST_DOUBLINGS - 1)) > 0.5:
        warnings.append(
            f"{cut:.0%} of NUTS's transitions reached the limit of {2**nuts.MOST_DOUBLINGS - 1} steps, so it mixes "
            "slowly; try a longer --warmup or fewer --components"
        )
    kept = {name: array[:, thin - 1 :: thin] for name, array in stats.items()}
    kept["diverging"] = stats["diverging"].reshape(-1, draws, thin).sum(-1) > 0
    return SamplerOutput(kept.pop("position"), job.preconditioners, kept, warnings)


def by_svi(job: SamplerInput) -> SamplerOutput:
    """Fit a normal approximation for each chain by Adam, one batch at a time, and draw from it.

    It is diagonal in preconditioned coordinates, and so has about the posterior's correlations at the start.
    """
    steps, count = STEPS_PER_SWEEP * job.schedule.warmup, len(job.batches.weight)
    optimizer = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, steps, 0.01), b2=0.99)

    def loss(guide: Array, noise: Array, preconditioner: Preconditioner, batch: Batches) -> Array:
        # The two opposite draws share a batch, whose error then cancels in the gradient of the spread.
        points = guide[0] + jnp.exp(guide[1]) * jnp.stack([noise, -noise])
        log_densities = jax.vmap(
            functools.partial(preconditioned_log_posterior, job.declaration, preconditioner, batch)
        )(points)
        return -log_densities.mean() - guide[1].sum()

    def step(key: Array, state: Any, preconditioner: Preconditioner, batches: Batches) -> tuple[Any, Array]:
        def one(state: Any, key: Array) -> tuple[Any, Array]:
            guide, moments, number = state
            at = (number % count)[None]
            batch = dataclasses.replace(batches, values=batches.values[at], weight=count * batches.weight[at])
            value, gradient = jax.value_and_grad(loss)(
                guide, jax.random.normal(key, guide[0].shape), preconditioner, batch
            )
            change, later = optimizer.update(gradient, moments)
            is_finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
            return (*either(is_finite, (guide + change, later), (guide, moments)), number + 1), is_finite

        return jax.lax.scan(one, state, jax.random.split(_key(key), STEPS_PER_SWEEP))

    guide = np.zeros((2, *job.preconditioners[0].origin.shape), job.preconditioners[0].origin.dtype)
    guide[1] = np.log(_FIRST_SPREAD)
    states: list[Any] = [(guide, optimizer.init(guide), np.int32(0)) for _ in job.preconditioners]
    skipped = 1 - np.mean(job.advance("optimising", job.compiled(step, states[0]), states, job.schedule.warmup))
    if skipped > 0.5:
        raise SamplerError("the model's gradient was not finite in most steps of SVI; check its priors, or try NUTS")
    means, log_spreads = np.stack([np.asarray(state[0]) for state in states], 1)[:, :, None]
    noise = job.rng.normal(size=(len(states), job.schedule.draws, len(guide[0])))
    warnings = [f"SVI skipped {skipped:.0%} of its steps, whose gradient was not finite"] if skipped > 0.01 else []
    return SamplerOutput((means + np.exp(log_spreads) * noise).astype(guide.dtype), job.preconditioners, {}, warnings)


def by_mode(job: SamplerInput) -> SamplerOutput:
    """Climb from each chain's start by L-BFGS, and keep the highest point as the only draw."""
    optimizer, most_steps = optax.lbfgs(), STEPS_PER_SWEEP * job.schedule.warmup

    def step(_: Array, state: Any, preconditioner: Preconditioner, batches: Batches) -> tuple[Any, tuple[Array, Array]]:
        @jax.jit
        def depth(position: Array) -> Array:
            return -preconditioned_log_posterior(job.declaration, preconditioner, batches, position)

        position, memory = state
        value, gradient = optax.value_and_grad_from_state(depth)(position, state=memory)
        change, memory = optimizer.update(gradient, memory, position, value=value, grad=gradient, value_fn=depth)
        return (position + change, memory), (-jnp.asarray(value), position)

    def has_converged(outputs: list[Any]) -> bool:
        return len(outputs) > _STRIDE and not outputs[-1][0] - outputs[-1 - _STRIDE][0] > _LEAST_GAIN

    start = np.zeros_like(job.preconditioners[0].origin)
    first = jax.tree.map(np.asarray, (start, optimizer.init(start)))
    paths = job.advance(
        "optimising", job.compiled(step, first), [first] * len(job.preconditioners), most_steps, has_converged
    )
    ends = [max(path, key=lambda point: np.nan_to_num(point[0], nan=-np.inf)) for path in paths]
    best = int(np.argmax([log_density for log_density, _ in ends]))
    warnings = (
        [] if has_converged(paths[best]) else [f"the mode was not reached in {most_steps:,} steps; raise --warmup"]
    )
    log_density, position = ends[best]
    return SamplerOutput(
        position[None, None], [job.preconditioners[best]], {"lp": np.reshape(log_density, (1, 1))}, warnings
    )


SAMPLERS = {"nuts": by_nuts, "svi": by_svi, "mode": by_mode}
