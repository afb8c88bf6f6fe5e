import types

import numpy as np
import pandas as pd
import pytest

from cytobayes.diagnostics.arviz_adapter import rhat_and_ess
from cytobayes.diagnostics.convergence import diagnose, judge, with_stability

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


@pytest.mark.arviz
@pytest.mark.parametrize("jitter", [0, 1e-16])
def test_chains_that_barely_move_are_said_to_be_stuck_apart(jitter):
    stuck = np.array([[0.3], [0.4]]) + jitter * (NOISE > 3)
    fit = types.SimpleNamespace(traces={"occupied": np.round(10 * stuck)}, frequency=stuck[..., None, None])
    found = judge(diagnose(fit, ["tube"]), *stuck.shape)
    assert found.converged is False
    assert "by up to 10 percentage points (they are stuck apart" in found.verdict
    assert "number of components (stuck apart)" in found.verdict
    assert (found.table["rhat"] == np.inf).all()


@pytest.mark.arviz
def test_a_parameter_is_named_for_its_worst_component():
    fit = types.SimpleNamespace(traces={"log_density": NOISE}, frequency=NOISE[..., None, None])
    parameters = {"dof": np.stack([NOISE, APART], -1), "skew": np.stack([NOISE, NOISE], -1)}
    found = judge(diagnose(fit, ["tube"], parameters=parameters), *NOISE.shape)
    assert found.converged
    assert "R-hat is high for the components' degrees of freedom" in found.verdict
    assert "skew" not in found.verdict


@pytest.mark.arviz
@pytest.mark.parametrize("frequency", [NOISE, APART])
def test_stability_and_convergence_do_not_hide_each_other(frequency):
    chains, subsets = verdict(frequency), pd.DataFrame({"stability": [0.9, 0.5, 0.3]})
    populations = pd.DataFrame({"population": [1, 2], "name": ["T", "NK"], "stability": [0.97, 0.799]})
    found = with_stability(chains, populations, subsets)
    assert found.converged == chains.converged
    assert found.verdict.endswith(chains.verdict)
    assert "with care: 2 (NK: 0.79)." in found.verdict
    assert "2 of the 3 subsets" in found.verdict
    assert "Every population is stable" in with_stability(chains, populations[:1], subsets).verdict
    assert with_stability(chains, populations.assign(stability=np.nan), subsets).verdict == chains.verdict
