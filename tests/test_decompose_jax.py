"""`decompose` under `jit`, `vmap` and `grad`. One compiled function serves most of these tests."""

import jax
import numpy as np
import pytest

from gapjax import Status, atoms, decompose, noise

T = np.arange(40.0)
TONES = atoms.tones(T)
HISS = 0.05 * np.random.default_rng(0).standard_normal(40)
TWO = np.cos(0.7 * T) + 0.5 * np.sin(1.9 * T) + 3 + HISS
FOUR = TWO + np.cos(1.3 * T) + np.cos(2.6 * T)
BATCH = np.stack([TWO, HISS, FOUR, np.where(T == 5, np.nan, TWO)]).astype(np.float32)


def summary(found):
    return found.parameters["frequency"][0] + abs(found.parameters["amplitude"][1])


def plain(y):
    return decompose(TONES, y, background="constant", max_count=3)


@pytest.fixture(scope="module")
def compiled():
    def with_result(y):
        return summary(found := plain(y)), found

    with jax.numpy_rank_promotion("raise"):
        return jax.device_get(jax.jit(jax.vmap(jax.grad(with_result, has_aux=True)))(BATCH))


def test_each_row_has_its_own_count_and_status(compiled):
    _, found = compiled
    assert list(found.count) == [2, 0, 3, 0] and "4 problems" in found.message
    converged, cut_short, invalid = Status.CONVERGED, Status.ITERATION_LIMIT, Status.INVALID_INPUT
    assert list(found.status) == [converged, converged, cut_short, invalid]
    is_padding = np.arange(3) >= found.count[:, None]
    for column in (*found.parameters.values(), *found.std.values(), found.probability):
        assert (np.isnan(column) == is_padding).all()


def test_it_agrees_with_numpy(compiled):
    found, expected = jax.tree.map(lambda a: a[0], compiled[1]), plain(TWO)
    for name in found.names:
        assert found.parameters[name][:2] == pytest.approx(expected.parameters[name], rel=2e-3)
        assert found.std[name][:2] == pytest.approx(expected.std[name], rel=1e-2)
    assert found.fit.dtype == np.float32 and found.fit == pytest.approx(expected.fit, abs=1e-3)


def test_the_gradient_is_that_of_finite_differences(compiled):
    for direction in np.random.default_rng(1).standard_normal((3, 40)):
        up, down = (summary(plain(TWO + step * direction)) for step in (1e-3, -1e-3))
        assert compiled[0][0] @ direction == pytest.approx((up - down) / 2e-3, rel=0.02)


def test_all_that_is_learned_can_be_traced():
    family = atoms.decays(T, np.hanning(7))
    options = {"background": "smooth", "noise": noise.coloured(), "positive": True, "max_count": 9}
    shapes = jax.eval_shape(lambda y: decompose(family, y, **options), BATCH)
    assert shapes.parameters["amplitude"].shape == (9, 4) and shapes.fit.shape == BATCH.shape


def test_a_sum_with_ties_named_lines_and_a_count_can_be_traced():
    lines = atoms.peaks(T, width=atoms.shared())
    model = atoms.decays(T) + lines.at(position=[9]) + lines
    shapes = jax.eval_shape(lambda y: decompose(model, y, count=3), BATCH[0])
    assert shapes.area.shape == shapes.family.shape == (3,)


def test_a_traced_axis_is_refused():
    with pytest.raises(TypeError, match="outside jit"):
        jax.eval_shape(atoms.tones, T)
