import jax
import numpy as np
import pytest
import scipy.fft
from jax import numpy as jnp
from jax.test_util import check_grads
from scipy.signal import fftconvolve

from benchmarks.fbm.fields import crop, holes
from jaxtex import InputError, fbm
from jaxtex.data.status import Status
from jaxtex.fbm.prior import Grid
from jaxtex.fbm.restoration.posterior import _level_weights, _sum_levels, build_model, relative_sd

pytestmark = pytest.mark.usefixtures("float64")
RNG = np.random.default_rng(0)
IMAGE = crop(16, 0.5, RNG)[:13] + RNG.normal(0, 0.3, (13, 16))
MASK = holes(IMAGE.shape, 0.25, (1, 4), RNG)
LOPSIDED = np.array([[0, 1, 0, 0], [1, 5, 2, 3], [0, 0, 0, 1]]) / 13
PARAMETERS = (0.7, 1.5, 0.3)


@pytest.mark.parametrize("shape", [(1, 2), (7, 10)])
def test_the_cosine_transform_matches_scipy(shape):
    values, grid = np.random.default_rng(1).normal(size=shape), Grid(shape, np.float64, periodic=False)
    np.testing.assert_allclose(jax.jit(grid.forward)(values), scipy.fft.dctn(values, norm="ortho"), atol=1e-13)
    np.testing.assert_allclose(jax.jit(grid.inverse)(values), scipy.fft.idctn(values, norm="ortho"), atol=1e-13)


def test_the_psf_is_convolved_as_scipy_does():
    grid = Grid(IMAGE.shape, np.float64)
    blurred = grid.filter(IMAGE, grid.transfer(jnp.asarray(LOPSIDED)))
    np.testing.assert_allclose(blurred[1:-1, 1:-2], fftconvolve(IMAGE, LOPSIDED, "valid"), atol=1e-12)


@pytest.mark.parametrize("periodic", [False, True])
def test_the_coarsest_splines_sum_to_a_constant(periodic):
    grid = Grid((19, 22), np.float64, periodic)
    levels = jax.eval_shape(lambda: _level_weights(grid, sum(grid.frequencies()), jnp.ones(grid.shape, bool)))
    weights = [np.full(level.shape, float(level is levels[-1])) for level in levels]
    ones = np.ones(sum(level.size for level in levels))
    np.testing.assert_allclose(jax.jit(lambda ones: _sum_levels(ones, weights, grid))(ones), np.ones(grid.shape))


@pytest.mark.parametrize(("mask", "tolerance"), [(None, 1e-10), (MASK, 0.1)], ids=["complete", "holes"])
def test_peak_and_spread_match_dense_algebra(mask, tolerance):
    hurst, amplitude, noise = PARAMETERS
    basis = np.kron(*(scipy.fft.dct(np.eye(side), axis=0, norm="ortho") for side in IMAGE.shape))
    radius = np.pi * np.hypot(np.arange(13)[:, None] / 13, np.arange(16) / 16).ravel()
    seen = np.ones(IMAGE.size, bool) if mask is None else ~mask.ravel()
    covariance = np.linalg.inv(np.diag(seen / noise**2) + basis.T * radius ** (2 * hurst + 2) @ basis / amplitude**2)
    ramps = np.column_stack([np.ones(IMAGE.size), *np.indices(IMAGE.shape).reshape(2, -1)])
    plane = ramps @ np.linalg.lstsq(ramps[seen], IMAGE.ravel()[seen])[0]
    expected = plane + covariance @ (seen * (IMAGE.ravel() - plane)) / noise**2

    @jax.jit
    def solve(image):
        model = build_model(image, *PARAMETERS, mask, None, False, False)
        return fbm.map_estimate(image, *PARAMETERS, mask=mask), amplitude * relative_sd(model, jax.random.key(0), 800)

    found, sd = solve(np.where(seen.reshape(IMAGE.shape), IMAGE, np.nan))
    assert found.status == 0
    np.testing.assert_allclose(found.restored.ravel(), expected, atol=1e-4)
    np.testing.assert_allclose(sd.ravel(), np.sqrt(np.diag(covariance)), rtol=tolerance)  # 4 standard errors


@pytest.mark.parametrize("options", [{"aliased": True}, {"mask": MASK, "psf": LOPSIDED}], ids=["closed", "blurred"])
def test_the_peak_minimises_the_objective(options):
    slope = jax.jit(jax.grad(lambda candidate: fbm.objective(candidate, IMAGE, *PARAMETERS, **options)))
    canvas = jax.jit(lambda image: fbm.map_estimate(image, *PARAMETERS, **options))(IMAGE).canvas
    assert abs(slope(canvas)).max() < 1e-5 * abs(slope(0 * canvas)).max()


@pytest.mark.parametrize("mask", [None, MASK], ids=["complete", "holes"])
def test_derivatives_in_the_data_and_hurst_match_finite_differences(mask):
    weights = np.random.default_rng(2).normal(size=IMAGE.shape)
    function = jax.jit(
        jax.value_and_grad(
            lambda *both: (fbm.map_estimate(*both, 1.5, 0.3, mask=mask).restored * weights).sum(), (0, 1)
        )
    )
    _, (by_pixel, by_hurst) = function(IMAGE, 0.7)
    for move, step in ((weights[::-1], 0), (0 * IMAGE, 0.01)):
        after, before = (function(IMAGE + sign * move, 0.7 + sign * step)[0] for sign in (1, -1))
        assert float(after - before) / 2 == pytest.approx(float((by_pixel * move).sum() + by_hurst * step), rel=2e-3)


def test_the_objective_is_differentiable_in_its_parameters():
    function = jax.jit(lambda *parameters: fbm.objective(IMAGE[::-1], IMAGE, *parameters, mask=MASK))
    check_grads(function, PARAMETERS, order=1, modes=["rev"])


def test_float32_stays_float32_under_vmap_and_lowers_for_cuda():
    function = jax.jit(jax.vmap(lambda image: fbm.map_estimate(image, *PARAMETERS, mask=MASK, psf=LOPSIDED)))
    exported = jax.export.export(function, platforms=["cuda"])(np.stack([IMAGE, IMAGE]).astype(np.float32))
    assert exported.out_avals[0].dtype == np.float32


def test_failure_is_a_value_and_wrong_shapes_are_named():
    assert jax.jit(fbm.map_estimate)(np.where(MASK, np.nan, IMAGE), *PARAMETERS).status == Status.MISSING
    with pytest.raises(InputError, match="mask of its shape"):
        fbm.map_estimate(IMAGE, *PARAMETERS, mask=MASK.T)
    with pytest.raises(InputError, match="candidate must have"):
        fbm.objective(IMAGE, IMAGE, *PARAMETERS, psf=LOPSIDED)
