"""A Gating-ML file, with what FlowJo's export leaves out of the standard put back."""

import copy
from typing import Any

from ..errors import InputError
from .strategy import Strategy, choose_gate
from .xml_file import DATA_TYPE, GATING, TRANSFORMS, as_stream, import_flowkit

_KINDS = ("RectangleGate", "PolygonGate", "EllipsoidGate", "QuadrantGate", "BooleanGate")


def gating_ml_strategy(root: Any, origin: str, only: str | None) -> Strategy:
    """Read the gates, which are the same for every tube.

    Args:
        root: The document, from `read_xml`. It is not changed.
        origin: What to call it in an error.
        only: The one gate that is needed, by its name or path; None for all.

    Returns:
        The gates, under their ids, or under the names that Cytobank gave them.
    """
    root = copy.deepcopy(root)
    gates = {gate.get(f"{GATING}id"): gate for gate in root.iterfind(f"{GATING}*")}
    if odd := [(name, kind) for name, gate in gates.items() if (kind := gate.tag.removeprefix(GATING)) not in _KINDS]:
        raise InputError(
            f"{origin}: the gate {odd[0][0]!r} is a {odd[0][1]}, which is not supported; redraw it as one of "
            + ", ".join(_KINDS)
        )
    for matrix in root.iterfind(f"{TRANSFORMS}spectrumMatrix"):
        if matrix.get(f"{TRANSFORMS}matrix-inverted-already") in ("true", "1"):
            raise InputError(f"{origin}: an inverted matrix is not supported; export the spillover matrix itself")
    inverted = {name for name, gate in gates.items() if gate.get("eventsInside") == "0"}
    from_flowjo = _complete_flowjo_export(root)
    strategy = import_flowkit().parse_gating_xml(as_stream(root))

    titles = {name: gate.findtext(f"{DATA_TYPE}custom_info/cytobank/name") or name for name, gate in gates.items()}
    # A gate of quadrants holds no events of its own.
    dividers = {name for name, gate in gates.items() if gate.tag == f"{GATING}QuadrantGate"}
    paths = [(*path, name) for name, path in strategy.get_gate_ids() if name not in dividers]
    names = {path: "/".join(titles.get(step, step) for step in path[1:] if step not in dividers) for path in paths}
    if len(set(names.values())) < len(names):
        names = {path: "/".join(step for step in path[1:] if step not in dividers) for path in paths}
    if only is not None:
        chosen = choose_gate(only, list(names.values()), origin)
        names = {path: name for path, name in names.items() if name == chosen}
    return Strategy(strategy, names, from_flowjo, inverted=inverted)


def _complete_flowjo_export(root: Any) -> bool:
    """Say whether FlowJo wrote the document, and if so make it standard: `Comp-` becomes the file's own matrix."""
    bare = [
        dimension
        for dimension in root.iter(f"{GATING}dimension")
        if f"{GATING}compensation-ref" not in dimension.attrib
    ]
    for dimension in bare:
        dimension.set(f"{GATING}compensation-ref", "uncompensated")
        for channel in dimension.iterfind(f"{DATA_TYPE}fcs-dimension"):
            if (name := channel.get(f"{DATA_TYPE}name", "")).startswith("Comp-"):
                dimension.set(f"{GATING}compensation-ref", "FCS")
                channel.set(f"{DATA_TYPE}name", name.removeprefix("Comp-"))
    for gate in root.iterfind(f"{GATING}*"):
        for appearance in [key for key in gate.attrib if not key.startswith("{")]:
            del gate.attrib[appearance]
    return bool(bare)
