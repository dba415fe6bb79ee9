import jax
import numpy as np
import pytest

from jaxtex import InputError, carma
from jaxtex.carma import state_space
from jaxtex.carma.parameters import Layout, systems


@pytest.mark.parametrize(
    ("poles", "zeros", "cause"),
    [
        ([0.1], [], "unstable"),
        ([1j, -1j], [], "unstable"),
        ([-1, -2], [1], "Mirroring"),
        ([-1 + 1j, -2], [], "conjugate pairs"),
        ([-1 + 1j, -1 + 1j, -1 - 1j], [], "conjugate pairs"),
        ([-1], [-2], "more poles than zeros"),
        ([], [], "more poles than zeros"),
        ([np.nan], [], "finite numbers"),
        ("-1", [], "finite numbers"),
        ([[-1], [-1, -2]], [], "finite numbers"),
    ],
)
def test_bad_axes_are_refused_with_the_reason(poles, zeros, cause):
    with pytest.raises(InputError, match=cause):
        carma.Axis(poles, zeros)


def test_bad_models_and_simulations_are_refused(first):
    for call, cause in [
        (lambda: carma.Model(first.y, [-1]), "x must be a carma.Axis"),
        (lambda: carma.Model(first.y, first.x, 0), "intensity must be positive"),
        (lambda: carma.simulate(first.y, 8), "must be a carma.Model"),
        (lambda: carma.simulate(first, (8,)), "shape must be"),
        (lambda: carma.simulate(first, 8, step=(1, 2, 3)), "one number or two"),
        (lambda: carma.simulate(first, 8, step=-1), "step must be positive"),
        (lambda: carma.simulate(first, 8, nugget=-1), "zero or positive"),
        (lambda: carma.simulate(first, 8, aperture=0.5), "True or False"),
        (lambda: carma.simulate(first, (40, 48), step=1e-200), "float64"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()


@pytest.mark.parametrize("aperture", [False, True])
def test_the_simulator_applies_the_cholesky_factors(float64, dense, second, aperture):
    white, steps = np.random.default_rng(0).normal(size=(12, 9)), (2.0, 0.7)

    @jax.jit
    def colour(model):
        y, x, intensity = state_space.in_pixels(model, steps, aperture, float)
        return intensity**0.5 * state_space.colour(y, x, white)

    y, x = (
        np.linalg.cholesky(dense.matrix(*each, aperture))
        for each in zip((second.y, second.x), (12, 9), steps, strict=True)
    )
    np.testing.assert_allclose(colour(second), y @ white @ x.T, rtol=1e-7)


def test_simulations_have_the_variance_of_model_and_nugget_and_follow_the_seed(dense, first):
    model = carma.Model(first.y, first.x, 0.01)
    images = carma.simulate(model, (200, 40, 48), step=2, nugget=0.5, seed=3)
    squares = (images**2).mean((1, 2))
    expected = 0.01 * dense.autocovariance(first.y, 0) * dense.autocovariance(first.x, 0) + 0.5
    assert abs(squares.mean() - expected) < 4 * squares.std() / np.sqrt(200)
    np.testing.assert_array_equal(images[0], carma.simulate(model, (40, 48), step=2, nugget=0.5, seed=3))


@pytest.mark.parametrize("orders", [((1, 0), (2, 1)), ((3, 2), (4, 0)), ((4, 3), (3, 0))])
@pytest.mark.parametrize("aperture", [False, True])
def test_a_padded_parameter_vector_is_the_model_of_its_roots(float64, dense, orders, aperture):
    layout = Layout(orders, aperture)
    vector = np.random.default_rng(1).uniform(-3, 0, len(layout.free))
    model = layout.model(vector, 1.0, (1.0, 1.0))
    assert (model.y.order, model.x.order) == orders
    expected = [dense.matrix(axis, 6, aperture=aperture)[0] for axis in (model.y, model.x)]
    np.testing.assert_allclose(_covariances(vector, layout.structure(shared=True)), expected, rtol=1e-8)


@jax.jit
def _covariances(vector, structure):
    return jax.vmap(lambda system: state_space.autocovariance(system, 6))(systems(vector, structure))
