"""A FlowJo workspace: finding a tube in it, and handing FlowKit that tube alone.

FlowKit knows a tube by its name, so that two of one name would become one; and it reads a slash in a gate's name as a
step of a path. So it gets one tube at a time, with numbers for the names of the gates.
"""

import copy
import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

from ..errors import InputError
from ..names import fold, listing
from ..raw_events import Recording
from .strategy import GateMatrix, GatePath, Strategy, choose_gate
from .xml_file import DATA_TYPE, GATING, TRANSFORMS, as_stream, import_flowkit

_NODES = ("Population", "AndNode", "OrNode", "NotNode")
_SHAPES = tuple(f"{GATING}{shape}Gate" for shape in ("Rectangle", "Polygon", "Ellipsoid"))
_ACQUISITION = ("$DATE", "$BTIM")


def workspace_strategy(root: Any, origin: str, recording: Recording, only: str | None) -> Strategy:
    """Read one tube's gates, transforms and matrix.

    Args:
        root: The workspace, from `read_xml`. It is not changed.
        origin: What to call it in an error.
        recording: The tube.
        only: The one gate that is needed, by its name or path; None for all.

    Returns:
        The tube's gates.
    """
    tube = copy.deepcopy(_find_tube(root, origin, recording))
    found = list(_walk(tube.find("SampleNode"), (), ("root",)))
    names = {path: "/".join(steps) for _, steps, path in found}
    if len(set(names.values())) < len(names):
        twice = [name for name in names.values() if list(names.values()).count(name) > 1]
        raise InputError(f"{origin}: two gates are both called {twice[0]!r}; rename one in FlowJo")
    nodes, paths = {path: node for node, _, path in found}, {name: path for path, name in names.items()}
    wanted = list(names) if only is None else [paths[choose_gate(only, list(paths), origin)]]

    needed, waiting = set(), list(wanted)
    while waiting:
        if (path := waiting.pop()) in needed or path not in nodes:
            continue
        needed.add(path)
        waiting.append(path[:-1])
        nodes[path].attrib.update({"name": path[-1], "owningGroup": ""})
        for dependent in nodes[path].iterfind("Dependents/Dependent"):
            waiting.append(paths[dependent.get("name").removeprefix("/")])
            dependent.set("name", "/".join(waiting[-1][1:]))
    if unsupported := [names[path] for path in names if path in needed and not _is_supported(nodes[path])]:
        others = [name for name in paths if not any(f"{name}/".startswith(f"{bad}/") for bad in unsupported)]
        raise InputError(
            f"{origin}: the gate {unsupported[0]!r} is of a kind that is not supported; redraw it as a rectangle, "
            f"polygon, ellipse or straight quadrants, or choose from {listing(map(repr, others), 60) or 'none'}"
        )
    for path in nodes.keys() - needed:
        nodes[path].getparent().remove(nodes[path])
    # A scale that FlowKit does not know matters only under a gate.
    used = {name.get(f"{DATA_TYPE}name") for name in tube.find("SampleNode").iter(f"{DATA_TYPE}fcs-dimension")}
    for scale in list(tube.iterfind("Transformations/*")):
        if scale.find(f"{DATA_TYPE}parameter").get(f"{DATA_TYPE}name") not in used:
            scale.getparent().remove(scale)

    matrix = _take_matrix(root, tube, origin)
    return Strategy(_parse(root, tube)["gating_strategy"], {path: names[path] for path in wanted}, True, matrix)


def _walk(node: Any, steps: tuple[str, ...], path: GatePath) -> Iterator[tuple[Any, tuple[str, ...], GatePath]]:
    """Each gate below a node, with the user's names on the way to it, and the numbers that stand for them."""
    for number, child in enumerate(node.iterfind("Subpopulations/*")):
        if child.tag in _NODES:
            below = (*steps, child.get("name")), (*path, f"g{number}")
            yield child, *below
            yield from _walk(child, *below)


def _is_supported(node: Any) -> bool:
    shapes = [shape.tag for shape in node.iterfind("Gate/*")]
    return node.tag != "Population" or (len(shapes) == 1 and shapes[0] in _SHAPES)


def _parse(root: Any, tube: Any) -> dict[str, Any]:
    """What FlowKit makes of a workspace with this tube alone."""
    alone = root.makeelement(root.tag, root.attrib, root.nsmap)
    alone.extend([root.makeelement("Groups"), root.makeelement("SampleList")])
    alone[1].append(copy.deepcopy(tube))
    return next(iter(import_flowkit().parse_wsp(as_stream(alone))["samples"].values()))


def _take_matrix(root: Any, tube: Any, origin: str) -> GateMatrix | None:
    """Read the tube's matrix and remove it, so that FlowKit keeps `PE-A` and `Comp-PE-A` apart, each with its scale."""
    if (element := tube.find(f"{TRANSFORMS}spilloverMatrix")) is None:
        return None
    if element.get("spectral") == "1":
        raise InputError(f"{origin}: it unmixes spectra, which is not supported; gate the unmixed files in FlowJo")
    found = _parse(root, tube)["compensation"]
    tube.remove(element)
    names = [found["prefix"] + detector + found["suffix"] for detector in found["detectors"]]
    return GateMatrix(names, found["detectors"], found["matrix_array"])


def _find_tube(root: Any, origin: str, recording: Recording) -> Any:
    """The tube's entry: by its file's name or else by $FIL, and then by when it was acquired and where it lay."""
    tubes = root.findall("SampleList/Sample")
    parts = [fold(part) for part in recording.path.parts] if recording.path else [""]

    def keyword(tube: Any, name: str) -> str:
        found = tube.find(f"Keywords/Keyword[@name='{name}']")
        return "" if found is None else fold(found.get("value", ""))

    def agrees(tube: Any, name: str) -> bool:
        theirs, ours = keyword(tube, name), fold(recording.keywords.get(name, ""))
        return not (theirs and ours) or theirs.lstrip("0") == ours.lstrip("0")

    def shared_parts(tube: Any) -> int:
        """How many of the last steps of the file's path are those that the workspace has."""
        uri = "".join(source.get("uri", "") for source in tube.iterfind("DataSet"))
        pairs = zip(re.split(r"[/\\]", fold(unquote(uri)))[::-1], parts[::-1], strict=False)
        return [*(theirs == ours for theirs, ours in pairs), False].index(False)

    def name(tube: Any) -> str:
        return tube.find("SampleNode").get("name", "")

    named = [tube for tube in tubes if shared_parts(tube) or fold(name(tube)) == parts[-1]]
    stored_name = fold(recording.keywords.get("$FIL", ""))
    renamed = [tube for tube in tubes if stored_name and keyword(tube, "$FIL") == stored_name and agrees(tube, "$TOT")]
    found = [tube for tube in named or renamed if all(agrees(tube, key) for key in _ACQUISITION)]
    if not found:
        cause = "has a tube of this name, but from another acquisition" if named else "has no such tube"
        raise InputError(
            f"{recording.origin}: {origin} {cause}; add it in FlowJo, or choose from {listing(map(name, tubes), 40)}"
        )
    found = [tube for tube in found if agrees(tube, "$TOT")] or found
    found = [tube for tube in found if shared_parts(tube) == max(map(shared_parts, found))]
    if len(found) > 1:
        places = [f"{source.get('sampleID')}: {source.get('uri')}" for t in found for source in t.iterfind("DataSet")]
        raise InputError(
            f"{recording.origin}: it is ambiguous which tube of {origin} this is ({listing(places)}); "
            "give the file the name and the folder that it has there"
        )
    return found[0]
