"""What a fit minimises: −ln L with the intensity profiled out, for each form that the data can take."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtex.carma.fitting.parameters import Layout, Structure, nugget_ratio, systems
from jaxtex.carma.likelihood import lags
from jaxtex.carma.likelihood.kalman import Terms, exact_terms
from jaxtex.carma.likelihood.nugget import nugget_terms
from jaxtex.carma.likelihood.state_space import System
from jaxtex.carma.likelihood.whitening import whitening_terms

_MOST_STEPS = 200
_DIFFERENCE = 1e-4  # the step for the Hessian, which balances truncation and rounding


class Pixels(NamedTuple):
    """For the exact likelihood, or with a `margin` for the whitening one."""

    image: Any
    margin: Any = None


class Tiles(NamedTuple):
    """For the likelihood with a nugget."""

    tiles: Float[Array, "tile y x"]


Data = lags.LagSums | Pixels | Tiles


class Point(NamedTuple):
    """A parameter vector and what was found there. Intensity and nugget are those of the data, in pixel units."""

    vector: np.ndarray
    value: float
    gradient: np.ndarray  # in the coordinates of the search that ended here
    intensity: float
    nugget: float


def split(both: System) -> tuple[System, System]:
    return System(*(part[0] for part in both)), System(*(part[1] for part in both))


def evaluate(vector: Array, structure: Structure, data: Data) -> tuple[Terms, Array]:
    """The terms of the likelihood, and τ²/σ²."""
    both = systems(vector, structure)
    if isinstance(data, Tiles):
        ratio = nugget_ratio(vector, both)
        return nugget_terms(*split(both), ratio, data.tiles), ratio
    if isinstance(data, lags.LagSums):
        terms = lags.lag_terms(*jax.vmap(lags.predictor)(both), data)
    elif data.margin is None:
        terms = exact_terms(*split(both), data.image)
    else:
        terms = whitening_terms(*split(both), data.image, data.margin)
    return terms, jnp.zeros(())


@dataclass(frozen=True)
class Objective:
    """Calls compiled code from the host. Descents and derivatives share one compilation for each form of data."""

    layout: Layout
    data: Data

    @property
    def structure(self) -> Structure:
        return self.layout.structure(shared=not isinstance(self.data, Pixels))  # there, idle states would cost time

    @property
    def pixel_count(self) -> float:
        return float(self.data.pixel_count) if isinstance(self.data, lags.LagSums) else self.data[0].size

    def criterion(self, point: Point) -> float:
        """BIC, −2 ln L + (p + q) ln n, without the terms that all orders share."""
        return 2 * point.value + np.sum(self.layout.orders) * np.log(self.pixel_count)

    def at(self, vector: np.ndarray) -> Point:
        return self._run(vector, np.eye(len(vector)), False, 1.0, np.inf)

    def descend(self, start: np.ndarray, tolerance: float, hessian: np.ndarray | None = None) -> Point:
        """L-BFGS over angles, whose sines span the box: unlike a sigmoid, a sine reaches a bound and can leave it.

        Without `hessian`, `tolerance` bounds the gradient for each pixel. With it, the search moves in standard errors.
        """
        free, (low, high) = self.layout.free, self.layout.bounds
        angles = np.arcsin(np.clip((2 * start - low - high) / (high - low), -1, 1))
        if hessian is None:
            return self._run(angles, np.diag(free / (high - low)) * 2, True, 1 / self.pixel_count, tolerance)
        half = ((high - low) / 2)[free]
        gradient = np.nan_to_num(self.at(start).gradient[free], nan=0, posinf=0, neginf=0)
        slope, pull = half * np.cos(angles[free]), half * np.sin(angles[free]) * gradient
        basis = np.zeros((len(start), len(start)))
        basis[np.ix_(free, free)] = inverse_root(slope[:, None] * hessian * slope + np.diag(np.abs(pull) + half**2 / 4))
        return self._run(angles, basis, True, 1.0, tolerance)

    def curvature(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Over the free entries: the Hessian, and the gradients of ln intensity and ln nugget.

        By differences of the gradient, since differentiating twice would take longer to compile than any fit to run.
        """
        free = self.layout.free

        def slopes(point: Point) -> np.ndarray:
            return np.append(point.gradient[free], np.log([point.intensity, point.nugget or 1]))

        steps = _DIFFERENCE * np.eye(len(vector))[free]
        with np.errstate(invalid="ignore", divide="ignore"):  # a degenerate image can leave nothing to explain
            rows = np.array([slopes(self.at(vector + step)) - slopes(self.at(vector - step)) for step in steps])
        rows = np.nan_to_num(rows / (2 * _DIFFERENCE), nan=0, posinf=0, neginf=0)
        return (rows[:, :-2] + rows[:, :-2].T) / 2, rows[:, -2:].T

    def _run(self, origin: np.ndarray, basis: np.ndarray, folded: bool, scale: float, tolerance: float) -> Point:
        found = _descend(origin, basis, folded, scale, tolerance, self.layout.bounds, self.structure, self.data)
        vector, value, gradient, intensity, nugget = map(np.asarray, found)
        return Point(vector, float(value) if np.isfinite(value) else np.inf, gradient, float(intensity), float(nugget))


def inverse_root(precision: np.ndarray) -> np.ndarray:
    """B with B B' the inverse of `precision`. Negative curvature counts by its size."""
    values, vectors = np.linalg.eigh(precision)
    return vectors / np.sqrt(np.maximum(np.abs(values), 1e-12))[..., None, :]


@jax.jit
def _descend(
    origin: Any, basis: Any, folded: bool, scale: float, tolerance: float, bounds: Any, structure: Structure, data: Data
) -> tuple[Array, ...]:
    from jaxtex.inference import minimise  # its package imports SciPy, which the batched fit does not need

    def vector_at(position: Array) -> Array:
        moved = origin + (basis * position).sum(1)
        return jnp.where(folded, bounds.mean(0) + (bounds[1] - bounds[0]) / 2 * jnp.sin(moved), moved)

    def objective(position: Array) -> Array:
        terms, _ = evaluate(vector_at(position), structure, data)
        return -scale * terms.log_likelihood(terms.best_intensity)

    minimum = minimise(objective, jnp.zeros_like(origin), max_steps=_MOST_STEPS, gradient_tolerance=tolerance)
    vector = vector_at(minimum.position)
    terms, ratio = evaluate(vector, structure, data)
    return vector, minimum.value / scale, minimum.gradient, terms.best_intensity, ratio * terms.best_intensity
