"""The calls to ArviZ, for version 0.23 and for 1.x. It is slow to import, so it is imported on first use."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float


def _arviz() -> Any:
    """Import ArviZ without its warning about the next version."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # 0.23 announces 1.0 daily
        import arviz
    return arviz


@contextlib.contextmanager
def _without_numba(arviz: Any) -> Iterator[None]:
    """ArviZ 0.23 uses Numba where that is installed, which takes seconds to start and saves nothing here."""
    switch = getattr(arviz, "Numba", None)
    if switch is None or not switch.numba_flag:
        yield
        return
    switch.disable_numba()
    try:
        yield
    finally:
        switch.enable_numba()


def is_version_1() -> bool:
    """Whether the installed ArviZ is 1.x or later."""
    return int(_arviz().__version__.split(".")[0]) >= 1


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """Put groups in the container that the installed ArviZ uses.

    Args:
        groups: Each group's variables, by ArviZ's name for the group, such as "posterior".

    Returns:
        An `xarray.DataTree` for ArviZ 1.x, else an `arviz.InferenceData`.
    """
    return xr.DataTree.from_dict(dict(groups)) if is_version_1() else _arviz().InferenceData(**groups)


def varies(traces: Float[np.ndarray, "chain draw *quantity"]) -> np.ndarray:
    """Whether each quantity differs between draws by more than rounding.

    Args:
        traces: (chain, draw, ...).

    Returns:
        Booleans, in the shape of the axes after the first two.
    """
    return np.ptp(traces, axis=(0, 1)) > 1e-12 * np.abs(traces).max((0, 1))


def rhat_and_ess(traces: Float[np.ndarray, "chain draw quantity"]) -> tuple[np.ndarray, np.ndarray]:
    """Compute the rank-normalised split R-hat and the bulk effective sample size (ESS).

    Args:
        traces: (chain, draw, quantity).

    Returns:
        R-hat and ESS, each (quantity,). Both are NaN for a constant quantity or under four draws, and R-hat for one
        chain.
    """
    arviz, (chains, draws, count) = _arviz(), traces.shape
    rhat, ess = np.full((2, count), np.nan)
    moving = varies(traces)
    if draws >= 4 and moving.any():
        dataset = xr.Dataset({"trace": (("chain", "draw", "quantity"), traces[..., moving])})
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"), _without_numba(arviz):
            ess[moving] = arviz.ess(dataset)["trace"].values
            if chains > 1:
                rhat[moving] = arviz.rhat(dataset)["trace"].values
    return rhat, ess
