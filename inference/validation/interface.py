"""Refuse a part that breaks the protocol. Its methods are only traced, so nothing is compiled.

Call the methods of a user's part, and say in the user's terms what is wrong with them.
"""

import contextlib
import inspect
import numbers
import traceback
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.ops.provenance import eval_provenance

from ...models.families import Components
from ...models.priors import BaseMeasure, ModelPrior
from ..families import custom_sites
from ..interfaces import INHERITED, Family, Weights, defines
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


# The other variables of a saved posterior.
_TAKEN = {"weights", "shared_weights", "sample_concentration", "scale", "frequency", "labels", "events", "shifts"}
_TAKEN |= {"chain", "draw", "sample", "component", "channel", "population", "log_density", "occupied"}
_OPTIONAL = {
    "log_marginal": "hyperparameters, counts",
    "log_density": "hyperparameters, log_weights",
    "order_rates": "hyperparameters, counts",
}


def _components(look: Inspection, components: Any, dimension: int) -> None:
    if not isinstance(components, Components):
        raise look.refuse(f"returns {type(components).__name__}; return cytobayes.models.Components")
    shapes = {"location": (dimension,), "scale_tril": (dimension, dimension), "skew": (dimension,), "dof": ()}
    for name, shape in shapes.items():
        if getattr(components, name) is not None or name in ("location", "scale_tril"):
            look.shaped(name, getattr(components, name), (COMPONENTS, *shape))
    if components.other is not None:
        look.free_names(look.named(components.other), _TAKEN | {*shapes, "covariance", "concentration"})
        for name, value in components.other.items():
            look.shaped(f"other[{name!r}]", value, (COMPONENTS,), more=True)


def _declaration(look: Inspection, base: BaseMeasure) -> tuple[Any, Components, sites.Sites, sites.Sites]:
    """Λ, the components, and the sites of each."""
    dimension = len(base.scale)
    look.require("distribution", "components", "gives the law of an event")
    scale, shared = look.call("sample_scale", base)
    look.shaped("a scale", scale, (dimension, dimension))
    with look.within("sample_components"):
        components, declared = custom_sites.declare(look.part, base, scale, COMPONENTS)
    _components(look, components, dimension)
    if look.part.diagonal and "covariance" in declared:
        look.shaped("a diagonal covariance", declared["covariance"]["value"], (COMPONENTS, dimension))
    law = look.call("distribution", components)[0]
    if not isinstance(law, dist.Distribution):
        raise look.refuse(f"returns {type(law).__name__}; return a NumPyro distribution")
    look.shaped("a distribution", jnp.zeros(law.shape()), (COMPONENTS, dimension))
    if law.event_dim != 1:
        raise look.refuse(
            f"has the event shape {written(law.event_shape)}; make it ({dimension},), as to_event(1) does"
        )
    return scale, components, shared, declared


def _convention(look: Inspection, base: BaseMeasure, components: Components, declared: sites.Sites) -> None:
    """Each parameter must be the site of its name, or the engine could not evaluate its prior."""
    family, look.method = look.part, "sample_components"
    values = custom_sites.as_sites(family, components)
    for name, value in values.items():
        if name not in declared or (name != "covariance" and declared[name]["value"] is not value):
            raise look.refuse(f"has no site {name!r} whose value is that parameter; declare it under that name")
        look.shaped(f"the site {name!r}", declared[name]["value"], value.shape)
    for name in sorted(set(declared) - set(values)):
        raise look.refuse(f"does not return its site {name!r}; put it in Components.other under that name")
    look.continuous(declared)
    if INHERITED not in declared["covariance"]["infer"]:
        return

    def log_priors(scale: Any, **shapes: Any) -> dict[str, Any]:
        found = custom_sites.declare(family, base, scale, COMPONENTS, values=shapes)[1]
        return {name: sites.log_density({name: found[name]}) for name in custom_sites.extras_of(components)}

    shapes = {name: values[name] for name in custom_sites.SHAPE_SITES if name in values}
    for name, sources in eval_provenance(log_priors, scale=jnp.asarray(base.scale, float), **shapes).items():
        if sources:
            raise look.refuse(
                f"makes the prior of {name!r} depend on {min(sources)}, which the inherited steps do not allow for; "
                "make it independent, or declare location and covariance yourself"
            )


def _event_steps(look: Inspection, components: Components) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
    """The latent variables, and the statistics."""
    own = jax.tree.map(lambda array: array[jnp.zeros(EVENTS, int)], components)
    values, distance = own.location, jnp.ones(EVENTS)
    one = jax.tree.map(lambda array: array[0], components)
    look.shaped("densities", look.call("log_density", one, values, distance)[0], (EVENTS,))
    look.shaped("a constant", jnp.asarray(look.call("log_constant", one)[0]), ())
    with look.within("given_latents"):
        law, declared = sites.trace(lambda: in_event_plate(look.part, own))
    if not isinstance(law, dist.Distribution):
        raise look.refuse(f"returns {type(law).__name__}; return a NumPyro distribution")
    look.shaped("a distribution", jnp.zeros(law.shape()), values.shape)
    if declared:
        look.require("draw_latents", "own, values, distance", f"draws {' and '.join(declared)} in a Gibbs sweep")
    latents, drawn = look.call("draw_latents", own, values, distance)
    look.same_sites(drawn, declared, "given_latents")
    for name in {"precision", "shift"} & set(look.named(latents)):
        look.shaped(name, latents[name], (EVENTS,))
    if "shift" in latents and components.skew is None:
        raise look.refuse("returns a shift, but the components have no skew; set skewed = True")
    statistics = look.named(look.call("statistics", own, values, latents)[0])
    for name, value in statistics.items():
        look.shaped(repr(name), value, (EVENTS,), more=True)
    return latents, statistics


def in_event_plate(family: Family, own: Components) -> dist.Distribution:
    """`given_latents`, as a model calls it."""
    with numpyro.plate("event", len(own.location)):
        return family.given_latents(own)


def _family(look: Inspection, base: BaseMeasure, gibbs: bool) -> None:
    family = look.part
    if gibbs and not isinstance(family, Family):
        raise ProtocolError(
            f"{look.title} has no Gibbs steps; derive it from cytobayes.inference.Family and define draw_latents or "
            "draw_parameters, or fit it with --sampler nuts, svi or mode"
        )
    scale, components, shared, declared = _declaration(look, base)
    if not gibbs:
        return
    _convention(look, base, components, declared)
    inherits, extras = INHERITED in declared["covariance"]["infer"], custom_sites.extras_of(components)
    if shared and (defines(family, "sample_scale") or not inherits):
        look.method = "sample_scale"
        raise look.refuse(
            f"declares {min(shared)!r}, which only the inherited prior has a step for; define it to return base.scale"
        )
    look.method = "walk"
    for name, length in look.named(family.walk).items():
        if name not in extras or not isinstance(length, numbers.Real) or not float(length) > 0:
            raise look.refuse(f"has {name!r}: {length!r}; give a positive step for some of {list(extras)}")
    latents, statistics = _event_steps(look, components)
    sums = {name: jnp.zeros((COMPONENTS, *value.shape[1:])) for name, value in statistics.items()}
    moved = look.call("draw_parameters", base, scale, components, jnp.ones(COMPONENTS), sums)[0]
    _components(look, moved, len(scale))
    before, after = (own._asdict() | custom_sites.extras_of(own) for own in (components, moved))
    if jax.tree.structure(moved) != jax.tree.structure(components):
        raise look.refuse("returns other parameters than it was given; return components._replace(...)")
    for name in extras:
        look.shaped(name, after[name], before[name].shape)
    covered = {name for name in before if before[name] is None or after[name] is not before[name]} | set(family.walk)
    if inherits and {"precision", "shift"} & set(latents):
        covered |= {"location", "scale_tril", "skew"}
    if missing := [name for name in ("location", "scale_tril", "skew", *extras) if name not in covered]:
        way = "name it in walk" if missing[0] in extras else "return a precision or a shift from draw_latents"
        ways = f"{way}, or draw it" if inherits or missing[0] in extras else "draw it"
        raise ProtocolError(
            f"{look.title} has no Gibbs step for {missing[0]}; {ways} in draw_parameters; "
            "or fit it with --sampler nuts, svi or mode"
        )


def _weights(look: Inspection, prior: ModelPrior, gibbs: bool) -> None:
    look.require("sample_log_weights", "hyperparameters, size", "declares the weights")
    hyperparameters, found = look.call("sample_hyperparameters", prior)
    look.free_names(look.named(hyperparameters), _TAKEN | {*Components._fields, "covariance"})
    for name, value in (sites.values_of(found) | dict(hyperparameters)).items():
        look.shaped(repr(name), value, ())
    look.continuous(found)
    hyperparameters = {name: jnp.asarray(value, float) for name, value in hyperparameters.items()}
    log_weights, declared = look.call("sample_log_weights", hyperparameters, COMPONENTS)
    look.shaped("log weights", log_weights, (COMPONENTS,))
    if not gibbs:
        return
    look.require("draw_log_weights", "hyperparameters, counts", "draws the weights in a Gibbs sweep")
    counts = jnp.ones(COMPONENTS)
    log_weights, drawn = look.call("draw_log_weights", hyperparameters, counts)
    look.shaped("log weights", log_weights, (COMPONENTS,))
    look.same_sites(drawn, declared, "sample_log_weights")
    for method in ("log_marginal", "log_density"):
        if defines(look.part, method):
            look.shaped("a result", look.call(method, hyperparameters, counts)[0], ())
    if defines(look.part, "order_rates"):
        rates = look.call("order_rates", hyperparameters, counts)[0]
        if not isinstance(rates, tuple | list) or len(rates) != 2:
            raise look.refuse("must return two arrays: the rates of occupied components, and of empty ones")
        for own in rates:
            look.shaped("rates", own, (COMPONENTS,))


def _signatures(look: Inspection) -> None:
    base = Weights if isinstance(look.part, Weights) else Family
    wanted = {
        name: ", ".join(list(inspect.signature(member).parameters)[1:])
        for name, member in vars(base).items()
        if inspect.isfunction(member) and not name.startswith("_")
    }
    for look.method, arguments in (wanted | (_OPTIONAL if base is Weights else {})).items():
        if isinstance(look.part, base) and defines(look.part, look.method):
            try:
                inspect.signature(getattr(look.part, look.method)).bind(*arguments.split())
            except TypeError:
                raise look.refuse(f"must be a method that takes (self, {arguments}); correct it") from None


def validate(part: Any, prior: ModelPrior, *, gibbs: bool = True) -> None:
    """Raise a `ProtocolError` unless a family or a `Weights` suits this prior. Without `gibbs`, it needs no steps."""
    look = Inspection(part)
    _signatures(look)
    # NumPyro's own checks of constant arguments compile a little, so they wait until all else is right.
    for checks_arguments in (False, True):
        with numpyro.validation_enabled(checks_arguments):
            if isinstance(part, Weights):
                jax.eval_shape(lambda prior: _weights(look, prior, gibbs), prior)
            else:
                jax.eval_shape(lambda base: _family(look, base, gibbs), prior.base)
