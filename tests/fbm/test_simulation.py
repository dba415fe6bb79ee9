import math

import numpy as np
import pytest

from jaxtex import InputError, fbm


def frequencies(shape):
    return np.meshgrid(*(2 * np.pi * np.fft.fftfreq(side) for side in shape), indexing="ij")


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize("hurst", [0, 1 / 3, 2])
def test_spectrum_has_the_slope_and_level_of_theory(hurst, vector):
    fields = fbm.simulate((30, 48, 75), hurst, vector=vector, amplitude=3)
    power = (abs(np.fft.fft2(fields, norm="ortho")) ** 2).reshape(30, -1, 48, 75).sum(1).mean(0)
    radius = np.hypot(*frequencies((48, 75)))
    inside = (radius > 0) & (radius < 3)
    slope = np.polyfit(np.log(radius[inside]), np.log(power[inside]), 1)[0]
    assert slope == pytest.approx(-2 * hurst - 2, abs=0.03)  # 3.3 standard errors
    assert np.mean(power[inside] * radius[inside] ** (2 * hurst + 2)) == pytest.approx(9, rel=0.02)


@pytest.mark.parametrize("shape", [(48, 75), (3, 40)])
def test_flows_have_no_divergence(shape):
    u, v = np.fft.fft2(fbm.simulate(shape, 1 / 3, vector=True))
    down, along = frequencies(shape)
    assert abs(along * u + down * v).max() < 1e-13 * abs(along * v - down * u).max()


@pytest.mark.parametrize("hurst", [1 / 3, 0.8])
def test_open_flows_have_the_structure_function_of_the_unbounded_field(hurst):
    """A narrow window, at a lag of half its length, is where a periodic field would fail."""
    flows = fbm.simulate((1000, 4, 24), hurst, vector=True, periodic=False, amplitude=1)
    longitudinal, transverse = ((flows[..., 12:] - flows[..., :-12]) ** 2).mean((0, 2, 3))
    constant = math.gamma(1 - hurst) / (4 * math.pi * hurst * 4**hurst * math.gamma(2 + hurst))
    cut_at_nyquist = 3.5 ** (-2 * hurst) / (4 * math.pi * hurst)
    expected = constant * 12 ** (2 * hurst) * np.array([1, 2 * hurst + 1]) - cut_at_nyquist
    np.testing.assert_allclose([longitudinal, transverse], expected, rtol=0.13)  # 3 standard errors


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("hurst", [0, 0.99, 1, 200])
def test_fields_are_standardised_and_seeded(hurst, periodic):
    fields = fbm.simulate((2, 9, 20), hurst, periodic=periodic, seed=3)
    np.testing.assert_allclose(fields.mean((1, 2)), 0, atol=1e-7)
    np.testing.assert_allclose(fields.std((1, 2)), 1)
    np.testing.assert_array_equal(fields[0], fbm.simulate((9, 20), hurst, periodic=periodic, seed=3))
    assert not np.allclose(fields[0], fields[1])


@pytest.mark.parametrize(
    ("shape", "options", "cause"),
    [
        ((8,), {"hurst": 0.5}, "shape"),
        ((2, 8), {"hurst": 0.5, "vector": True}, "at least 3"),
        (8, {"hurst": -0.1}, "at least 0"),
        (8, {"hurst": np.nan}, "finite"),
        (8, {"hurst": 0.5, "amplitude": 0}, "positive"),
        ((9, 20), {"hurst": 900, "amplitude": 1}, "overflows"),
    ],
)
def test_bad_arguments_are_named(shape, options, cause):
    with pytest.raises(InputError, match=cause):
        fbm.simulate(shape, **options)
