"""Check that a user's `Family` or `Weights` follows the protocol, and say in the user's terms where it does not.

Its methods are only traced, on abstract arrays.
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
from ..interfaces import EXPECTED_WEIGHTS, INHERITED, DependentWeights, Family, Weights, base_of, censors, defines
from ..numerics import sites
from ..numerics.fingerprint import user_methods
from ..weights import dependent

COMPONENTS, EVENTS = 67, 71  # above any number of channels, so that no two axes can be confused
_AXES = {COMPONENTS: "K", COMPONENTS - 1: "K − 1", EVENTS: "n"}
# The other variables of a saved posterior.
_RESERVED = {"weights", "shared_weights", "sample_concentration", "scale", "frequency", "labels", "events", "shifts"}
_RESERVED |= {"chain", "draw", "sample", "component", "channel", "population", "log_density", "occupied"}
_RESERVED |= {EXPECTED_WEIGHTS, "expected_frequency"}
# The arguments of the methods that a `Weights` may leave out.
_OPTIONAL = {
    "log_marginal": "hyperparameters, counts",
    "log_density": "hyperparameters, log_weights",
    "order_rates": "hyperparameters, counts",
    "log_density_at": "hyperparameters, covariates, last",
}


class ProtocolError(ValueError):
    """A part lacks a method, or one of its methods fails or returns the wrong thing."""


def describe_error(error: BaseException, files: set[str] | None) -> str:
    """Describe an error in a user's code in one line.

    Args:
        error: The exception.
        files: The paths of the user's files. With None, the top level of any module counts as the user's.

    Returns:
        "file, line N: Type: message", with the user's last line in the traceback, if there is one.
    """
    frames = traceback.extract_tb(error.__traceback__)
    frames = [frame for frame in frames if (frame.name == "<module>" if files is None else frame.filename in files)]
    place = f"{frames[-1].filename}, line {frames[-1].lineno}: " if frames else ""
    return f"{place}{type(error).__name__}: {' '.join(str(error).split())[:300]}".rstrip(".: ")


def _shape_text(shape: tuple[int, ...]) -> str:
    """A shape, with letters for the axes of components and events."""
    axes = ", ".join(_AXES.get(size, str(size)) for size in shape)
    return f"({axes},)" if len(shape) == 1 else f"({axes})"


class Inspection:
    """Checks on one part. Each raises a `ProtocolError` that names the part and the method last called."""

    def __init__(self, part: Any) -> None:
        self.part, self.title, self.method = part, type(part).__name__, ""

    def refuse(self, cause: str) -> ProtocolError:
        return ProtocolError(f"{self.title}.{self.method} {cause}")

    def require(self, method: str, arguments: str, purpose: str) -> None:
        if not defines(self.part, method):
            raise ProtocolError(f"{self.title} has no method {method}({arguments}), which {purpose}; define it")

    @contextlib.contextmanager
    def within(self, method: str) -> Iterator[None]:
        """Turn any error in the block into a `ProtocolError` about this method."""
        self.method = method
        try:
            yield
        except ProtocolError:
            raise
        except Exception as error:
            files = {function.__code__.co_filename for function in user_methods(self.part)}
            raise self.refuse(f"failed: {describe_error(error, files)}") from error

    def call(self, method: str, *arguments: Any) -> tuple[Any, sites.Sites]:
        """Call a method of the part, and return its result and the sites that it declared."""
        with self.within(method):
            return sites.trace(getattr(self.part, method), *arguments)

    def require_shape(self, what: str, value: Any, shape: tuple[int, ...], more: bool = False) -> None:
        """Require an array of this shape, with any further axes if `more`."""
        if not isinstance(value, int | float) and not hasattr(value, "shape"):
            raise self.refuse(f"gives {what} as {type(value).__name__}; give an array of shape {_shape_text(shape)}")
        if jnp.shape(value)[: len(shape) if more else None] != shape:
            wanted = _shape_text(shape).replace(",)", ", ...)") if more else _shape_text(shape)
            raise self.refuse(f"gives {what} of shape {_shape_text(jnp.shape(value))}; it must have shape {wanted}")

    def require_dict(self, result: Any) -> Mapping[str, Any]:
        if not isinstance(result, Mapping) or not all(isinstance(name, str) for name in result):
            raise self.refuse(f"returns {type(result).__name__}; return a dict of arrays by name")
        return result

    def require_free_names(self, names: Any, taken: set[str]) -> None:
        for name in names:
            if name in taken or not (isinstance(name, str) and name.isidentifier()):
                raise self.refuse(f"uses the name {name!r}, which a saved run cannot hold; choose another")

    def require_continuous(self, found: sites.Sites) -> None:
        for name, site in found.items():
            if site["fn"].support.is_discrete:
                raise self.refuse(f"has the discrete site {name!r}; sum it out")

    def require_same_sites(self, drawn: sites.Sites, declared: sites.Sites, declaration: str) -> None:
        for name in sorted(set(drawn) - set(declared)):
            raise self.refuse(f"draws the site {name!r}, which {declaration} does not declare; declare it there")
        for name in sorted(set(declared) - set(drawn)):
            raise self.refuse(f"does not draw the site {name!r}, which {declaration} declares; draw it")
        for name, site in drawn.items():
            self.require_shape(f"the site {name!r}", site["value"], jnp.shape(declared[name]["value"]))


def _check_components(inspection: Inspection, components: Any, dimension: int) -> None:
    if not isinstance(components, Components):
        raise inspection.refuse(f"returns {type(components).__name__}; return cytobayes.models.Components")
    shapes = {"location": (dimension,), "scale_tril": (dimension, dimension), "skew": (dimension,), "dof": ()}
    for name, shape in shapes.items():
        if getattr(components, name) is not None or name in ("location", "scale_tril"):
            inspection.require_shape(name, getattr(components, name), (COMPONENTS, *shape))
    if components.other is not None:
        inspection.require_free_names(
            inspection.require_dict(components.other), _RESERVED | {*shapes, "covariance", "concentration"}
        )
        for name, value in components.other.items():
            inspection.require_shape(f"other[{name!r}]", value, (COMPONENTS,), more=True)


def _check_declaration(inspection: Inspection, base: BaseMeasure) -> tuple[Any, Components, sites.Sites, sites.Sites]:
    """Check the methods that declare a family, and return Λ, the components, and the sites of each."""
    dimension = len(base.scale)
    inspection.require("distribution", "components", "gives the law of an event")
    scale, shared = inspection.call("sample_scale", base)
    inspection.require_shape("a scale", scale, (dimension, dimension))
    with inspection.within("sample_components"):
        components, declared = custom_sites.declare(inspection.part, base, scale, COMPONENTS)
    _check_components(inspection, components, dimension)
    if inspection.part.diagonal and "covariance" in declared:
        inspection.require_shape("a diagonal covariance", declared["covariance"]["value"], (COMPONENTS, dimension))
    distribution = inspection.call("distribution", components)[0]
    if not isinstance(distribution, dist.Distribution):
        raise inspection.refuse(f"returns {type(distribution).__name__}; return a NumPyro distribution")
    inspection.require_shape("a distribution", jnp.zeros(distribution.shape()), (COMPONENTS, dimension))
    if distribution.event_dim != 1:
        raise inspection.refuse(
            f"has the event shape {_shape_text(distribution.event_shape)}; make it ({dimension},), as to_event(1) does"
        )
    return scale, components, shared, declared


def _check_site_names(inspection: Inspection, base: BaseMeasure, components: Components, declared: sites.Sites) -> None:
    """Each parameter must be the site of its name, or the engine could not evaluate its prior."""
    family, inspection.method = inspection.part, "sample_components"
    values = custom_sites.as_sites(family, components)
    for name, value in values.items():
        if name not in declared or (name != "covariance" and declared[name]["value"] is not value):
            raise inspection.refuse(f"has no site {name!r} whose value is that parameter; declare it under that name")
        inspection.require_shape(f"the site {name!r}", declared[name]["value"], value.shape)
    for name in sorted(set(declared) - set(values)):
        raise inspection.refuse(f"does not return its site {name!r}; put it in Components.other under that name")
    inspection.require_continuous(declared)
    if INHERITED not in declared["covariance"]["infer"]:
        return

    def log_priors(scale: Any, **shapes: Any) -> dict[str, Any]:
        found = custom_sites.declare(family, base, scale, COMPONENTS, values=shapes)[1]
        return {name: sites.log_density({name: found[name]}) for name in custom_sites.extras_of(components)}

    shapes = {name: values[name] for name in custom_sites.SHAPE_SITES if name in values}
    for name, sources in eval_provenance(log_priors, scale=jnp.asarray(base.scale, float), **shapes).items():
        if sources:
            raise inspection.refuse(
                f"makes the prior of {name!r} depend on {min(sources)}, which the inherited steps do not allow for; "
                "make it independent, or declare location and covariance yourself"
            )


def _check_event_steps(inspection: Inspection, components: Components) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
    """Check the methods that act on events, and return the latent variables and the statistics that they give."""
    event_components = jax.tree.map(lambda array: array[jnp.zeros(EVENTS, int)], components)
    values, distance = event_components.location, jnp.ones(EVENTS)
    first_component = jax.tree.map(lambda array: array[0], components)
    inspection.require_shape(
        "densities", inspection.call("log_density", first_component, values, distance)[0], (EVENTS,)
    )
    inspection.require_shape("a constant", jnp.asarray(inspection.call("log_constant", first_component)[0]), ())
    with inspection.within("given_latents"):
        distribution, declared = sites.trace(lambda: in_event_plate(inspection.part, event_components))
    if not isinstance(distribution, dist.Distribution):
        raise inspection.refuse(f"returns {type(distribution).__name__}; return a NumPyro distribution")
    inspection.require_shape("a distribution", jnp.zeros(distribution.shape()), values.shape)
    if declared:
        inspection.require("draw_latents", "own, values, distance", f"draws {' and '.join(declared)} in a Gibbs sweep")
    latents, drawn = inspection.call("draw_latents", event_components, values, distance)
    inspection.require_same_sites(drawn, declared, "given_latents")
    for name in {"precision", "shift"} & set(inspection.require_dict(latents)):
        inspection.require_shape(name, latents[name], (EVENTS,))
    if "shift" in latents and components.skew is None:
        raise inspection.refuse("returns a shift, but the components have no skew; set skewed = True")
    statistics = inspection.require_dict(inspection.call("statistics", event_components, values, latents)[0])
    for name, value in statistics.items():
        inspection.require_shape(repr(name), value, (EVENTS,), more=True)
    return latents, statistics


def _check_censoring(inspection: Inspection, components: Components) -> None:
    """Check the two methods of a family that takes values as censored."""
    inspection.require("log_censored", "component, values, censored, inverse", "gives a censored event's likelihood")
    inspection.require("draw_depth", "component, values, censored, inverse", "draws censored values in a Gibbs sweep")
    own = jax.tree.map(lambda array: array[jnp.zeros(EVENTS, int)], components)
    events, first = (own.location, jnp.zeros_like(own.location)), jax.tree.map(lambda array: array[0], components)
    inspection.require_shape(
        "densities", inspection.call("log_censored", first, *events, first.scale_tril)[0], (EVENTS,)
    )
    depth, drawn = inspection.call("draw_depth", own, *events, own.scale_tril)
    inspection.require_shape("depths", depth, (EVENTS,))
    if list(drawn) != ["depth"] or drawn["depth"]["value"] is not depth:
        raise inspection.refuse("must draw one site, called 'depth', and return its value")


def in_event_plate(family: Family, event_components: Components) -> dist.Distribution:
    """Call `given_latents` as a model does, inside the plate of events.

    Args:
        family: The user's family.
        event_components: The parameters of each event's component, with leading axis n.

    Returns:
        The distribution of the (n, d) events given their latent variables.
    """
    with numpyro.plate("event", len(event_components.location)):
        return family.given_latents(event_components)


def _check_family(inspection: Inspection, base: BaseMeasure, gibbs: bool) -> None:
    """Check a family's declaration and, with `gibbs`, that some step draws each of its parameters."""
    family = inspection.part
    if gibbs and not isinstance(family, Family):
        raise ProtocolError(
            f"{inspection.title} has no Gibbs steps; derive it from cytobayes.inference.Family and define "
            "draw_latents or draw_parameters, or fit it with --sampler nuts, svi or mode"
        )
    scale, components, shared, declared = _check_declaration(inspection, base)
    if not gibbs:
        return
    _check_site_names(inspection, base, components, declared)
    inherits, extras = INHERITED in declared["covariance"]["infer"], custom_sites.extras_of(components)
    if shared and (defines(family, "sample_scale") or not inherits):
        inspection.method = "sample_scale"
        raise inspection.refuse(
            f"declares {min(shared)!r}, which only the inherited prior has a step for; define it to return base.scale"
        )
    inspection.method = "walk"
    for name, length in inspection.require_dict(family.walk).items():
        if name not in extras or not isinstance(length, numbers.Real) or not float(length) > 0:
            raise inspection.refuse(f"has {name!r}: {length!r}; give a positive step for some of {list(extras)}")
    if censors(family):
        _check_censoring(inspection, components)
    latents, statistics = _check_event_steps(inspection, components)
    sums = {name: jnp.zeros((COMPONENTS, *value.shape[1:])) for name, value in statistics.items()}
    moved = inspection.call("draw_parameters", base, scale, components, jnp.ones(COMPONENTS), sums)[0]
    _check_components(inspection, moved, len(scale))
    before, after = (version._asdict() | custom_sites.extras_of(version) for version in (components, moved))
    if jax.tree.structure(moved) != jax.tree.structure(components):
        raise inspection.refuse("returns other parameters than it was given; return components._replace(...)")
    for name in extras:
        inspection.require_shape(name, after[name], before[name].shape)
    covered = {name for name in before if before[name] is None or after[name] is not before[name]} | set(family.walk)
    if inherits and {"precision", "shift"} & set(latents):
        covered |= {"location", "scale_tril", "skew"}
    if missing := [name for name in ("location", "scale_tril", "skew", *extras) if name not in covered]:
        way = "name it in walk" if missing[0] in extras else "return a precision or a shift from draw_latents"
        ways = f"{way}, or draw it" if inherits or missing[0] in extras else "draw it"
        raise ProtocolError(
            f"{inspection.title} has no Gibbs step for {missing[0]}; {ways} in draw_parameters; "
            "or fit it with --sampler nuts, svi or mode"
        )


def _check_hyperparameters(inspection: Inspection, prior: ModelPrior) -> dict[str, Any]:
    """Check the hyperparameters of a `Weights`, and return them by name."""
    hyperparameters, found = inspection.call("sample_hyperparameters", prior)
    inspection.require_free_names(
        inspection.require_dict(hyperparameters), _RESERVED | {*Components._fields, "covariance"}
    )
    for name, value in (sites.values_of(found) | dict(hyperparameters)).items():
        inspection.require_shape(repr(name), value, ())
    inspection.require_continuous(found)
    return {name: jnp.asarray(value, float) for name, value in hyperparameters.items()}


def _check_dependent_weights(inspection: Inspection, prior: ModelPrior, gibbs: bool) -> None:
    """Check the declaration of a `DependentWeights` and, with `gibbs`, its steps."""
    inspection.require("sample_log_weights_at", "hyperparameters, size, covariates", "declares the weights")
    hyperparameters, covariates = _check_hyperparameters(inspection, prior), prior.covariates
    shape = len(covariates), COMPONENTS
    with inspection.within("sample_log_weights_at"):
        log_weights, expected, declared = dependent.declare(inspection.part, hyperparameters, COMPONENTS, covariates)
    inspection.require_shape("log weights", log_weights, shape)
    if expected is not None:
        inspection.require_shape(f"the site {EXPECTED_WEIGHTS!r}", expected, shape)
    inspection.require_continuous(declared)
    inspection.require_free_names(set(declared) & {"log_weights", EXPECTED_WEIGHTS}, {"log_weights", EXPECTED_WEIGHTS})
    if not gibbs:
        return
    inspection.require("draw_sites", "hyperparameters, counts, covariates, last", "draws the weights in a Gibbs sweep")
    last = sites.values_of(declared) | {"log_weights": log_weights}
    drawn = inspection.require_dict(
        inspection.call("draw_sites", hyperparameters, jnp.ones(shape), covariates, last)[0]
    )
    as_sites = {name: {"value": value} for name, value in drawn.items()}
    inspection.require_same_sites(as_sites, declared, "sample_log_weights_at")
    if defines(inspection.part, "log_density_at"):
        inspection.require_shape(
            "a result", inspection.call("log_density_at", hyperparameters, covariates, last)[0], ()
        )


def _check_weights(inspection: Inspection, prior: ModelPrior, gibbs: bool) -> None:
    """Check the declaration of a `Weights` and, with `gibbs`, its steps."""
    inspection.require("sample_log_weights", "hyperparameters, size", "declares the weights")
    hyperparameters = _check_hyperparameters(inspection, prior)
    log_weights, declared = inspection.call("sample_log_weights", hyperparameters, COMPONENTS)
    inspection.require_shape("log weights", log_weights, (COMPONENTS,))
    if not gibbs:
        return
    inspection.require("draw_log_weights", "hyperparameters, counts", "draws the weights in a Gibbs sweep")
    counts = jnp.ones(COMPONENTS)
    log_weights, drawn = inspection.call("draw_log_weights", hyperparameters, counts)
    inspection.require_shape("log weights", log_weights, (COMPONENTS,))
    inspection.require_same_sites(drawn, declared, "sample_log_weights")
    for method in ("log_marginal", "log_density"):
        if defines(inspection.part, method):
            inspection.require_shape("a result", inspection.call(method, hyperparameters, counts)[0], ())
    if defines(inspection.part, "order_rates"):
        rates = inspection.call("order_rates", hyperparameters, counts)[0]
        if not isinstance(rates, tuple | list) or len(rates) != 2:
            raise inspection.refuse("must return two arrays: the rates of occupied components, and of empty ones")
        for component_rates in rates:
            inspection.require_shape("rates", component_rates, (COMPONENTS,))


def _check_signatures(inspection: Inspection) -> None:
    """Check that each method which the part defines takes the protocol's arguments."""
    base = base_of(inspection.part)
    wanted = {
        name: ", ".join(list(inspect.signature(member).parameters)[1:])
        for name, member in inspect.getmembers(base, inspect.isfunction)
        if not name.startswith("_")
    }
    for inspection.method, arguments in (wanted | ({} if base is Family else _OPTIONAL)).items():
        if isinstance(inspection.part, base) and defines(inspection.part, inspection.method):
            try:
                inspect.signature(getattr(inspection.part, inspection.method)).bind(*arguments.split())
            except TypeError:
                raise inspection.refuse(f"must be a method that takes (self, {arguments}); correct it") from None


def validate(part: Any, prior: ModelPrior, *, gibbs: bool = True) -> None:
    """Check that a part follows the protocol.

    Args:
        part: A family, or a `Weights`.
        prior: The prior that it will be fitted under, which gives the number of channels, and any covariates.
        gibbs: Whether it must have Gibbs steps as well as a declaration.

    Raises:
        ProtocolError: At the first fault, with the method and the remedy.
    """
    inspection = Inspection(part)
    _check_signatures(inspection)
    # NumPyro's own checks of constant arguments compile a little, so they wait until all else is right.
    for checks_arguments in (False, True):
        with numpyro.validation_enabled(checks_arguments):
            if isinstance(part, DependentWeights):
                jax.eval_shape(lambda prior: _check_dependent_weights(inspection, prior, gibbs), prior)
            elif isinstance(part, Weights):
                jax.eval_shape(lambda prior: _check_weights(inspection, prior, gibbs), prior)
            else:
                jax.eval_shape(lambda base: _check_family(inspection, base, gibbs), prior.base)
