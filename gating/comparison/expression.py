"""Each population's median of each channel in each tube, as features."""

import numpy as np
import pandas as pd

from .findings import Features

_KEYS = 4  # The columns before the channels.
_MEDIAN_VARIANCE = np.pi / 2  # Of the median of one standard normal event; it falls as one over the events.
UNIT = 3.0  # In the events' standard deviations, so that the priors that suit log frequencies are as wide here.


def median_features(
    medians: pd.DataFrame, spreads: pd.DataFrame, populations: pd.DataFrame, tubes: list[str]
) -> Features:
    """Make a feature of each channel in each population. A median weighs more the more events it rests on.

    Args:
        medians: A run's table of that name.
        spreads: The same with each channel's robust standard deviation.
        populations: A row for each, with `population` and `population_name`.
        tubes: The names of those that are compared.

    Returns:
        The features, by population and then by channel.
    """
    channels = medians.columns[_KEYS:]
    rows = pd.MultiIndex.from_product([populations["population"], tubes])

    def arranged(table: pd.DataFrame, columns: list[str]) -> np.ndarray:
        cells = table.set_index(["population", "sample"]).reindex(rows)[columns].to_numpy(float)
        return cells.reshape(len(populations), len(tubes), -1).swapaxes(1, 2).reshape(-1, len(tubes))

    shown, deviations = arranged(medians, list(channels)), np.nan_to_num(arranged(spreads, list(channels)))
    observed = np.isfinite(shown)
    events = np.where(observed, arranged(medians, ["events"] * len(channels)), 0)
    total = np.maximum(events.sum(1), 1)
    centred = np.nan_to_num(shown - (np.nansum(shown * events, 1) / total)[:, None])
    # Over the tubes, since a few events say little of their own spread.
    within, between = ((events * part**2).sum(1) / total for part in (deviations, centred))
    is_constant = ~centred.any(1) | np.isclose(between, 0, atol=1e-12 * np.nan_to_num(shown**2).max(1))
    unit = UNIT * np.sqrt(np.where(is_constant, 1, within + between))
    # Where most events share one value, as zeros do in mass cytometry, a median jumps by more than their spread.
    noise = _MEDIAN_VARIANCE * ((within + between / 10) / unit**2)[:, None] / np.maximum(events, 1)
    labels = populations.merge(pd.DataFrame({"channel": channels}), how="cross")
    constant = np.where(is_constant & observed.any(1), "the same median in every tube", "")
    return Features(labels, shown, centred / unit[:, None], noise, observed, np.log(total), constant, unit)
