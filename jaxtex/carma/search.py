"""The general search, for any order, a nugget or the whitening likelihood, in place of the paper's genetic algorithm.

A few L-BFGS descents search where the likelihood is cheap, and one more finishes on the likelihood that was asked for.
The intensity is profiled out. The host leads, one image at a time.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtex.carma import lags
from jaxtex.carma.likelihood import DEFAULT_MARGIN, discrete_arma, nugget_terms, whiten_with_nugget, whitening_terms
from jaxtex.carma.optimum import Optimum, Residuals, inverse_root, residual_checks, whiteness
from jaxtex.carma.parameters import Layout, Options, Order, Orders, Structure, nugget_ratio, systems
from jaxtex.carma.state_space import System, Terms, exact_terms, whiten

_MOST_STEPS = 200
_DIFFERENCE = 1e-4  # the step for the Hessian, which balances truncation and rounding

_TOLERANCE = 1e-5  # of the gradient for each pixel: enough to rank optima
_TIE = 0.01  # in ln L
_FREQUENCIES = (0.3, 1.5, 2.7)  # radians per pixel
_DAMPING = 0.4  # of the starts: their peaks are broad, so as to cover the band

_FINAL_TOLERANCE = 0.01  # standard errors
_MISLEADING = 20.0  # an error of the lag sums, in −2 ln L, beyond which their optimum may be the wrong one
_SEARCH_CORNER = 128  # pixels a side, on which the slow exact likelihood can afford a search
_LARGEST_TILE = 512  # with a nugget, the cost is cubic in the side
_SEARCH_TILE, _SEARCH_TILES = 64, 4  # pixels and tiles along each side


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


def search(objective: Objective) -> Point:
    """Descend from poles spread over the band, join the best of each axis, then try each axis's zeros afresh."""
    layout = objective.layout
    starts = _starts(layout)
    found = [objective.descend(start, _TOLERANCE) for start in starts]
    best = _best(found)
    for axis in range(2):  # the axes hardly interact, so one may have found its optimum where the other has not
        crossed = _best(objective.at(_with_axis(best.vector, point.vector, axis)) for point in found)
        if crossed.value < best.value - _TIE:
            best = objective.descend(crossed.vector, _TOLERANCE)
    for axis, (poles, zeros) in enumerate(layout.orders):
        restarts = [(slice(0), starts[len(starts) // 2])] if zeros else []
        if poles > 2:  # a fit can spend a factor on the wrong peak, so each is moved in turn to each frequency
            factors = [slice(slot, min(slot + 2, poles)) for slot in range(0, poles, 2)]
            restarts += itertools.product(factors, starts[:: len(_FREQUENCIES) + 1])
        for factor, start in restarts:
            vector = best.vector.copy()
            _slots(vector)[axis, 0, factor] = _slots(start)[axis, 0, factor]
            _slots(vector)[axis, 1] = _slots(start)[axis, 1]
            best = _best([best, objective.descend(vector, _TOLERANCE)])
    return best


def search_orders(layout: Layout, candidates: Sequence[Order], data: Data) -> tuple[Layout, Point]:
    """The order of each axis with the lowest BIC."""

    def objective(orders: Orders) -> Objective:
        return Objective(replace(layout, orders=orders), data)

    def criterion(orders: Orders) -> float:
        return objective(orders).criterion(found[orders])

    found = {(order, order): search(objective((order, order))) for order in candidates}
    for axis in range(2):
        best = min(found, key=criterion)
        for order in candidates:
            orders = (order, best[1]) if axis == 0 else (best[0], order)
            if orders not in found:
                start = _with_axis(found[best].vector, found[order, order].vector, axis)
                found[orders] = objective(orders).descend(start, _TOLERANCE)
    best = min(found, key=criterion)
    return objective(best).layout, found[best]


def _best(points: Iterable[Point]) -> Point:
    return min(points, key=lambda point: point.value)


def _slots(vector: np.ndarray) -> np.ndarray:
    """A view over (axis, poles or zeros, slot)."""
    return vector[:-1].reshape(2, 2, -1)


def _with_axis(vector: np.ndarray, donor: np.ndarray, axis: int) -> np.ndarray:
    joined = vector.copy()
    _slots(joined)[axis] = _slots(donor)[axis]
    return joined


def _starts(layout: Layout) -> list[np.ndarray]:
    """Each factor of the poles at one of three frequencies. Those of the zeros lie beside them, more damped."""
    factors = (max(p for p, _ in layout.orders) + 1) // 2
    starts = []
    for leading in itertools.product(_FREQUENCIES, repeat=min(factors, 2)):
        # No two factors start equal: their gradients would be equal too, and they would never part.
        frequencies = np.resize(leading, layout.slots.shape[-1] // 2) * 0.8 ** np.arange(layout.slots.shape[-1] // 2)
        modulus = np.hypot(_DAMPING, frequencies)
        paired = layout.slots[..., 1::2]
        linear = np.where(paired, [np.full_like(modulus, 2 * _DAMPING), 2 * modulus], modulus)
        starts.append(layout.vector(linear, np.broadcast_to(modulus**2, paired.shape)))
    return starts


class Solution(NamedTuple):
    """An optimum for a standardised image."""

    objective: Objective
    point: Point
    hessian: np.ndarray
    slopes: np.ndarray  # of ln intensity and ln nugget
    residuals: Residuals

    @property
    def optimum(self) -> Optimum:
        vector, _, gradient, intensity, nugget = self.point
        return Optimum(vector, intensity, nugget, self.hessian, self.slopes, np.abs(gradient).max(), self.residuals)


def solve(image: np.ndarray, options: Options) -> Solution | None:
    """None if no model has a finite likelihood."""
    if options.layout.nugget:
        whole = _tiles(image)
        return _finish(*quick_fit(_search_tiles(image), options), whole, whole)
    pixels, sums = Pixels(jax.device_put(image)), jax.device_put(lags.lag_sums(image))
    found = _finish(*quick_fit(sums, options), sums, pixels)
    if found is None or not found.residuals.lag_error < _MISLEADING:
        corner = Pixels(jax.device_put(image[:_SEARCH_CORNER, :_SEARCH_CORNER]))
        starts = [quick_fit(corner, options), *([(found.objective, found.point)] if found else [])]
        fits = filter(None, (_finish(*start, pixels, pixels) for start in starts))
        found = min(fits, key=lambda fit: fit.objective.criterion(fit.point), default=None)
    elif options.likelihood == "exact" or not found.residuals.confirms_lag_sums:
        found = _finish(found.objective, found.point, pixels, pixels)
    if found is None or options.likelihood != "whitening":
        return found
    margin = _settling_margin(found.objective, found.point, image) if options.margin is None else options.margin
    return _finish(found.objective, found.point, pixels._replace(margin=margin), pixels)


def quick_fit(data: Data, options: Options) -> tuple[Objective, Point]:
    if options.candidates:
        layout, point = search_orders(options.layout, options.candidates, data)
        return Objective(layout, data), point
    objective = Objective(options.layout, data)
    return objective, search(objective)


def _finish(searched: Objective, start: Point, data: Data, exact: Pixels | Tiles) -> Solution | None:
    """Descend on `data` from the optimum of another likelihood, whose curvature sets the scale."""
    objective = Objective(searched.layout, data)
    hessian = searched.curvature(start.vector)[0] * objective.pixel_count / searched.pixel_count
    point = objective.descend(start.vector, _FINAL_TOLERANCE, hessian)
    if not np.isfinite(point.value):
        return None
    return Solution(objective, point, *objective.curvature(point.vector), inspect(objective, point.vector, exact))


def _cut(image: np.ndarray, sides: list[int], counts: list[int]) -> Tiles:
    """Tiles of one shape, spread evenly over the image."""
    rows, columns = (
        np.linspace(0, length - side, count).astype(int)
        for length, side, count in zip(image.shape, sides, counts, strict=True)
    )
    return Tiles(jax.device_put(np.array([image[y : y + sides[0], x : x + sides[1]] for y in rows for x in columns])))


def _tiles(image: np.ndarray) -> Tiles:
    counts = [-(-length // _LARGEST_TILE) for length in image.shape]
    return _cut(image, [length // count for length, count in zip(image.shape, counts, strict=True)], counts)


def _search_tiles(image: np.ndarray) -> Tiles:
    # Rounding down would leave up to half of a side unused; a small image is quick enough whole.
    sides = [length if length <= 2 * _SEARCH_TILE else _SEARCH_TILE for length in image.shape]
    counts = [min(length // side, _SEARCH_TILES) for length, side in zip(image.shape, sides, strict=True)]
    return _cut(image, sides, counts)


def _settling_margin(objective: Objective, point: Point, image: np.ndarray) -> int:
    """The rows that the whitening filters need to forget that they started from rest."""
    betas = np.asarray(_betas(point.vector, objective.structure))
    decay = np.clip(max(np.abs(np.roots(beta)).max() for beta in np.nan_to_num(betas)), 0.01, 0.999)
    excess = max(image.shape) * image.var() / point.intensity
    margin = np.log(0.01 / max(excess, 1)) / (2 * np.log(decay)) + np.max(objective.layout.orders)
    return int(min(max(np.ceil(margin), DEFAULT_MARGIN), min(image.shape) // 2))


@jax.jit
def _betas(vector: jax.Array, structure: Structure) -> jax.Array:
    return jax.vmap(discrete_arma)(systems(vector, structure)).beta


def inspect(objective: Objective, vector: np.ndarray, exact: Pixels | Tiles) -> Residuals:
    sums = objective.data if isinstance(objective.data, lags.LagSums) else None
    value, correlations, *rest = jax.device_get(_inspect(vector, objective.layout.structure(shared=True), exact, sums))
    count = exact[0].size
    return Residuals(float(value), count, float(whiteness(correlations, count)), *map(float, rest))


@jax.jit
def _inspect(
    vector: Array, structure: Structure, exact: Pixels | Tiles, sums: lags.LagSums | None
) -> tuple[Array, ...]:
    both = systems(vector, structure)
    if isinstance(exact, Tiles):
        residuals, logs = whiten_with_nugget(*split(both), nugget_ratio(vector, both), exact.tiles)
    else:
        residuals, logs = (values[None] for values in whiten(*split(both), exact.image))
    terms = Terms(logs.sum(), (residuals**2).sum(), residuals.size)
    value = terms.log_likelihood(terms.best_intensity)
    fast = terms if sums is None else evaluate(vector, structure, sums)[0]
    errors = fast.log_determinant - terms.log_determinant, 2 * (fast.log_likelihood(fast.best_intensity) - value)
    return value, *residual_checks(residuals, terms.best_intensity, residuals.shape[1:]), *map(jnp.abs, errors)
