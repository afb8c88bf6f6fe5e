"""Opening a file of gates safely, and FlowKit with it."""

import io
import os
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn
from xml.parsers import expat

from ..errors import InputError
from ..readers.files import read_bytes

GATING = "{http://www.isac-net.org/std/Gating-ML/v2.0/gating}"
DATA_TYPE = "{http://www.isac-net.org/std/Gating-ML/v2.0/datatypes}"
TRANSFORMS = "{http://www.isac-net.org/std/Gating-ML/v2.0/transformations}"
_INCLUDE = "http://www.w3.org/2001/XInclude"
_WANTED = "give a workspace of FlowJo 10 (.wsp), or a Gating-ML 2.0 file"


def import_flowkit() -> ModuleType:
    """Import FlowKit, or raise an `InputError` with the command that installs it."""
    try:
        import flowkit
    except ImportError:
        raise InputError(
            "reading FlowJo workspaces and Gating-ML needs FlowKit; install it with: pip install 'cytobayes[flowjo]'"
        ) from None
    return flowkit


def read_xml(path: str | os.PathLike[str]) -> tuple[Any, str]:
    """Read a workspace or a Gating-ML file, unless it declares entities or names other files to be read in.

    Args:
        path: The file.

    Returns:
        Its root, as an element of lxml; and its SHA-256.
    """
    origin = os.fsdecode(path)
    content, checksum = read_bytes(Path(os.path.expanduser(path)), origin)

    def refuse(*_: object) -> NoReturn:
        raise InputError(
            f"{origin}: refused, because its XML declares entities or names outside files, which no file of gates "
            "needs; save it again from FlowJo"
        )

    # Expat stops at the declaration, before anything is expanded.
    scanner = expat.ParserCreate(namespace_separator=" ")
    scanner.EntityDeclHandler = refuse
    scanner.StartDoctypeDeclHandler = lambda _, system, public, subset: refuse() if system or public or subset else None
    scanner.StartElementHandler = lambda name, _: refuse() if name.startswith(_INCLUDE) else None
    try:
        scanner.Parse(content, True)
    except InputError:
        raise
    except (expat.ExpatError, ValueError, LookupError) as error:
        raise InputError(f"{origin}: this is not whole XML ({error}); {_WANTED}") from None

    import_flowkit()
    from lxml import etree  # pyright: ignore[reportAttributeAccessIssue]

    try:
        root = etree.fromstring(content, etree.XMLParser(resolve_entities=False, remove_comments=True, remove_pis=True))
    except etree.XMLSyntaxError as error:
        raise InputError(f"{origin}: this is not whole XML ({error}); {_WANTED}") from None
    if root.tag != f"{GATING}Gating-ML" and (root.tag != "Workspace" or root.find("SampleList") is None):
        raise InputError(f"{origin}: this XML holds no gates that can be read; {_WANTED}")
    return root, checksum.result()


def as_stream(root: Any) -> Any:
    """The document of the lxml element `root`, as an open file for FlowKit."""
    from lxml import etree  # pyright: ignore[reportAttributeAccessIssue]

    return io.BytesIO(etree.tostring(root))
