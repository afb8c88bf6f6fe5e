"""The Gibbs kernels as BlackJAX and NumPyro take them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from .nuts_within_gibbs import GibbsState, NutsWithinGibbs


def gibbs_algorithm(model: Callable[..., Any], *arguments: Any, warmup: int = 200, **options: Any) -> Any:
    """The Gibbs sampler of `model(*arguments, **options)`, as a BlackJAX `SamplingAlgorithm`.

    A position is a dict of site values. The first may be empty or partial. A step is one sweep, and then one NUTS
    transition on any sites that the model adds to a built-in one. Its info has `occupied`, `finite` and `diverging`.

    Args:
        model: A built-in model, or a variant that takes `events` and `prior` and declares the same components.
        *arguments: The model's positional arguments.
        warmup: For how many steps NUTS is tuned, if it has sites. Those steps are not draws.
        **options: The model's keyword arguments.

    Returns:
        The algorithm, with `init(position, rng_key=None)` and `step(rng_key, state)`, both compiled.

    Raises:
        ConventionError: If the kernels would not sample this model exactly.
    """
    from blackjax.base import SamplingAlgorithm

    sampler = NutsWithinGibbs(model, arguments, options, warmup)

    def init(position: Any, rng_key: Any = None) -> Any:
        return jax.jit(sampler.init)(jax.random.key(0) if rng_key is None else rng_key, position)

    step: Any = jax.jit(sampler.step)
    return SamplingAlgorithm(init, step)


class KernelState(NamedTuple):
    """The state of `GibbsKernel`: the fields of `GibbsState`, with `position` as `z`, those of `GibbsInfo`, and a key.

    `occupied`, `finite` and `diverging` can be collected as extra fields.
    """

    z: dict[str, Array]
    sweep: Any
    added: Any
    occupied: Array
    finite: Array
    diverging: Array
    rng_key: Array


class GibbsKernel(MCMCKernel):
    """The sampler of `gibbs_algorithm`, for `numpyro.infer.MCMC`. Its `init_params` are values of sites.

    Args:
        model: As in `gibbs_algorithm`. `MCMC.run` gives its arguments.
    """

    def __init__(self, model: Callable[..., Any]) -> None:
        self.model = model
        self._call: list[Any] = []

    @property
    def sample_field(self) -> str:
        """The field of the state that holds the sites' values."""
        return "z"

    @property
    def default_fields(self) -> Any:
        """The fields that `MCMC` collects unasked."""
        return ("z", "diverging")

    def init(self, rng_key: Any, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any) -> Any:
        """Check the model, and start the chains.

        Args:
            rng_key: One key, or one for each vectorised chain.
            num_warmup: For how many steps NUTS is tuned, if it has sites.
            init_params: Starting values of some sites by name, or None.
            model_args: The model's positional arguments.
            model_kwargs: Its keyword arguments.

        Returns:
            A `KernelState`, with a leading axis of chains if there are several keys.
        """
        call = [num_warmup, *model_args, *model_kwargs, *model_kwargs.values()]
        if list(map(id, call)) != list(map(id, self._call)):  # chains that run in turn share the checks
            sampler = NutsWithinGibbs(self.model, model_args, model_kwargs, num_warmup)
            self._init, self._step, self._call = jax.jit(sampler.init), jax.jit(sampler.step), call

        def init_chain(key: Array, position: Mapping[str, Any] | None) -> KernelState:
            key, init_key = jax.random.split(key)
            z, sweep, added = self._init(init_key, position)
            return KernelState(z, sweep, added, jnp.zeros((), int), jnp.bool(True), jnp.bool(False), key)

        return (init_chain if is_prng_key(rng_key) else jax.vmap(init_chain))(rng_key, init_params)

    def sample(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        """Take one step in each chain.

        Args:
            state: The current `KernelState`.
            model_args: Those that `init` was given. They must not be traced.
            model_kwargs: Likewise.

        Returns:
            The next state.
        """
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((model_args, model_kwargs))):  # pyright: ignore[reportAttributeAccessIssue]
            raise ValueError("GibbsKernel checks the model's arguments, so they cannot be traced; drop jit_model_args")

        def step_chain(state: KernelState) -> KernelState:
            key, step_key = jax.random.split(state.rng_key)
            (z, sweep, added), info = self._step(step_key, GibbsState(*state[:3]))
            return KernelState(z, sweep, added, info.occupied.astype(int), info.finite, info.diverging, key)

        return (step_chain if is_prng_key(state.rng_key) else jax.vmap(step_chain))(state)
