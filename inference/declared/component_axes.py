"""Which axes of a model's sites run over its components, so that relabeling moves those and no others."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.ops.provenance import eval_provenance

from .convention import COMPONENT_SITES, ConventionError, Declaration, Part, parameters_of
from .coordinates import Coordinates, unprefixed

OTHER = -1  # the mark of an axis that is over no mixture's components
_WEIGHT_SITES = ("weights", "shared_weights", "expected_weights")
_SIZE_ARGUMENTS = {"": "components", "multimer_": "components", "phenotype_": "phenotype_components"}


class SiteAxes(NamedTuple):
    """How a model's sites follow its components.

    Attributes:
        mixture: For each site, and each of its axes, the number of the mixture whose components it runs over, or
            `OTHER`.
        ordered: The sites that depend on the order of the components, as sticks do. No permutation relabels them.
        suspect: Those that have an axis which may be that of sticks, or of components.
    """

    mixture: dict[str, list[int]]
    ordered: set[str]
    suspect: set[str]


def _resized(declaration: Declaration, number: int) -> Mapping[str, tuple[int, ...]] | None:
    """The shapes of the sites when this mixture has one more component, or None if the model cannot be given that."""
    outline = declaration.outline
    size, argument = outline.parts[number].size + 1, _SIZE_ARGUMENTS[outline.parts[number].prefix]
    if argument not in parameters_of(declaration.model):
        return None
    try:
        larger = dataclasses.replace(declaration, arguments={**declaration.arguments, argument: size}).outline
    except ConventionError:
        return None
    if larger.parts[number].size != size:
        return None
    if added := set(larger.shapes) ^ set(outline.shapes):
        raise declaration.refuse(
            f"it has a site for each component, such as {min(added)!r}, and those cannot be relabeled; "
            "declare them as one site, in a plate over the components"
        )
    return larger.shapes


def _mark_by_growth(declaration: Declaration, number: int, larger: Mapping[str, Any], found: SiteAxes) -> None:
    """An axis that is always K long is over the components, and one that is a fixed step from K is over their order."""
    size = declaration.outline.parts[number].size
    for name, shape in declaration.outline.shapes.items():
        for axis, (length, longer) in enumerate(zip(shape, larger[name], strict=False)):
            if longer - length not in (0, 1):
                raise declaration.refuse(
                    f"axis {axis} of the site {name!r} grows with the components but is not one entry for each, so it "
                    "cannot be relabeled; give the components an axis of their own"
                )
            if longer > length:
                found.suspect.add(name)
                if length == size:
                    found.mixture[name][axis] = number
                else:
                    found.ordered.add(name)


def _by_convention(declaration: Declaration, part: Part, name: str) -> list[int] | None:
    """The axes over this mixture's components of a site whose form the convention fixes, or None for any other."""
    shapes = declaration.outline.shapes
    shape, kind = shapes[name], name.removeprefix(part.prefix)
    if part.prefix == "phenotype_" and name == "multimer_weights":
        return [0] if len(shape) == 2 else []
    for mixture in declaration.outline.parts:
        if name == mixture.prefix + "scale" and shape == shapes.get(mixture.prefix + "covariance", (0, None))[1:]:
            return []
        if mixture is not part and name in [mixture.prefix + site for site in (*COMPONENT_SITES, "weights")]:
            return []
    if kind in COMPONENT_SITES:
        return [0] if shape else []
    if kind in _WEIGHT_SITES and shape[-1:] == (part.size,):
        return [len(shape) - 1]
    return None


def _mark_by_plates(declaration: Declaration, number: int, found: SiteAxes) -> None:
    """For a model of one fixed size: an axis is over the components if it is that of their plate."""
    outline = declaration.outline
    part = outline.parts[number]
    in_plates = {plate for plates in outline.plates.values() for plate in plates}
    # Components that are computed outside any plate leave only its name to go by.
    component_plates = part.plates or {plate for plate in in_plates if plate.startswith(part.prefix + "component")}
    for name, shape in outline.shapes.items():
        if {part.size, part.size - 1} & set(shape):
            found.suspect.add(name)
        if (axes := _by_convention(declaration, part, name)) is None:
            plates, as_long = outline.plates[name], [axis for axis, length in enumerate(shape) if length == part.size]
            axes = [axis for plate, axis in plates.items() if plate in component_plates and axis in as_long]
            unknown = [axis for axis in as_long if axis not in plates.values() or not component_plates]
            if unknown and not axes and not any(mixture.plates & set(plates) for mixture in outline.parts):
                raise declaration.refuse(
                    f"axis {unknown[0]} of the site {name!r} is as long as the components are many, and nothing tells "
                    f"whether to relabel it; take their number as the argument {_SIZE_ARGUMENTS[part.prefix]!r}, or "
                    "declare the site in a plate: 'component' with the components, or one of another name"
                )
        for axis in axes:
            found.mixture[name][axis] = number


def by_structure(declaration: Declaration) -> SiteAxes:
    """Tell the axes of a model's sites by their shapes and plates. It compiles nothing.

    Raises:
        ConventionError: If that cannot be told of some site.
    """
    outline = declaration.outline
    found = SiteAxes({name: [OTHER] * len(shape) for name, shape in outline.shapes.items()}, set(), set())
    for number, part in enumerate(outline.parts):
        if not part.dimension:
            continue
        if (larger := _resized(declaration, number)) is None:
            _mark_by_plates(declaration, number, found)
        else:
            _mark_by_growth(declaration, number, larger, found)
    return found


def _outcomes(declaration: Declaration, events: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """At these values of some sites: the log density of each latent site, and the value of each computed one."""
    coordinates = Coordinates(given=given)
    values = declaration.run(coordinates, events, declaration.probe()[1])
    return {name: coordinates.log_density.get(name, values[name]) for name in declaration.outline.shapes}


def _parents(declaration: Declaration, given: Collection[str]) -> dict[str, frozenset[str]]:
    """For each site, those among these that its value or its density depends on."""
    shapes, dtype = declaration.outline.shapes, jnp.result_type(float)
    inputs = {name: jax.ShapeDtypeStruct(shapes[name], dtype) for name in given}

    def outcomes(events: Any, **values: Any) -> dict[str, Any]:
        return _outcomes(declaration, events, values)

    found = eval_provenance(outcomes, events=declaration.probe()[0], **inputs)
    return {name: parents - {name, "events"} for name, parents in found.items()}


def _follow_their_parents(declaration: Declaration, axes: SiteAxes, weights: Collection[str]) -> dict[str, bool]:
    """Whether each of these sites moves with the components when all latent sites do, at a random point."""
    outline, rng = declaration.outline, np.random.default_rng(0)
    events, sample = declaration.probe()

    def rotated(name: str, value: Any) -> Any:
        over = [axis for axis, mixture in enumerate(axes.mixture[name]) if mixture != OTHER]
        return jnp.roll(value, [1] * len(over), over) if over and jnp.ndim(value) else value

    @jax.jit
    def before_and_after(flat: Any, events: Any) -> Any:
        values = declaration.run(Coordinates(outline.split(flat)), events, sample)
        before = _outcomes(declaration, events, {name: values[name] for name in outline.latent})
        after = _outcomes(declaration, events, {name: rotated(name, values[name]) for name in outline.latent})
        return {name: (rotated(name, before[name]), after[name]) for name in weights}

    pairs = before_and_after(rng.normal(0, 0.5, outline.size), rng.normal(size=events.shape))
    return {name: np.allclose(*pair, rtol=1e-3, atol=1e-5) for name, pair in pairs.items()}


def site_axes(declaration: Declaration) -> SiteAxes:
    """Tell the axes of a model's sites, and find those that depend on the order of the components.

    A site with an entry for each component may still be a stick. It is one if rotating the components does not rotate
    the weights that it gives. So is then what its prior rests on, and what is computed from it, unless from weights.

    Returns:
        The axes. Those of the `ordered` sites are all `OTHER`.
    """
    outline, found = declaration.outline, by_structure(declaration)
    weights = {name for name in found.suspect - found.ordered if unprefixed(name) in _WEIGHT_SITES}
    of_components = {part.prefix + name for part in outline.parts for name in COMPONENT_SITES}
    open_sites, ordered = found.suspect - weights - of_components, found.ordered
    if open_sites - ordered:
        parents = _parents(declaration, outline.latent)
        if doubted := [name for name in sorted(weights) if parents[name] & open_sites - ordered]:
            for name, follows in _follow_their_parents(declaration, found, doubted).items():
                ordered |= set() if follows else parents[name] & open_sites
        while above := {parent for name in ordered for parent in parents[name] & open_sites} - ordered:
            ordered |= above
        if ordered:
            parents = _parents(declaration, {*outline.latent, *weights})
            while below := {name for name in open_sites - ordered if parents[name] & ordered}:
                ordered |= below
    found.mixture.update({name: [OTHER] * len(found.mixture[name]) for name in ordered})
    return found
