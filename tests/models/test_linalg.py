import math
import re

import jax
import numpy as np

from cytobayes.inference.events import chunks
from cytobayes.inference.families import SkewTKernel
from cytobayes.inference.kernels import blocked_gibbs, split_merge
from cytobayes.inference.weights.dirichlet_process import DirichletProcess
from cytobayes.models import Priors, linalg


def test_a_large_batch_gives_the_same_in_turns():
    root = np.tril(np.random.default_rng(0).normal(size=(3, 14, 20, 20)) / 10) + np.eye(20)
    np.testing.assert_allclose(linalg.cholesky(root @ root.mT), root, atol=1e-4)
    np.testing.assert_allclose(linalg.invert_tril(root), np.linalg.inv(root), atol=1e-4)


def test_no_kernel_hands_lapack_a_batch_that_could_block_the_thread_pool():
    mixture, prior = (
        blocked_gibbs.Mixture(SkewTKernel(), DirichletProcess()),
        Priors().resolve(np.zeros(30), np.ones(30), 9),
    )

    def work(key, packed, mean):
        components = mixture.family.match_moments(mean, np.tile(np.eye(30), (64, 1, 1)), mean)
        state = mixture.build_kernel()(
            key, blocked_gibbs.init(mixture, prior, packed, components, mean[:, 0]), prior, packed
        )[0]
        return split_merge.build_kernel(mixture)(key, state, prior, packed)

    text = jax.jit(work).lower(jax.random.key(0), chunks.pack(np.zeros((9, 30))), np.zeros((64, 30))).as_text()
    shapes = [[*map(int, shape.split("x"))] for shape in re.findall(r"@lapack_.* : \(tensor<([\dx]+)xf32>", text)]
    assert any(shape[-1] == 30 for shape in shapes)
    assert max(math.prod(shape) * shape[-1] for shape in shapes) <= linalg.MOST_WORK
