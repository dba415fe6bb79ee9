from functools import partial

import jax
import numpy as np
import pytest
from scipy import linalg, ndimage

from jaxtex import InputError, fbm, flow
from jaxtex.flow.frames import Level
from jaxtex.flow.likelihood import data_term
from jaxtex.flow.prior import Basis, Prior, Smoother, inner, ramps, refine
from jaxtex.flow.solvers import solve
from jaxtex.flow.warping import spline

FIRST, SECOND, WEIGHT = np.random.default_rng(0).random((3, 13, 18))


def without_nyquist(shape, seed=1):
    spectrum = np.fft.rfft2(np.random.default_rng(seed).normal(size=(2, *shape)))
    spectrum[:, shape[0] // 2] = spectrum[..., -1] = 0
    return np.fft.irfft2(spectrum)


def sampled(image, field):
    positions = (np.indices(image.shape) + field[::-1]).clip(0, np.array(image.shape)[:, None, None] - 1)
    return ndimage.map_coordinates(image, positions, mode="mirror")


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(("divergence_free", "outlier_scale"), [(False, None), (True, 0.3)])
def test_objective_equals_its_formula(divergence_free, outlier_scale):
    field = without_nyquist((16, 24))
    k = 2 * np.pi * np.stack(np.meshgrid(np.fft.fftfreq(24), np.fft.fftfreq(16)))
    spectrum = np.fft.fft2(field, norm="ortho")
    if divergence_free:
        spectrum -= k * (k * spectrum).sum(0) / np.maximum((k**2).sum(0), 1e-30)
    inside = np.fft.ifft2(spectrum, norm="ortho").real[:, :13, :18]
    squares = (sampled(SECOND, inside / 2) - sampled(FIRST, -inside / 2)) ** 2
    losses = squares if outlier_scale is None else 0.09 * np.log(1 + squares / 0.09)
    expected = (WEIGHT * losses).sum() / 2 + ((0.4 * np.hypot(*k)) ** (8 / 3) * abs(spectrum) ** 2).sum() / 2
    options = {"hurst": 1 / 3, "divergence_free": divergence_free, "weight": WEIGHT, "outlier_scale": outlier_scale}
    np.testing.assert_allclose(
        jax.jit(partial(flow.objective, **options))(field, FIRST, SECOND, smoothing=0.4), expected
    )


@pytest.mark.usefixtures("float64")
def test_penalty_is_that_of_fbm():
    field, blank = without_nyquist((16, 24)), np.zeros((16, 24))
    ours = jax.jit(flow.objective)(field, blank, blank, smoothing=1.0, hurst=0.7)
    np.testing.assert_allclose(ours, jax.jit(partial(fbm.penalty, vector=True))(field, 0.7))


@pytest.mark.usefixtures("float64")
def test_data_term_anchored_in_the_first_frame():
    field = without_nyquist((14, 18))[:, :13]
    value = jax.jit(lambda frames: data_term(field, spline(frames), anchor="first"))(np.stack([FIRST, SECOND]))
    np.testing.assert_allclose(value, ((sampled(SECOND, field) - FIRST) ** 2).sum() / 2)


@pytest.mark.usefixtures("float64")
def test_gradient_works_under_vmap_and_equals_finite_differences():
    field, direction = without_nyquist((16, 24)), without_nyquist((16, 24), seed=2)
    cost = jax.value_and_grad(partial(flow.objective, first=FIRST, second=SECOND, smoothing=0.2, outlier_scale=0.5))
    values, gradients = jax.jit(jax.vmap(cost))(field + np.multiply.outer([-1e-6, 0, 1e-6], direction))
    np.testing.assert_allclose((gradients[1] * direction).sum(), (values[2] - values[0]) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize("shape", [(2, 12, 24), (2, 15, 24), (16, 24, 2), (16, 24)])
def test_objective_refuses_a_flow_of_the_wrong_shape(shape):
    with pytest.raises(InputError, match="even sides"):
        flow.objective(np.zeros(shape), FIRST, SECOND, smoothing=1)


@pytest.mark.usefixtures("float64")
def test_modes_keep_the_flow_and_its_norm_and_refine_exactly():
    field, basis = without_nyquist((8, 12)), Basis.of((8, 12), float)
    modes = basis.to_modes(field)
    np.testing.assert_allclose(basis.to_flow(modes), field, atol=1e-12)
    np.testing.assert_allclose(inner(modes, modes), (field**2).sum())
    finer = Basis.of((16, 24), float).to_flow(refine(np.asarray(modes)))
    np.testing.assert_allclose(finer[:, ::2, ::2], 2 * field, atol=1e-12)


@pytest.mark.usefixtures("float64")
def test_a_local_smoother_is_symmetric_within_0_and_1_and_equals_the_even_one():
    basis, random = Basis.of((32, 48), float), np.random.default_rng(0)
    left, right = (basis.to_modes(without_nyquist((32, 48), seed)) for seed in (1, 2))
    smooth = jax.jit(lambda local, modes: Smoother.of(basis, Prior(3.0, 2.0, False, local))(modes))
    varied = random.uniform(0, 4, (2, 8, 12))
    np.testing.assert_allclose(inner(left, smooth(varied, right)), inner(right, smooth(varied, left)))
    assert 0 < inner(left, smooth(varied, left)) < inner(left, left)
    np.testing.assert_allclose(smooth(np.full((2, 8, 12), np.log2(3)), left), smooth(None, left), atol=1e-3)


def test_repeated_two_grid_steps_reach_the_dense_solution():
    shape, random = (8, 12), np.random.default_rng(3)
    slope, force = random.normal(size=(2, 2, *shape))
    tensor = np.einsum("iyx,jyx->ijyx", slope, slope)
    ky, kx = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(side) for side in shape), indexing="ij")

    def matrix(gain):
        return np.kron(np.eye(2), np.fft.ifft2(gain * np.fft.fft2(np.eye(96).reshape(96, *shape))).real.reshape(96, 96))

    kept = matrix((ky > -3.14) & (kx > -3.14))
    data = np.block([[np.diag(part.ravel()) for part in row] for row in tensor])
    trend = np.kron(np.eye(2), np.stack([np.broadcast_to(ramp, shape).ravel() for ramp in ramps(shape, float)], 1))
    design, stiffness = np.hstack([kept, trend]), np.hypot(ky, kx) ** 4 + 0.01 * np.hypot(ky, kx) ** 2
    system = design.T @ data @ design + linalg.block_diag(kept @ matrix(stiffness), np.zeros((6, 6)))
    expected = design @ np.linalg.lstsq(system, design.T @ force.ravel(), rcond=1e-9)[0]
    level = Level(None, None, Basis.of(shape), Basis.of((4, 6)), None)
    curvature, modes = np.stack([tensor[0, 0], tensor[0, 1], tensor[1, 1]]), np.zeros((2, 8, 7), np.complex64)
    raw = modes
    for _ in range(150):
        remaining = force - np.einsum("ijyx,jyx->iyx", tensor, level.basis.to_flow(modes))
        modes, raw, _ = solve(level, curvature, remaining, modes, raw, Prior(1.0, 1.0, False), 20)
    np.testing.assert_allclose(level.basis.to_flow(modes).ravel(), expected, atol=1e-4)
