import numpy as np
import pytest
import xarray as xr

from jaxtex import InputError, multifractal
from jaxtex.data.status import Status
from jaxtex.multifractal import estimation

pytestmark = pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")


@pytest.fixture(scope="module")
def wide():
    return multifractal.simulate((192, 640), -0.04, seed=6).astype("f4")


def test_overlapping_patches_that_share_a_window_get_their_own_estimates(wide, monkeypatch):
    """The slow way filters every patch again."""
    result = multifractal.estimate_map(wide, stride=24)
    monkeypatch.setattr(estimation, "moments_of_patches", None)
    slow = multifractal.estimate_map(wide, stride=24)
    assert result.c2.shape == (6, 25)  # which spans two windows
    xr.testing.assert_allclose(result, slow, atol=1e-5)


def test_each_layer_of_a_map_has_one_instrument(wide):
    layers = np.stack([wide, wide + np.random.default_rng(0).normal(0, 0.06, wide.shape)], dtype="f4")
    result = multifractal.estimate_map(layers)
    for name in ("noise", "blur"):
        assert (result[name] == result[name][:, 0, 0]).all()
    np.testing.assert_allclose(result.noise[:, 0, 0], [0, 0.06], atol=0.005)
    xr.testing.assert_equal(result.isel(image=1), multifractal.estimate_map(layers[1]))


def test_the_camera_is_found_in_a_scene_that_is_mostly_empty(wide):
    scene = np.full((2000, 2000), np.nan, "f4")
    scene[1700:1892, 1300:1940] = wide + np.random.default_rng(0).normal(0, 0.06, wide.shape)
    assert float(multifractal.estimate_map(scene).noise.max()) == pytest.approx(0.06, rel=0.1)


def test_a_huge_spike_spoils_only_its_own_patch(wide):
    spiked = wide.copy()
    spiked[100, 100] = -3e38
    result, clean = multifractal.estimate_map(spiked), multifractal.estimate_map(wide)
    assert np.argwhere(result.status.values).tolist() == [[1, 1]]
    assert (abs(result.c2 - clean.c2) > 0.2 * clean.c2_sd).sum() == 1


def test_regions_are_measured_alone_and_slices_are_pooled():
    rows, columns = np.indices((128, 128))
    disc = np.hypot(rows - 64, columns - 64) < 30
    inside, outside = (
        multifractal.simulate((12, 128, 128), c2, hurst=h, seed=1) for c2, h in ((-0.08, 0.3), (-0.01, 0.8))
    )
    volume, labels = np.where(disc, inside, outside).astype("f4"), np.where(disc, 7, 2)
    each = multifractal.estimate(volume, regions=labels)
    assert each.c2.dims == ("image", "region")
    np.testing.assert_allclose(each.c2.mean("image"), [-0.01, -0.08], rtol=0.25)
    np.testing.assert_allclose(each.c1.mean("image"), [0.81, 0.38], atol=0.08)
    other = multifractal.estimate(np.where(disc, volume, 50 * volume[::-1]), regions=labels)
    xr.testing.assert_identical(other.sel(region=7), each.sel(region=7))

    small = np.broadcast_to(np.hypot(rows - 64, columns - 64) < 13, volume.shape) * 1
    assert (multifractal.estimate(volume, regions=small[0]).status == Status.MISSING).all()
    pooled = multifractal.estimate(volume, regions=small)
    assert pooled.c2.dims == ("region",)
    assert pooled.c2_low < -0.08 < pooled.c2_high < -0.01
    with pytest.raises(InputError, match="two ways"):
        multifractal.sample(volume, regions=labels, patch=64)


def test_a_region_that_is_too_small_for_a_long_band_gets_no_estimate(wide):
    labels = np.zeros(wide.shape, int)
    labels[:20, :20], labels[:, 448:] = 1, 2
    result = multifractal.estimate(wide, regions=labels, wavelengths=(16, 64))
    assert (result.status & Status.MISSING.value).values.tolist() == [Status.MISSING, 0]
