"""A variant's file as a module, which is run again only when it or a module beside it has changed.

Each run of a file makes new classes, for which all of a fit's code would be compiled anew.
"""

import ast
import contextlib
import hashlib
import importlib
import sys
import types
from collections.abc import Iterator
from pathlib import Path

from ...cytometry import InputError
from ...inference.validation.interface import describe_error

_PREFIX = "_variant_"
_module_of_file: dict[Path, str] = {}
_neighbour_checksums: dict[str, str] = {}  # by the name under which a variant's file imported each


def _imports(file: Path) -> set[str]:
    try:
        nodes = list(ast.walk(ast.parse(file.read_bytes())))
    except (OSError, SyntaxError, ValueError):
        return set()  # Running the file reports it.
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom) and not node.level]
    return {name.partition(".")[0] for name in names} - {"cytobayes"}


def neighbours_of(path: Path) -> dict[str, list[Path]]:
    """The files of each module or package beside this file that it imports, directly or through another, by name."""
    found, files = {}, [path]
    for file in files:
        for name in sorted(_imports(file) - set(found)):
            module = path.parent / f"{name}.py"
            found[name] = [module] if module.is_file() else sorted((path.parent / name).rglob("*.py"))
            files += found[name]
    return {name: files for name, files in found.items() if files}


def _checksum(files: list[Path]) -> str:
    digest = hashlib.sha256()
    for file in files:
        with contextlib.suppress(OSError):  # Importing it reports that.
            digest.update(bytes(file) + file.read_bytes())
    return digest.hexdigest()


def _imported_neighbours() -> dict[str, types.ModuleType]:
    """The modules, by name, that lie beside a variant's file and that one imports. An installed namesake is none."""
    found = {}
    for name, module in list(sys.modules.items()):
        if (top := name.partition(".")[0]) in _neighbour_checksums:
            place = Path(getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", ())), ""))
            homes = [file.parent / top for file in _module_of_file]
            if any(place == home.with_suffix(".py") or place.is_relative_to(home) for home in homes):
                found[name] = module
    return found


def variant_modules() -> list[types.ModuleType]:
    """The modules that this process has from variants' files, and that another could not import by their names."""
    files = [sys.modules[name] for name in _module_of_file.values() if name in sys.modules]
    return [*files, *_imported_neighbours().values()]


def _forget_if_edited(neighbours: dict[str, list[Path]]) -> None:
    """Have all neighbours imported afresh if one of these is not what an earlier variant got under its name."""
    checksums = {name: _checksum(files) for name, files in neighbours.items()}
    is_edited = any(_neighbour_checksums.get(name, checksum) != checksum for name, checksum in checksums.items())
    _neighbour_checksums.update(checksums)
    if is_edited:
        for name in _imported_neighbours():
            del sys.modules[name]
    importlib.invalidate_caches()


@contextlib.contextmanager
def _beside(folder: Path) -> Iterator[None]:
    """Let a file import its neighbours, as a script can. Their bytecode is not kept, since it hides a quick edit."""
    sys.path.insert(0, str(folder))
    before, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        yield
    finally:
        sys.dont_write_bytecode = before
        with contextlib.suppress(ValueError):
            sys.path.remove(str(folder))


def module_of(path: Path, origin: str) -> types.ModuleType:
    """Run a variant's file, unless this process has run it as it is now.

    Args:
        path: The file.
        origin: What errors call it.

    Returns:
        Its module.
    """
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"{origin}: {path} cannot be read ({error.strerror}); check the path") from None
    place = path.resolve()
    neighbours = neighbours_of(place)
    name = _PREFIX + _checksum([place, *(file for files in neighbours.values() for file in files)])[:16]
    if name in sys.modules:
        return sys.modules[name]
    sys.modules.pop(_module_of_file.get(place, ""), None)
    _module_of_file[place] = name
    _forget_if_edited(neighbours)
    module = sys.modules[name] = types.ModuleType(name)  # dataclasses look for it there
    module.__file__ = str(place)
    try:
        with _beside(place.parent):
            exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
    except BaseException as error:
        del sys.modules[name]
        if isinstance(error, SyntaxError):
            line = f"{error.filename or path}, line {error.lineno or 1}"
            raise InputError(f"{origin}: {line}: SyntaxError: {error.msg}; correct it") from error
        if isinstance(error, Exception | SystemExit):
            raise InputError(f"{origin}: {describe_error(error, {str(path)})}; correct it") from error
        raise
    return module
