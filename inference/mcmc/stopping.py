"""When chains have drawn enough. The answer depends on the draws alone, and never on the clock."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from jaxtyping import Float
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri
from scipy.stats import rankdata

from ..kernels.base import Draws
from .running import BLOCK

# From `draws`, `tracked` and `tracked_weight`, as a `Run` has them.
Traces = Callable[[Draws, np.ndarray, np.ndarray], Float[np.ndarray, "chain draw quantity"]]
Reason = Literal["precise", "stuck", "limit"]

FEWEST_DRAWS = 60
_ENOUGH_ESS, _RHAT_LIMIT = 110, 1.045  # a little stricter than the verdict, whose estimates differ slightly
_BUDGET = 2.5e9  # of one chain's draws, in events × components × (channels + `_FIXED_COST`)
_FIXED_COST = 8  # what an event costs for each component whatever its channels, counted in channels
_OVERDRAFT = 4  # times the budget, for chains that would then be precise


def _next_end(draws: int) -> int:
    """The end of the round that follows so many draws."""
    return draws * 3 // 2 // BLOCK * BLOCK


def affordable_draws(events: int, components: int, channels: int) -> int:
    """Return the draws that a chain may take whatever they achieve, in whole rounds. Dearer sweeps get fewer.

    Args:
        events: How many a draw passes over.
        components: The chain's slots.
        channels: Of each event.
    """
    draws = FEWEST_DRAWS
    while _next_end(draws) * events * components * (channels + _FIXED_COST) <= _BUDGET:
        draws = _next_end(draws)
    return draws


def round_ends(most: int, affordable: int) -> list[int]:
    """Return the numbers of draws at which to ask whether to stop: up to `most`, or to a few times the affordable."""
    last = min(most, _OVERDRAFT * affordable)
    ends = [min(FEWEST_DRAWS, last)]
    while ends[-1] < last:
        ends.append(min(last, _next_end(ends[-1])))
    return ends


def _normal_scores(traces: np.ndarray) -> np.ndarray:
    """Each quantity's draws, replaced by the normal quantiles of their ranks among all chains."""
    pooled = traces.reshape(-1, traces.shape[-1])
    return ndtri((rankdata(pooled, axis=0) - 3 / 8) / (len(pooled) + 1 / 4)).reshape(traces.shape)


def quick_rhat_and_ess(traces: Float[np.ndarray, "chain draw quantity"]) -> tuple[np.ndarray, np.ndarray]:
    """Return the rank-normalised split R-hat and the bulk ESS (Vehtari et al. 2021) of all quantities at once."""
    draws = traces.shape[1]
    halves = np.concatenate([traces[:, : draws // 2], traces[:, draws - draws // 2 :]])
    bulk, tails = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves, (0, 1))))
    with np.errstate(all="ignore"):
        return np.fmax(gelman_rubin(bulk), gelman_rubin(tails)), np.nan_to_num(effective_sample_size(bulk))


def reason_to_stop(traces: Float[np.ndarray, "chain draw quantity"], most: int, affordable: int) -> Reason | None:
    """Judge the draws so far by their R-hat and ESS.

    Args:
        traces: The quantities that must be precise. Constant ones are.
        most: The draws that a chain may take in all.
        affordable: Beyond so many, the chains go on only if every quantity is on its way to being precise.

    Returns:
        "precise" if every quantity is; else "limit" if no draws are left to them, or "stuck" if those that are left
        would make none of the others precise; else None, to go on.
    """
    draws = traces.shape[1]
    traces = traces[..., np.ptp(traces, axis=(0, 1)) > 1e-12 * np.abs(traces).max((0, 1))]
    if not traces.size:
        return "precise"
    rhat, ess = quick_rhat_and_ess(traces)
    is_precise = (ess >= _ENOUGH_ESS) & (rhat < _RHAT_LIMIT)
    if is_precise.all():
        return "precise"
    # The ESS grows at best in step with the draws. Within the budget, half the goal allows for its noise.
    final_ess = ess[~is_precise] * most / draws
    if draws >= most or (draws >= affordable and final_ess.min() < _ENOUGH_ESS):
        return "limit"
    return None if final_ess.max() >= _ENOUGH_ESS / 2 else "stuck"
