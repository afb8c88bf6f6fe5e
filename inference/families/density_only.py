"""Events classified by a family's declaration alone."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any

import jax
from jaxtyping import Array, Float

from ...models.families import Components
from ..events.chunks import Chunk
from .base import ComponentDensity, Score, Tables
from .regression import stack_coefficients


def as_tables(components: Components, prefix: str = "") -> Tables:
    """Return the parameters as flat tables, each named `prefix/parameter`."""
    named = components._replace(other=None)._asdict()
    named |= {f"other/{name}": value for name, value in (components.other or {}).items()}
    return {f"{prefix}/{name}": value for name, value in named.items() if value is not None}


def from_tables(tables: Mapping[str, Array], prefix: str = "") -> Components:
    """Return the components that `as_tables` stored under this prefix."""
    start = f"{prefix}/other/"
    other = {name.removeprefix(start): value for name, value in tables.items() if name.startswith(start)}
    return Components(*(tables.get(f"{prefix}/{name}") for name in Components._fields))._replace(other=other or None)


@dataclasses.dataclass(frozen=True)
class DeclaredKernel(ComponentDensity):
    """The densities of any family that has a `distribution`. It cannot be swept.

    Attributes:
        family: The family.
        identity: Its `fingerprint`, by which kernels are compared.
    """

    family: Any = dataclasses.field(default=None, compare=False)
    identity: Hashable = dataclasses.field(default=None, repr=False)
    uses_declaration = True

    def coefficients(self, components: Components) -> Float[Array, "K m d"]:
        """Return ξ, and ψ if the components have it."""
        return stack_coefficients(components)

    def tabulate(self, components: Components) -> Tables:
        return as_tables(components)

    def marginal_density(self, tables: Tables, chunk: Chunk) -> Score:
        def log_density(component: Components) -> Array:
            return self.family.distribution(component).log_prob(chunk.values.T)

        return Score(jax.vmap(log_density)(from_tables(tables)))
