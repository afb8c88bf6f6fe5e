import numpy as np
import pandas as pd
import pytest

from cytobayes.diagnostics.arviz_adapter import rhat_and_ess
from cytobayes.diagnostics.convergence import judge

NOISE = np.random.default_rng(0).normal(size=(2, 500))
APART = NOISE + np.array([[0], [3]])


def verdict(frequency, other=NOISE):
    traces = np.stack([frequency, other[: len(frequency)]], -1)
    rhat, ess = rhat_and_ess(traces)
    table = pd.DataFrame(
        {"quantity": ["frequency", "log_density"], "population": [7, 0], "rhat": rhat, "ess": ess, "chain_range": 0.01}
    )
    return judge(table, *frequency.shape)


@pytest.mark.arviz
@pytest.mark.parametrize(
    ("frequency", "converged", "words"),
    [
        (NOISE, True, "agree on every"),
        (APART, False, "disagree on the frequency of population 7, by up to 1 percentage"),
        (np.tile(np.repeat(NOISE[0, :25], 10), (2, 2)), False, "Too few effective draws"),
        (NOISE[:1], False, "one chain"),
        (np.ones((2, 500)), True, "does not vary"),
    ],
)
def test_the_verdict_is_plain(frequency, converged, words):
    found = verdict(frequency)
    assert found.converged == converged
    assert words in found.verdict
    assert "nan" not in found.verdict


@pytest.mark.arviz
def test_components_that_differ_are_reported_even_when_frequencies_agree():
    assert "not settled on the same components" in verdict(NOISE, APART).verdict


@pytest.mark.parametrize(
    ("sampler", "rhat", "converged", "words"),
    [("svi", 1.0, None, "approximate"), ("svi", 1.5, False, "fits disagree"), ("mode", np.nan, None, "no intervals")],
)
def test_an_approximation_never_counts_as_converged(sampler, rhat, converged, words):
    table = pd.DataFrame({"quantity": ["frequency"], "population": 7, "rhat": rhat, "ess": 500.0, "chain_range": 0.01})
    found = judge(table, 2, 250, sampler=sampler)
    assert found.converged is converged
    assert words in found.verdict
    assert found.table[["rhat", "ess"]].isna().all(axis=None)
