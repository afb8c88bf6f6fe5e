"""Events classified by a family's declaration alone."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...models.families import Components
from .gaussian import GaussianKernel, Score


def as_tables(components: Components, prefix: str = "") -> dict[str, Array]:
    """The parameters as one flat dict."""
    named = components._replace(other=None)._asdict()
    named |= {f"other/{name}": value for name, value in (components.other or {}).items()}
    return {f"{prefix}/{name}": value for name, value in named.items() if value is not None}


def from_tables(tables: Mapping[str, Array], prefix: str = "") -> Components:
    """The inverse of `as_tables`."""
    start = f"{prefix}/other/"
    other = {name.removeprefix(start): value for name, value in tables.items() if name.startswith(start)}
    return Components(*(tables.get(f"{prefix}/{name}") for name in Components._fields))._replace(other=other or None)


@dataclasses.dataclass(frozen=True)
class DeclaredKernel(GaussianKernel):
    """The densities of any family that has a `distribution`. It cannot be swept.

    Attributes:
        family: The family.
        identity: Its `fingerprint`, by which kernels are compared.
    """

    family: Any = dataclasses.field(default=None, compare=False)
    identity: Hashable = dataclasses.field(default=None, repr=False)

    @property
    def uses_declaration(self) -> bool:
        return True

    def coefficients(self, components: Components) -> Float[Array, "K m d"]:
        return jnp.stack([row for row in (components.location, components.skew) if row is not None], 1)

    def tabulate(self, components: Components) -> dict[str, Array]:
        return as_tables(components)

    def marginal_score(self, tables: dict[str, Array], values: Array) -> Score:
        return Score(self.log_density(from_tables(tables), values))

    def log_density(self, components: Components, values: Float[Array, "d chunk"]) -> Float[Array, "K chunk"]:
        return jax.vmap(lambda component: self.family.distribution(component).log_prob(values.T))(components)

    def prepare(self, key: Array, components: Components, sizes: Float[Array, "K"]) -> dict[str, Array]:
        raise ValueError(
            f"{type(self.family).__name__} has no Gibbs steps; derive it from cytobayes.inference.Family, "
            "and define draw_latents or draw_parameters"
        )
