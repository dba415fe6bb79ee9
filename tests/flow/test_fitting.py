"""The core `fit`. It is slow to compile, so most tests share one function of a batch of two pairs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtex import InputError, flow
from jaxtex.data.status import Status

SHAPE = (96, 112)


@jax.jit
@jax.vmap
def fitted(frames, smoothing):
    def mean_speed(frames, smoothing):
        found = flow.fit(*frames, smoothing=smoothing)
        return jnp.hypot(found.u, found.v).mean(), found

    (speed, found), gradients = jax.value_and_grad(mean_speed, (0, 1), has_aux=True)(frames, smoothing)
    return found, speed, gradients


def both(one, other, smoothing=(2, 2)):
    return jax.device_get(fitted(np.float32([one, other]), np.float32(smoothing)))


@pytest.fixture(scope="module")
def frames(simulated):
    return np.stack(simulated(drift=(2, 0), noise=0.02, lost=0.05)[:2])


def test_it_agrees_with_the_verb(frames):
    found, *_ = both(frames, frames[::-1])
    result = flow.estimate(frames, frames[::-1], smoothing=2, divergence_free=False, uncertainty=True)
    assert found.u.dtype == np.float32
    np.testing.assert_array_equal(found.status, result.status)
    for name in "uv":
        assert np.median(abs(getattr(found, name) - result[name]) / result[f"{name}_sd"]) < 0.1
    assert np.median(abs(found.vorticity - result.vorticity)) < 0.02 * result.vorticity.std()


def test_gradients_equal_finite_differences(frames):
    _, _, (by_pixels, by_smoothing) = both(frames, frames)
    size = float(np.linalg.norm(by_pixels[0]))
    for direction in np.random.default_rng(0).normal(size=frames.shape), 30 * by_pixels[0] / size:
        ahead, behind = both(frames + 1e-3 * direction, frames - 1e-3 * direction)[1]
        assert (ahead - behind) / 2e-3 == pytest.approx(np.sum(by_pixels[0] * direction), rel=0.02, abs=0.01 * size)
    ahead, behind = both(frames, frames, (2.05, 1.95))[1]
    assert (ahead - behind) / 0.1 == pytest.approx(by_smoothing[0], rel=0.02)


def test_gradients_are_finite_with_gaps_flat_areas_and_8_bits(frames):
    gappy, flat = frames.copy(), np.round(200 * frames).clip(0, 255)
    gappy[0, 30:50, 40:70] = gappy[1, ::7, ::5] = np.nan
    flat[:, :, 70:] = 0
    found, speeds, (by_pixels, by_smoothing) = both(gappy, flat)
    assert not found.status.any()
    assert np.isfinite(by_pixels).all()
    assert np.isfinite(by_smoothing).all()
    assert not by_pixels[0, 0, 30:50, 40:70].any()
    np.testing.assert_allclose(speeds, both(frames, frames)[1], rtol=0.3)


def test_failure_is_a_status(frames):
    found, _, (by_pixels, _) = both(0 * frames, np.nan * frames)
    assert found.status.tolist() == [Status.FLAT, Status.MISSING]
    assert np.isnan(found.u).all()
    assert np.isfinite(by_pixels).all()
    assert both(frames, frames, (-1, 2))[0].status.tolist() == [Status.NOT_CONVERGED, 0]


def test_a_smoothing_for_each_pixel_holds_where_it_is_given(frames):
    lengths = np.where(np.arange(112) < 56, 1.5, 6) * np.ones(SHAPE)
    local = flow.fit(*frames, smoothing=lengths).u
    fine, coarse = both(frames, frames, (1.5, 6))[0].u
    for part, even in (np.s_[8:-8, 8:30], fine), (np.s_[8:-8, 85:-8], coarse):
        assert np.std((local - even)[part]) < 0.15 * np.std((fine - coarse)[part])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smoothing": "auto"}, "Only flow.estimate"),
        ({"smoothing": 0}, "positive"),
        ({"smoothing": np.ones((3, 3))}, "smoothing is 3 × 3"),
        ({"smoothing": 2, "mask": np.ones((3, 3))}, "mask is 3 × 3"),
        ({"smoothing": 2, "anchor": "second"}, "midpoint"),
    ],
)
def test_bad_options(frames, options, message):
    with pytest.raises(InputError, match=message):
        flow.fit(*frames, **options)
