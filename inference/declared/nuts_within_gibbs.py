"""A Gibbs sweep on a model's own sites, followed by a NUTS step on those that a variant adds."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ...models.multimer_priors import NestedPrior
from ...models.priors import ModelPrior
from ..events.chunks import CHUNK, Events
from ..families import gibbs_kernel_for, takes_resolution
from ..families.base import MomentMatching, require
from ..kernels import blocked_gibbs
from ..kernels.multimer import Nested, NestedMixture
from ..numerics.arrays import full_precision, matmul
from ..weights.dirichlet_process import DirichletProcess
from ..weights.hierarchical import HierarchicalProcess
from . import nuts
from .blocks import find_blocks, is_hierarchical, read_prior
from .convention import ConventionError, Declaration, Part, is_ours, name_of
from .coordinates import LEAST_WEIGHT, Coordinates
from .family_matching import family_finder
from .predictive import sticks_of

_EVENTS_FOR_START = 4096


class GibbsState(NamedTuple):
    """The state of a chain.

    Attributes:
        position: The value of each site, with the components in the order of the sticks.
        sweep: The state of the Gibbs sweep.
        added: The `NutsState` of the sites that the model adds, or None if it adds none.
    """

    position: dict[str, Any]
    sweep: Any
    added: Any


class GibbsInfo(NamedTuple):
    """How many components hold events, whether all are finite, and whether NUTS diverged."""

    occupied: Array
    finite: Array
    diverging: Array


def _bind(model: Callable[..., Any], arguments: Any, options: Any) -> tuple[Declaration, np.ndarray, np.ndarray, Any]:
    """The declaration, events, samples and prior of a call of the model."""
    signature, named = inspect.signature(model), {}
    bound = signature.bind(*arguments, **options)
    bound.apply_defaults()
    for name, value in bound.arguments.items():
        kind = signature.parameters[name].kind
        if kind is not inspect.Parameter.VAR_POSITIONAL:
            named |= value if kind is inspect.Parameter.VAR_KEYWORD else {name: value}
    events, sample, prior = named.pop("events", None), named.pop("sample", None), named.get("prior")
    if events is None or np.ndim(events) != 2 or not len(events) or not np.isfinite(events).all():
        raise ConventionError(
            f"{name_of(model)}: its argument 'events' must be finite numbers, in a row for each event"
        )
    if not isinstance(prior, ModelPrior | NestedPrior):
        raise ConventionError(f"{name_of(model)}: the Gibbs kernels need its argument 'prior', from Priors.resolve")
    events = np.asarray(events, jnp.result_type(float))
    sample = np.zeros(len(events), int) if sample is None else np.asarray(sample)
    if sample.shape != events.shape[:1] or sample.dtype.kind not in "iu" or sample.min() < 0:
        raise ConventionError(f"{name_of(model)}: its argument 'sample' must give each event a whole number, from 0")
    markers = len(prior.phenotype.base.scale) if isinstance(prior, NestedPrior) else None
    return Declaration(model, named, events.shape[1], int(sample.max()) + 1, markers), events, sample, prior


def _spread_out(key: Array, values: Float[Array, "n d"], size: int) -> Float[Array, "K d"]:
    """Events that lie far from each other, as in k-means++."""

    def choose(nearest: Array, key: Array) -> tuple[Array, Array]:
        chosen = values[jax.random.categorical(key, jnp.log(nearest + 1e-12))]
        return jnp.minimum(nearest, (((values - chosen) / values.std(0)) ** 2).sum(1)), chosen

    return jax.lax.scan(choose, jnp.full(len(values), 1e6, values.dtype), jax.random.split(key, size))[1]


class NutsWithinGibbs:
    """The sampler of `model(*arguments, **options)`.

    Args:
        model: A NumPyro model that takes `events` and `prior`.
        arguments: Its positional arguments.
        options: Its keyword arguments.
        warmup: For how many steps NUTS is tuned.

    Raises:
        ConventionError: If the kernels would not sample this model exactly.
    """

    def __init__(self, model: Callable[..., Any], arguments: Any, options: Any, warmup: int) -> None:
        self.declaration, self.values, self.sample, self.prior = _bind(model, arguments, options)
        declaration = self.declaration
        family = family_finder(declaration)().family
        if declaration.resolution is not None and not takes_resolution(family, declaration.dimension):
            raise declaration.refuse("the Gibbs steps of its family take no resolution; drop that argument")
        self.blocks = find_blocks(declaration, family, self.prior)
        self.parts = [
            part._replace(other=tuple(name for name in part.other if name in self.blocks.swept))
            for part in declaration.outline.parts
        ]
        self.schedule = nuts.stages(warmup) if self.blocks.added else None
        self.rows = declaration.samples if is_hierarchical(declaration) else 1
        if len(self.parts) > 1:
            self.mixture: Any = NestedMixture()
            self.mixtures = [self.mixture.phenotype, self.mixture.multimer(self.parts[0].size)]
        else:
            weights = HierarchicalProcess(self.rows) if is_hierarchical(declaration) else DirichletProcess()
            self.mixture = blocked_gibbs.Mixture(gibbs_kernel_for(family), weights)
            self.mixtures = [self.mixture]

    def _events(self) -> Events:
        """The events in chunks of equal size, as the sweep takes them."""
        count = len(self.values)
        size = min(CHUNK, count)
        rows = np.resize(np.arange(count), (-(-count // size), size))
        sample = self.sample[rows] if self.rows > 1 else np.zeros_like(rows)
        events = Events(jnp.asarray(self.values[rows].mT), jnp.asarray(sample, jnp.int32), np.int32(count))
        return events.at_resolution(self.declaration.resolution)

    def _per_mixture(self, value: Any) -> list[Any]:
        """A state or a prior, as a list with an entry for each mixture."""
        return list(value) if len(self.parts) > 1 else [value]

    def _joined(self, states: list[Any]) -> Any:
        """The inverse of `_per_mixture`, for states."""
        return Nested(*states) if len(self.parts) > 1 else states[0]

    def _added(self, flat: Array | None) -> dict[str, Array]:
        """The coordinates of the added sites by name, from NUTS's position."""
        if flat is None:
            return {}
        shapes = self.declaration.outline.latent
        _, unravel = ravel_pytree({name: jnp.zeros(shapes[name]) for name in self.blocks.added})
        return unravel(flat)

    def _prior(self, added: Mapping[str, Array]) -> Any:
        if is_ours(self.declaration.model):
            return jax.tree.map(lambda value: jnp.asarray(value, float), self.prior)
        return read_prior(self.declaration, self.prior, added)

    def _run(self, coordinates: Coordinates) -> dict[str, Array]:
        values = self.declaration.run(coordinates, jnp.asarray(self.values), self.sample)
        return {name: jnp.asarray(values[name]) for name in self.declaration.outline.shapes}

    def _log_weights(self, values: Mapping[str, Array]) -> list[Array]:
        rows = [self.rows, self.parts[0].size]
        return [part.log_weights(values, count) for part, count in zip(self.parts, rows, strict=False)]

    def _swept_values(self, sweep: Any) -> dict[str, Array]:
        """The values of the swept sites, moved from the sweep's slots into the order of the sticks."""
        shapes, values, rows = self.declaration.outline.shapes, {}, slice(None)
        for part, state in zip(self.parts, self._per_mixture(sweep), strict=True):
            order = state.weights.order if self.blocks.has_weights else np.arange(part.size)
            components, weights = jax.tree.map(lambda array, order=order: array[order], state.components), state.weights
            log_shared = getattr(weights, "log_shared", weights.log_weights[0])[order]
            by_name = components._asdict() | (components.other or {}) | weights._asdict()
            by_name |= {
                "covariance": matmul(components.scale_tril, components.scale_tril.mT),
                "scale": state.scale,
                "weights": jnp.maximum(jnp.exp(weights.log_weights[rows][:, order]), LEAST_WEIGHT),
                "shared_weights": jnp.exp(log_shared),
                "sticks": sticks_of(log_shared),
            }
            for name, value in by_name.items():
                if (site := part.prefix + name) in self.blocks.swept and site in shapes:
                    is_diagonal = name in ("covariance", "scale") and value.ndim > len(shapes[site])
                    values[site] = (jnp.diagonal(value, axis1=-2, axis2=-1) if is_diagonal else value).reshape(
                        shapes[site]
                    )
            rows = order
        return values

    def _state(self, sweep: Any, added: nuts.NutsState | None) -> GibbsState:
        position = self._added(None if added is None else added.position)
        return GibbsState(self._run(Coordinates(position, self._swept_values(sweep))), sweep, added)

    def _start(self, key: Array, index: int, prior: ModelPrior, position: Mapping[str, Any]) -> blocked_gibbs.State:
        """The first state of the mixture with this index."""
        part: Part = self.parts[index]
        mixture, rows = self.mixtures[index], [self.rows, self.parts[0].size][index]
        if not part.dimension or part.prefix + "location" in position:
            components = part.components(position)
        else:
            subsample = self.values[:: len(self.values) // _EVENTS_FOR_START + 1]
            subsample = jnp.asarray(subsample[:, -part.dimension :] if index else subsample[:, : part.dimension])
            covariance = jnp.tile(jnp.diag(subsample.var(0) + jnp.diagonal(prior.base.scale)) / 8, (part.size, 1, 1))
            centres = _spread_out(key, subsample, part.size)
            components = require(mixture.family, MomentMatching).match_moments(
                centres, covariance, jnp.zeros_like(centres)
            )
        log_weights = part.log_weights({part.prefix + "weights": jnp.ones(part.size) / part.size, **position}, rows)
        state = blocked_gibbs.init(mixture, prior, self._events(), components, jnp.log(jnp.exp(log_weights).mean(0)))
        given = {
            name: position[part.prefix + name]
            for name in ("concentration", "sample_concentration")
            if part.prefix + name in position
        }
        weights = state.weights._replace(
            log_weights=log_weights, **{name: value for name, value in given.items() if name in state.weights._fields}
        )
        return mixture.freeze(state._replace(weights=weights))

    def init(self, key: Array, position: Mapping[str, Any] | None) -> GibbsState:
        """Start a chain. Components that are not given start on events far from each other.

        Args:
            key: A random key.
            position: Starting values of some sites by name, or None.

        Returns:
            The first state.
        """
        shapes, position = self.declaration.outline.shapes, position or {}
        for name, value in position.items():
            if jnp.shape(value) != shapes.get(name):
                cause = f"has shape {shapes[name]}, not {jnp.shape(value)}" if name in shapes else "does not exist"
                raise self.declaration.refuse(f"its site {name!r} {cause}; correct the starting position")
        for part in (part for part in self.parts if part.prefix + "location" in position):
            for name in (*(part.prefix + kind for kind in ("covariance", "skew", "dof")), *part.other):
                if name in shapes and name not in position:
                    raise self.declaration.refuse(f"the starting position has locations; give it {name!r} too")
        position = {name: jnp.asarray(value, float) for name, value in position.items()}
        coordinates = Coordinates(start=position)
        self._run(coordinates)
        added = {name: coordinates.position[name] for name in self.blocks.added}
        priors = self._per_mixture(self._prior(added))
        states = [
            self._start(jax.random.fold_in(key, index), index, prior, position) for index, prior in enumerate(priors)
        ]
        state = self._state(self._joined(states), nuts.init(ravel_pytree(added)[0]) if added else None)
        return nuts.strongly_typed(state)

    @full_precision()
    def step(self, key: Array, state: GibbsState) -> tuple[GibbsState, GibbsInfo]:
        """Sweep given the added sites, and then move those by NUTS given the sweep's draws.

        Args:
            key: A random key.
            state: The current state.

        Returns:
            The next state, and the step's diagnostics.
        """
        sweep_key, nuts_key = jax.random.split(key)
        sweep, added = state.sweep, state.added
        if not self.blocks.has_weights:
            pairs = zip(self._per_mixture(sweep), self._log_weights(state.position), strict=True)
            sweep = self._joined(
                [
                    mixture_state._replace(weights=mixture_state.weights._replace(log_weights=new))
                    for mixture_state, new in pairs
                ]
            )
        prior = self._prior(self._added(None if added is None else added.position))
        sweep, info = self.mixture.build_kernel()(sweep_key, sweep, prior, self._events())
        diverging, swept = jnp.bool(False), self._swept_values(sweep)

        def log_conditional(flat: Array) -> Array:
            coordinates = Coordinates(self._added(flat), swept)
            values, terms = self._run(coordinates), coordinates.log_density
            if self.blocks.has_weights:
                # No added site reaches these, and tiny weights would drown the others' terms.
                return sum(
                    term
                    for name, term in terms.items()
                    if name not in swept or not name.endswith(("sticks", "weights"))
                )  # pyright: ignore[reportReturnType]
            pairs = zip(self._per_mixture(sweep), self._log_weights(values), strict=True)
            return sum(terms.values()) + sum(
                (mixture_state.counts * log_weights).sum() for mixture_state, log_weights in pairs
            )  # pyright: ignore[reportReturnType]

        if added is not None:
            added, statistics = nuts.step(nuts_key, added, log_conditional, self.schedule)
            diverging = statistics["diverging"]
        return nuts.strongly_typed(self._state(sweep, added)), GibbsInfo(info.occupied, info.finite, diverging)
