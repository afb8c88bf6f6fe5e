"""From a kind of model to its fitter. `options.models.MODELS` names each, so that `--help` need import none."""

import importlib
from typing import Any

from ..options.models import Model


def fitter_of(kind: Model) -> Any:
    """The model's subclass of `Fitter`, which for a model of `gate` is a `GateFitter`."""
    module, name = kind.fitter.split(".")
    return getattr(importlib.import_module(f".{module}", __package__), name)
