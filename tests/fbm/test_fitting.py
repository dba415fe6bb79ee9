"""The pure function `fit`, and that `estimate` stands on it."""

import jax
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from benchmarks.fbm.fields import crop, holes
from jaxtex import InputError, fbm
from jaxtex.data.status import Status

SIDE = 64
pytestmark = pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")


@pytest.fixture
def images(rng):
    """Plain, blurred, with gaps, with a flat area, of 8 bits, flat and missing."""
    plain = crop(SIDE, 0.6, rng) + rng.normal(0, 0.1, (SIDE, SIDE))
    gaps, flat = np.where(holes(plain.shape, 0.15, (2, 6), rng), np.nan, plain), np.maximum(plain, np.median(plain))
    grey = np.round(255 * (plain - plain.min()) / np.ptp(plain))
    return np.stack([plain, gaussian_filter(plain, 0.7), gaps, flat, grey, 0 * plain, np.nan * plain])


@pytest.mark.parametrize("options", [{}, {"blur": 0}])
def test_fit_in_float32_is_estimate(images, options):
    found = jax.jit(jax.vmap(lambda image: fbm.fit(image, **options)))(images.astype(np.float32))
    result = fbm.estimate(images, **options)
    assert found.hurst.dtype == np.float32
    assert set(found._fields) == set(result.data_vars)
    assert found.status.tolist() == result.status.values.tolist()
    assert found.status[-2:].tolist() == [Status.FLAT, Status.MISSING]
    for name in ("hurst", "amplitude", "noise", "anisotropy"):
        assert (abs(getattr(found, name) - result[name].values)[:-2] < 0.1 * result[f"{name}_sd"].values[:-2]).all()


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("options", [{}, {"blur": 0}])
def test_the_gradient_matches_finite_differences_and_is_always_finite(images, rng, options):
    both = jax.jit(jax.value_and_grad(lambda image: fbm.fit(image, **options).hurst))
    for image in images[:-2]:
        gradient = np.asarray(both(image)[1])
        step = 1e-5 * np.nanstd(image) * (gradient / gradient.std() + rng.normal(size=image.shape))
        change = (both(image + step)[0] - both(image - step)[0]) / 2
        assert (gradient * step).sum() == pytest.approx(float(change), rel=0.02)
        assert (gradient[np.isnan(image)] == 0).all()
    assert all(np.isfinite(both(image)[1]).all() for image in images[-2:])


def test_a_new_size_compiles_nothing_and_padding_hardly_matters(rng, compilations):
    field = crop(SIDE, 0.5, rng)
    fbm.estimate(field[:50, :60]), fbm.estimate(np.pad(field, 16))
    compilations.clear()
    for height, width in ((64, 64), (41, 63), (57, 48)):
        alone = fbm.estimate(field[:height, :width])
        padded = fbm.estimate(np.pad(field[:height, :width], [(7, 20), (30, 2)], constant_values=np.nan))
        assert abs(padded.hurst - alone.hurst) < 0.1 * alone.hurst_sd
    assert not compilations


def test_leading_dimensions_masks_and_small_images():
    found = jax.eval_shape(lambda images: fbm.fit(images, mask=images[0, 0] > 0), np.zeros((2, 3, 40, 50), np.uint8))
    assert {field.shape for field in found} == {(2, 3)}
    with pytest.raises(InputError, match="shaped"):
        fbm.fit(np.zeros(64))
    with pytest.raises(InputError, match="cannot be negative"):
        fbm.fit(np.eye(64), noise=-1)
