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

from ...models import dependent_mixture, dirichlet_process_mixture, hierarchical_mixture, multimer_mixture
from ...models.families import Components
from .coordinates import LEAST_WEIGHT, Coordinates

ARGUMENTS = ("events", "sample", "prior", "components", "phenotype_components", "family", "covariates")
COMPONENT_SITES = ("location", "covariance", "scale_tril", "skew", "dof")
# What a saved run calls its own arrays and axes.
_RESERVED_NAMES = {"chain", "draw", "sample", "component", "population", "channel", "channel_2", "frequency"}
_RESERVED_NAMES |= {"scale", "shifts", "shared_weights", "log_density", "occupied"}
_PROBE_EVENTS = 263  # a count that no other axis is likely to have


class ConventionError(ValueError):
    """A model does not follow the convention."""


class Part(NamedTuple):
    """One mixture of a model. The multimer model has two, and any other has one.

    Attributes:
        prefix: What the names of its sites start with: "", "phenotype_" or "multimer_".
        dimension: Its number of channels, d. With none, it has one component and no sites.
        size: Its number of components, K.
        other: Its sites beyond `COMPONENT_SITES` whose first axis is that of a plate over the components.
        plates: The names of those plates.
    """

    prefix: str
    dimension: int
    size: int
    other: tuple[str, ...] = ()
    plates: frozenset[str] = frozenset()

    def components(self, values: Mapping[str, Any]) -> Components:
        """The parameters of the K components, from one value of each site, by name."""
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
        """The log weights, of shape (rows, K), from one value of each site. A row is a sample or a phenotype."""
        weights = values[self.prefix + "weights"] if self.dimension else jnp.ones(1)
        return jnp.broadcast_to(jnp.log(jnp.maximum(weights, LEAST_WEIGHT)), (rows, self.size))


def name_of(model: Any) -> str:
    """What to call a model in an error."""
    return getattr(getattr(model, "func", model), "__name__", type(model).__name__)


def saved_name(site: str) -> str:
    """The name of an added site in a saved run: not a reserved one, and with no slash, which netCDF forbids."""
    return f"model_{site}" if site in _RESERVED_NAMES else site.replace("/", "_")


def is_ours(model: Any) -> bool:
    """Whether a model is one of the built-in mixtures, perhaps with some arguments bound."""
    function = model.func if isinstance(model, functools.partial) else model
    return function in (dirichlet_process_mixture, hierarchical_mixture, dependent_mixture, multimer_mixture)


def parameters_of(model: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """A model's parameters by name, without `*args` and `**kwargs`.

    Raises:
        ConventionError: If the model is not a function.
    """
    try:
        parameters = inspect.signature(model).parameters
    except (TypeError, ValueError):
        raise ConventionError(f"{model!r} is not a NumPyro model; give a function that takes events") from None
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    return {name: parameter for name, parameter in parameters.items() if parameter.kind not in variadic}


def arguments_for(model: Callable[..., Any], offered: Mapping[str, Any]) -> dict[str, Any]:
    """Select the arguments to call a model with.

    Args:
        model: A NumPyro model.
        offered: The available arguments by name, other than `events` and `sample`.

    Returns:
        Those that the model takes.

    Raises:
        ConventionError: If it takes no `events`, or needs an argument that is not offered.
    """
    parameters = parameters_of(model)
    if "events" not in parameters:
        raise ConventionError(
            f"{name_of(model)} takes no argument called 'events'; add it, and observe it at that site"
        )
    for name, parameter in parameters.items():
        if parameter.kind is parameter.POSITIONAL_ONLY or (
            parameter.default is parameter.empty and name not in ("events", "sample", *offered)
        ):
            raise ConventionError(
                f"{name_of(model)} needs the argument {name!r}, but is given only {', '.join(ARGUMENTS)}, by name; "
                "give it a default, or bind it with functools.partial"
            )
    return {name: value for name, value in offered.items() if name in parameters}


@dataclasses.dataclass(frozen=True, eq=False)
class Declaration:
    """A NumPyro model, with all that is needed to call it on any events.

    Attributes:
        model: The model function.
        arguments: Its arguments other than `events` and `sample`.
        dimension: The number of channels, d.
        samples: The number of samples.
        markers: The number of phenotype channels of a multimer model; None for any other.
    """

    model: Callable[..., Any]
    arguments: Mapping[str, Any]
    dimension: int
    samples: int = 1
    markers: int | None = None

    def run(self, coordinates: Coordinates, events: Any, sample: np.ndarray) -> dict[str, Any]:
        """Run the model once.

        Args:
            coordinates: The handler that sets the latent sites, and records every site.
            events: (n, d).
            sample: (n,), the sample of each event. It must not be traced.

        Returns:
            The value of each site but `events`, by name.
        """
        data = {"events": events} | ({"sample": sample} if "sample" in parameters_of(self.model) else {})
        with numpyro.validation_enabled(False), coordinates:
            self.model(**self.arguments, **data)
        return {name: site["value"] for name, site in coordinates.sites.items() if name != "events"}

    @property
    def resolution(self) -> Any:
        """The (d,) resolution that one of the built-in mixtures is called with, or None."""
        arguments = {**getattr(self.model, "keywords", {}), **self.arguments}
        return arguments.get("resolution") if is_ours(self.model) else None

    def probe(self, count: int = _PROBE_EVENTS) -> tuple[Any, np.ndarray]:
        """Dummy input for tracing: abstract (n, d) events and their (n,) samples, with n = count + samples."""
        count += self.samples
        return jax.ShapeDtypeStruct((count, self.dimension), jnp.result_type(float)), np.arange(count) % self.samples

    @functools.cached_property
    def outline(self) -> "Outline":
        """The model's sites and mixtures, checked against the convention by tracing, without compiling."""
        return _outline(self)

    def refuse(self, cause: str) -> ConventionError:
        """An error, for the caller to raise, that gives the model's name and this cause."""
        return ConventionError(f"{name_of(self.model)}: {cause}")


class Outline(NamedTuple):
    """The structure of a model.

    Attributes:
        shapes: The shape of each site that is neither observed nor given for each event.
        latent: The shape of each latent site's unconstrained coordinates.
        parts: Its mixtures.
        plates: For each site, the axis that each of its plates runs along, by the plate's name.
    """

    shapes: dict[str, tuple[int, ...]]
    latent: dict[str, tuple[int, ...]]
    parts: tuple[Part, ...]
    plates: dict[str, dict[str, int]]

    @property
    def size(self) -> int:
        """How many coordinates there are."""
        return sum(int(np.prod(shape)) for shape in self.latent.values())

    def split(self, flat: Any) -> dict[str, Any]:
        """Cut a (size,) vector into the unconstrained coordinates of each latent site, by name."""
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
    """Trace the model with two numbers of events, to tell which sites grow with them, and check it."""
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
    plates = {name: _plate_axes(traced.sites[name], shape) for name, shape in shapes.items()}
    if (markers := declaration.markers) is None:
        parts = (_part(declaration, plates, shapes, "", declaration.dimension, declaration.samples),)
    else:
        first = _part(declaration, plates, shapes, "phenotype_", markers, 1)
        parts = (
            first,
            _part(declaration, plates, shapes, "multimer_", declaration.dimension - markers, first.size),
        )
    return Outline(shapes, {name: free.shape for name, free in traced.position.items()}, parts, plates)


def _plate_axes(site: Mapping[str, Any], shape: tuple[int, ...]) -> dict[str, int]:
    """The axis of each plate around a site, by name. A computed site is taken to start with its plates' axes."""
    frames = site.get("cond_indep_stack", ())
    if site["type"] == "sample":
        batch_axes = len(shape) - site["fn"].event_dim
    else:
        batch_axes = min(len(shape), max((-frame.dim for frame in frames), default=0))
    axes = {frame: batch_axes + frame.dim for frame in frames}
    return {frame.name: axis for frame, axis in axes.items() if axis >= 0 and shape[axis] == frame.size}


def _part(
    declaration: Declaration,
    plates: Mapping[str, Mapping[str, int]],
    shapes: Mapping[str, Any],
    prefix: str,
    dimension: int,
    rows: int,
) -> Part:
    """Check the sites of the mixture with this prefix, whose weights may have this many rows."""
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

    def leading_plates(name: str) -> set[str]:
        return {plate for plate, axis in plates.get(name, {}).items() if axis == 0 and shapes[name][0] == size}

    component_plates = frozenset().union(*(leading_plates(prefix + name) for name in COMPONENT_SITES))
    other = [
        name
        for name in shapes
        if name.startswith(prefix)
        and name.removeprefix(prefix) not in (*allowed, *_RESERVED_NAMES)
        and leading_plates(name) & component_plates
    ]
    return Part(prefix, dimension, size, tuple(other), component_plates)
