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
from ..families import kernel_for
from ..kernels import blocked_gibbs
from ..kernels.multimer import Nested, NestedMixture
from ..numerics.niw import matmul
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
    """The value of each site, in the order of the sticks; the state of the sweep; and that of NUTS, if it has sites."""

    position: dict[str, Any]
    sweep: Any
    added: Any


class GibbsInfo(NamedTuple):
    """How many components hold events, whether all are finite, and whether NUTS diverged."""

    occupied: Any
    finite: Any
    diverging: Any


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


class Composed:
    """The sampler of one call of a model. NUTS is tuned in the first `warmup` steps."""

    def __init__(self, model: Callable[..., Any], arguments: Any, options: Any, warmup: int) -> None:
        self.declaration, self.values, self.sample, self.prior = _bind(model, arguments, options)
        declaration = self.declaration
        family = family_finder(declaration)().family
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
            self.mixture = blocked_gibbs.Mixture(kernel_for(family), weights)
            self.mixtures = [self.mixture]

    def _events(self) -> Events:
        count = len(self.values)
        size = min(CHUNK, count)
        rows = np.resize(np.arange(count), (-(-count // size), size))
        sample = self.sample[rows] * (self.rows > 1)
        return Events(jnp.asarray(self.values[rows].mT), jnp.asarray(sample, jnp.int32), np.int32(count))

    def _each(self, own: Any) -> list[Any]:
        return list(own) if len(self.parts) > 1 else [own]

    def _joined(self, states: list[Any]) -> Any:
        return Nested(*states) if len(self.parts) > 1 else states[0]

    def _added(self, flat: Array | None) -> dict[str, Array]:
        shapes = self.declaration.outline.latent
        return (
            {} if flat is None else ravel_pytree({name: jnp.zeros(shapes[name]) for name in self.blocks.added})[1](flat)
        )

    def _prior(self, added: Mapping[str, Array]) -> Any:
        if is_ours(self.declaration.model):
            return jax.tree.map(lambda value: jnp.asarray(value, float), self.prior)
        return read_prior(self.declaration, self.prior, added)

    def _run(self, coordinates: Coordinates) -> dict[str, Array]:
        values = self.declaration.run(coordinates, jnp.asarray(self.values), self.sample)
        return {name: jnp.asarray(values[name]) for name in self.declaration.outline.shapes}

    def _log_weights(self, values: Mapping[str, Array]) -> list[Array]:
        rows = [self.rows, self.parts[0].size]
        return [part.log_weights(values, own) for part, own in zip(self.parts, rows, strict=False)]

    def _swept_values(self, sweep: Any) -> dict[str, Array]:
        """The sampler keeps components in slots and reorders the sticks; the model has them in the sticks' order."""
        shapes, found, rows = self.declaration.outline.shapes, {}, slice(None)
        for part, state in zip(self.parts, self._each(sweep), strict=True):
            order = state.weights.order if self.blocks.has_weights else np.arange(part.size)
            components, weights = jax.tree.map(lambda array, order=order: array[order], state.components), state.weights
            log_shared = getattr(weights, "log_shared", weights.log_weights[0])[order]
            own = components._asdict() | (components.other or {}) | weights._asdict()
            own |= {
                "covariance": matmul(components.scale_tril, components.scale_tril.mT),
                "scale": state.scale,
                "weights": jnp.maximum(jnp.exp(weights.log_weights[rows][:, order]), LEAST_WEIGHT),
                "shared_weights": jnp.exp(log_shared),
                "sticks": sticks_of(log_shared),
            }
            for name, value in own.items():
                if (site := part.prefix + name) in self.blocks.swept and site in shapes:
                    is_diagonal = name in ("covariance", "scale") and value.ndim > len(shapes[site])
                    found[site] = (jnp.diagonal(value, axis1=-2, axis2=-1) if is_diagonal else value).reshape(
                        shapes[site]
                    )
            rows = order
        return found

    def _state(self, sweep: Any, added: nuts.NutsState | None) -> GibbsState:
        position = self._added(None if added is None else added.position)
        return GibbsState(self._run(Coordinates(position, self._swept_values(sweep))), sweep, added)

    def _start(self, key: Array, at: int, prior: ModelPrior, position: Mapping[str, Any]) -> blocked_gibbs.State:
        part: Part = self.parts[at]
        mixture, rows = self.mixtures[at], [self.rows, self.parts[0].size][at]
        if not part.dimension or part.prefix + "location" in position:
            components = part.components(position)
        else:
            some = self.values[:: len(self.values) // _EVENTS_FOR_START + 1]
            some = jnp.asarray(some[:, -part.dimension :] if at else some[:, : part.dimension])
            covariance = jnp.tile(jnp.diag(some.var(0) + jnp.diagonal(prior.base.scale)) / 8, (part.size, 1, 1))
            centres = _spread_out(key, some, part.size)
            components = mixture.family.match_moments(centres, covariance, jnp.zeros_like(centres))
        log_weights = part.log_weights({part.prefix + "weights": jnp.ones(part.size) / part.size, **position}, rows)
        state = blocked_gibbs.init(mixture, prior, self._events(), components, jnp.log(jnp.exp(log_weights).mean(0)))
        given = {
            name: position[part.prefix + name]
            for name in ("concentration", "sample_concentration")
            if part.prefix + name in position
        }
        weights = state.weights._replace(
            log_weights=log_weights, **{name: own for name, own in given.items() if name in state.weights._fields}
        )
        return mixture.freeze(state._replace(weights=weights))

    def init(self, key: Array, position: Mapping[str, Any] | None) -> GibbsState:
        """A state at these values of some sites. Components that are not given start on events far from each other."""
        shapes, position = self.declaration.outline.shapes, position or {}
        for name, value in position.items():
            if jnp.shape(value) != shapes.get(name):
                cause = f"has shape {shapes[name]}, not {jnp.shape(value)}" if name in shapes else "does not exist"
                raise self.declaration.refuse(f"its site {name!r} {cause}; correct the starting position")
        for part in (own for own in self.parts if own.prefix + "location" in position):
            for name in (*(part.prefix + own for own in ("covariance", "skew", "dof")), *part.other):
                if name in shapes and name not in position:
                    raise self.declaration.refuse(f"the starting position has locations; give it {name!r} too")
        position = {name: jnp.asarray(value, float) for name, value in position.items()}
        coordinates = Coordinates(aim=position)
        self._run(coordinates)
        added = {name: coordinates.position[name] for name in self.blocks.added}
        priors = self._each(self._prior(added))
        states = [self._start(jax.random.fold_in(key, at), at, own, position) for at, own in enumerate(priors)]
        state = self._state(self._joined(states), nuts.init(ravel_pytree(added)[0]) if added else None)
        return nuts.strongly_typed(state)

    def step(self, key: Array, state: GibbsState) -> tuple[GibbsState, GibbsInfo]:
        """Each half leaves the joint of all sites and of the labels unchanged, given what the other has drawn."""
        sweep_key, nuts_key = jax.random.split(key)
        sweep, added = state.sweep, state.added
        if not self.blocks.has_weights:
            pairs = zip(self._each(sweep), self._log_weights(state.position), strict=True)
            sweep = self._joined([own._replace(weights=own.weights._replace(log_weights=new)) for own, new in pairs])
        prior = self._prior(self._added(None if added is None else added.position))
        sweep, info = self.mixture.sweep(sweep_key, sweep, prior, self._events())
        diverging, swept = jnp.bool(False), self._swept_values(sweep)

        def log_conditional(flat: Array) -> Array:
            coordinates = Coordinates(self._added(flat), swept)
            values, terms = self._run(coordinates), coordinates.log_density
            if self.blocks.has_weights:
                # No added site reaches these, and tiny weights would drown the others' terms.
                return sum(
                    own for name, own in terms.items() if name not in swept or not name.endswith(("sticks", "weights"))
                )  # pyright: ignore[reportReturnType]
            pairs = zip(self._each(sweep), self._log_weights(values), strict=True)
            return sum(terms.values()) + sum((own.counts * log_weights).sum() for own, log_weights in pairs)  # pyright: ignore[reportReturnType]

        if added is not None:
            added, statistics = nuts.step(nuts_key, added, log_conditional, self.schedule)
            diverging = statistics["diverging"]
        return nuts.strongly_typed(self._state(sweep, added)), GibbsInfo(info.occupied, info.finite, diverging)
