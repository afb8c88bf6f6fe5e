"""Which of a model's sites the Gibbs kernels can draw, and under what prior.

A user's model may compute the parameters of the built-in priors from sites that it adds. Those parameters are read from
the distributions that it declares, and then checked: given them, the built-in model must have the same density at
random points, and no other site may depend on the swept ones. Weights that fail the check are left to NUTS, and
components that fail it are refused.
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
from .coordinates import Coordinates, unprefixed, unwrapped

_WEIGHT_SITES = ("concentration", "sticks", "shared_weights", "sample_concentration", "weights")
_TRIALS = 3


class Blocks(NamedTuple):
    """How the sites are divided between the Gibbs sweep and NUTS.

    Attributes:
        swept: The sites that the sweep draws.
        has_weights: Whether the weights are among them.
        added: The latent sites that are left to NUTS.
    """

    swept: tuple[str, ...]
    has_weights: bool
    added: tuple[str, ...]


def _first(values: Any, *shape: int) -> Array:
    """The first block of this shape, from parameters that are repeated for every component."""
    return jnp.asarray(values, float).reshape(-1, *shape)[0]


def _read_base(base: Any, distributions: Mapping[str, Any], variance: Array, dimension: int) -> Any:
    """The base measure with the declared parameters. `variance` is the first component's, in the first channel."""
    if isinstance(declared := distributions.get("covariance"), dist.InverseWishart):
        base = base._replace(covariance_dof=_first(declared.concentration))
        if "scale" not in distributions:
            base = base._replace(scale=_first(declared.scale_matrix, dimension, dimension), scale_dof=None)
    if isinstance(declared := distributions.get("scale"), dist.Wishart):
        dof = _first(declared.concentration)
        base = base._replace(scale=dof * _first(declared.scale_matrix, dimension, dimension), scale_dof=dof)
    if not isinstance(base, BaseMeasure):
        return base
    for row, name in enumerate(("location", "skew")):
        if isinstance(declared := distributions.get(name), dist.MultivariateNormal):
            base = base._replace(
                mean=base.mean.at[row].set(_first(declared.loc, dimension)),
                variance=base.variance.at[row].set(_first(declared.scale_tril) ** 2 / variance),
            )
    if isinstance(declared := unwrapped(getattr(distributions.get("dof"), "base_dist", None)), dist.Gamma):
        base = base._replace(dof=GammaPrior(_first(declared.concentration), _first(declared.rate)))
    return base


def _read_part(prior: ModelPrior, part: Part, sites: Mapping[str, Any]) -> ModelPrior:
    """The prior of one mixture, with the parameters that its sites declare."""
    if not part.dimension:
        return prior
    distributions = {
        name.removeprefix(part.prefix): unwrapped(site["fn"])
        for name, site in sites.items()
        if name.startswith(part.prefix) and site["type"] == "sample"
    }
    for name in ("concentration", "sample_concentration"):
        if isinstance(declared := distributions.get(name), dist.Gamma):
            prior = prior._replace(**{name: GammaPrior(_first(declared.concentration), _first(declared.rate))})
    tril = part.components({name: site["value"] for name, site in sites.items()}).scale_tril
    return prior._replace(base=_read_base(prior.base, distributions, _first(tril) ** 2, part.dimension))


def _run(declaration: Declaration, position: Mapping[str, Array]) -> tuple[dict[str, Array], Coordinates]:
    """Run the model on dummy events, and return its sites' values and the handler that holds their densities."""
    coordinates, (events, sample) = Coordinates(position), declaration.probe()
    return declaration.run(coordinates, jnp.zeros(events.shape), sample), coordinates


def read_prior(declaration: Declaration, prior: Any, added: Mapping[str, Array]) -> Any:
    """Read the prior's parameters from the distributions that a model declares.

    Args:
        declaration: The model.
        prior: A `ModelPrior` or `NestedPrior`, which supplies the parameters that cannot be read.
        added: Unconstrained coordinates of the added sites, by name. Missing ones are zero.

    Returns:
        A prior of the same type.
    """
    sites, parts = _run(declaration, added)[1].sites, declaration.outline.parts
    prior = jax.tree.map(lambda value: jnp.asarray(value, float), prior)
    if isinstance(prior, NestedPrior):
        return NestedPrior(
            *(_read_part(part_prior, part, sites) for part_prior, part in zip(prior, parts, strict=True))
        )
    return _read_part(prior, parts[0], sites)


def is_hierarchical(declaration: Declaration) -> bool:
    """Whether each sample has weights of its own."""
    return len(declaration.outline.shapes.get("weights", ())) == 2


def _built_in_model(declaration: Declaration, family: Any, prior: Any) -> Declaration:
    """The built-in model whose kernels would sweep this one."""
    parts = list(declaration.outline.parts)
    model = hierarchical_mixture if is_hierarchical(declaration) else dirichlet_process_mixture
    model = multimer_mixture if len(parts) > 1 else model
    offered = {"prior": prior, "family": family, "components": parts[-1].size, "phenotype_components": parts[0].size}
    samples = declaration.samples if model is hierarchical_mixture else 1
    return Declaration(model, arguments_for(model, offered), declaration.dimension, samples, declaration.markers)


def _relative_error(first: Any, second: Any) -> Array:
    """The largest difference between two pytrees, relative to one plus the first's magnitude."""
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return jnp.stack([jnp.max(jnp.abs(one - other) / (1 + jnp.abs(one)), initial=0) for one, other in pairs]).max()


def _why_inexact(declaration: Declaration, family: Any, prior: Any, blocks: Blocks) -> str | None:
    """Why the sweep would not be exact with these blocks, if it would not."""
    outline, swept = declaration.outline, blocks.swept
    latent = _built_in_model(declaration, family, prior).outline.latent
    for name in swept:
        if name in latent and outline.latent.get(name) != latent[name]:
            return f"the site {name!r} is not declared as they draw it"

    def gaps(first: Array, second: Array) -> dict[str, Array]:
        before, moved = (
            outline.split(first),
            {name: free for name, free in outline.split(second).items() if name in swept},
        )
        added = {name: before[name] for name in blocks.added}
        (old, old_run), (new, new_run) = _run(declaration, before), _run(declaration, before | moved)
        built_in, built_in_run = _run(
            _built_in_model(declaration, family, read_prior(declaration, prior, added)), moved
        )
        errors = {}
        for name in dict.fromkeys(
            [*new_run.log_density, *(site for site in outline.shapes if unprefixed(site) == "weights")]
        ):
            values, run = (built_in, built_in_run) if name in swept else (old, old_run)
            errors[name] = _relative_error(
                (new[name], new_run.log_density.get(name, 0.0)), (values[name], run.log_density.get(name, 0.0))
            )
        for part in (whole._replace(other=()) for whole in outline.parts):
            if part.dimension:
                key = part.prefix + "location"
                errors[key] = jnp.maximum(
                    errors[key], _relative_error(part.components(new)[:4], part.components(built_in)[:4])
                )
        return errors

    trials = np.random.default_rng(0).normal(0, 0.5, (_TRIALS, 2, outline.size)).astype(jnp.result_type(float))
    compare = jax.jit(gaps).lower(*trials[0]).compile()
    for trial in trials:
        for name, gap in jax.device_get(compare(*trial)).items():
            if not gap < 2e-4:
                cause = "has a prior that they do not know" if name in swept else "depends on a site that they draw"
                return f"the site {name!r} {cause}"
    return None


def find_blocks(declaration: Declaration, family: Any, prior: Any) -> Blocks:
    """Give the Gibbs sweep every site that it can draw exactly, and leave the rest to NUTS.

    Args:
        declaration: The model.
        family: The family of its components.
        prior: The `ModelPrior` or `NestedPrior` that it is called with.

    Returns:
        The division of its sites.

    Raises:
        ConventionError: If the sweep cannot draw even the components.
    """
    if is_ours(declaration.model) and declaration.arguments.get("weights") is None:
        return Blocks(tuple(declaration.outline.shapes), True, ())
    declared_prior = jax.device_get(jax.jit(lambda: read_prior(declaration, prior, {})).lower().compile()())
    built_in, fault = _built_in_model(declaration, family, declared_prior).outline, None
    for has_weights in (True, False):
        swept = tuple(name for name in built_in.shapes if has_weights or unprefixed(name) not in _WEIGHT_SITES)
        blocks = Blocks(swept, has_weights, tuple(name for name in declaration.outline.latent if name not in swept))
        if (fault := _why_inexact(declaration, family, declared_prior, blocks)) is None:
            return blocks
    raise declaration.refuse(f"the Gibbs kernels cannot sample it, since {fault}; use NUTS for the whole model")
