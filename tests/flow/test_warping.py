import jax
import numpy as np
import pytest
from scipy import ndimage

from jaxtex import InputError, flow
from jaxtex.flow import warping


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("shape", [(17, 30), (2, 5), (520, 512)])  # the last goes in strips
@pytest.mark.parametrize("periodic", [False, True])
def test_warp_equals_scipy(shape, periodic):
    random = np.random.default_rng(0)
    image, field = random.normal(size=shape), random.normal(0, 4, (2, *shape))
    positions = np.indices(shape) + field[::-1]
    if not periodic:
        positions = positions.clip(0, np.array(shape)[:, None, None] - 1)
    expected = ndimage.map_coordinates(image, positions, mode="grid-wrap" if periodic else "mirror")
    warped = jax.jit(flow.warp, static_argnames="periodic")(image, field, periodic=periodic)
    np.testing.assert_allclose(warped, expected, atol=1e-9)


@pytest.mark.usefixtures("float64")
def test_analytic_gradient_equals_finite_differences():
    random = np.random.default_rng(1)
    coefficients, field = warping.spline(random.normal(size=(12, 9))), random.normal(0, 2, (2, 12, 9))
    interpolate = jax.jit(warping.interpolate)
    for component, nudge in enumerate(1e-6 * np.eye(2)[..., None, None]):
        ahead, behind = (interpolate(coefficients, field + sign * nudge)[0] for sign in (1, -1))
        np.testing.assert_allclose(interpolate(coefficients, field)[1][component], (ahead - behind) / 2e-6, atol=1e-6)


def test_warp_and_its_transpose_are_adjoint():
    image, other, *field = np.random.default_rng(2).normal(size=(4, 10, 14)).astype(np.float32)

    def product(image):
        return (flow.warp(image, np.stack(field)) * other).sum()

    value, transposed = jax.jit(jax.value_and_grad(product))(image)
    assert value.dtype == np.float32
    np.testing.assert_allclose((transposed * image).sum(), value, rtol=1e-4)


def test_flow_with_components_last_is_refused():
    with pytest.raises(InputError, match=r"\(2, y, x\)"):
        flow.warp(np.zeros((8, 8)), np.zeros((8, 8, 2)))


@pytest.mark.parametrize("size", [3, 80, 323, 3584, 14336])
def test_wrapping_is_the_remainder(size):
    index = np.arange(-5 * size, 5 * size, dtype=np.int32)
    for given in (index, jax.device_put(index)):
        np.testing.assert_array_equal(warping._wrapped(given, size), index % size)
