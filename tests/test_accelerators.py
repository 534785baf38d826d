"""Every solver lowers for GPUs and TPUs. Nothing here runs on one."""

import re

import jax
import numpy as np
import pytest
from jax.experimental import sparse
from solvers import SOLVERS

import gapjax
from gapjax import correlation, operators, trials

M, N = 24, 48
REAL = jax.ShapeDtypeStruct((M, N), np.float32), jax.ShapeDtypeStruct((M,), np.float32)
COMPLEX = tuple(jax.ShapeDtypeStruct(a.shape, np.complex64) for a in REAL)


def check_lowering(function, *arguments):
    with jax.numpy_rank_promotion("raise"):
        exported = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments)
    text = exported.mlir_module()
    assert not [name for name in re.findall(r"custom_call @(\w+)", text) if "callback" in name]
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", text)
    assert products
    assert not [line for line in products if line.count("HIGHEST") != 2]


@pytest.mark.parametrize("name", SOLVERS)
def test_solvers(name):
    check_lowering(SOLVERS[name], *REAL)


@pytest.mark.parametrize(
    "options",
    [{"block_size": 4}, {"correlation": correlation.exponential(N, 0.9), "noise_std": 0.1}],
    ids=["blocks", "correlation"],
)
def test_structured_complex_solves(options):
    check_lowering(lambda A, y: gapjax.solve(A, y, **options), *COMPLEX)


def test_smooth_background():
    check_lowering(lambda A, y: gapjax.solve(A, y, background="smooth", escalate=False), *REAL)


def test_gradient_of_gap():
    check_lowering(jax.grad(lambda A, y: gapjax.gap(A, y).x.sum(), (0, 1)), *REAL)


def test_gradient_of_solve():
    def size(A, y):
        return gapjax.solve(A, y, escalate=False).x.sum()

    check_lowering(jax.grad(size, (0, 1)), *REAL)


def test_decompose_and_its_gradient_over_a_smooth_background():
    def size(y):
        peaks = gapjax.atoms.peaks(np.arange(M))
        return gapjax.decompose(peaks, y, background="smooth", max_count=2).fit.sum()

    check_lowering(jax.value_and_grad(size), REAL[1])


def test_many_snapshots():
    Y = jax.ShapeDtypeStruct((M, M), np.complex64)
    check_lowering(lambda A, Y: gapjax.solve_joint(A, Y, escalate=False), COMPLEX[0], Y)


def test_restore_of_a_scan():
    A = operators.radon((24, 24), np.arange(0, 180, 30))
    y = jax.ShapeDtypeStruct((24, 6), np.float32)
    check_lowering(lambda A, y: gapjax.restore(A, y, (24, 24)), A, y)


def test_restore_of_a_blurred_waveform():
    A = operators.convolution(np.ones(5), 600, mode="valid")
    y = jax.ShapeDtypeStruct((596,), np.float32)
    check_lowering(lambda A, y: gapjax.restore(A, y, 600), A, y)


def test_matrix_free_solve():
    Psi = operators.wavelet(N, "db2", 2)
    A = operators.random_dct(0, M, N) @ Psi
    check_lowering(lambda A, y: gapjax.solve(A, y, groups=Psi.bands, escalate=False), A, REAL[1])


def test_solve_with_an_operator_that_is_too_large_to_form():
    A = operators.convolution(np.ones(5), 2000, mode="same")
    check_lowering(gapjax.solve, A, jax.ShapeDtypeStruct((2000,), np.float32))


def test_sparse_matrix():
    check_lowering(lambda A, y: gapjax.gap(sparse.BCOO.fromdense(A, nse=99), y), *REAL)


def test_random_problems():
    check_lowering(lambda seed: trials.block_problem(seed, 3, snr_db=20), 0)
