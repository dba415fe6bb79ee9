"""Where do the images support the flow?"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from scipy import ndimage

from jaxtex.data.status import Status
from jaxtex.engine.programs import program
from jaxtex.flow.filters import (
    CELL,
    WINDOW,
    blurred,
    details,
    in_whole,
    interpolated,
    laplacian,
    on_pixels,
    pooled,
    spread,
)
from jaxtex.flow.frames import Level, Match, as_recorded
from jaxtex.flow.rescue import FAINT, TILE, correlations, features, highest, peaks
from jaxtex.flow.warping import nearest

# Between unrelated frames, a flow of smoothing ℓ brings details of size λ to a correlation of about 0.6 λ / ℓ.
_CHANCE_SLOPE, _CHANCE_MARGIN, _CERTAIN = 0.6, 0.1, 0.85
_OF_THE_USUAL = 0.4  # a place that matches far worse than the rest of the frame has lost track
_COARSE_BLUR = 1.5  # pixels, for a second look where the finest details do not match
_TEXTURED = 0.6  # of the mean contrast; a fainter place is unseeded, and does not count as unmatched
_STRIPED = 0.02  # the weaker direction's share of the gradients
_STEEP, _STEEPEST = 0.25, 0.8  # root mean square of the displacement gradient; at 2, the frames fold over
_MOST_UNMATCHED, LEAST_VALID = 1 / 3, 1 / 4  # shares of the frame that raise `unmatched` and `little_data`
_REACH_OF_A_PARTICLE, _MOST_BIAS = 4.0, 0.5  # pixels
_MOST_HIDDEN = 0.05  # the share that raises `still_pattern`
_UNRELATED = 0.85  # with this share unmatched, the rest matches by chance

_AT_REST = 0.5  # pixels
_RESTING_SHARE = 0.3  # of a tile
_LEAST_HIDDEN = 5e-3  # of the energy of the details; a fainter difference is the error of the fit itself
_LEAST_ECHO = 0.1  # it is 0.5 if every particle is in both frames and there is no noise
_LEAST_SHIFT = 2.75  # pixels; nearer lie the dark sides of details that are not round, such as streaks of noise
_LEAST_TILES = 4  # side by side, which chance does not give
_WIDESPREAD = 0.25  # of the tiles at rest


class _Support(NamedTuple):
    valid: Array
    known: Array  # the number of pixels that both frames have
    unmatched: Array  # a share of the textured area
    resting: Array  # true where the flow is at rest, and yet the frames differ


def assess(level: Level, matched: Match, smoothing: Any) -> tuple[np.ndarray, Status]:
    """`valid` for each pixel of the canvas, and the status of the pair. `smoothing` is given over cells."""
    valid, known, unmatched, resting = jax.device_get(_support(level, matched, smoothing))
    if resting.sum() >= _LEAST_TILES:
        hidden = _hidden_motion(matched, resting)
        valid = valid & ~hidden
        if hidden.sum() > _MOST_HIDDEN * known:
            return valid, Status.STILL_PATTERN
    if unmatched > _MOST_UNMATCHED:
        return valid & (unmatched < _UNRELATED), Status.UNMATCHED
    return valid, Status.LITTLE_DATA if valid.sum() < LEAST_VALID * known else Status(0)


@program()
def _support(level: Level, matched: Match, smoothing: Array) -> _Support:
    overlap, recorded = matched.overlap, as_recorded(matched)
    area, half, known = pooled(overlap), matched.flow / 2, level.support > 0
    in_view, known = nearest(known[0], -half) & nearest(known[1], half), known.all(0)
    # A background hardly shows in the Laplacian, and a smooth flow can hardly fake a match in it.
    nearby, widely = _beats_chance(matched.gain * laplacian(recorded), overlap, smoothing)
    steepness = pooled((_differences(matched.flow) ** 2).sum((0, 1)) * overlap)
    # A fit that has lost a steep flow falls behind it gradually, so it is wrong a little way before it stops matching.
    slipping = _grown(~nearby & (area > 0)) & (steepness > _STEEP**2 * area)
    more = _beats_chance(matched.gain * laplacian(blurred(recorded, _COARSE_BLUR)), overlap, smoothing)
    nearby, widely = nearby | more[0], widely | more[1]
    plausible = spread(_STEEPEST**2 * area - steepness, WINDOW) >= 0
    # The windows reach a little way from the tracer into an area without any.
    empty = _grown(_in_a_square(~_in_a_square(nearby | (area == 0))))
    cells = nearby & ~slipping & ~empty & plausible & _has_two_directions(matched.frames, overlap)
    valid = on_pixels(cells) & in_view & known & (edge_bias(matched, smoothing).max(0) < _MOST_BIAS)

    contrast = pooled(lax.rsqrt(matched.gain.prod(0)))
    textured = area * (contrast * area.sum() >= _TEXTURED * jnp.sum(area * contrast))
    unmatched = 1 - jnp.sum(textured * (widely & plausible)) / (textured.sum() + 1e-20)

    resting = _resting(matched)
    first, second = details(recorded, resting)
    size, apart, shown = pooled(in_whole(jnp.stack([resting, (second - first) ** 2, first**2]), TILE), TILE)
    return _Support(valid, known.sum(), unmatched, (size > _RESTING_SHARE * TILE**2) & (apart > _LEAST_HIDDEN * shown))


def edge_bias(matched: Match, smoothing: Array) -> Array:
    """For each pixel, how far u and v may lag behind a steep flow, where particles lie on one side only.

    The image of a particle moves as a whole, and so holds the flow level from its middle up to a wall.
    """
    area = spread(pooled(matched.overlap), _REACH_OF_A_PARTICLE)
    slopes = jnp.stack(jnp.gradient(pooled(matched.flow), axis=(1, 2))) / CELL**3
    lean = jnp.stack(jnp.gradient(area)) / (CELL * (area + 1)) * _REACH_OF_A_PARTICLE**2  # to their centroid
    return interpolated(abs(jnp.sum(slopes * lean[:, None], 0)) / (1 + (smoothing / _REACH_OF_A_PARTICLE) ** 2))


def _beats_chance(detail: Array, overlap: Array, smoothing: Array) -> tuple[Array, Array]:
    """For each cell: whether the frames match both nearby and over a wide window, and whether over the latter."""
    first, second = detail
    products = pooled(overlap * jnp.stack([first * second, first**2, second**2, jnp.ones_like(first)]))
    energy = products[1:3].sum() / 2 + 1e-20
    size = jnp.sqrt(4 * energy / (jnp.sum(overlap * _differences(detail) ** 2) + 1e-20))
    chance = jnp.minimum(_CHANCE_MARGIN + _CHANCE_SLOPE * size / smoothing, _CERTAIN)
    needed = jnp.maximum(chance, _OF_THE_USUAL * products[0].sum() / energy)
    widths = jnp.stack([jnp.clip(3 * smoothing.min(), WINDOW / 4, WINDOW / 2), WINDOW]) * jnp.maximum(
        size / _COARSE_BLUR, 1
    )
    shared, first, second, area = spread(products[:, None], widths[:, None, None])
    faint = FAINT * energy * (area / (products[3].sum() + 1e-20) + 1e-3 / overlap.size)
    nearby, widely = shared > needed * jnp.sqrt(abs(first * second) + faint**2)
    return nearby & widely, widely


def _has_two_directions(frames: Array, overlap: Array) -> Array:
    """False amid stripes, which do not show the motion along them. Noise is not shared, so it adds no direction."""
    (first_y, second_y), (first_x, second_x) = (jnp.roll(frames, 1, a) - jnp.roll(frames, -1, a) for a in (1, 2))
    products = [first_x * second_x, (first_x * second_y + first_y * second_x) / 2, first_y * second_y]
    xx, xy, yy = spread(pooled(overlap * jnp.stack(products)), WINDOW)
    return xx * yy - xy**2 > _STRIPED * (xx + yy) ** 2


def _differences(values: Array) -> Array:
    return jnp.stack([values - jnp.roll(values, 1, axis) for axis in (-2, -1)])


def _grown(cells: Array) -> Array:
    """By two steps along the axes."""
    for _ in range(2):
        cells |= jnp.stack([jnp.roll(cells, step, axis) for step in (-1, 1) for axis in (0, 1)]).any(0)
    return cells


def _in_a_square(cells: Array) -> Array:
    """Whether any of the 5 × 5 cells around is true."""
    return lax.reduce_window(jnp.pad(cells, 2, "wrap"), False, lax.bitwise_or, (5, 5), (1, 1), "VALID")


def _resting(matched: Match) -> Any:
    return matched.overlap * ((matched.flow**2).sum(0) < _AT_REST**2)


def _hidden_motion(matched: Match, tiles: np.ndarray) -> np.ndarray:
    """True around those `tiles` at rest in which something moves all the same: there the fit followed a pattern.

    The difference of the frames holds no still pattern, however strong. It shows each moving particle twice, once
    bright and once dark, so it is anticorrelated with itself at their shift.
    """
    matched = jax.device_get(matched)
    (first, second), (rows, columns) = as_recorded(matched), matched.overlap.shape
    difference = features(second - first, _resting(matched) * on_pixels(tiles, TILE)[:rows, :columns])
    groups, _ = ndimage.label(peaks(correlations(np.stack([difference, difference])), _echoes).height > _LEAST_ECHO)
    found = (groups > 0) & (np.bincount(groups.ravel())[groups] >= _LEAST_TILES)
    if found.sum() > _WIDESPREAD * tiles.sum():  # then the pattern is there too where the tracer is too faint to show
        found = tiles
    # Around such a place the flow passes from rest to its true value, and is right in neither.
    return on_pixels(ndimage.binary_dilation(found, np.ones((3, 3))), TILE)[:rows, :columns] & (matched.overlap > 0)


def _echoes(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # A quarter turn takes out the dark ring that every detail has around it.
    shift, height = highest(np.minimum(np.rot90(planes, axes=(1, 2)), 0) - planes, mirrored=True)
    return abs(shift), height * (np.hypot(*shift) > _LEAST_SHIFT)
