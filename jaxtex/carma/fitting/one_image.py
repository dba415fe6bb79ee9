"""Fit one image: search where the likelihood is cheap, then finish on the likelihood that was asked for."""

from typing import NamedTuple

import jax
import numpy as np

from jaxtex.carma.fitting.objective import Data, Objective, Pixels, Point, Tiles
from jaxtex.carma.fitting.options import Options
from jaxtex.carma.fitting.parameters import Structure, systems
from jaxtex.carma.fitting.residuals import Residuals, inspect
from jaxtex.carma.fitting.search import search, search_orders
from jaxtex.carma.likelihood import lags
from jaxtex.carma.likelihood.evaluation import DEFAULT_MARGIN
from jaxtex.carma.likelihood.whitening import discrete_arma

_TOLERANCE = 0.01  # standard errors
_MISLEADING = 20.0  # an error of the lag sums, in −2 ln L, beyond which their optimum may be the wrong one
_SEARCH_CORNER = 128  # pixels a side, on which the slow exact likelihood can afford a search
_LARGEST_TILE = 512  # with a nugget, the cost is cubic in the side
_SEARCH_TILE, _SEARCH_TILES = 64, 4  # pixels and tiles along each side


class Fit(NamedTuple):
    """An optimum for a standardised image."""

    objective: Objective
    point: Point
    hessian: np.ndarray
    slopes: np.ndarray  # of ln intensity and ln nugget
    residuals: Residuals


def fit(image: np.ndarray, options: Options) -> Fit | None:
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


def _finish(searched: Objective, start: Point, data: Data, exact: Pixels | Tiles) -> Fit | None:
    """Descend on `data` from the optimum of another likelihood, whose curvature sets the scale."""
    objective = Objective(searched.layout, data)
    hessian = searched.curvature(start.vector)[0] * objective.pixel_count / searched.pixel_count
    point = objective.descend(start.vector, _TOLERANCE, hessian)
    if not np.isfinite(point.value):
        return None
    return Fit(objective, point, *objective.curvature(point.vector), inspect(objective, point.vector, exact))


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
