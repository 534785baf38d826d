"""`restore` under `grad`, and on the branch that it takes for data on an accelerator."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt

import gapjax
from gapjax import operators
from gapjax.core import devices

ECG = pywt.data.ecg()[:400] / 250
GAUSSIAN = np.random.default_rng(1).standard_normal((160, 400))
Y = GAUSSIAN @ ECG


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setattr(devices, "on_cpu", lambda *trees: False)


def smoother(strength):
    return lambda x, sigma: x + strength * (jnp.roll(x, 1) + jnp.roll(x, -1) - 2 * x)


@pytest.mark.parametrize(
    "x_of",
    [
        lambda s: gapjax.restore(GAUSSIAN, s * Y, 400).x,
        lambda s: gapjax.restore(s * GAUSSIAN, Y, 400).x,
        lambda s: gapjax.restore(GAUSSIAN, Y, 400, denoiser=smoother(s)).x,
    ],
    ids=["y", "A", "denoiser"],
)
def test_grad_says_that_there_is_no_derivative(x_of):
    with pytest.raises(TypeError, match="restore has no derivative"):
        jax.grad(lambda s: x_of(s).sum())(0.2)


@pytest.mark.parametrize(
    "build",
    [
        lambda: operators.mri(np.eye(12, dtype=bool), np.ones((2, 12, 12))),
        lambda: operators.convolution(np.ones((5, 5)), (12, 12), mode="full"),
    ],
    ids=["scan", "frame"],
)
def test_the_rules_for_a_scans_and_a_frames_noise_can_be_traced(build, strict_ranks):
    A = build()
    y = jax.ShapeDtypeStruct(A.shape[:1], A.dtype)
    found = jax.eval_shape(lambda y: gapjax.restore(A, y, (12, 12), denoiser=smoother(0.2)), y)
    assert found.x.shape == (12, 12) and found.hints.dtype == np.int32


def test_one_program_shows_progress_and_raises_for_an_empty_operator(accelerator, capsys):
    found = gapjax.restore(GAUSSIAN, Y, 400, noise_std=0, progress=True)
    assert found.converged and np.linalg.norm(found.x - ECG) < 0.05 * np.linalg.norm(ECG)
    assert f"{found.iterations}/{found.iterations}" in capsys.readouterr().err
    with pytest.raises(ValueError, match="measures nothing"):
        gapjax.restore(0 * GAUSSIAN, Y, 400, noise_std=0, progress=True)


def test_a_new_denoiser_compiles_only_its_own_code(accelerator, caplog):
    def compilations(denoiser):
        caplog.clear()
        with jax.log_compiles(), caplog.at_level(logging.WARNING):
            x = gapjax.restore(GAUSSIAN, Y, 400, noise_std=0, denoiser=denoiser).x
        return sum("Compiling" in record.getMessage() for record in caplog.records), x

    _, first = compilations(smoother(0.25))
    count, second = compilations(smoother(0.05))
    assert count == 0 and not np.allclose(first, second, atol=1e-3)
    assert compilations(lambda x, sigma: (x + jnp.roll(x, 1) + jnp.roll(x, -1)) / 3)[0] == 1
