import numpy as np
import pytest

from jaxtex import InputError, multifractal


@pytest.mark.parametrize("process", ["mrw", "cascade", "log-poisson"])
def test_images_are_seeded_standardised_and_distinct(process):
    images = multifractal.simulate((3, 45, 70), -0.04, process=process, seed=5)
    assert (images.shape, images.dtype) == ((3, 45, 70), np.float64)
    np.testing.assert_allclose([images.mean((1, 2)), images.std((1, 2)) - 1], 0, atol=1e-12)
    np.testing.assert_array_equal(images[0], multifractal.simulate((45, 70), -0.04, process=process, seed=5))
    assert not np.allclose(images[0], images[1])
    assert not np.allclose(images[0], multifractal.simulate((45, 70), -0.04, process=process, seed=6))


@pytest.mark.parametrize("hurst", [0.3, 0.72])
def test_without_intermittency_the_spectrum_is_a_power_law(hurst):
    power = (abs(np.fft.fft2(multifractal.simulate((20, 64, 64), 0, hurst=hurst))) ** 2).mean(0).ravel()[1:]
    frequency = np.hypot(*np.meshgrid(np.fft.fftfreq(64), np.fft.fftfreq(64))).ravel()[1:]
    assert np.polyfit(np.log(frequency), np.log(power), 1)[0] == pytest.approx(-2 * hurst - 2, abs=0.04)


@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
@pytest.mark.parametrize(("process", "c2"), [("mrw", 0), ("mrw", -0.08), ("cascade", -0.08), ("log-poisson", -0.08)])
def test_images_have_the_nominal_c2(process, c2):
    estimates = multifractal.estimate(multifractal.simulate((30, 256, 256), c2, process=process)).c2
    bias = 0.2 * abs(c2) + 0.003  # the finest scales of a discrete process fall short of the limit
    assert abs(estimates.mean() - c2) < bias + 3 * estimates.std() / np.sqrt(30)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"c2": 0.04}, "between -1 and 0"),
        ({"c2": np.nan}, "finite"),
        ({"c2": 0, "process": "cascade"}, "constant"),
        ({"c2": -1e-12, "process": "log-poisson"}, "came out constant"),
        ({"hurst": 1.2}, "hurst"),
        ({"process": "fbm"}, "mrw, cascade"),
        ({"shape": (64,)}, "shape"),
        ({"shape": (64, 0)}, "shape"),
        ({"seed": 0.5}, "seed"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        multifractal.simulate(**{"shape": 64, "c2": -0.04, **arguments})
