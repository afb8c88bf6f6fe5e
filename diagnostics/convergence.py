"""Whether the chains agree, in numbers and in plain words."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np
import pandas as pd

from .arviz_adapter import rhat_and_ess

RHAT_LIMIT = 1.05
ESS_LIMIT = 100
STABILITY_LIMIT = 0.8
_STUCK = 10  # R-hat is computed on ranks, so chains that move at all stay far below this
_MOST_LISTED = 12
_IN_WORDS = {
    "log_density": "fit to the events",
    "occupied": "number of components",
    "location": "components' locations",
    "covariance": "components' variances",
    "skew": "components' skews",
    "dof": "components' degrees of freedom ν",
}
COLUMNS = ("quantity", "sample", "population", "rhat", "ess", "chain_range")


@dataclasses.dataclass(frozen=True, eq=False)
class Convergence:
    """R-hat and ESS of each frequency and of some label-free quantities.

    Attributes:
        table: `quantity`, `sample`, `population` (0 if it is not a frequency), `rhat`, `ess`, and
            `chain_range`, the distance between the highest and the lowest chain's mean. R-hat is infinite where the
            chains are stuck apart. The row of a parameter of the components has the worst of each figure.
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


def diagnose(
    fit: Traced, samples: Sequence[str], first_population: int = 1, parameters: Mapping[str, np.ndarray] | None = None
) -> pd.DataFrame:
    """Compute R-hat and ESS of a fit's traces and frequencies.

    Args:
        fit: The draws.
        samples: The name of each sample on the third axis of `fit.frequency`.
        first_population: The number that the fit's first population has in the run.
        parameters: By name, (chain, draw, ...) arrays that each get one row, with the worst of their entries.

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
    table = pd.DataFrame(rows, columns=pd.Index(COLUMNS[:3])).assign(**_figures(traces))
    for name, draws in (parameters or {}).items():
        figures = pd.DataFrame(_figures(draws.reshape(*draws.shape[:2], -1).astype(float)))
        worst = figures["rhat"].max(), figures["ess"].min(), figures["chain_range"].max()
        table.loc[len(table)] = [name, sample_name, 0, *worst]
    return table


def _figures(traces: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of numbers, for (chain, draw, quantity) traces."""
    (rhat, ess), chain_range = rhat_and_ess(traces), np.ptp(traces.mean(1), axis=0)
    is_stuck = (rhat > _STUCK) | (np.isnan(rhat) & np.isfinite(ess) & (chain_range > 0))
    return {"rhat": np.where(is_stuck, np.inf, rhat), "ess": ess, "chain_range": chain_range}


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
    listed = ", ".join(map(str, numbers[:_MOST_LISTED])) + (" and others" if len(numbers) > _MOST_LISTED else "")
    return f"{noun}s {listed}" if len(numbers) > 1 else f"{noun} {listed}"


def _in_words(quantity: str) -> str:
    """A trace's name as the verdict gives it."""
    return "the " + _IN_WORDS.get(quantity, quantity.replace("_", " "))


def _rhat_in_words(rhat: float) -> str:
    """An R-hat that would be absurd is said in words."""
    return "stuck apart" if rhat > _STUCK else f"{rhat:.2f}"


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
    if (frequencies["rhat"] > _STUCK).any():
        figures = "they are stuck apart: each barely moves, and stays at a value of its own"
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
        listed = ", ".join(f"{_in_words(str(name))} ({_rhat_in_words(rhat)})" for name, rhat in unsettled.items())
        verdict += f" R-hat is {'' if converged else 'also '}high for {listed}."
    slow = others.loc[(others["ess"] < ESS_LIMIT) & ~others["quantity"].isin(unsettled.index), "quantity"]
    if len(slow) and chains > 1:
        verdict += f" ESS is under {ESS_LIMIT} for {', '.join(map(_in_words, slow.unique()))}."
    if {"log_density", "occupied", "location"} & set(unsettled.index):
        verdict += (
            " The chains have not settled on the same components, so do not rely on the parameters of single ones."
        )
    return Convergence(table, converged, verdict)


def with_stability(convergence: Convergence, populations: pd.DataFrame, subsets: pd.DataFrame) -> Convergence:
    """Open a verdict with which groups another seed would find again, if that was measured.

    Args:
        convergence: The verdict on the chains, which stays whole.
        populations: With the columns `population`, `name` and `stability`.
        subsets: With the column `stability`.
    """
    measured = populations.dropna(subset="stability")
    if measured.empty:
        return convergence
    unstable, limit = measured.loc[measured["stability"] < STABILITY_LIMIT], STABILITY_LIMIT
    if unstable.empty:
        words = (
            f"Every population is stable: another seed should find much the same events (stability {limit} or more)."
        )
    else:
        worst = unstable.nsmallest(_MOST_LISTED, "stability")[["population", "name", "stability"]]
        listed = ", ".join(
            f"{number} ({name}: {np.floor(100 * value) / 100:.2f})" for number, name, value in worst.to_numpy().tolist()
        )
        if len(unstable) > _MOST_LISTED:
            listed += f" and {len(unstable) - _MOST_LISTED} more"
        words = (
            f"Another seed may draw {len(unstable)} of the {len(measured)} populations differently (stability under "
            f"{limit}), so treat these with care: {listed}."
        )
    if shaky := int((subsets["stability"] < STABILITY_LIMIT).sum()):
        words += f" Stability is under {limit} for {shaky} of the {len(subsets)} subsets; see subsets.csv."
    words += " R-hat judges the frequencies of this run's groups, and not whether another seed draws the same groups."
    return dataclasses.replace(convergence, verdict=f"{words} {convergence.verdict}")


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
