from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

from jaxtex import InputError, multifractal
from jaxtex.data.status import Status
from jaxtex.multifractal.likelihood import log_prior

pytestmark = pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
ROWS, COLUMNS = np.indices((64, 64))


@pytest.fixture
def spoilt(patches):
    """With a gap, a flat area, few grey levels, clipping, and nothing at all."""
    first, second, third, fourth = patches
    images = np.where(ROWS + COLUMNS < 30, np.nan, first), np.where(ROWS < 20, 0.3, second), np.rint(30 * third)
    return np.array([*images, np.minimum(fourth, 1.2), first * np.nan, first * 0, second], "f4")


@pytest.mark.parametrize("method", ["auto", "hankel", "regression"])
def test_fit_in_float32_is_estimate(spoilt, method):
    found = jax.jit(jax.vmap(partial(multifractal.fit, method=method)))(spoilt)
    expected = multifractal.estimate(spoilt, method=method)
    assert found.c2.dtype == "float32"
    assert found.status.tolist() == expected.status.values.tolist()
    for name, values in found._asdict().items():
        assert (values is not None) == (name in expected)
        if values is not None:
            np.testing.assert_allclose(values, expected[name], rtol=1e-3, atol=0.01 * float(expected.c2_sd.min()))


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("method", ["auto", "hankel"])
def test_the_gradient_matches_finite_differences(patches, method):
    def both(pixels):
        found = multifractal.fit(pixels, method=method)
        return found.c2 + found.c2_high + found.c1 / 10

    evaluate, step = jax.jit(jax.value_and_grad(both)), 1e-7 * np.random.default_rng(0).normal(size=(64, 64))
    difference = (evaluate(patches[0] + step)[0] - evaluate(patches[0] - step)[0]) / 2
    assert (evaluate(patches[0])[1] * step).sum() == pytest.approx(float(difference), rel=1e-3)


def test_gradients_are_finite_and_leave_out_what_is_ignored(spoilt):
    def total(pixels):
        return jnp.nansum(multifractal.fit(pixels, mask=COLUMNS > 55).c2)

    gradient = np.array(jax.jit(jax.grad(total))(spoilt))
    assert np.isfinite(gradient).all()
    assert gradient.any((1, 2)).tolist() == [True, True, True, True, False, False, True]
    assert not gradient[..., 56:].any()
    assert not gradient[1, :20].any()


def test_the_posterior_against_a_plain_grid():
    images = np.array([multifractal.simulate(64, c2, seed=3) for c2 in (0, -0.01, -0.05, -0.3)], "f4")
    stats, found = multifractal.statistics(images, method="auto"), multifractal.estimate(images)
    grid = np.linspace(-3, 0.05, 30_001)[:, None]
    c20 = stats.periodogram[:, 1] - grid * stats.log_cell
    density = np.array(jax.nn.softmax(multifractal.log_likelihood(grid, c20, stats) + log_prior(grid), 0))
    mean, below = (density * grid).sum(0), cumulative_trapezoid(density, axis=0, initial=0)
    expected = {
        "c2": mean,
        "c2_sd": np.sqrt((density * (grid - mean) ** 2).sum(0)),
        "c2_low": grid[(below > 0.025).argmax(0), 0],
        "c2_high": grid[(below > 0.975).argmax(0), 0],
    }
    for name, values in expected.items():
        assert (abs(found[name] - values) < 0.05 * found.c2_sd).all()


def test_crops_of_new_sizes_compile_nothing_and_padding_moves_nothing(scene, compilations):
    multifractal.estimate(scene[:128, :100])
    compilations.clear()
    found = [multifractal.estimate(scene[:height, :width]) for height, width in ((97, 101), (110, 127), (75, 122))]
    assert not compilations
    assert abs(multifractal.fit(scene[:75, :122]).c2 - found[-1].c2.item()) < 0.01 * found[-1].c2_sd.item()


def test_bad_input(patches):
    assert multifractal.fit(patches[:, :30]).status.tolist() == [Status.TOO_SMALL] * 4
    with pytest.raises(InputError, match="mask has the shape"):
        multifractal.fit(patches, mask=ROWS[:9] > 3)
