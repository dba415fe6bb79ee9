import jax
import numpy as np
import pytest

from jaxtex import StatusWarning, carma
from jaxtex.carma import cosines, sampling
from jaxtex.carma.lags import lag_sums
from jaxtex.carma.parameters import Layout
from jaxtex.carma.sampling import ClosedForm
from jaxtex.carma.search import Objective, Pixels, evaluate
from jaxtex.data.status import Status


def test_draws_agree_with_the_fit_and_a_bad_image_does_not_stop_them(first):
    image = 10 * carma.simulate(first, 128, step=(0.5, 2))
    fit = carma.estimate(image, step=(0.5, 2))
    with pytest.warns(StatusWarning, match="1 missing"):
        both = carma.sample([image * np.nan, image], step=(0.5, 2))
    assert both.status.values.tolist() == [Status.MISSING, 0]
    assert both.intensity.isel(image=0).isnull().all()
    draws = both.isel(image=1)
    for name in ("pole_real", "pole_imag", "zero_real", "intensity"):
        assert np.abs((draws[name].mean(("chain", "draw")) - fit[name]) / fit[f"{name}_sd"]).max() < 0.3
        np.testing.assert_allclose(draws[name].std(("chain", "draw")), fit[f"{name}_sd"], rtol=0.12)
    assert carma.Model.from_result(draws.isel(chain=0, draw=0)).x.order == (2, 1)


def test_draws_with_a_slow_zero_are_caught_leaving_the_fast_path(first):
    image, layout = carma.simulate(first, 128), Layout(((2, 1), (2, 1)))
    linear = np.ones((2, 2, 2))
    inside = layout.vector(linear, linear)
    outside = layout.vector(linear * [[1], [0.02]], linear)
    with jax.enable_x64(True):
        left = [
            sampling._left_the_fast_path(Objective(layout, lag_sums(image)), np.array(vectors), Pixels(image))
            for vectors in ([inside] * 10, [inside] * 9 + [outside])
        ]
    assert left == [False, True]


@pytest.mark.parametrize("layout", [Layout(((2, 1), (1, 0))), Layout(((2, 0), (2, 1)), aperture=True)])
def test_the_closed_form_is_the_likelihood_of_the_kalman_filter(first, layout, float64):
    image, random = carma.simulate(first, (21, 30)), np.random.default_rng(0)
    closed = jax.jit(ClosedForm(cosines.transform(image, image.shape), image.shape, layout).terms)
    slow = jax.jit(lambda vector: evaluate(vector, layout.structure(shared=False), Pixels(image))[0])
    for vector in np.clip(random.uniform(-3, 2, (10, len(layout.free))), *layout.bounds):
        np.testing.assert_allclose(closed(vector), slow(vector), rtol=1e-7)


@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
def test_lag_sums_give_the_same_posterior(first, monkeypatch):
    image = carma.simulate(first, 128)
    closed = carma.sample(image)
    monkeypatch.setattr(sampling, "_LARGEST_IN_COSINES", 0)
    summed = carma.sample(image)
    for name in ("pole_imag", "zero_real", "intensity"):
        gap = (closed[name] - summed[name]).mean(("chain", "draw")) / closed[name].std(("chain", "draw"))
        assert abs(gap).max() < 4 * np.sqrt(2 / closed.ess_bulk)
