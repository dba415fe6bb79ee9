import jax
import numpy as np
import pytest
import skimage.data
import xarray as xr
from scipy.ndimage import gaussian_filter

from jaxtex import InputError, StatusWarning, multifractal
from jaxtex.multifractal.amplitude.fields import measure_fields
from jaxtex.multifractal.amplitude.masks import leave_out
from jaxtex.multifractal.fields.layout import choose_layout
from jaxtex.status import Status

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
    assert abs((result.c2 - clean.c2).mean()) < 0.004
    assert abs((result.c1 - clean.c1).mean()) < 0.05


def test_a_gap_widens_the_interval_and_spares_the_other_images(patches):
    clean = multifractal.estimate(patches)
    result = multifractal.estimate(np.ma.array(patches, mask=[COAST, COAST & False, COAST & False, COAST & False]))
    assert not result.status.any()
    assert result.c2_sd[0] / -result.c2[0] > clean.c2_sd[0] / -clean.c2[0]
    xr.testing.assert_identical(result.isel(image=slice(1, None)), clean.isel(image=slice(1, None)))


@pytest.mark.usefixtures("float64")
def test_what_is_kept_is_untouched_by_the_gap(scene):
    layout, holed = choose_layout(scene.shape, "auto", (1, 2), "coif2"), scene.copy()
    holed[:3, :3] = holed[60:70, 90:93] = np.nan
    fields = jax.jit(lambda images: measure_fields(images, layout, masked=True))(np.stack([scene, holed]))
    for clean, masked in map(np.asarray, [*fields.logs.values(), *fields.log_amplitudes.values()]):
        kept = ~np.isnan(masked)
        assert np.isfinite(clean).all()
        assert 0.8 < kept.mean() < 1
        np.testing.assert_allclose(masked[kept] - clean[kept], (masked - clean)[kept][0], atol=1e-8)


def test_dead_pixels_are_bridged_and_wider_gaps_are_not(patches):
    image = patches[0].astype("f4")
    image[10, 10] = image[:, 30] = image[40:42, 50:52] = np.nan
    pixels, ignored, _ = jax.jit(leave_out)(image)
    assert np.argwhere(ignored).tolist() == [[40, 50], [40, 51], [41, 50], [41, 51]]
    np.testing.assert_allclose(pixels[:, 30], (image[:, 29] + image[:, 31]) / 2, atol=1e-6)
    assert pixels[10, 10] == pytest.approx(image[[9, 11, 10, 10], [10, 10, 9, 11]].mean(), abs=1e-6)


def test_chance_ties_of_coarse_grey_levels_are_kept(patches):
    image = np.round(patches[0] * 12).astype("f4")
    assert (np.diff(image) == 0).mean() > 0.1
    assert jax.jit(leave_out)(image)[1].mean() < 0.01


def test_too_little_valid_area_is_flagged_and_then_refused(patches):
    with pytest.warns(StatusWarning, match="little_data"):
        assert np.isfinite(multifractal.estimate(np.where((ROWS < 32) & (COLUMNS < 32), patches[0], np.nan)).c2)
    with pytest.raises(InputError, match=r"missing.*Too little"):
        multifractal.estimate(np.where((ROWS < 20) & (COLUMNS < 20), patches[0], np.nan))


def test_small_gaps_send_a_large_image_to_the_finest_scale():
    image = np.where(blobs((256, 256), 4), np.nan, multifractal.simulate(256, -0.04))
    with pytest.warns(StatusWarning, match="scale 1"):
        result = multifractal.estimate(image)
    assert result.status == Status.LITTLE_DATA
    assert result.c2 == pytest.approx(-0.04, abs=0.02)
    with pytest.warns(StatusWarning, match="little_data"):
        assert multifractal.estimate(image, scales=(2, 4)).c2_sd > result.c2_sd  # scales that were given stay


@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
def test_a_photograph_with_a_black_area_gets_an_estimate():
    image = skimage.data.astronaut()[256:, 256:, 1].astype(float)
    assert (image == 0).mean() > 0.2
    assert -1 < multifractal.estimate(image).c2 < -0.05
