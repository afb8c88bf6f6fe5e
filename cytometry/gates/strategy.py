"""Applying the gates that FlowKit has read to the events that we have read.

FlowKit's own `Sample` is not used. It copies every event through a Python list and a temporary file, and it compensates
a channel even where a gate was drawn on the uncompensated one.
"""

import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..channel_types import Kind
from ..compensation import is_singular, read_spillover
from ..errors import InputError
from ..names import describe_miss, fold, listing
from ..raw_events import Recording
from .xml_file import import_flowkit

GatePath = tuple[str, ...]


class GateMatrix(NamedTuple):
    """A spillover matrix of a file of gates: its names for the compensated channels, their detectors, the shares."""

    names: Sequence[str]
    detectors: Sequence[str]
    shares: np.ndarray


@dataclass(frozen=True)
class Strategy:
    """The gates of one tube.

    Attributes:
        gates: FlowKit's `GatingStrategy`.
        names: The user's name for each gate, such as "Live/T cells", by FlowKit's path to it.
        from_flowjo: Whether FlowJo drew them, which does not divide a channel by its gain.
        matrix: A workspace's matrix, which makes the channels such as `Comp-PE-A`.
        inverted: The names of the gates of a Gating-ML file that hold the events outside them.
    """

    gates: Any
    names: Mapping[GatePath, str]
    from_flowjo: bool
    matrix: GateMatrix | None = None
    inverted: Collection[str] = field(default_factory=set)


def choose_gate(wanted: str, names: Sequence[str], origin: str) -> str:
    """Find a gate by its whole path, or by the end of it.

    Args:
        wanted: Such as "T cells" or "Live/T cells". Letter case matters only between gates that differ in nothing else.
        names: The paths of all the gates.
        origin: What to call the file of gates in an error.

    Returns:
        One of `names`.
    """
    for spelling in (str, fold):
        text, spelled = spelling(wanted).strip(), {name: f"/{spelling(name)}" for name in names}
        # A leading slash asks for the whole path.
        found = [name for name in names if spelled[name] == text or spelled[name].endswith(f"/{text}")]
        if len(found) == 1:
            return found[0]
        if found:
            choices = listing([repr(f"/{name}") for name in found], 40)
            raise InputError(f"{origin}: the gate {wanted!r} is ambiguous; choose from {choices}")
    raise InputError(f"{origin}: there is no gate {wanted!r}; choose from {listing(map(repr, names), 60) or 'none'}")


class _Channels:
    """One tube's values, as the dimensions of gates name them."""

    def __init__(self, strategy: Strategy, recording: Recording) -> None:
        self.strategy, self.recording = strategy, recording
        # FlowJo writes an underscore for a slash.
        self.columns = {
            spelling: at
            for names in (recording.markers, recording.channels)
            for at, name in enumerate(names)
            for spelling in (fold(name).replace("/", "_"), fold(name))
        }

    def of(self, dimension: Any) -> tuple[str, np.ndarray]:
        """What a gate calls this dimension, and its (events,) values on the gate's scale."""
        gates, reference = self.strategy.gates, dimension.compensation_ref
        if name := getattr(dimension, "ratio_ref", None):
            # FlowKit 1.3 leaves out the open end of a ratio's range, and then asks for it.
            dimension.min, dimension.max = getattr(dimension, "min", None), getattr(dimension, "max", None)
            ratio = gates.transformations[name]
            x, y = (self._linear(part, reference) for part in ratio.dimensions)
            values = ratio.param_a * (x - ratio.param_b) / (y - ratio.param_c)
        else:
            name = getattr(dimension, "dimension_ref", None) or dimension.id
            values = self._linear(name, reference)
        if dimension.transformation_ref is None:
            return name, values
        # FlowUtils would turn a missing value into a number.
        scaled = gates.transformations[dimension.transformation_ref].apply(np.nan_to_num(values)[:, None])
        return name, np.where(np.isfinite(values), scaled[:, 0], np.nan)

    def _linear(self, name: str, reference: str | None) -> np.ndarray:
        if reference in (None, "uncompensated"):
            matrix = None if fold(name) in self.columns else self.strategy.matrix
        elif reference == "FCS":
            if fold(f"Comp-{name}") in self.columns:
                return self._stored(f"Comp-{name}")
            matrix = self._file_matrix
        else:
            given = self.strategy.gates.comp_matrices[reference]
            names = given.fluorochromes if name in given.fluorochromes else given.detectors
            matrix = GateMatrix(names, given.detectors, given.matrix)
        if matrix is None or fold(name) not in (names := list(map(fold, matrix.names))):
            return self._stored(name)
        if matrix.shares.shape != (len(names), len(matrix.detectors)) or is_singular(matrix.shares):
            raise ValueError("its spillover matrix is singular, or not square")
        weights = np.linalg.inv(matrix.shares)[:, names.index(fold(name))]
        pairs = zip(weights, matrix.detectors, strict=True)
        return sum((weight * self._stored(detector) for weight, detector in pairs if weight), np.zeros(1))

    @functools.cached_property
    def _file_matrix(self) -> GateMatrix | None:
        recording = self.recording
        if (spillover := read_spillover(recording.keywords, recording.detectors, recording.origin)[0]) is None:
            return None
        detectors = [recording.channels[at] for at in spillover.columns]
        return GateMatrix(detectors, detectors, spillover.matrix)

    def _stored(self, name: str) -> np.ndarray:
        recording = self.recording
        if (column := self.columns.get(fold(name))) is None:
            raise InputError(
                f"{recording.origin}: the gates do not fit, as there is {describe_miss(name, recording.channels)}"
            )
        values = recording.events[:, column].astype(float)
        if recording.types[recording.channels[column]].kind == Kind.TIME:
            return values * _number(recording.keywords.get("$TIMESTEP"))
        is_logarithmic = _number(recording.keywords.get(f"$P{column + 1}E", "").partition(",")[0], 0) > 0
        is_float = recording.keywords.get("$DATATYPE", "").upper() != "I"
        if self.strategy.from_flowjo and (is_float or not is_logarithmic):
            return values * _number(recording.keywords.get(f"$P{column + 1}G"))
        return values


def _number(text: str | None, default: float = 1) -> float:
    try:
        return float(text or "") or default
    except ValueError:
        return default


@np.errstate(all="ignore")
def apply_gates(strategy: Strategy, recording: Recording) -> dict[str, np.ndarray]:
    """Find the events of each gate.

    Args:
        strategy: The tube's gates.
        recording: Its events, linear and not compensated.

    Returns:
        For each of `strategy.names`, an (events,) mask of those that are in the gate and in all its ancestors.
    """
    import pandas as pd

    flowkit, channels = import_flowkit(), _Channels(strategy, recording)
    masks: dict[GatePath, Any] = {("root",): np.ones(len(recording.events), bool)}

    def inside(path: GatePath) -> Any:
        if path in masks:
            return masks[path]
        parent = inside(path[:-1])
        # A gate of quadrants gives a mask for each of them.
        if isinstance(parent, dict):
            return inside(path[:-2]) & parent[path[-1]]
        gate = strategy.gates.get_gate(path[-1], path[:-1])
        if isinstance(gate, flowkit.gates.BooleanGate):
            columns = {(to["ref"], "/".join(to["path"])): inside((*to["path"], to["ref"])) for to in gate.gate_refs}
            found = np.asarray(gate.apply(pd.DataFrame(columns)))
        else:
            values = pd.DataFrame(dict(map(channels.of, gate.dimensions)))
            found = gate.apply(values)
            if isinstance(found, dict):
                masks[path] = found
                return found
            found = (np.asarray(found) != (path[-1] in strategy.inverted)) & ~np.isnan(values.to_numpy()).any(1)
        masks[path] = parent & found
        return masks[path]

    return {name: inside(path) for path, name in strategy.names.items()}
