"""Model-based gating of flow cytometry data.

Names are imported on first use, so that the command line starts without JAX.
"""

# An editable install hides the package's own name from Pyright.
# pyright: reportMissingImports=false

import importlib
import importlib.metadata
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cytobayes.cytometry import CytobayesWarning, InputError, Sample, read
    from cytobayes.gating.gate import gate
    from cytobayes.gating.result import Result, load
    from cytobayes.inference.chain import SamplerError
    from cytobayes.models import Priors

__all__ = [
    "CytobayesWarning",
    "InputError",
    "Priors",
    "Result",
    "Sample",
    "SamplerError",
    "gate",
    "load",
    "read",
]

_HOMES = {
    "CytobayesWarning": "cytometry",
    "InputError": "cytometry",
    "Priors": "models",
    "Result": "gating.result",
    "Sample": "cytometry",
    "SamplerError": "inference.chain",
    "gate": "gating.gate",
    "load": "gating.result",
    "read": "cytometry",
}
_FOLDERS = ("cytometry", "diagnostics", "experiments", "models")


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.metadata.version("cytobayes")
    if name in _HOMES:
        return getattr(importlib.import_module(f"cytobayes.{_HOMES[name]}"), name)
    if name in _FOLDERS:
        return importlib.import_module(f"cytobayes.{name}")
    raise AttributeError(f"module 'cytobayes' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_FOLDERS, "__version__"]
