import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skimage.data
import xarray as xr

import jaxtex
from jaxtex import InputError, multifractal
from jaxtex.data.status import Status

NUMBERS = ["c1", "c2", "c2_sd", "c2_low", "c2_high", "c2_mode", "c20", "p_value"]
LATER = [
    "c1_sd",
    "noise",
    "blur",
    *(f"wavelength_{end}{unit}" for unit in ("", "_pixels") for end in ("short", "long")),
]


@pytest.mark.filterwarnings("ignore:.*too_rough")
@pytest.mark.parametrize(
    ("name", "c1", "c2", "hankel"),
    [("grass", 0.3897796102, -0.0638125025, -0.014406), ("brick", 1.3401584073, -1.4007175745, -1.476989)],
)
def test_reference_textures(name, c1, c2, hankel):
    """c1 and c2 are what MFA_Seg, the MATLAB code of the paper's group, gives for the regression."""
    image = getattr(skimage.data, name)()
    regression = multifractal.estimate(image.astype(float), method="regression", scales=(2, 5))
    np.testing.assert_allclose([regression.c1, regression.c2], [c1, c2], rtol=0, atol=1e-9)
    for pixels in (image, image.astype(float)):
        assert multifractal.estimate(pixels, method="hankel", scales=(2, 4)).c2 == pytest.approx(hankel, abs=5e-6)


def test_regression_matches_polyfit(scene):
    with jax.enable_x64(True):
        logs = {scale: np.asarray(values) for scale, values in multifractal.log_leaders(scene, scales=(1, 3)).items()}
    line = np.polyfit(
        np.log(2) * np.array(list(logs)),
        [values.var(ddof=1) for values in logs.values()],
        deg=1,
        w=[np.sqrt(values.size) for values in logs.values()],
    )
    result = multifractal.estimate(scene, method="regression")
    np.testing.assert_allclose([result.c2, result.c20], line, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:[12] of 256")
@pytest.mark.parametrize("method", ["auto", "hankel", "dft", "regression"])
def test_recovers_c2_on_crops(method):
    """Crops are not periodic, so a transform that wrapped around would fail here."""
    result = multifractal.estimate_map(multifractal.simulate(1024, -0.04, seed=3), method=method)
    errors = result.c2.values + 0.04
    bias = 0.035 if method == "regression" else 0.005  # few, dependent leaders understate the coarse variance
    assert abs(errors.mean()) < bias + 3 * errors.std() / np.sqrt(errors.size)
    assert np.sqrt(np.mean(errors**2)) < {"regression": 0.07, "auto": 0.013}.get(method, 0.026)
    assert ((result.c2_low < -0.04) & (result.c2_high > -0.04)).mean() > (0.92 if method == "auto" else 0.75)


@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
@pytest.mark.parametrize(("process", "ratio"), [("mrw", 0.9), ("cascade", 0.9), ("log-poisson", 1.0)])
def test_auto_beats_hankel_and_its_interval_covers(process, ratio):
    truth = np.array([-0.02, -0.04, -0.08])[:, None]
    images = np.stack([multifractal.simulate((85, 64, 64), c2, process=process, seed=7) for c2 in truth[:, 0]])
    auto, hankel = multifractal.estimate(images), multifractal.estimate(images, method="hankel")
    assert np.sqrt(((auto.c2 - truth) ** 2).mean()) < ratio * np.sqrt(((hankel.c2 - truth) ** 2).mean())
    assert ((auto.c2_low < truth) & (truth < auto.c2_high)).mean() > 0.9
    assert (auto.status & Status.POOR_FIT.value != 0).mean() < 0.03


@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
@pytest.mark.parametrize(("method", "power"), [("auto", 0.93), ("hankel", 0.85), ("regression", 0.85)])
def test_p_values_are_honest_without_intermittency_and_small_with_it(method, power):
    null = np.stack(
        [multifractal.simulate((256, 64, 64), 0, hurst=hurst, seed=8 + i) for i, hurst in enumerate([0.3, 0.72])]
    )
    p_values = multifractal.estimate(null, method=method).p_value
    for level in (0.05, 0.5):
        excess = (p_values < level).mean() - level  # "auto" allows for an instrument, and so is cautious without one
        assert (excess if method == "auto" else abs(excess)) < 3.5 * np.sqrt(level * (1 - level) / 512)
    weak = multifractal.estimate(multifractal.simulate((128, 64, 64), -0.02), method=method)
    assert (weak.p_value < 0.05).mean() > power


@pytest.mark.parametrize("method", ["auto", "regression"])
@pytest.mark.parametrize(
    ("change", "tolerance"),
    [
        (lambda x: 10 * x + 10_000, 1e-9),
        (lambda x: x * 1e-12, 1e-9),
        (lambda x: x * -1e200, 1e-9),
        (lambda x: np.swapaxes(x, -1, -2), 1e-9),
        (lambda x: x.astype(">f8"), 0),
        (lambda x: x.astype("f4"), 1e-5),
        (lambda x: jnp.asarray(x), 1e-5),
        (lambda x: (x * 1e-12).astype("f4"), 1e-5),
        (lambda x: (x * 1e30).astype("f4"), 5e-5),  # float32 holds logarithms near 69 to 8e-6
        (lambda x: (10 * x + 10_000).astype("f4"), 3e-4),  # the pixels themselves are rounded
        (lambda x: np.round(x * 1e6 + 2e9).astype("u4"), 1e-4),
    ],
)
def test_units_offset_and_dtype_change_nothing(patches, method, change, tolerance):
    expected = multifractal.estimate(patches, method=method)
    found = multifractal.estimate(change(patches), method=method)
    xr.testing.assert_allclose(found[[*NUMBERS, "status"]], expected[[*NUMBERS, "status"]], rtol=0, atol=tolerance)


def test_float32_is_safe_on_a_large_image_with_a_large_offset():
    image = np.round(multifractal.simulate(600, -0.04) * 300 + 60_000).astype(np.uint16)
    single, double = (multifractal.estimate(pixels, method="hankel") for pixels in (image, image.astype(float)))
    assert (single.attrs["precision"], double.attrs["precision"]) == ("float32", "float64")
    xr.testing.assert_allclose(single, double, rtol=0, atol=0.01 * float(double.c2_sd))


def test_a_map_is_the_estimate_of_each_patch(scene):
    result = multifractal.estimate_map(scene, patch=64, stride=(30, 50), method="hankel")
    assert result.c2.shape == (3, 3)
    for row, column in np.ndindex(3, 3):
        alone = multifractal.estimate(scene[30 * row :, 50 * column :][:64, :64], method="hankel")
        xr.testing.assert_allclose(result.isel(y=row, x=column, drop=True), alone, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
def test_more_images_or_patches_compile_nothing(compilations):
    images = multifractal.simulate((300, 64, 64), -0.02)
    multifractal.estimate(images[0]), multifractal.estimate_map(images[0])
    compilations.clear()
    for count in (2, 128, 129, 300):
        multifractal.estimate(images[:count])
    multifractal.estimate_map(images.reshape(-1, 640))
    assert not compilations


@pytest.mark.parametrize("options", [{"scales": (1, 1), "wavelet": "sym4"}, {"scales": [2, 3]}])
def test_other_scales_and_wavelets(scene, options):
    result = multifractal.estimate(scene, **options)
    assert abs(result.c2 + 0.04) < 3 * result.c2_sd
    assert 0.4 < result.c1 < 0.9


def test_a_result_describes_itself(patches):
    result = multifractal.estimate(patches.reshape(2, 2, 64, 64))
    assert list(result) == [*NUMBERS, "status", *LATER]
    assert all(type(result[name].data) is np.ndarray and result[name].shape == (2, 2) for name in result)
    assert all(result[name].attrs["units"] == "1" for name in NUMBERS)
    assert len(result.status.flag_masks) == len(result.status.flag_meanings.split())
    assert result.attrs.items() >= {"method": "auto", "jaxtex_format": 1, "jaxtex_version": jaxtex.__version__}.items()
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gibbs"}, "method must be one of"),
        ({"scales": (2, 1)}, "fine to coarse"),
        ({"scales": (0, 2)}, "at least 1"),
        ({"scales": (1, 3)}, "scales 1 to 2"),
        ({"scales": (2, 2)}, "too few leaders"),
        ({"scales": (1.5, 2)}, "whole number"),
        ({"scales": 2}, "first and the last"),
        ({"scales": (1, 1), "method": "regression"}, "two scales"),
        ({"wavelengths": (1, 4)}, "from 2 or more"),
        ({"wavelengths": (4, 5)}, "an octave"),
        ({"wavelengths": (8, 32)}, "too long.*below 8"),
        ({"wavelengths": (2, 8), "scales": (1, 2)}, "Give one"),
        ({"wavelengths": (2, 8), "method": "dft"}, "needs the method auto"),
        ({"regions": np.ones((64, 64), int), "method": "dft"}, "needs the method auto"),
        ({"mask": np.ones((64, 32), bool)}, "64 × 32"),
        ({"wavelet": "bior2.2"}, "orthogonal"),
        ({"integrate": -1}, "between 0 and 4"),
        ({"integrate": np.nan}, "finite"),
    ],
)
def test_bad_options(patches, options, message):
    with pytest.raises(InputError, match=message):
        multifractal.estimate(patches, **options)
