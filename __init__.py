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
    from cytobayes.cytometry.gates.gate_file import read_gates
    from cytobayes.experiments.sweeps.runner import sweep
    from cytobayes.gating.comparison.compare import compare
    from cytobayes.gating.comparison.result import Comparison
    from cytobayes.gating.decode import decode
    from cytobayes.gating.distributed.cluster import join_hosts
    from cytobayes.gating.estimator import GatingMixture
    from cytobayes.gating.gate import gate
    from cytobayes.gating.result import Result, load
    from cytobayes.gating.spillover import SpilloverResult, compute_spillover
    from cytobayes.inference.em import posterior_mode
    from cytobayes.inference.mcmc.running import SamplerError
    from cytobayes.models import MultimerPriors, Priors

__all__ = [
    "Comparison",
    "CytobayesWarning",
    "GatingMixture",
    "InputError",
    "MultimerPriors",
    "Priors",
    "Result",
    "Sample",
    "SamplerError",
    "SpilloverResult",
    "compare",
    "compute_spillover",
    "decode",
    "gate",
    "join_hosts",
    "load",
    "posterior_mode",
    "read",
    "read_gates",
    "sweep",
]

_HOMES = {
    "Comparison": "gating.comparison.result",
    "CytobayesWarning": "cytometry",
    "GatingMixture": "gating.estimator",
    "InputError": "cytometry",
    "MultimerPriors": "models",
    "Priors": "models",
    "Result": "gating.result",
    "Sample": "cytometry",
    "SamplerError": "inference.mcmc.running",
    "SpilloverResult": "gating.spillover",
    "compare": "gating.comparison.compare",
    "compute_spillover": "gating.spillover",
    "decode": "gating.decode",
    "gate": "gating.gate",
    "join_hosts": "gating.distributed.cluster",
    "load": "gating.result",
    "posterior_mode": "inference.em",
    "read": "cytometry",
    "read_gates": "cytometry.gates.gate_file",
    "sweep": "experiments.sweeps.runner",
}
_FOLDERS = ("cytometry", "diagnostics", "experiments", "inference", "models")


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
