"""Whether the chains agree, in numbers and in plain words."""

import dataclasses
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import pandas as pd

from .arviz_adapter import rhat_and_ess

RHAT_LIMIT = 1.05
ESS_LIMIT = 100
COLUMNS = ("quantity", "sample", "population", "rhat", "ess", "chain_range")


@dataclasses.dataclass(frozen=True, eq=False)
class Convergence:
    """R-hat and ESS of each frequency and of some label-free quantities.

    Attributes:
        table: `quantity`, `sample`, `population` (0 if it is not a frequency), `rhat`, `ess`, and
            `chain_range`, the distance between the highest and the lowest chain's mean.
        converged: Whether every frequency has R-hat below 1.05 and ESS of 100 or more; None without chains,
            unless SVI's fits disagree.
        verdict: The same in plain words.
    """

    table: pd.DataFrame
    converged: bool | None
    verdict: str

    @property
    def frequencies(self) -> pd.DataFrame:
        """The rows of the population frequencies."""
        return self.table.loc[self.table["quantity"] == "frequency"]


class Traced(Protocol):
    """What the diagnostics need of a fit that has draws.

    Attributes:
        traces: By name, the (chain, draw) traces of quantities that do not depend on the labels.
        frequency: (chain, draw, sample, population), each population's share of each sample.
    """

    @property
    def traces(self) -> dict[str, np.ndarray]: ...

    @property
    def frequency(self) -> np.ndarray: ...


NO_POSTERIOR = Convergence(
    pd.DataFrame(columns=pd.Index(COLUMNS)), None, "flowPeaks draws no posterior, so its frequencies have no intervals."
)


def diagnose(fit: Traced, samples: Sequence[str], first_population: int = 1) -> pd.DataFrame:
    """Compute R-hat and ESS of a fit's traces and frequencies.

    Args:
        fit: The draws.
        samples: The name of each sample on the third axis of `fit.frequency`.
        first_population: The number that the fit's first population has in the run.

    Returns:
        A table as in `Convergence.table`, with a row for each trace, and for each population in each sample.
    """
    scalars = fit.traces
    sample_name = samples[0] if len(samples) == 1 else ""
    rows = [(name, sample_name, 0) for name in scalars]
    rows += [
        ("frequency", name, first_population + index) for name in samples for index in range(fit.frequency.shape[-1])
    ]
    frequencies = fit.frequency.reshape(*fit.frequency.shape[:2], -1)
    traces = np.concatenate([np.stack(list(scalars.values()), -1), frequencies], -1).astype(float)
    rhat, ess = rhat_and_ess(traces)
    return pd.DataFrame(rows, columns=pd.Index(COLUMNS[:3])).assign(
        rhat=rhat, ess=ess, chain_range=np.ptp(traces.mean(1), axis=0)
    )


def gelman_rubin_path(trace: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Follow the split R-hat as the chains grow, each time on the later half of the draws so far.

    Args:
        trace: (chain, draw).
        points: At how many evenly spaced lengths. Those under eight draws are left out.

    Returns:
        The lengths, and R-hat at each: 1 for a constant trace, and infinite if each chain stays at another value.
    """
    lengths = np.unique(np.linspace(0, trace.shape[1], points + 1).astype(int))
    lengths, rhats = lengths[lengths >= 8], []
    for length in lengths:
        quarter = length // 4
        pieces = trace[:, length - 2 * quarter : length].reshape(-1, quarter).astype(float)
        within, between = pieces.var(1, ddof=1).mean(), pieces.mean(1).var(ddof=1)
        if within:
            rhats.append(np.sqrt(1 - 1 / quarter + between / within))
        else:
            rhats.append(np.inf if between else 1.0)
    return lengths, np.array(rhats)


def _list_numbers(populations: pd.Series, noun: str) -> str:
    """Such as "populations 2, 5"."""
    numbers = sorted(set(populations))
    listed = ", ".join(map(str, numbers[:12])) + (" and others" if len(numbers) > 12 else "")
    return f"{noun}s {listed}" if len(numbers) > 1 else f"{noun} {listed}"


def _in_words(quantity: str) -> str:
    """A trace's name as the verdict gives it."""
    words = quantity.replace("log_density", "fit to the events").replace("occupied", "number of components")
    return "the " + words.replace("_", " ")


def _without_chains(table: pd.DataFrame, fits: int, noun: str, sampler: str) -> Convergence:
    """The verdict on SVI or a mode. R-hat and ESS are left out, since they flatter independent draws."""
    blank = table.assign(rhat=np.nan, ess=np.nan)
    if sampler == "mode":
        verdict = "This is the highest mode that was found. It has no draws, so the frequencies have no intervals."
        return Convergence(blank.assign(chain_range=np.nan), None, verdict)
    verdict = (
        "The draws are from a variational approximation, not from chains, so convergence cannot be judged. "
        "The intervals are approximate, and may be too narrow."
    )
    high_rhat = table.loc[(table["quantity"] == "frequency") & (table["rhat"] >= RHAT_LIMIT)]
    if len(high_rhat):
        verdict += (
            f" The {fits} fits disagree on the frequency of {_list_numbers(high_rhat['population'], noun)}, by up to "
            f"{100 * high_rhat['chain_range'].max():.2g} percentage points; the intervals span them all."
        )
    return Convergence(blank, False if len(high_rhat) else None, verdict)


def judge(
    table: pd.DataFrame, chains: int, draws: int, noun: str = "population", sampler: str = "blocked"
) -> Convergence:
    """Decide whether the chains have converged, and say so in plain words.

    Args:
        table: From `diagnose`.
        chains: The number of chains, or of SVI's fits.
        draws: The number of draws in each.
        noun: What the frequencies are of, such as "population".
        sampler: The sampler's name. "svi" and "mode" have no chains to judge.

    Returns:
        The table with its verdict.
    """
    if sampler in ("svi", "mode"):
        return _without_chains(table, chains, noun, sampler)
    is_frequency = table["quantity"] == "frequency"
    frequencies, others = table.loc[is_frequency], table.loc[~is_frequency]
    high_rhat = frequencies.loc[frequencies["rhat"] >= RHAT_LIMIT]
    low_ess = frequencies.loc[frequencies["ess"] < ESS_LIMIT]
    figures = f"largest R-hat {frequencies['rhat'].max():.2f}, smallest ESS {frequencies['ess'].min():.0f}"
    converged = False
    if chains == 1:
        verdict = "Convergence cannot be judged from one chain; run at least two."
    elif draws < 4:
        verdict = "Convergence cannot be judged from so few draws; run more."
    elif len(high_rhat):
        verdict = (
            "Not converged: the chains disagree on the frequency of "
            f"{_list_numbers(high_rhat['population'], noun)}, by up to "
            f"{100 * high_rhat['chain_range'].max():.2g} percentage points ({figures}). The intervals span all chains. "
            f"Check these {noun}s in the plots; more chains show the disagreement better than more draws do."
        )
    elif len(low_ess):
        listed = _list_numbers(low_ess["population"], noun)
        verdict = f"Too few effective draws for the frequency of {listed} ({figures}); run more draws."
    elif frequencies["rhat"].isna().all():
        converged, verdict = (True, f"Each {noun}'s frequency does not vary from draw to draw.")
    else:
        converged, verdict = True, f"The chains agree on every {noun}'s frequency ({figures})."
    unsettled = others.loc[others["rhat"] >= RHAT_LIMIT].groupby("quantity")["rhat"].max()
    if len(unsettled):
        listed = ", ".join(f"{_in_words(str(name))} ({rhat:.2f})" for name, rhat in unsettled.items())
        verdict += f" R-hat is {'' if converged else 'also '}high for {listed}."
    if {"log_density", "occupied"} & set(unsettled.index):
        verdict += (
            " The chains have not settled on the same components, so do not rely on the parameters of single ones."
        )
    return Convergence(table, converged, verdict)


def truncation_warning(counts: np.ndarray, option: str = "--components") -> str | None:
    """Check whether the mixture ran out of components in 5% of the draws or more.

    Args:
        counts: (chain, draw, samples, K), the events in each component.
        option: The flag that raises the truncation.

    Returns:
        The warning's text, or None.
    """
    size = counts.shape[-1]
    nearly_all = size - 1 if size >= 8 else size
    full = float(np.mean(counts.any(2).sum(-1) >= nearly_all))
    if full < 0.05:
        return None
    return (
        f"The truncation was reached: at most one of the {size} components was spare in {full:.0%} of the draws. "
        f"Rare populations may be missed; raise {option}."
    )
