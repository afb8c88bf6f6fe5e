"""Kernels on several devices: each runs the same code on its shard of the events, and sums are added up.

Every device draws the parameters for itself, from the same keys and the same sums, so nothing else travels.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.core import Tracer
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..compiled import Versions

AXIS = "event_shards"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()  # per-event arrays are split by chunk; all else is on each device


def is_on_shard() -> bool:
    """Whether the code that is being traced sees one shard of several."""
    return AXIS in jax.sharding.get_abstract_mesh().manual_axes


def summed(sums: Any) -> Any:
    """A pytree added up over all shards; unchanged on one device."""
    return lax.psum(sums, AXIS) if is_on_shard() else sums


def least(value: Any) -> Any:
    """The elementwise minimum over all shards; unchanged on one device."""
    return lax.pmin(value, AXIS) if is_on_shard() else value


def is_split(leaf: Any) -> bool:
    """Whether this is an array of which each device holds a part."""
    if isinstance(leaf, Tracer) or not isinstance(leaf, jax.Array):
        return False
    return isinstance(leaf.sharding, NamedSharding) and AXIS in leaf.sharding.spec


def replicated(leaf: Any, mesh: Mesh) -> jax.Array:
    """A copy of an array on every device of the mesh. Each host has the value already, so nothing is sent."""
    sharding = NamedSharding(mesh, WHOLE)
    if isinstance(leaf, jax.Array) and len(leaf.sharding.device_set) > 1:
        return leaf
    copies = [jax.device_put(leaf, device) for device in mesh.local_devices]
    return jax.make_array_from_single_device_arrays(copies[0].shape, sharding, copies)


class Shardable:
    """A jitted function that runs under `shard_map` if an argument is split, and else just as it is.

    Attributes:
        results: From the specs of the arguments to those of the results.
        static: How many of the first arguments are static.
    """

    def __init__(self, function: Any, results: Callable[..., Any], static: int) -> None:
        self.function, self.results, self.static = function, results, static
        self.__doc__, self._programs = function.__doc__, Versions()

    def __call__(self, *arguments: Any) -> Any:
        program, arguments = self.program(*arguments)
        return program(*arguments)

    def program(self, *arguments: Any) -> tuple[Any, tuple[Any, ...]]:
        """The jitted function that serves a call, and its arguments."""
        leaves, structure = jax.tree.flatten(arguments[self.static :])
        specs = tuple(SPLIT if is_split(leaf) else WHOLE for leaf in leaves)
        if SPLIT not in specs:
            return self.function, arguments
        mesh, fixed = leaves[specs.index(SPLIT)].sharding.mesh, arguments[: self.static]

        def make() -> Any:
            given, function = structure.unflatten(specs), functools.partial(self.function, *fixed)
            # The kernels' loops start from constants, which the check of varying axes would refuse.
            mapped = jax.shard_map(function, mesh=mesh, in_specs=given, out_specs=self.results(*given), check_vma=False)
            return jax.jit(mapped)

        jitted = self._programs.get((mesh, fixed, structure, specs), make)
        # NumPy's arrays and JAX's would each be compiled for.
        return jitted, structure.unflatten([replicated(leaf, mesh) for leaf in leaves])


def shardable(results: Callable[..., Any] = lambda *_: WHOLE, static: int = 1) -> Callable[[Any], Shardable]:
    """Make a decorator that turns a jitted function into a `Shardable`.

    Args:
        results: Takes the partition specs of the arguments that are not static, and gives those of the results. By
            default no result is split.
        static: How many of the first arguments are static.

    Returns:
        The decorator.
    """
    return lambda function: Shardable(function, results, static)
