import jax
import numpy as np
import pytest

from benchmarks.flow.run_scenes import channel, double_frame, on_pixels, pattern
from jaxtex import InputError, StatusWarning, flow
from jaxtex.flow.runs import steady

SHAPE = (64, 64)
MOTION = channel(64, 4)


def frames_of(count, **options):
    random = np.random.default_rng(0)
    return np.stack([double_frame(random, MOTION, SHAPE, **options) for _ in range(count)], axis=1)


def test_four_particles_a_pair_give_the_flow_over_a_pattern():
    frames = frames_of(48, density=0.001) + 0.2 * pattern(np.random.default_rng(1), SHAPE)
    result = flow.ensemble(*frames, uncertainty=True, dt=0.5)
    error = np.stack([result.u, result.v]) - 2 * on_pixels(MOTION, SHAPE)
    assert np.sqrt(2 * np.mean(error**2)) < 2 * 0.1
    assert np.mean(abs(error) < 2 * np.stack([result.u_sd, result.v_sd])) > 0.8
    assert np.mean(abs(error) < 0.5 * np.stack([result.u_sd, result.v_sd])) < 0.7
    assert (result.status, result.pairs) == (0, 48)
    assert result.valid_fraction > 0.8
    np.testing.assert_allclose(result.vorticity[[16, 48]].mean("x"), [-0.25, 0.266], atol=0.04)


def test_masked_and_unseeded_parts_are_not_valid():
    frames = frames_of(6)
    frames[..., :20, :] = np.random.default_rng(1).normal(0, 0.02, (2, 6, 20, 64))
    pairs = [*zip(*frames, strict=True), (frames[0, 0], frames[1, 0, 1:])]
    with pytest.warns(StatusWarning, match="pair 7: The frames differ"):
        result = flow.ensemble(
            pairs, mask=np.indices(SHAPE)[1] >= 54, smoothing=4, divergence_free=True, anchor="first"
        )
    assert result.pairs == 6
    assert not result.valid[:8].any()
    assert not result.valid[:, 54:].any()
    assert result.valid[24:56, 8:44].all()
    assert abs(result.u - on_pixels(MOTION, SHAPE)[0])[24:56, 8:44].max() < 0.15


def test_unrelated_frames_are_flagged():
    with pytest.warns(StatusWarning, match="unmatched"):
        assert not flow.ensemble(*frames_of(6, lost=1), smoothing=4, divergence_free=False).valid.any()


def test_the_force_is_the_gradient_of_the_summed_product():
    canvas, tone = steady.centred_on_canvas(frames_of(1)[:, 0]), np.float32([[0.3, 0.3], [0.01, 0.01]])
    at = np.full(canvas.shape, 0.7, np.float32)

    def product(motion):
        values, _, overlap = steady.carried(canvas, motion, tone, 2.0)
        return (overlap * values[0] * values[1]).sum()

    np.testing.assert_allclose(
        steady.linearised(*steady.carried(canvas, at, tone, 2.0))["force"], jax.grad(product)(at), atol=1e-4
    )


def test_one_pair_or_blank_frames_are_refused():
    with pytest.raises(InputError, match="two pairs"):
        flow.ensemble(*frames_of(1))
    with pytest.raises(InputError, match="blank"):
        flow.ensemble(*np.ones((2, 3, *SHAPE)))
