"""How sure a run is of its groups: intervals for their frequencies, and how far other searches agree.

- Where searches disagree on a group, its interval is widened to hold the frequency of its match in 95% of them.
- A draw that lacks a group in every sample is left out of its interval. Doubt that the events form a group shows in
  `stability` and in R-hat.
- `low` is 0 unless it amounts to a twentieth of an event, so a `low` above 0 says that the group is present. `high`
  amounts to at least 2.5 events, the bound for a count of 0.
- Labels can give a `frequency` outside the interval, where groups overlap or `--min-probability` leaves events out.
  The interval is then stretched to hold it, `stretched` is True, and for a population the run warns.
"""

import numpy as np
from jaxtyping import Float

from ...populations.base import TreeFit

_ENDS = (0.025, 0.975)


def interval(
    draws: Float[np.ndarray, "chain draw samples groups"],
    disagreement: Float[np.ndarray, "replicates samples groups"] | None = None,
) -> Float[np.ndarray, "2 samples groups"]:
    """The ends of the 95% intervals of some frequencies, or NaN if there are no draws.

    A draw that lacks a group in every sample doubts that it is a group, and says nothing of how many events lie
    there. It is left out of that group's interval.

    Args:
        draws: Of the frequencies.
        disagreement: As `disagreement` gives it. Each interval is widened to hold that of the draws plus this.
    """
    ends = np.full((2, *draws.shape[2:]), np.nan)
    for group in range(draws.shape[-1]) if draws.size else ():
        shares = np.concatenate(draws[..., group])
        if shares.any():
            shares = shares[shares.any(1)]
        low, high = np.quantile(shares, _ENDS, axis=0)
        if disagreement is not None and len(disagreement):
            pairs = np.arange(max(len(shares), len(disagreement)))
            moved = shares[pairs % len(shares)] + disagreement[pairs % len(disagreement), :, group]
            other_low, other_high = np.quantile(moved, _ENDS, axis=0).clip(0, 1)
            low, high = np.minimum(low, other_low), np.maximum(high, other_high)
        ends[..., group] = low, high
    return ends


def stability(fit: TreeFit) -> tuple[Float[np.ndarray, "populations"], Float[np.ndarray, "subsets"]]:
    """Each population's and each subset's mean Jaccard index with its match in other searches; NaN if not measured."""
    populations, subsets = fit.frequency.shape[-1], _leaves_of_subsets(fit)
    if fit.agreement is None:
        return np.full(populations, np.nan), np.full(len(subsets), np.nan)
    of_leaves = fit.agreement.of_subsets()[0]
    return fit.agreement.of_populations(fit.leaf_population, populations)[0], of_leaves[subsets.argmax(1)]


def disagreement(
    fit: TreeFit, subset_frequency: Float[np.ndarray, "samples subsets"]
) -> tuple[Float[np.ndarray, "replicates samples populations"], Float[np.ndarray, "replicates samples subsets"]]:
    """The frequency of each group's match in each replicate of the search, less the group's own.

    Args:
        fit: The fit. If it has no `agreement`, there are no replicates.
        subset_frequency: The share of each sample that was labelled with each of its subsets.

    Returns:
        Those differences for the populations, and for the subsets.
    """
    (samples, subsets), populations = subset_frequency.shape, fit.frequency.shape[-1]
    if fit.agreement is None:
        return np.empty((0, samples, populations)), np.empty((0, samples, subsets))
    is_leaf_of = _leaves_of_subsets(fit)
    leaf_frequency = subset_frequency @ is_leaf_of
    is_member = fit.leaf_population == np.arange(1, populations + 1)[:, None]
    population_gain = fit.agreement.of_populations(fit.leaf_population, populations)[1] - is_member
    subset_gain = fit.agreement.of_subsets()[1][:, is_leaf_of.argmax(1)] - is_leaf_of
    return leaf_frequency @ population_gain.mT, leaf_frequency @ subset_gain.mT


def _leaves_of_subsets(fit: TreeFit) -> np.ndarray:
    """(subsets, leaves), whether each leaf is each subset."""
    return fit.leaf_subset == np.arange(1, fit.leaf_subset.max() + 1)[:, None]
