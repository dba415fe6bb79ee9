import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from jaxtex.inference import Outcome, minimise


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.usefixtures("float64")
def test_it_finds_what_scipy_finds_in_as_few_steps():
    start = np.linspace(-1.2, 0.5, 6)
    reference = optimize.minimize(optimize.rosen, start, jac=optimize.rosen_der, method="L-BFGS-B", tol=1e-14)
    minimum = minimise(rosenbrock, start)
    assert minimum.outcome == Outcome.CONVERGED
    np.testing.assert_allclose(minimum.position, reference.x, atol=1e-5)
    assert minimum.steps <= 1.5 * reference.nit


@pytest.mark.parametrize("wide", [False, True])
def test_float32_converges_at_its_rounding_and_keeps_its_type(wide):
    weights = np.geomspace(1, 100, 50, dtype="f4")
    with jax.enable_x64(wide):
        start = {"x": jnp.zeros(50, "f4"), "none": jnp.zeros(0, "f4")}
        minimum = minimise(lambda at: 1000 + jnp.sum(weights * (at["x"] - 0.7) ** 2), start, gradient_tolerance=0.0)
    assert (minimum.outcome, minimum.position["x"].dtype) == (Outcome.CONVERGED, np.float32)
    np.testing.assert_allclose(minimum.position["x"], 0.7, atol=0.05)


@pytest.mark.usefixtures("float64")
def test_each_item_under_vmap_has_its_own_outcome():
    starts = jnp.array([[1.0, 1.0], [-1.2, 1.0], [-1.2, 1.0], [jnp.nan, 0.0]])
    minima = jax.jit(jax.vmap(lambda start, most: minimise(rosenbrock, start, max_steps=most)))(
        starts, jnp.array([99, 99, 3, 99])
    )
    assert minima.outcome.tolist() == [Outcome.CONVERGED, Outcome.CONVERGED, Outcome.OUT_OF_STEPS, Outcome.NOT_FINITE]
    assert minima.steps[np.array([0, 2, 3])].tolist() == [0, 3, 0]
    assert minima.value[2] == pytest.approx(rosenbrock(minima.position[2]))
    assert minima.value[2] < rosenbrock(starts[2])


def test_a_wrong_gradient_fails_the_line_search_and_keeps_the_start():
    minimum = minimise(lambda x: jnp.sum(2 * jax.lax.stop_gradient(x**2) - x**2), jnp.ones(3))
    assert minimum.outcome == Outcome.LINE_SEARCH_FAILED
    np.testing.assert_allclose(minimum.position, 1, atol=1e-4)


@pytest.mark.usefixtures("float64")
def test_it_backs_away_from_where_the_objective_is_not_finite():
    minimum = minimise(lambda x: jnp.sum(50 * x - jnp.log(x)), jnp.array([0.5]), unit_first_step=True)
    assert minimum.outcome == Outcome.CONVERGED
    np.testing.assert_allclose(minimum.position, 0.02, rtol=1e-5)


def test_the_value_tolerance_stops_it_sooner():
    loose, tight = jax.vmap(lambda tol: minimise(lambda x: 1 + rosenbrock(x), jnp.zeros(4), value_tolerance=tol))(
        jnp.array([1e-2, 0])
    ).steps
    assert loose < tight
