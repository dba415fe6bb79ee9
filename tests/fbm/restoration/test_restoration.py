import numpy as np
import pytest
from scipy.signal import fftconvolve
from skimage.restoration import inpaint_biharmonic

import jaxtex
from benchmarks.fbm.fields import crop, holes
from jaxtex import InputError, StatusWarning, fbm
from jaxtex.data.status import Status

SHAPE = (64, 64)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def clean(rng):
    return np.stack([crop(64, 0.5, rng) for _ in range(4)])


@pytest.fixture
def noisy(clean, rng):
    return clean + rng.normal(0, 1, clean.shape)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_denoising_needs_no_parameters_and_states_its_error(clean, noisy):
    result, informed = fbm.restore(noisy), fbm.restore(noisy, hurst=0.5, amplitude=1, noise=1)
    assert rms(result.restored - clean) < 1.02 * rms(informed.restored - clean) < 0.5
    assert float(rms((result.restored - clean) / result.restored_sd)) == pytest.approx(1, abs=0.08)
    np.testing.assert_array_equal(result.observed, noisy)


def test_holes_are_filled_better_than_by_biharmonic_inpainting(clean, rng):
    mask = holes(SHAPE, 0.2, (2, 5), rng)
    result = fbm.restore(np.where(mask, np.nan, clean))
    errors = (result.restored.values - clean)[:, mask]
    assert rms(errors) < rms([(inpaint_biharmonic(image, mask) - image)[mask] for image in clean])
    assert 0.9 < np.mean(abs(errors) < 2 * result.restored_sd.values[:, mask]) < 0.98


def test_without_noise_valid_pixels_stay_and_a_sparse_grid_is_filled(clean):
    sparse = np.full(SHAPE, np.inf)
    sparse[::2, ::2] = clean[0, ::2, ::2]
    result = fbm.restore(sparse, noise=0)
    assert abs(result.hurst - 0.5) < 3 * result.hurst_sd < 0.3
    np.testing.assert_array_equal(result.restored[::2, ::2], clean[0, ::2, ::2])
    assert result.restored_sd[::2, ::2].max() < 1e-10
    assert float(rms((result.restored - clean[0])[1::2] / result.restored_sd[1::2])) == pytest.approx(1, abs=0.1)


def test_a_few_points_need_every_parameter(clean):
    sparse = np.full(SHAPE, np.nan)
    sparse[::11, ::11] = clean[0, ::11, ::11]
    with pytest.raises(InputError, match="given hurst, amplitude and noise"):
        fbm.restore(sparse, hurst=0.5)
    result = fbm.restore(sparse, hurst=0.5, amplitude=1, noise=0.1)
    assert float(rms((result.restored - clean[0]) / result.restored_sd)) == pytest.approx(1, abs=0.25)


def test_a_smooth_field_is_not_mirrored(rng):
    """Mirrored, its borders would err by ten standard deviations."""
    clean = np.stack([crop(64, 2.2, rng) for _ in range(3)])
    result = fbm.restore(clean + rng.normal(0, 1, clean.shape))
    errors = ((result.restored - clean) / result.restored_sd).values
    assert 0.7 < rms([errors[:, 0], errors[:, -1], errors[..., 0], errors[..., -1]]) < 1.4


def test_a_lopsided_blur_is_undone_up_to_the_borders(rng):
    psf = np.diag([0, 0, 0, 4, 3, 2, 1]) / 10
    scene = crop(70, 0.5, rng) + 3 * np.arange(70)
    clean, image = scene[3:-3, 3:-3], fftconvolve(scene, psf, "valid") + rng.normal(0, 0.03, SHAPE)
    result = fbm.restore(image, psf=psf, noise=0.03)
    errors = (result.restored - clean) / result.restored_sd
    assert rms(result.restored - clean) < 0.4 * (image - clean).std()
    assert float(rms(errors)) == pytest.approx(1, abs=0.1)
    assert rms([errors[0], errors[-1], errors[:, 0], errors[:, -1]]) < 1.3


@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
@pytest.mark.parametrize("hole", [False, True])
def test_nothing_wraps_around(noisy, hole):
    image = noisy[0]
    image[28:36, :4] = np.nan if hole else 0
    changed = image.copy()
    changed[:, -2:] += 3 * np.cos(2 * np.pi * (np.arange(64)[:, None] + 0.5) / 16)  # leaves the plane as it is
    before, after = fbm.restore([image, changed], hurst=0.5, amplitude=1, noise=1).restored.values
    assert abs(after - before)[:, :4].max() < 0.005 * abs(after - before)[:, -1].max()


@pytest.mark.parametrize(("dtype", "scale", "offset"), [(np.uint16, 1000, 30000), (float, 1e-200, 0), (float, 1, 1e9)])
def test_types_and_units_carry_through(noisy, dtype, scale, offset):
    plain, result = fbm.restore(noisy[0]), fbm.restore((scale * noisy[0] + offset).astype(dtype))
    assert result.restored.dtype == (np.float32 if dtype is np.uint16 else np.float64)
    np.testing.assert_allclose((result.restored - offset) / scale, plain.restored, atol=2e-3)
    np.testing.assert_allclose(result.restored_sd / scale, plain.restored_sd, rtol=1e-3)


def test_a_bad_item_spares_the_batch_and_the_result_survives_saving(noisy, tmp_path, compilations):
    fbm.restore(noisy[0])
    compilations.clear()
    noisy[1] = np.nan
    with pytest.warns(StatusWarning, match="1 of 4"):
        result = fbm.restore(noisy, hurst=0.5, draws=0)
    assert not compilations
    assert "restored_sd" not in result
    assert result.status.values.tolist() == [0, Status.MISSING, 0, 0]
    assert result.restored.isnull().mean(("y", "x")).values.tolist() == [0, 1, 0, 0]
    jaxtex.save(result, tmp_path / "result.nc")
    assert jaxtex.load(tmp_path / "result.nc").identical(result)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"hurst": 5}, "between -0.5 and 4"),
        ({"hurst": np.nan}, "finite"),
        ({"amplitude": 0}, "positive"),
        ({"noise": -1}, "negative"),
        ({"draws": -1}, "at least 0"),
        ({"draws": 10_001}, "at most 10000"),
        ({"fill": "some"}, "one of all, holes"),
        ({"psf": 1.5}, "psf must be a small image"),
        ({"psf": np.ones((3, 65))}, "no larger"),
        ({"psf": [[1, -1]]}, "positive sum"),
        ({"psf": [[1, np.nan]]}, "finite"),
    ],
)
def test_bad_options_are_named(noisy, options, cause):
    with pytest.raises(InputError, match=cause):
        fbm.restore(noisy, **options)
