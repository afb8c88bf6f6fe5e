"""BLAS has one thread while a fit runs, and the caller's own number afterwards."""

import numpy as np
import pytest
import scipy.linalg  # noqa: F401  its library must be loaded to be counted
from threadpoolctl import threadpool_info, threadpool_limits

import cytobayes as cb
from cytobayes.inference.mcmc.chain import Chain


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_chains_run_with_one_thread_which_is_given_back_after_an_error(monkeypatch):
    def stop(*_):
        raise InterruptedError(threads())

    monkeypatch.setattr(Chain, "step", stop)
    with threadpool_limits(2, "blas"):
        with pytest.raises(InterruptedError) as seen:
            cb.gate(np.random.default_rng(0).normal(size=(200, 2)), progress=False)
        assert seen.value.args == ({1},)
        assert threads() == {2}
