"""Maps, masks and regions, and what they cost in compiled calls."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import jaxtex
from benchmarks.fbm.fields import crop, holes, on_grid
from jaxtex import StatusWarning, fbm
from jaxtex.data.status import Status
from jaxtex.fbm import estimation

SIDE = 64


@pytest.fixture
def scene(rng):
    """Rough on the left and smooth on the right."""
    return np.hstack([crop(128, 0.2, rng), crop(128, 0.8, rng)])


@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
def test_a_map_has_one_instrument_and_does_not_jump(rng):
    halves = np.hstack([crop(256, 0.3, rng), crop(256, 0.7, rng)])
    image = gaussian_filter(halves, 0.6) + rng.normal(0, 0.02, halves.shape)
    result = fbm.estimate(image, patch=SIDE, mask=holes(image.shape, 0.05, (4, 9), rng))
    assert (result.hurst.shape, result.attrs["image_shape"]) == ((4, 8), [SIDE, SIDE])
    assert np.ptp(result.blur.values) == 0
    left, right = result.hurst.values[:, :3], result.hurst.values[:, 5:]
    assert max(left.std(), right.std()) < 0.09
    assert right.mean() - left.mean() == pytest.approx(0.4, abs=0.08)
    assert abs(left.mean() - 0.3) < 2 * result.hurst_sd.mean() < 0.4


def test_a_dask_map_is_lazy_and_the_same(scene):
    lazy = fbm.estimate(on_grid(scene, 1, 1).chunk(100), patch=SIDE)
    assert lazy.hurst.chunks is not None
    xr.testing.assert_identical(lazy.compute(), fbm.estimate(on_grid(scene, 1, 1), patch=SIDE))


def test_a_region_is_as_accurate_as_alone_and_sees_nothing_else(scene, tmp_path):
    labels = np.zeros(scene.shape, int)
    rows, columns = np.indices(scene.shape)
    labels[np.hypot(rows - 60, columns - 96) < 31], labels[np.hypot(rows - 60, columns - 160) < 31] = 3, 8
    labels[:3, :3] = 9
    with pytest.warns(StatusWarning, match="1 of 3 regions"):
        result, same = (fbm.estimate(np.where(labels, scene, other), regions=labels) for other in (scene, -9999))
    xr.testing.assert_identical(result, same)
    assert result.status.values.tolist() == [0, 0, Status.MISSING]
    for label, hurst, column in ((3, 0.2, 64), (8, 0.8, 128)):
        own, box = result.sel(region=label), np.s_[28:92, column : column + SIDE]
        alone = fbm.estimate(scene[box], mask=labels[box] != label)
        assert abs(own.hurst - hurst) < 3 * own.hurst_sd < 3.6 * alone.hurst_sd
    jaxtex.save(result, tmp_path / "regions.nc")
    assert jaxtex.load(tmp_path / "regions.nc").equals(result)


def test_the_slices_of_a_region_are_pooled(rng):
    volume = np.stack([crop(SIDE, 0.6, rng) for _ in range(12)]) + rng.normal(0, 0.1, (12, SIDE, SIDE))
    radii = np.hypot(*np.indices((SIDE, SIDE)) - 31.5)
    labels = (radii < np.linspace(10, 28, 12)[:, None, None]).astype(int)
    pooled = fbm.estimate(volume, regions=labels, blur=0).squeeze()
    largest = fbm.estimate(volume[-1], mask=labels[-1] == 0, blur=0)
    assert pooled.hurst_sd < 0.6 * largest.hurst_sd
    for name, truth in (("hurst", 0.6), ("amplitude", 1), ("noise", 0.1)):
        assert abs(pooled[name] - truth) < 3 * pooled[f"{name}_sd"]


@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
def test_calls_grow_with_the_chunks(scene, monkeypatch, compilations):
    events = []

    def counted(owner, name):
        function = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given, **named: events.append(name) or function(*given, **named))

    fbm.estimate(scene, patch=SIDE)
    compilations.clear()
    for owner, name in ((estimation, "reduce_images"), (estimation, "fit_spectra")):
        counted(owner, name)
    for stride, patches, chunks in ((64, 8, 1), (24, 27, 1), (12, 102, 2)):
        events.clear()
        assert fbm.estimate(scene, patch=SIDE, stride=stride).hurst.size == patches
        assert sorted(events) == sorted(["reduce_images"] + ["reduce_images", "fit_spectra"] * chunks)
    assert not compilations


def test_a_map_is_sampled_through_its_blur(rng):
    image = gaussian_filter(crop(2 * SIDE + 16, 0.5, rng), 0.8)[8 : 8 + SIDE, 8:-8]
    image += rng.normal(0, 0.03, image.shape)
    draws, result = fbm.sample(image, patch=SIDE), fbm.estimate(image, patch=SIDE)
    assert draws.hurst.dims == ("chain", "draw", "y", "x")
    assert (draws.blur > 0).values.tolist() == [[True, True]]
    assert (abs(draws.hurst.mean(("chain", "draw")) - result.hurst) < 0.3 * result.hurst_sd).all()
    np.testing.assert_allclose(draws.hurst.std(("chain", "draw")), result.hurst_sd, rtol=0.25)
