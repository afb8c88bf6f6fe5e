"""Call the methods of a user's part, and say in the user's terms what is wrong with them."""

import contextlib
import traceback
from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp

from ..interfaces import defines
from ..numerics import sites
from ..numerics.fingerprint import own_functions

COMPONENTS, EVENTS = 67, 71  # above any number of channels, so that no two axes can be confused
_AXES = {COMPONENTS: "K", COMPONENTS - 1: "K − 1", EVENTS: "n"}


class ProtocolError(ValueError):
    """A part lacks a method, or one of its methods fails or returns the wrong thing."""


def describe_error(error: BaseException, files: set[str] | None) -> str:
    """An error in one line, after the last line that led to it in these files, or else at the top of any module."""
    frames = traceback.extract_tb(error.__traceback__)
    frames = [own for own in frames if (own.name == "<module>" if files is None else own.filename in files)]
    place = f"{frames[-1].filename}, line {frames[-1].lineno}: " if frames else ""
    return f"{place}{type(error).__name__}: {' '.join(str(error).split())[:300]}".rstrip(".: ")


def written(shape: tuple[int, ...]) -> str:
    """A shape, with letters for the axes of components and events."""
    return f"({', '.join(_AXES.get(size, str(size)) for size in shape)}{',' * (len(shape) == 1)})"


class Inspection:
    """One part, and the method that is being looked at."""

    def __init__(self, part: Any) -> None:
        self.part, self.title, self.method = part, type(part).__name__, ""

    def refuse(self, cause: str) -> ProtocolError:
        return ProtocolError(f"{self.title}.{self.method} {cause}")

    def require(self, method: str, arguments: str, purpose: str) -> None:
        if not defines(self.part, method):
            raise ProtocolError(f"{self.title} has no method {method}({arguments}), which {purpose}; define it")

    @contextlib.contextmanager
    def within(self, method: str) -> Iterator[None]:
        self.method = method
        try:
            yield
        except ProtocolError:
            raise
        except Exception as error:
            files = {function.__code__.co_filename for function in own_functions(self.part)}
            raise self.refuse(f"failed: {describe_error(error, files)}") from error

    def call(self, method: str, *arguments: Any) -> tuple[Any, sites.Sites]:
        with self.within(method):
            return sites.trace(getattr(self.part, method), *arguments)

    def shaped(self, what: str, value: Any, shape: tuple[int, ...], more: bool = False) -> None:
        """Require an array of this shape, with any further axes if `more`."""
        if not isinstance(value, int | float) and not hasattr(value, "shape"):
            raise self.refuse(f"gives {what} as {type(value).__name__}; give an array of shape {written(shape)}")
        if jnp.shape(value)[: len(shape) if more else None] != shape:
            wanted = written(shape).replace(",)", ", ...)") if more else written(shape)
            raise self.refuse(f"gives {what} of shape {written(jnp.shape(value))}; it must have shape {wanted}")

    def named(self, result: Any) -> Mapping[str, Any]:
        if not isinstance(result, Mapping) or not all(isinstance(name, str) for name in result):
            raise self.refuse(f"returns {type(result).__name__}; return a dict of arrays by name")
        return result

    def free_names(self, names: Any, taken: set[str]) -> None:
        for name in names:
            if name in taken or not (isinstance(name, str) and name.isidentifier()):
                raise self.refuse(f"uses the name {name!r}, which a saved run cannot hold; choose another")

    def continuous(self, found: sites.Sites) -> None:
        for name, site in found.items():
            if site["fn"].support.is_discrete:
                raise self.refuse(f"has the discrete site {name!r}; sum it out")

    def same_sites(self, drawn: sites.Sites, declared: sites.Sites, declaration: str) -> None:
        for name in sorted(set(drawn) - set(declared)):
            raise self.refuse(f"draws the site {name!r}, which {declaration} does not declare; declare it there")
        for name in sorted(set(declared) - set(drawn)):
            raise self.refuse(f"does not draw the site {name!r}, which {declaration} declares; draw it")
        for name, site in drawn.items():
            self.shaped(f"the site {name!r}", site["value"], jnp.shape(declared[name]["value"]))
