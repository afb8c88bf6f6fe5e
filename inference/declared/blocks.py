"""Which of a model's sites the Gibbs kernels can draw, and under what prior.

A variant may compute our priors' numbers from sites of its own. They are read back from the laws that it declares,
and then proved: our own model, given them, must have the same density at random points, and no other site may notice
when the swept ones change. Weights that fail this are left to NUTS, and components that fail it are refused.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from ...models import dirichlet_process_mixture, hierarchical_mixture, multimer_mixture
from ...models.multimer_priors import NestedPrior
from ...models.priors import BaseMeasure, GammaPrior, ModelPrior
from .convention import Declaration, Part, arguments_for, is_ours
from .coordinates import Coordinates, unwrapped

_OF_WEIGHTS = ("concentration", "sticks", "shared_weights", "sample_concentration", "weights")
_TRIALS = 3


class Blocks(NamedTuple):
    """The sites that a sweep draws, whether the weights are among them, and the latent sites that are left to NUTS."""

    swept: tuple[str, ...]
    has_weights: bool
    added: tuple[str, ...]


def _first(values: Any, *shape: int) -> Array:
    return jnp.asarray(values, float).reshape(-1, *shape)[0]


def _read_base(base: Any, laws: Mapping[str, Any], variance: Array, dimension: int) -> Any:
    """`variance` is that of the first component in the first channel."""
    if isinstance(law := laws.get("covariance"), dist.InverseWishart):
        base = base._replace(covariance_dof=_first(law.concentration))
        if "scale" not in laws:
            base = base._replace(scale=_first(law.scale_matrix, dimension, dimension), scale_dof=None)
    if isinstance(law := laws.get("scale"), dist.Wishart):
        dof = _first(law.concentration)
        base = base._replace(scale=dof * _first(law.scale_matrix, dimension, dimension), scale_dof=dof)
    if not isinstance(base, BaseMeasure):
        return base
    for row, name in enumerate(("location", "skew")):
        if isinstance(law := laws.get(name), dist.MultivariateNormal):
            base = base._replace(
                mean=base.mean.at[row].set(_first(law.loc, dimension)),
                variance=base.variance.at[row].set(_first(law.scale_tril) ** 2 / variance),
            )
    if isinstance(law := unwrapped(getattr(laws.get("dof"), "base_dist", None)), dist.Gamma):
        base = base._replace(dof=GammaPrior(_first(law.concentration), _first(law.rate)))
    return base


def _read_part(prior: ModelPrior, part: Part, sites: Mapping[str, Any]) -> ModelPrior:
    if not part.dimension:
        return prior
    laws = {
        name.removeprefix(part.prefix): unwrapped(site["fn"])
        for name, site in sites.items()
        if name.startswith(part.prefix) and site["type"] == "sample"
    }
    for name in ("concentration", "sample_concentration"):
        if isinstance(law := laws.get(name), dist.Gamma):
            prior = prior._replace(**{name: GammaPrior(_first(law.concentration), _first(law.rate))})
    tril = part.components({name: site["value"] for name, site in sites.items()}).scale_tril
    return prior._replace(base=_read_base(prior.base, laws, _first(tril) ** 2, part.dimension))


def _run(declaration: Declaration, position: Mapping[str, Array]) -> tuple[dict[str, Array], Coordinates]:
    coordinates, (events, sample) = Coordinates(position), declaration.probe()
    return declaration.run(coordinates, jnp.zeros(events.shape), sample), coordinates


def read_prior(declaration: Declaration, prior: Any, added: Mapping[str, Array]) -> Any:
    """The prior that the model declares at these coordinates of its added sites. `prior` gives what cannot be read."""
    sites, parts = _run(declaration, added)[1].sites, declaration.outline.parts
    prior = jax.tree.map(lambda value: jnp.asarray(value, float), prior)
    if isinstance(prior, NestedPrior):
        return NestedPrior(*(_read_part(own, part, sites) for own, part in zip(prior, parts, strict=True)))
    return _read_part(prior, parts[0], sites)


def is_hierarchical(declaration: Declaration) -> bool:
    """Whether each sample has weights of its own."""
    return len(declaration.outline.shapes.get("weights", ())) == 2


def _ours(declaration: Declaration, family: Any, prior: Any) -> Declaration:
    """The model of ours whose kernels would sweep this one."""
    parts = list(declaration.outline.parts)
    model = hierarchical_mixture if is_hierarchical(declaration) else dirichlet_process_mixture
    model = multimer_mixture if len(parts) > 1 else model
    offered = {"prior": prior, "family": family, "components": parts[-1].size, "phenotype_components": parts[0].size}
    samples = declaration.samples if model is hierarchical_mixture else 1
    return Declaration(model, arguments_for(model, offered), declaration.dimension, samples, declaration.markers)


def _kind(name: str) -> str:
    return name.removeprefix("phenotype_").removeprefix("multimer_")


def _gap(first: Any, second: Any) -> Array:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return jnp.stack([jnp.max(jnp.abs(one - other) / (1 + jnp.abs(one)), initial=0) for one, other in pairs]).max()


def _fault(declaration: Declaration, family: Any, prior: Any, blocks: Blocks) -> str | None:
    """Why the sweep would not be exact with these blocks, if it would not."""
    outline, swept = declaration.outline, blocks.swept
    latent = _ours(declaration, family, prior).outline.latent
    for name in swept:
        if name in latent and outline.latent.get(name) != latent[name]:
            return f"the site {name!r} is not declared as they draw it"

    def gaps(first: Array, second: Array) -> dict[str, Array]:
        before, moved = (
            outline.split(first),
            {name: own for name, own in outline.split(second).items() if name in swept},
        )
        added = {name: before[name] for name in blocks.added}
        (old, old_run), (new, new_run) = _run(declaration, before), _run(declaration, before | moved)
        ours, our_run = _run(_ours(declaration, family, read_prior(declaration, prior, added)), moved)
        found = {}
        for name in dict.fromkeys([*new_run.log_density, *(own for own in outline.shapes if _kind(own) == "weights")]):
            values, run = (ours, our_run) if name in swept else (old, old_run)
            found[name] = _gap(
                (new[name], new_run.log_density.get(name, 0.0)), (values[name], run.log_density.get(name, 0.0))
            )
        for part in (own._replace(other=()) for own in outline.parts):
            if part.dimension:
                key = part.prefix + "location"
                found[key] = jnp.maximum(found[key], _gap(part.components(new)[:4], part.components(ours)[:4]))
        return found

    trials = np.random.default_rng(0).normal(0, 0.5, (_TRIALS, 2, outline.size)).astype(jnp.result_type(float))
    compare = jax.jit(gaps).lower(*trials[0]).compile()
    for trial in trials:
        for name, gap in jax.device_get(compare(*trial)).items():
            if not gap < 2e-4:
                cause = "has a prior that they do not know" if name in swept else "depends on a site that they draw"
                return f"the site {name!r} {cause}"
    return None


def find_blocks(declaration: Declaration, family: Any, prior: Any) -> Blocks:
    """As much as the kernels can draw exactly."""
    if is_ours(declaration.model) and declaration.arguments.get("weights") is None:
        return Blocks(tuple(declaration.outline.shapes), True, ())
    read = jax.device_get(jax.jit(lambda: read_prior(declaration, prior, {})).lower().compile()())
    ours, fault = _ours(declaration, family, read).outline, None
    for has_weights in (True, False):
        swept = tuple(name for name in ours.shapes if has_weights or _kind(name) not in _OF_WEIGHTS)
        blocks = Blocks(swept, has_weights, tuple(name for name in declaration.outline.latent if name not in swept))
        if (fault := _fault(declaration, family, read, blocks)) is None:
            return blocks
    raise declaration.refuse(f"the Gibbs kernels cannot sample it, since {fault}; use NUTS for the whole model")
