import jax
import numpy as np
import pytest
import skimage.data
import xarray as xr
from scipy.ndimage import gaussian_filter

from jaxtex import InputError, StatusWarning, multifractal
from jaxtex.multifractal.masks import screened

ROWS, COLUMNS = np.indices((64, 64))
COAST = ROWS + 8 * np.sin(COLUMNS / 7) < 16


def blobs(shape, width):
    field = gaussian_filter(np.random.default_rng(0).normal(size=shape), width, axes=(-2, -1))
    return field < np.quantile(field, 0.25)


@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: np.where(COAST, np.nan, x),
        lambda x: np.where(COAST, -np.inf, x),
        lambda x: np.where(COAST, -1e300, x),
        lambda x: np.where(COAST, 0.1 * ROWS + 0.3 * COLUMNS, x),
        lambda x: np.where(blobs(x.shape, 8), 0, x),
        lambda x: np.minimum(x, np.quantile(x, 0.95, (1, 2), keepdims=True)),
        lambda x: np.where(np.random.default_rng(0).random(x.shape) < 0.02, np.nan, x),
        lambda x: np.where(COLUMNS % 16 == 5, np.nan, x),
    ],
)
def test_spoilt_pixels_hardly_move_the_estimate(spoil):
    images = multifractal.simulate((64, 64, 64), -0.04, seed=5)
    clean, result = multifractal.estimate(images), multifractal.estimate(spoil(images))
    assert np.isfinite(result.c2).all()
    assert abs((result.c2 - clean.c2).mean()) < 0.4 * clean.c2_sd.mean()
    assert abs((result.c1 - clean.c1).mean()) < 0.06


def test_a_gap_widens_the_interval_and_spares_the_other_images(patches):
    clean = multifractal.estimate(patches)
    result = multifractal.estimate(np.ma.array(patches, mask=[COAST, COAST & False, COAST & False, COAST & False]))
    assert not result.status.any()
    gapped = multifractal.estimate(patches, mask=COAST | (COLUMNS > 40))
    assert (gapped.c2_sd / -gapped.c2).mean() > (clean.c2_sd / -clean.c2).mean()
    xr.testing.assert_identical(result.isel(image=slice(1, None)), clean.isel(image=slice(1, None)))


def test_masked_pixels_never_enter(patches):
    changed = np.where(COAST, 100 * patches[::-1], patches)
    expected = multifractal.estimate(np.where(COAST, np.nan, patches))
    xr.testing.assert_identical(multifractal.estimate(changed, mask=COAST), expected)


def test_dead_pixels_are_bridged_and_wider_gaps_are_not(patches):
    image = patches[0].astype("f4")
    image[10, 10] = image[:, 30] = image[40:42, 50:52] = np.nan
    pixels = jax.jit(screened)(image[None]).pixels[..., 0]
    assert np.argwhere(np.isnan(pixels)).tolist() == [[40, 50], [40, 51], [41, 50], [41, 51]]
    detail, true_detail = (line - (image[:, 29] + image[:, 31]) / 2 for line in (pixels[:, 30], patches[0, :, 30]))
    assert detail.std() == pytest.approx(true_detail.std(), rel=0.4)
    assert pixels[10, 10] == pytest.approx(image[[9, 11, 10, 10], [10, 10, 9, 11]].mean(), abs=1e-6)


def test_chance_ties_of_coarse_grey_levels_are_kept(patches):
    image = np.round(patches[0] * 12).astype("f4")
    assert (np.diff(image) == 0).mean() > 0.1
    assert np.isnan(jax.jit(screened)(image[None]).pixels).mean() < 0.01


def test_terraces_are_kept_and_a_plain_is_not(patches):
    image = np.round(patches[0] * 3).astype("f4")
    image[2:8, 40:46], image[30:60, 4:34] = 1, 0
    left_out = np.isnan(jax.jit(screened)(image[None]).pixels[..., 0])
    assert left_out[30:60, 4:34].all()
    assert not left_out[2:8, 40:46].any()


def test_too_little_valid_area_is_flagged_and_then_refused(patches):
    with pytest.warns(StatusWarning, match="little_data"):
        assert np.isfinite(multifractal.estimate(np.where((ROWS < 28) & (COLUMNS < 28), patches[0], np.nan)).c2)
    with pytest.raises(InputError, match=r"missing.*Too little"):
        multifractal.estimate(np.where((ROWS < 20) & (COLUMNS < 20), patches[0], np.nan))


def test_many_small_gaps_leave_an_estimate():
    result = multifractal.estimate(np.where(blobs((256, 256), 3), np.nan, multifractal.simulate(256, -0.04)))
    assert result.c2 == pytest.approx(-0.04, abs=0.015)


@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
def test_a_photograph_with_a_black_area_gets_an_estimate():
    image = skimage.data.astronaut()[256:, 256:, 1].astype(float)
    assert (image == 0).mean() > 0.2
    assert -1 < multifractal.estimate(image).c2 < -0.05
