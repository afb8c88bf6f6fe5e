"""Chains stop when their traces are precise, or will not become so, and a seed decides when."""

import numpy as np
import pytest

from cytobayes.diagnostics.arviz_adapter import rhat_and_ess
from cytobayes.gating.fitting.assembly import likely_worst
from cytobayes.gating.fitting.lengths import schedule_of
from cytobayes.gating.options.settings import Settings
from cytobayes.inference.families import GaussianKernel
from cytobayes.inference.initialization.seeding import plain_start
from cytobayes.inference.kernels.blocked_gibbs import Mixture
from cytobayes.inference.mcmc.chain import Chain
from cytobayes.inference.mcmc.checkpoint import Checkpoint
from cytobayes.inference.mcmc.driver import Schedule, run_chains
from cytobayes.inference.mcmc.moves import MoveSchedule
from cytobayes.inference.mcmc.stopping import affordable_draws, reason_to_stop, round_ends
from cytobayes.inference.weights.dirichlet_process import DirichletProcess
from cytobayes.models import Priors


def autoregressive(correlation, draws, seed=0):
    traces = np.random.default_rng(seed).normal(size=(2, draws, 3))
    for draw in range(1, draws):
        traces[:, draw] += correlation * traces[:, draw - 1]
    return traces


def test_each_reason_to_stop():
    assert reason_to_stop(autoregressive(0, 200), 500, 500) == "precise"
    assert reason_to_stop(np.ones((2, 60, 1)), 500, 500) == "precise"
    assert reason_to_stop(autoregressive(0.7, 90), 500, 500) is None
    assert reason_to_stop(autoregressive(0.7, 90), 90, 90) == "limit"
    apart = autoregressive(0, 200) + np.array([0, 10])[:, None, None] * [1, 0, 0]
    assert reason_to_stop(apart, 500, 500) == "stuck"
    assert reason_to_stop(np.concatenate([apart, autoregressive(0.7, 200)], -1), 500, 500) is None


def test_arviz_agrees_with_what_is_called_precise():
    cases = [autoregressive(0.2, 90, seed) for seed in range(40)]
    precise = [traces for traces in cases if reason_to_stop(traces, 500, 500) == "precise"]
    assert 0 < len(precise) < len(cases)
    rhat, ess = rhat_and_ess(np.concatenate(precise, -1))
    assert rhat.max() < 1.05
    assert ess.min() >= 100


@pytest.mark.arviz
def test_the_screened_traces_have_the_worst_figures_of_all():
    traces = np.concatenate([autoregressive(seed / 60, 135, seed) for seed in range(55)], -1)
    screened = likely_worst(traces)
    (rhat, ess), (worst_rhat, worst_ess) = rhat_and_ess(traces), rhat_and_ess(screened)
    assert screened.shape[-1] <= 24
    assert (worst_rhat.max(), worst_ess.min()) == pytest.approx((rhat.max(), ess.min()))


def test_the_limit_falls_as_a_sweep_gets_dearer():
    assert round_ends(500, affordable_draws(1000, 32, 4)) == [60, 90, 135, 200, 300, 450, 500]
    assert affordable_draws(18_000, 32, 22) == 135
    assert round_ends(500, affordable_draws(10**6, 64, 40)) == [60, 90, 135, 200, 240]


def test_only_chains_that_will_be_precise_go_beyond_the_affordable_draws():
    mixing, apart = autoregressive(0.3, 60), autoregressive(0, 60) + np.array([0, 10])[:, None, None]
    assert reason_to_stop(mixing, 240, 60) is None
    assert [reason_to_stop(autoregressive(0.5, 60), 240, affordable) for affordable in (90, 60)] == [None, "limit"]
    assert reason_to_stop(np.concatenate([mixing, apart], -1), 240, 60) == "limit"


def test_a_short_run_on_many_events_has_a_move_among_its_draws():
    moves = MoveSchedule()
    moves.restart(10**6)
    assert moves.due_after(25, 10**6) == 1


@pytest.mark.parametrize(
    ("options", "traces", "expected"),
    [
        ({}, len, (40, 500, 1, len)),
        ({}, None, (200, 250, 4, None)),
        ({"draws": 7}, len, (40, 7, 1, None)),
        ({"warmup": 0, "thin": 2}, len, (0, 500, 2, len)),
        ({"early_stop": False}, len, (200, 250, 4, None)),
        ({"plain": True}, len, (200, 250, 4, None)),
        ({"plain": True, "early_stop": True}, len, (40, 500, 1, len)),
    ],
)
def test_what_is_given_holds(options, traces, expected):
    assert schedule_of(Settings(**options), 1000, traces)[1:] == expected


class KMeans:
    def search(self, chain, number, values):
        chain.step(plain_start, chain, values, 4)

    def settle(self, chains, values):
        pass


def left_share(draws):
    return (np.exp(draws.log_weights[:, :, 0]) * (draws.components.location[..., 0] < 0)).sum(-1, keepdims=True)


def test_a_run_that_stops_early_is_the_start_of_a_longer_one_and_resumes(tmp_path, monkeypatch):
    values = np.random.default_rng(0).normal(size=(400, 2)) * 0.1 + np.repeat([[-1, 0], [1, 0]], 200, 0)
    model, prior = Mixture(GaussianKernel(), DirichletProcess()), Priors().resolve(np.zeros(2), np.ones(2), 400)

    def run(draws, stop_on=None, checkpoint=None):
        schedule, sample = Schedule(2, 10, draws, 1, stop_on), np.zeros(400, np.int32)
        start, quiet = KMeans(), lambda *_: None
        return run_chains(
            model, prior, values, sample, schedule, 0, quiet, start, checkpoint=checkpoint, split_merge=False
        )

    def slowed(draws, *_):  # a running mean of pairs, which takes more than one round
        share = left_share(draws)
        return share + np.roll(share, 1, axis=1)

    checkpoint = Checkpoint(tmp_path, 30)
    short, long = run(500, slowed, checkpoint), run(500)
    taken = short.schedule.draws
    assert (short.stopped, long.stopped) == ("precise", None)
    assert 60 < taken < 500
    np.testing.assert_array_equal(short.draws.log_weights, long.draws.log_weights[:, :taken])
    with monkeypatch.context() as patch:
        patch.setattr(Chain, "block", None)
        np.testing.assert_array_equal(run(500, slowed, checkpoint).draws.log_weights, short.draws.log_weights)
    np.testing.assert_array_equal(run(500, None, checkpoint).draws.log_weights, long.draws.log_weights)
