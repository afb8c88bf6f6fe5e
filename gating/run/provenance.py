"""What a run says about itself in `run.json`, and the warnings that belong there."""

import datetime
import importlib.metadata
import platform
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...cytometry import Study
from ...cytometry.names import find
from ...diagnostics.convergence import COLUMNS, Convergence
from ...inference.events.placement import DEFAULT_DEVICE, Placement
from ...inference.events.standardize import Scaling
from ...inference.predictive.anomalies import Anomaly
from ..distributed.devices import describe_placement
from . import selection
from .study_events import Tubes, describe_inputs

FORMAT_VERSION = 2
_PACKAGES = ("cytobayes", "jax", "numpyro", "arviz", "numpy")


def provenance(command: str, placement: Placement = DEFAULT_DEVICE) -> dict[str, Any]:
    """What made a run, when and where."""
    versions = {name: importlib.metadata.version(name) for name in _PACKAGES}
    return {
        "format_version": FORMAT_VERSION,
        "command": command,
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "versions": versions | {"python": platform.python_version()},
        **describe_placement(placement),
    }


def of_inputs(study: Study, tubes: Tubes, channels: Sequence[str] | None, offsets: str | None) -> dict[str, Any]:
    """The entries of `run.json` on the input: all that reading it again needs, and what a sample sheet says of it.

    Args:
        study: The input as it was read.
        tubes: The events that were gated.
        channels: The option of that name, like `offsets`.
    """
    kept = channels and [name for name in channels if find(name, study.channels, study.markers) is not None]
    return {
        "inputs": describe_inputs(tubes),
        "reading": {"channels": kept, "offsets": offsets},
        "preprocessing": study.preprocessing.to_dict(),
        "channel_decisions": [decision._asdict() for decision in study.decisions],
        "annotations": study.annotations,
        **selection.describe(study),
    }


def convergence_to_dict(convergence: Convergence) -> dict[str, Any]:
    """As strict JSON: what is undefined is null, and what is infinite is very large."""
    table = convergence.table.replace(np.inf, np.finfo(float).max)
    rows = table.astype(object).where(table.notna(), None).to_dict("records")
    return {"converged": convergence.converged, "verdict": convergence.verdict, "table": rows}


def convergence_from_dict(record: dict[str, Any]) -> Convergence:
    """The inverse of `convergence_to_dict`."""
    table = pd.DataFrame(record["table"], columns=pd.Index(COLUMNS)).astype(dict.fromkeys(COLUMNS[3:], float))
    table["rhat"] = table["rhat"].replace(np.finfo(float).max, np.inf)
    return Convergence(table, record["converged"], record["verdict"])


def edge_notice(origin: str, scaling: Scaling, markers: Sequence[str], is_censored: bool = False) -> list[str]:
    """Which channels have events piled on an axis limit, and whether the family takes those as censored."""
    piles = [
        f"{markers[channel]} {scaling.pile[side, channel]:.1%} at {scaling.limit[side, channel]:g}"
        for channel, side in np.argwhere(scaling.pile.T)
    ]
    if is_censored and piles:
        return [f"{origin}: events on an axis limit count as censored there: {', '.join(piles)}"]
    if is_censored:
        return [
            f"{origin}: no channel has events piled on one value at its limit, so nothing counts as censored. "
            "Compensation smears a pile; --no-compensate keeps it"
        ]
    return [f"{origin}: events on an axis limit were spread beyond it for the fit: {', '.join(piles)}"] if piles else []


def kept_ties_notice(origin: str, scaling: Scaling, markers: Sequence[str]) -> list[str]:
    """Which channels have ties that this scaling would spread, for a fit that keeps them."""
    tied = [
        f"{markers[channel]} ({'piled on a limit' if scaling.pile[:, channel].any() else 'rounded'})"
        for channel in np.flatnonzero(scaling.is_tied).tolist()
    ]
    if not tied:
        return []
    return [
        f"{origin}: tied values are kept in {', '.join(tied)}. Without a resolution, components collapse onto them as "
        "far as the arithmetic allows, and so part cells that are alike; --ties spread prevents that"
    ]


def anomaly_warning(anomalies: Sequence[Anomaly]) -> list[str]:
    """A warning if the scan found anything."""
    if not anomalies:
        return []
    events, groups = sum(len(anomaly.members) for anomaly in anomalies), len(anomalies)
    noun = "groups" if groups > 1 else "group"
    return [
        f"{events:,} events in {groups} {noun} are far more common than the fit predicts, "
        "and may be a population that it missed; see anomalies.csv"
    ]
