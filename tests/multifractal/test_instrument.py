from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import jaxtex
from benchmarks.instruments import CAMERAS, INSTRUMENTS, reprojected, through
from jaxtex import multifractal
from jaxtex.data.status import Status

pytestmark = pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
TRUTHS = np.repeat([0, -0.05], 16)


@pytest.fixture(scope="module")
def walks():
    return np.concatenate([multifractal.simulate((16, 128, 128), c2, seed=9) for c2 in (0, -0.05)])


def check(result, largest_error, fewest_sound):
    missed, sound = (result.c2_low > TRUTHS) | (result.c2_high < TRUTHS), result.status == 0
    assert np.sqrt(((result.c2 - TRUTHS) ** 2).mean()) < largest_error
    assert (missed & sound).sum() <= 4
    assert sound.sum() >= fewest_sound


@pytest.mark.parametrize("name", CAMERAS)
def test_c2_survives_a_camera(walks, name):
    rng = np.random.default_rng(0)
    check(multifractal.estimate(np.array([CAMERAS[name](image, rng) for image in walks], "f4")), 0.019, 24)


@pytest.mark.parametrize("name", INSTRUMENTS)
def test_c2_survives_an_instrument(name):
    scenes = np.concatenate([multifractal.simulate((16, 192, 192), c2, seed=9) for c2 in (0, -0.05)])
    check(multifractal.estimate(through(INSTRUMENTS[name], scenes, np.random.default_rng(0))), 0.04, 16)


def test_a_strong_c2_is_not_shrunk():
    result = multifractal.estimate(multifractal.simulate((32, 128, 128), -0.3).astype("f4"))
    assert float(result.c2.mean()) == pytest.approx(-0.3, rel=0.15)


def test_the_arrays_are_small():
    assert sum(path.stat().st_size for path in Path(jaxtex.__file__).parent.rglob("*.npz")) < 300_000


@pytest.mark.parametrize(("noise", "blur"), [(0, 0), (0.08, 0), (0, 1.2), (0.03, 0.7)])
def test_noise_and_blur_are_reported(walks, noise, blur):
    images = ndimage.gaussian_filter(walks, blur, mode="wrap", axes=(1, 2), truncate=6)
    images = xr.DataArray(50 * (images + np.random.default_rng(0).normal(0, noise, walks.shape)), attrs={"units": "K"})
    result = multifractal.estimate(images.astype("f4"))
    assert result.noise.units == "K"
    assert float(result.noise.median()) == pytest.approx(50 * noise, rel=0.1, abs=0.1)
    assert float(result.blur.median()) == pytest.approx(blur, abs=0.1)


def test_aliases_are_not_taken_for_noise():
    result = multifractal.estimate(multifractal.simulate((32, 256, 256), -0.05)[:, ::2, ::2].astype("f4"))
    assert result.noise.median() < 0.005
    assert float(result.c2.mean()) == pytest.approx(-0.05, abs=0.005)


@pytest.mark.parametrize("hurst", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("line_offsets", [0, 0.5])
def test_c1_is_the_hurst_exponent_of_small_patches(hurst, line_offsets):
    image = multifractal.simulate(512, 0, hurst=hurst) + np.random.default_rng(0).normal(0, line_offsets, (512, 1))
    patches = image.astype("f4").reshape(8, 64, 8, 64).swapaxes(1, 2)
    for result in (multifractal.estimate_map(image.astype("f4")), multifractal.estimate(patches)):
        assert float(result.c1.mean()) == pytest.approx(hurst, abs=0.07)
        assert (abs(result.c1 - hurst) < 2 * result.c1_sd).mean() > 0.88
        assert result.c1_sd.median() < 0.15


def test_the_periodic_blur_of_a_reprojected_scene_is_no_intermittency():
    result = multifractal.estimate_map(reprojected(multifractal.simulate(600, 0), 2)[44:-44, 44:-44].astype("f4"))
    assert (result.c2_high > 0).mean() > 0.9
    assert (result.p_value < 0.05).mean() < 0.1


def test_edges_are_flagged_when_they_are_the_texture(walks):
    rng = np.random.default_rng(0)
    nearest = np.linalg.norm(np.indices((128, 128)) - rng.uniform(0, 128, (60, 2, 1, 1)), axis=1).argmin(0)
    fields = ndimage.gaussian_filter(rng.normal(0, 8, 60)[nearest], 0.7)
    result = multifractal.estimate(np.array([walks[0], walks[0] + fields], "f4"))
    assert (result.status & Status.EDGES.value).values.tolist() == [0, Status.EDGES.value]


def test_a_patch_that_holds_only_noise_is_flagged():
    scene = multifractal.simulate((256, 512), -0.02)
    scene[:, 448:] = scene[:, 448:] / 100
    result = multifractal.estimate_map((scene + np.random.default_rng(0).normal(0, 0.02, scene.shape)).astype("f4"))
    assert ((result.status & Status.NOISY.value != 0) == (np.arange(8) == 7)).all()


def test_only_a_pile_up_is_saturation(walks):
    terrain = np.round(walks[0] * 2).clip(-3, 3)
    terrain = np.where(
        (abs(terrain) == 3) & (np.random.default_rng(0).random(terrain.shape) < 0.5), terrain / 3 * 2, terrain
    )
    assert max((terrain == end).mean() for end in (-3, 3)) > 0.01
    result = multifractal.estimate(np.array([terrain, np.minimum(walks[0], np.quantile(walks[0], 0.98))], "f4"))
    assert (result.status & Status.SATURATED.value).values.tolist() == [0, Status.SATURATED.value]


def test_the_band_is_named_and_can_be_fixed(walks):
    metres = {dim: (dim, 30.0 * np.arange(128), {"units": "m"}) for dim in "yx"}
    image = xr.DataArray(walks[-1].astype("f4"), metres, ("y", "x"))
    chosen = multifractal.estimate(image)
    band = float(chosen.wavelength_short_pixels), float(chosen.wavelength_long_pixels)
    assert (chosen.wavelength_long, chosen.wavelength_long.units) == (pytest.approx(30 * band[1]), "m")
    assert (chosen.by_band_short, chosen.by_band_long) == ([2, 4, 8], [8, 16, 32])
    assert multifractal.estimate(image, wavelengths=(4, 16)).c2 == pytest.approx(chosen.by_band_c2[1], rel=1e-4)
    assert multifractal.estimate(image, wavelengths=band).c2 == pytest.approx(float(chosen.c2), rel=1e-4)
    paper = multifractal.estimate(image, method="regression", scales=(2, 3))
    assert (paper.wavelength_short, paper.wavelength_long_pixels) == (120, 16)


def test_a_long_band_ignores_what_lies_below_it():
    """A strong cascade of short waves is laid over a plain fBm."""
    smooth, rough = multifractal.simulate((8, 256, 256), 0), multifractal.simulate((8, 256, 256), -0.1, seed=1)
    for _ in range(3):
        rough -= ndimage.gaussian_filter(rough, 0.6, mode="wrap", axes=(1, 2))
    images = (smooth + 10 * rough).astype("f4")
    fine, coarse = (multifractal.estimate(images, wavelengths=band) for band in ((2, 4), (10, 40)))
    assert fine.c2.mean() < -0.05 < -0.025 < coarse.c2.mean()
    assert float(coarse.c1.mean()) == pytest.approx(0.72, abs=0.15)
