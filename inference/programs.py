"""`jax.jit` for the large functions of a fit, which a user waits for.

On one CPU, such a function is compiled with options that suit its use. Its lowered form is also kept, under a name
that follows from the source and the shapes, so that a later process need not trace it, to find it in JAX's cache.
Anywhere else, and inside another traced function, it is just `jax.jit`.
"""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.metadata
import pickle
import sys
import threading
import uuid
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import jax
from jax import export
from jax.core import Tracer
from jax.errors import JaxRuntimeError

from .compiled import Versions
from .events.chunks import LEAST_CAPACITY, Events
from .runtime import cache_folder

_PACKAGE = __name__.rpartition(".")[0]
_SETTINGS = (  # those of JAX's that change the code of a function which is given its keys
    "enable_x64",
    "default_matmul_precision",
    "threefry_partitionable",
    "disable_most_optimizations",
)
_QUICKLY = {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}
_OPTIONS = {
    "often": {"xla_cpu_prefer_vector_width": 512},  # a fifth faster where the processor has such vectors
    "seldom": _QUICKLY | {"xla_backend_optimization_level": 1},  # compiles in half the time, and runs in twice
    "briefly": _QUICKLY | {"xla_backend_optimization_level": 0},  # compiles in a third of it, and runs in five times
}
Runs = Literal["often", "seldom", "briefly"]


@functools.cache
def _is_on_one_cpu() -> bool:
    return [device.platform for device in jax.devices()] == ["cpu"]


def _is_debugging() -> bool:
    return any(getattr(jax.config, name) for name in ("jax_disable_jit", "jax_debug_nans"))


@functools.cache
def _known_options() -> frozenset[str]:
    """Those of the options above that this version of XLA has. It names the first one that it lacks."""
    options = _OPTIONS["often"] | _OPTIONS["seldom"]
    while options:
        try:
            jax.jit(lambda: ()).lower().compile(options)
            break
        except JaxRuntimeError as error:
            others = {name: value for name, value in options.items() if name not in str(error)}
            options = others if others != options else {}
    return frozenset(options)


@functools.cache
def _surroundings() -> str:
    """A digest of all that decides what a function is lowered to, besides its arguments and JAX's settings."""
    digest, top = hashlib.sha256(), Path(__file__).parents[1]
    for path in sorted([*top.glob("inference/**/*.py"), *top.glob("models/**/*.py")]):
        digest.update(path.read_bytes())
    versions = [importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy", "numpyro", "scipy")]
    return f"{digest.hexdigest()} {versions} {sys.version}"


def _is_built_in(value: Any) -> bool:
    """Whether the engine's source and the `repr` of this static argument say all about it. A user's part is not."""
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith(f"{_PACKAGE}."):
        return all(_is_built_in(getattr(value, field.name)) for field in dataclasses.fields(value))
    return value is None or type(value) in (bool, int, float, str)


def _load(path: Path) -> export.Exported | None:
    """The lowered function in this file, or None. The cache holds machine code too, so it is trusted in any case."""
    try:
        return pickle.loads(zlib.decompress(path.read_bytes()))
    except Exception:  # missing or damaged: it is traced again and replaced
        return None


def _store(path: Path, lowered: export.Exported) -> None:
    """Write a lowered function whole, or not at all."""
    partial = path.with_name(f"{uuid.uuid4().hex}{path.name}")  # named as an entry, so that a leftover is evicted
    with contextlib.suppress(OSError, TypeError, AttributeError, pickle.PicklingError):
        try:
            partial.write_bytes(zlib.compress(pickle.dumps(lowered), 1))
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


class Program:
    """A jitted function of the engine, whose arguments are given by position. See `program`."""

    def __init__(self, function: Callable[..., Any], static: int, runs: Runs) -> None:
        functools.update_wrapper(self, function)
        self.jitted, self._static, self._runs = jax.jit(function, static_argnums=range(static)), static, runs
        self._name, self._compiled = function.__name__, Versions()
        self._lock = threading.Lock()  # a second chain waits for the first one's compilation

    def __call__(self, *arguments: Any) -> Any:
        fixed, given = arguments[: self._static], arguments[self._static :]
        leaves, structure = jax.tree.flatten(given)
        if any(isinstance(leaf, Tracer) for leaf in leaves) or _is_debugging() or not _is_on_one_cpu():
            return self.jitted(*arguments)
        settings = tuple(getattr(jax.config, f"jax_{name}", None) for name in _SETTINGS)
        signature = fixed, structure, tuple(map(jax.typeof, leaves)), settings
        with self._lock:
            compiled = self._compiled.get(signature, lambda: self._compile(signature, arguments))
        return compiled(*given)

    def _compile(self, signature: tuple[Any, ...], arguments: tuple[Any, ...]) -> Any:
        has_many = any(isinstance(given, Events) and given.sample.size > LEAST_CAPACITY for given in arguments)
        wanted = _OPTIONS["often" if self._runs == "seldom" and has_many else self._runs]
        options = {name: value for name, value in wanted.items() if name in _known_options()}
        if not (path := self._path(signature)):
            return self.jitted.lower(*arguments).compile(options)
        if not (lowered := _load(path)):
            # The derivative is still Python, so cannot be stored. If this process kept it, later ones would lower the
            # call differently, and compile it again.
            lowered = dataclasses.replace(export.export(self.jitted)(*arguments), _get_vjp=None)
            _store(path, lowered)

        def call(*given: Any) -> Any:
            return lowered.call(*given)

        call.__name__ = self._name
        return jax.jit(call).lower(*arguments[self._static :]).compile(options)

    def _path(self, signature: tuple[Any, ...]) -> Path | None:
        """The file of this version, or None if it is not to be kept."""
        fixed, structure, types, settings = signature
        in_use = jax.config.values["jax_enable_compilation_cache"] and jax.config.values["jax_compilation_cache_dir"]
        if not in_use or Path(in_use) != cache_folder() or not all(map(_is_built_in, fixed)):
            return None
        shapes = [(kind.shape, str(kind.dtype), kind.weak_type) for kind in types]
        text = f"{_surroundings()} {self.jitted.__module__} {fixed} {structure} {shapes} {settings}"
        return Path(in_use, f"{self._name}-{hashlib.sha256(text.encode()).hexdigest()}-program")


def program(static: int = 0, runs: Runs = "often") -> Callable[[Callable[..., Any]], Program]:
    """Make a decorator that jits a function of `inference`, which may call only that package and `models`.

    Args:
        static: How many of its first arguments are static.
        runs: How much a fit uses it, and so whether optimising it saves more time than it takes. What runs "seldom"
            is optimised in full only if it is given many events; what runs "briefly", on small arrays, never is.

    Returns:
        The decorator.
    """
    return lambda function: Program(function, static, runs)
