"""The convention that lets any NumPyro mixture be fitted: how it is called, and which sites it must have."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro

from ...models import dirichlet_process_mixture, hierarchical_mixture, multimer_mixture
from ...models.families import Components
from .coordinates import LEAST_WEIGHT, Coordinates

ARGUMENTS = ("events", "sample", "prior", "components", "phenotype_components", "family")
COMPONENT_SITES = ("location", "covariance", "scale_tril", "skew", "dof")
# What a saved run calls its own arrays and axes.
_TAKEN = {"chain", "draw", "sample", "component", "population", "channel", "channel_2", "frequency"}
_TAKEN |= {"scale", "shifts", "shared_weights", "log_density", "occupied"}
_PROBE_EVENTS = 263  # a count that no other axis is likely to have


class ConventionError(ValueError):
    """A model does not follow the convention."""


class Part(NamedTuple):
    """One mixture of a model: what its sites start with, its channels and its K, and its further sites by component."""

    prefix: str
    dimension: int
    size: int
    other: tuple[str, ...] = ()

    def components(self, values: Mapping[str, Any]) -> Components:
        """The parameters, from one value of each site."""
        if not self.dimension:
            return Components(jnp.zeros((1, 0)), jnp.zeros((1, 0, 0)))
        location, covariance, tril, skew, dof = (values.get(self.prefix + name) for name in COMPONENT_SITES)
        if tril is None:
            covariance = jnp.asarray(covariance)
            is_diagonal = covariance.ndim == 2
            tril = jax.vmap(jnp.diag)(jnp.sqrt(covariance)) if is_diagonal else jnp.linalg.cholesky(covariance)
        dof = None if dof is None else jnp.broadcast_to(jnp.asarray(dof, float), self.size)
        other = {saved_name(name.removeprefix(self.prefix)): values[name] for name in self.other}
        return Components(location, tril, skew, dof, other or None)

    def log_weights(self, values: Mapping[str, Any], rows: int) -> Any:
        """(rows, K), from one value of each site."""
        weights = values[self.prefix + "weights"] if self.dimension else jnp.ones(1)
        return jnp.broadcast_to(jnp.log(jnp.maximum(weights, LEAST_WEIGHT)), (rows, self.size))


def name_of(model: Any) -> str:
    """What to call a model in an error."""
    return getattr(getattr(model, "func", model), "__name__", type(model).__name__)


def saved_name(site: str) -> str:
    """What a further site is saved as. netCDF takes no slash, which NumPyro's scopes put in names."""
    return "model_" * (site in _TAKEN) + site.replace("/", "_")


def is_ours(model: Any) -> bool:
    """Whether a model is one of the three, perhaps with some arguments bound."""
    function = model.func if isinstance(model, functools.partial) else model
    return function in (dirichlet_process_mixture, hierarchical_mixture, multimer_mixture)


def parameters_of(model: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """The arguments that a model takes by name."""
    try:
        parameters = inspect.signature(model).parameters
    except (TypeError, ValueError):
        raise ConventionError(f"{model!r} is not a NumPyro model; give a function that takes events") from None
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    return {name: own for name, own in parameters.items() if own.kind not in variadic}


def arguments_for(model: Callable[..., Any], offered: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the offered arguments that the model takes."""
    parameters = parameters_of(model)
    if "events" not in parameters:
        raise ConventionError(
            f"{name_of(model)} takes no argument called 'events'; add it, and observe it at that site"
        )
    for name, own in parameters.items():
        if own.kind is own.POSITIONAL_ONLY or (own.default is own.empty and name not in ("events", "sample", *offered)):
            raise ConventionError(
                f"{name_of(model)} needs the argument {name!r}, but is given only {', '.join(ARGUMENTS)}, by name; "
                "give it a default, or bind it with functools.partial"
            )
    return {name: value for name, value in offered.items() if name in parameters}


@dataclasses.dataclass(frozen=True, eq=False)
class Declaration:
    """A model with its arguments other than `events` and `sample`, for this many channels and samples.

    `markers` counts the phenotype channels of a multimer model, and is None for any other.
    """

    model: Callable[..., Any]
    arguments: Mapping[str, Any]
    dimension: int
    samples: int = 1
    markers: int | None = None

    def run(self, coordinates: Coordinates, events: Any, sample: np.ndarray) -> dict[str, Any]:
        """Run the model under the handler, and return each site's value. `sample` is never traced."""
        data = {"events": events} | ({"sample": sample} if "sample" in parameters_of(self.model) else {})
        with numpyro.validation_enabled(False), coordinates:
            self.model(**self.arguments, **data)
        return {name: site["value"] for name, site in coordinates.sites.items() if name != "events"}

    def probe(self, count: int = _PROBE_EVENTS) -> tuple[Any, np.ndarray]:
        """The shape of some events, and a sample for each. Every sample has one."""
        count += self.samples
        return jax.ShapeDtypeStruct((count, self.dimension), jnp.result_type(float)), np.arange(count) % self.samples

    @functools.cached_property
    def outline(self) -> "Outline":
        """The checked sites. Finding them compiles nothing."""
        return _outline(self)

    def refuse(self, cause: str) -> ConventionError:
        """The error for this model."""
        return ConventionError(f"{name_of(self.model)}: {cause}")


class Outline(NamedTuple):
    """The shapes of a model's sites and of the coordinates of its latent ones, and its mixtures."""

    shapes: dict[str, tuple[int, ...]]
    latent: dict[str, tuple[int, ...]]
    parts: tuple[Part, ...]

    @property
    def size(self) -> int:
        """How many coordinates there are."""
        return sum(int(np.prod(shape)) for shape in self.latent.values())

    def split(self, flat: Any) -> dict[str, Any]:
        """Coordinates by site."""
        ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in self.latent.values())])
        return {
            name: flat[first:last].reshape(shape)
            for (name, shape), first, last in zip(self.latent.items(), ends, ends[1:], strict=False)
        }

    def join(self, position: Mapping[str, Any]) -> Any:
        """The inverse of `split`."""
        return jnp.concatenate([jnp.ravel(position[name]) for name in self.latent])


def _trace(declaration: Declaration, count: int) -> Coordinates:
    """The sites for this many events, with abstract values."""
    coordinates, (events, sample) = Coordinates(), declaration.probe(count)

    def run(events: Any) -> None:
        declaration.run(coordinates, events, sample)
        if (site := coordinates.sites.get("events")) is None:
            raise declaration.refuse("it has no site 'events'; add numpyro.sample('events', mixture, obs=events)")
        if site["type"] != "sample" or not site["is_observed"] or jnp.shape(site["value"]) != events.shape:
            raise declaration.refuse("the site 'events' must observe the events, as obs=events")
        if site["scale"] is not None:
            raise declaration.refuse("the site 'events' is scaled or subsampled; leave that to the sampler")
        if site["fn"].event_shape != events.shape[1:]:
            raise declaration.refuse(
                f"the site 'events' has event shape {site['fn'].event_shape}; it needs {events.shape[1:]}, the channels"
            )
        if (shape := site["fn"].log_prob(events).shape) != events.shape[:1]:
            raise declaration.refuse(f"the site 'events' gives {len(events)} events a density of shape {shape}")

    try:
        jax.eval_shape(run, events)
    except ConventionError:
        raise
    except Exception as error:
        after = (
            f"at or after the site {list(coordinates.sites)[-1]!r}" if coordinates.sites else "before its first site"
        )
        cause = (str(error).strip().splitlines() or [""])[0][:300]
        raise declaration.refuse(
            f"on {declaration.dimension} channels it fails {after}, with {type(error).__name__}: {cause}"
        ) from error
    return coordinates


def _outline(declaration: Declaration) -> Outline:
    if declaration.samples > 1 and "sample" not in parameters_of(declaration.model):
        raise declaration.refuse(
            f"it takes no argument called 'sample', so it cannot tell the {declaration.samples} samples apart; "
            "add that, or fit the samples pooled or separately"
        )
    traced, longer = (_trace(declaration, count) for count in (_PROBE_EVENTS, _PROBE_EVENTS + 1))
    shapes = {}
    for name, site in traced.sites.items():
        if site["type"] == "param":
            raise declaration.refuse(f"the site {name!r} is a numpyro.param; give it a prior with numpyro.sample")
        if name in longer.sites and jnp.shape(site["value"]) == jnp.shape(longer.sites[name]["value"]):
            if not site.get("is_observed"):
                shapes[name] = jnp.shape(site["value"])
        elif name in traced.position:
            raise declaration.refuse(f"the site {name!r} has a value for each event; integrate it out")
    if not traced.position:
        raise declaration.refuse("it has no latent site; give its parameters priors with numpyro.sample")
    if (markers := declaration.markers) is None:
        parts = (_part(declaration, traced.sites, shapes, "", declaration.dimension, declaration.samples),)
    else:
        first = _part(declaration, traced.sites, shapes, "phenotype_", markers, 1)
        parts = (
            first,
            _part(declaration, traced.sites, shapes, "multimer_", declaration.dimension - markers, first.size),
        )
    return Outline(shapes, {name: free.shape for name, free in traced.position.items()}, parts)


def _part(
    declaration: Declaration,
    sites: Mapping[str, Any],
    shapes: Mapping[str, Any],
    prefix: str,
    dimension: int,
    rows: int,
) -> Part:
    if not dimension:
        return Part(prefix, 0, 1)
    for names in (["weights"], ["location"], ["covariance", "scale_tril"]):
        if not any(prefix + name in shapes for name in names):
            raise declaration.refuse(
                f"it has no site {' or '.join(repr(prefix + name) for name in names)}; declare one with numpyro.sample "
                f"or numpyro.deterministic (its sites are {', '.join(shapes)})"
            )
    if not shapes[prefix + "weights"]:
        raise declaration.refuse(f"the site {prefix + 'weights'!r} has shape (); it needs a weight for each component")
    size = shapes[prefix + "weights"][-1]
    vectors, matrices = (size, dimension), (size, dimension, dimension)
    allowed = {
        "weights": [(size,), (rows, size)],
        "location": [vectors],
        "covariance": [matrices, vectors],
        "scale_tril": [matrices],
        "skew": [vectors],
        "dof": [(size,), ()],
    }
    for name, choices in allowed.items():
        if shapes.get(prefix + name, choices[0]) not in choices:
            raise declaration.refuse(
                f"the site {prefix + name!r} has shape {shapes[prefix + name]}; with {size} components and "
                f"{dimension} channels it needs {' or '.join(map(str, choices))}"
            )

    def plates(name: str) -> set[str]:
        return {frame.name for frame in sites[name].get("cond_indep_stack", ()) if frame.size == size}

    own = set().union(*(plates(prefix + name) for name in COMPONENT_SITES if prefix + name in shapes))
    other = [
        name
        for name, shape in shapes.items()
        if name.startswith(prefix)
        and name.removeprefix(prefix) not in (*allowed, *_TAKEN)
        and shape[:1] == (size,)
        and plates(name) & own
    ]
    return Part(prefix, dimension, size, tuple(other))
