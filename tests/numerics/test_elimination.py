"""Stacks of large matrices, which go to a library."""

import re

import jax
import numpy as np

from jaxres._numerics import elimination


def test_a_cpu_takes_large_matrices_one_at_a_time_and_a_gpu_all_at_once():
    matrices, right = np.split(np.random.default_rng(0).normal(size=(3, 2, 42, 43)), [42], axis=-1)
    solve = jax.jit(jax.vmap(lambda matrices, right: elimination.solve(matrices, right, False)))
    np.testing.assert_allclose(solve(matrices, right), np.linalg.solve(matrices, right), rtol=1e-8)

    def factorised(platform):
        text = solve.trace(matrices, right).lower(lowering_platforms=(platform,)).as_text()
        return re.findall(r"custom_call @\w*getrf.* : \(tensor<([\dx]+)xf64>", text)

    assert (factorised("cpu"), factorised("cuda")) == (["42x42"], ["3x2x42x42"])
