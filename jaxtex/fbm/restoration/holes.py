"""Missing values of a Gaussian field whose precision Q is a filter: their most likely values, and random ones."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, PRNGKeyArray

from jaxtex.fbm.prior import Grid
from jaxtex.fbm.restoration.multilevel import level_weights, sum_levels
from jaxtex.inference.lbfgs import Outcome, minimise

_MOST_STEPS = 2000
_TOLERANCE = 1e-6  # of the gradient, whose components start near 1
_DRAW_TOLERANCE = 0.02  # far below the sampling error of the draws
_MEMORY = 3  # on a quadratic, more hardly saves a step


class Holes(NamedTuple):
    missing: Array
    grid: Grid
    precision: Array
    weights: list[Array]

    @classmethod
    def of(cls, missing: Array, grid: Grid, precision: Array) -> "Holes":
        return cls(missing, grid, precision, level_weights(grid, jax.lax.stop_gradient(precision), missing))

    def fill(self, data: Array) -> tuple[Array, Array]:
        """`data`, which is 0 in the holes, with the values there that minimise dataᵀ Q data; and whether they do."""
        fill, converged = jax.lax.custom_linear_solve(
            lambda fill: self._curvature(self.missing * fill),
            -self._curvature(data),
            self._solve,
            symmetric=True,
            has_aux=True,
        )
        return data + fill, converged

    def random_fill(self, key: PRNGKeyArray) -> Array:
        """A draw of the missing values less their mean: Q_holes⁻¹ applied to noise of covariance Q_holes."""
        force = self.grid.filter(jax.random.normal(key, self.grid.shape, self.grid.dtype), jnp.sqrt(self.precision))
        collect = jax.linear_transpose(self._expand, self._zeros())
        coefficients, _ = cg(
            lambda coefficients: collect(self._curvature(self._expand(coefficients)))[0],
            collect(force)[0],
            tol=_DRAW_TOLERANCE,
            maxiter=_MOST_STEPS,
        )
        return self._expand(coefficients)

    def _solve(self, curvature: Callable[[Array], Array], force: Array) -> tuple[Array, Array]:
        size = abs(self.weights[0] * force).max()
        unit_force = force / jnp.where(size > 0, size, 1)

        @jax.custom_jvp
        def energy(fill: Array) -> Array:
            return (fill * (curvature(fill) / 2 - unit_force)).sum()

        @energy.defjvp
        def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            # Q is symmetric, so one product gives the value and the gradient. Autodiff would take two.
            gradient = curvature(primals[0]) - unit_force
            return (primals[0] * (gradient - unit_force)).sum() / 2, (gradient * tangents[0]).sum()

        found = minimise(
            lambda coefficients: energy(self._expand(coefficients)),
            self._zeros(),
            max_steps=_MOST_STEPS,
            gradient_tolerance=_TOLERANCE,
            memory=_MEMORY,
        )
        return size * self._expand(found.position), found.outcome == Outcome.CONVERGED

    def _curvature(self, values: Array) -> Array:
        return self.missing * self.grid.filter(values, self.precision)

    def _expand(self, coefficients: Array) -> Array:
        return self.missing * sum_levels(coefficients, self.weights, self.grid)

    def _zeros(self) -> Array:
        return jnp.zeros(sum(weight.size for weight in self.weights), self.grid.dtype)
