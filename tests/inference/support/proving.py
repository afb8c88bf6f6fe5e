"""Geweke's test, as every proof here runs it.

To prove a new kernel, make one `Geweke` for its model at the top of a test file, and assert that `drifted(kernel)` is
empty. To plant a fault, override one method of the kernel in a subclass, and assert that `drifted(faulty, FEW)` names
the statistic that the fault should move. Tests that use one `Geweke` share its exact draws.
"""

import copy
import functools

import jax

from cytobayes.inference.kernels import split_merge
from cytobayes.inference.validation.geweke import draw_starts, geweke

LIMIT, STEPS = 4.0, 6
FEW = 2000  # chains for a planted fault: if these find it, so do the more chains of the proof


def split_merge_of(mixture):
    """The move with a short launch, which is as valid as a long one."""
    return split_merge.build_kernel(mixture, launch_sweeps=2)


class Geweke:
    """Exact joint draws of one model, which are made at their first use.

    Args:
        prior: The model's prior.
        joint_for: Takes the prior, and gives a function from a key to an exact draw of a state and its events.
        chains: How many draws are made.
        seed: Of the draws and of the chains.
        must_move: Statistics that the kernel must change, since one that does nothing would pass.
        options: Passed to `geweke`, such as other `statistics`.
    """

    def __init__(self, prior, joint_for, *, chains=20_000, seed=0, must_move=("clusters",), **options):
        self.prior = copy.deepcopy(prior)  # JAX remembers the float64 form of arrays that other tests have shown it
        self.joint_for, self.chains, self.seed = joint_for, chains, seed
        self.must_move, self.options = must_move, options

    @functools.cached_property
    def starts(self):
        return draw_starts(jax.random.key(self.seed), self.joint_for(self.prior), self.chains)

    def drifted(self, kernel, chains=None):
        """The z-scores beyond the limit, by statistic, over all the chains or the first few."""
        starts = jax.tree.map(lambda array: array[:chains], self.starts)
        scores = geweke(starts, kernel, self.prior, steps=STEPS, **self.options)
        assert all(scores[name] != 0 for name in self.must_move)
        return {name: score for name, score in scores.items() if not abs(score) < LIMIT}
