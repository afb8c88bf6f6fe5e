"""Find the family whose mixture has the same density as a model, so that it can classify the model's events."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...models.families import Components, Gaussian, SkewNormal, SkewT
from .convention import Declaration, Part, is_ours, parameters_of
from .coordinates import Coordinates
from .density import event_log_densities

_TRIALS = 4
_TOLERANCE = 1e-3


class Match(NamedTuple):
    """A family, and whether it needs a skew of zero, as a Student t does to be a skew-t."""

    family: Any
    zero_skew: bool = False

    def completed(self, components: Components) -> Components:
        """The parameters as the family takes them."""
        return components._replace(skew=jnp.zeros_like(components.location)) if self.zero_skew else components


def candidates(declaration: Declaration) -> list[Match]:
    """The family that the model is given or names, and then the built-in one that has its sites."""
    if declaration.markers is not None:
        return [Match(Gaussian())]
    shapes, default = declaration.outline.shapes, parameters_of(declaration.model).get("family")
    named = declaration.arguments.get("family", getattr(declaration.model, "family", None))
    if named is None and default is not None and default.default is not inspect.Parameter.empty:
        named = default.default
    if named is not None and not callable(getattr(named, "distribution", None)):
        raise declaration.refuse(f"its family, {named!r}, has no method distribution(components); add one")
    kind = SkewT if "dof" in shapes else SkewNormal if "skew" in shapes else Gaussian
    is_diagonal = "scale_tril" not in shapes and len(shapes["covariance"]) == 2
    built_in = Match(kind(is_diagonal), "dof" in shapes and "skew" not in shapes)
    # A built-in family that is named may lack the model's sites; it is then no candidate.
    return [built_in] if named is None or type(named) in (Gaussian, SkewNormal, SkewT) else [Match(named), built_in]


def _mixture_log_densities(
    declaration: Declaration, match: Match, values: Mapping[str, Array], events: Array, sample: np.ndarray
) -> Float[Array, "n"]:
    """Each event's log density under a mixture of this family, with the parameters that the sites hold."""

    def component_log_densities(part: Part, channels: Array) -> Array:
        if not part.dimension:
            return jnp.zeros((len(channels), 1))
        return match.family.distribution(match.completed(part.components(values))).log_prob(channels[:, None])

    first, *nested = declaration.outline.parts
    terms = first.log_weights(values, declaration.samples)[sample] + component_log_densities(
        first, events[:, : first.dimension]
    )
    for second in nested:
        inner = (
            second.log_weights(values, first.size)
            + component_log_densities(second, events[:, first.dimension :])[:, None]
        )
        terms += jax.nn.logsumexp(inner, -1)
    return jax.nn.logsumexp(terms, -1)


def check_candidates(declaration: Declaration) -> None:
    """Check by tracing, without compiling, that a family which the model names can take its sites.

    Raises:
        ConventionError: If the family's `distribution` fails on them.
    """
    events, sample = declaration.probe()
    values = {name: jax.ShapeDtypeStruct(shape, events.dtype) for name, shape in declaration.outline.shapes.items()}
    for match in candidates(declaration)[:-1]:
        try:
            jax.eval_shape(functools.partial(_mixture_log_densities, declaration, match, sample=sample), values, events)
        except Exception as error:
            raise declaration.refuse(
                f"distribution(components) of its family fails on its sites, with {type(error).__name__}: "
                f"{(str(error).splitlines() or [''])[0][:300]}"
            ) from error


def family_finder(declaration: Declaration) -> Callable[..., Match]:
    """Compile a comparison of the model's density with that of each candidate family.

    Args:
        declaration: The model.

    Returns:
        A function that returns the first candidate to agree with the model, at a few random points and at any that it
        is given, each a dict of site values. It raises `ConventionError` if none agrees.
    """
    matches, outline, (shape, sample) = candidates(declaration), declaration.outline, declaration.probe()
    if is_ours(declaration.model):
        return lambda *_: matches[0]
    rng = np.random.default_rng(0)
    # Near and far events, so that a distribution which differs only in its core or only in its tails is told apart.
    events = (rng.normal(size=shape.shape) * rng.choice([0.3, 1, 4], (shape.shape[0], 1))).astype(shape.dtype)
    trials = rng.normal(0, 0.5, (_TRIALS, outline.size)).astype(shape.dtype)

    def at_coordinates(flat: Array) -> dict[str, Array]:
        values = declaration.run(Coordinates(outline.split(flat)), jnp.asarray(events), sample)
        return {name: jnp.asarray(values[name]) for name in outline.shapes}

    def densities(values: dict[str, Array], events: Array) -> Array:
        of_candidates = [_mixture_log_densities(declaration, match, values, events, sample) for match in matches]
        return jnp.stack([event_log_densities(declaration, values, events, sample), *of_candidates])

    # Compiled ahead, these give numbers even while a caller is being traced.
    place = jax.jit(at_coordinates).lower(trials[0]).compile()
    points = [jax.device_get(place(flat)) for flat in trials]
    compare = jax.jit(densities).lower(points[0], events).compile()

    def find(*more_points: Mapping[str, Any]) -> Match:
        declared, *others = np.hstack([compare(values, events) for values in (*points, *more_points)])
        if not (is_finite := np.isfinite(declared)).any():
            raise declaration.refuse("the site 'events' has no finite density; check the parameters that it is given")
        gaps = [
            np.nan_to_num(np.abs(other - declared) / (1 + np.abs(declared)), nan=np.inf)[is_finite].max()
            for other in others
        ]
        for match, gap in zip(matches, gaps, strict=True):
            if gap < _TOLERANCE:
                return match
        names = " or ".join("Student t" if match.zero_skew else type(match.family).__name__ for match in matches)
        remedy = "if its components have another law, name a family with distribution(components), as model.family"
        remedy = remedy if len(outline.parts) == 1 else "keep its components normal"
        raise declaration.refuse(
            f"the density of the site 'events' is not that of a {names} mixture with the values of its other sites, "
            f"so events would be classified wrongly; {remedy}"
        )

    return find
