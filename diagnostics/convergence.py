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
    """Any fit that has draws: (chain, draw) traces by name, and (chain, draw, sample, population) frequencies."""

    @property
    def traces(self) -> dict[str, np.ndarray]: ...

    @property
    def frequency(self) -> np.ndarray: ...


NO_POSTERIOR = Convergence(
    pd.DataFrame(columns=pd.Index(COLUMNS)), None, "flowPeaks draws no posterior, so its frequencies have no intervals."
)


def diagnose(fit: Traced, samples: Sequence[str], first_population: int = 1) -> pd.DataFrame:
    """The convergence table of one fit, whose rows of weights belong to these samples."""
    scalars = fit.traces
    owner = samples[0] if len(samples) == 1 else ""
    rows = [(name, owner, 0) for name in scalars]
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
    """For growing lengths of a (chain, draw) trace, the split R-hat of their second halves. A constant one has 1."""
    lengths = np.unique(np.linspace(0, trace.shape[1], points + 1).astype(int))
    lengths, found = lengths[lengths >= 8], []
    for length in lengths:
        quarter = length // 4
        pieces = trace[:, length - 2 * quarter : length].reshape(-1, quarter).astype(float)
        within, between = pieces.var(1, ddof=1).mean(), pieces.mean(1).var(ddof=1)
        found.append(np.sqrt(1 - 1 / quarter + between / within) if within else np.inf if between else 1.0)
    return lengths, np.array(found)


def _numbers(populations: pd.Series, noun: str) -> str:
    numbers = sorted(set(populations))
    listed = ", ".join(map(str, numbers[:12])) + (" and others" if len(numbers) > 12 else "")
    return f"{noun}{'s' * (len(numbers) > 1)} {listed}"


def _in_words(quantity: str) -> str:
    words = quantity.replace("log_density", "fit to the events").replace("occupied", "number of components")
    return "the " + words.replace("_", " ")


def _without_chains(table: pd.DataFrame, fits: int, noun: str, sampler: str) -> Convergence:
    """R-hat and ESS would flatter independent draws from an approximation, so they are left out."""
    blank = table.assign(rhat=np.nan, ess=np.nan)
    if sampler == "mode":
        verdict = "This is the highest mode that was found. It has no draws, so the frequencies have no intervals."
        return Convergence(blank.assign(chain_range=np.nan), None, verdict)
    verdict = (
        "The draws are from a variational approximation, not from chains, so convergence cannot be judged. "
        "The intervals are approximate, and may be too narrow."
    )
    apart = table.loc[(table["quantity"] == "frequency") & (table["rhat"] >= RHAT_LIMIT)]
    if len(apart):
        verdict += (
            f" The {fits} fits disagree on the frequency of {_numbers(apart['population'], noun)}, by up to "
            f"{100 * apart['chain_range'].max():.2g} percentage points; the intervals span them all."
        )
    return Convergence(blank, False if len(apart) else None, verdict)


def judge(
    table: pd.DataFrame, chains: int, draws: int, noun: str = "population", sampler: str = "blocked"
) -> Convergence:
    """The verdict on a convergence table. `noun` is what its frequencies are of."""
    if sampler in ("svi", "mode"):
        return _without_chains(table, chains, noun, sampler)
    is_frequency = table["quantity"] == "frequency"
    frequencies, others = table.loc[is_frequency], table.loc[~is_frequency]
    apart, few = (
        frequencies.loc[frequencies["rhat"] >= RHAT_LIMIT],
        frequencies.loc[frequencies["ess"] < ESS_LIMIT],
    )
    figures = f"largest R-hat {frequencies['rhat'].max():.2f}, smallest ESS {frequencies['ess'].min():.0f}"
    converged = False
    if chains == 1:
        verdict = "Convergence cannot be judged from one chain; run at least two."
    elif draws < 4:
        verdict = "Convergence cannot be judged from so few draws; run more."
    elif len(apart):
        verdict = (
            f"Not converged: the chains disagree on the frequency of {_numbers(apart['population'], noun)}, by up to "
            f"{100 * apart['chain_range'].max():.2g} percentage points ({figures}). The intervals span all chains. "
            f"Check these {noun}s in the plots; more chains show the disagreement better than more draws do."
        )
    elif len(few):
        listed = _numbers(few["population"], noun)
        verdict = f"Too few effective draws for the frequency of {listed} ({figures}); run more draws."
    elif frequencies["rhat"].isna().all():
        converged, verdict = (
            True,
            f"Each {noun}'s frequency does not vary from draw to draw.",
        )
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
    """A warning if (chain, draw, samples, K) counts use up the components: the sorted weights then show no drop."""
    size = counts.shape[-1]
    full = float(np.mean(counts.any(2).sum(-1) >= size - (size >= 8)))
    if full < 0.05:
        return None
    return (
        f"The truncation was reached: at most one of the {size} components was spare in {full:.0%} of the draws. "
        f"Rare populations may be missed; raise {option}."
    )
