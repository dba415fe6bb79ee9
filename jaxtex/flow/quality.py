"""Where do the images support the flow?"""

import numpy as np
from scipy import ndimage

from jaxtex.data.status import Status
from jaxtex.flow.filters import CELL, in_whole, interpolated, laplacian, on_pixels, pooled, smoothed
from jaxtex.flow.frames import Match, as_recorded
from jaxtex.flow.rescue import TILE, correlations, features, highest, peaks
from jaxtex.flow.warping import nearest

_WIDE = 16.0  # pixels; a chance match does not hold over such a window
_FAINT = 0.02  # of the mean energy
# Between unrelated frames, a flow of smoothing ℓ brings details of size λ to a correlation of about 0.6 λ / ℓ.
_CHANCE_SLOPE, _CHANCE_MARGIN, _CERTAIN = 0.6, 0.1, 0.85
_OF_THE_USUAL = 0.4  # a place that matches far worse than the rest of the frame has lost track
_COARSE_BLUR = 1.5  # pixels, for a second look where the finest details do not match
_WORTH_A_SECOND_LOOK = 0.01  # of the frame
_TEXTURED = 0.6  # of the mean contrast; a fainter place is unseeded, and does not count as unmatched
_STRIPED = 0.02  # the weaker direction's share of the gradients
_STEEP, _STEEPEST = 0.25, 0.8  # root mean square of the displacement gradient; at 2, the frames fold over
_MOST_UNMATCHED, _LEAST_VALID = 1 / 3, 1 / 4  # shares of the frame that raise `unmatched` and `little_data`
_REACH_OF_A_PARTICLE, _MOST_BIAS = 4.0, 0.5  # pixels
_MOST_HIDDEN = 0.05  # the share that raises `still_pattern`
_UNRELATED = 0.85  # with this share unmatched, the rest matches by chance

_AT_REST = 0.5  # pixels
_RESTING_SHARE = 0.3  # of a tile
_LEAST_ECHO = 0.1  # it is 0.5 if every particle is in both frames and there is no noise
_LEAST_SHIFT = 2.75  # pixels; nearer lie the dark sides of details that are not round, such as streaks of noise
_LEAST_TILES = 4  # side by side, which chance does not give
_WIDESPREAD = 0.25  # of the tiles at rest


def assess(matched: Match, smoothing: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, Status]:
    """`valid` for each pixel of the canvas, and the status of the pair. `known` is true where each frame has data."""
    frames, overlap = np.asarray(matched.frames), np.asarray(matched.overlap)
    area, half = pooled(overlap), np.asarray(matched.flow) / 2
    in_view, known = nearest(known[0], -half) & nearest(known[1], half), known.all(0)
    nearby, widely = _beats_chance(fine_detail(matched), overlap, smoothing)
    steepness = pooled((_differences(np.asarray(matched.flow)) ** 2).sum((0, 1)) * overlap)
    # A fit that has lost a steep flow falls behind it gradually, so it is wrong a little way before it stops matching.
    slipping = ndimage.binary_dilation(~nearby & (area > 0), iterations=2) & (steepness > _STEEP**2 * area)
    if np.sum(area * ~nearby) > _WORTH_A_SECOND_LOOK * area.sum():  # the finest details of smooth dye can be all noise
        more_nearby, more_widely = _beats_chance(fine_detail(matched, _COARSE_BLUR), overlap, smoothing)
        nearby, widely = nearby | more_nearby, widely | more_widely
    plausible = smoothed(steepness, _WIDE) <= _STEEPEST**2 * smoothed(area, _WIDE)
    # The windows reach a little way from the tracer into an area without any.
    empty = ndimage.binary_opening(~nearby & (area > 0), np.ones((5, 5)))
    cells = (
        nearby
        & ~slipping
        & ~ndimage.binary_dilation(empty, iterations=2)
        & plausible
        & _has_two_directions(frames, overlap)
    )
    valid = on_pixels(cells) & in_view & known & (edge_bias(matched, smoothing).max(0) < _MOST_BIAS)

    contrast = pooled(np.asarray(matched.gain).prod(0) ** -0.5)
    textured = area * (contrast * area.sum() >= _TEXTURED * np.sum(area * contrast))
    unmatched = 1 - np.sum(textured * (widely & plausible)) / (textured.sum() + 1e-20)
    hidden = hidden_motion(matched)
    valid &= ~hidden
    if hidden.sum() > _MOST_HIDDEN * known.sum():
        return valid, Status.STILL_PATTERN
    if unmatched > _MOST_UNMATCHED:
        return valid & (unmatched < _UNRELATED), Status.UNMATCHED
    return valid, Status.LITTLE_DATA if valid.sum() < _LEAST_VALID * known.sum() else Status(0)


def fine_detail(matched: Match, blur: float = 0.0) -> np.ndarray:
    """The Laplacian of both frames. A background hardly shows in it, and a smooth flow can hardly fake a match."""
    warped = ndimage.gaussian_filter(as_recorded(matched), blur, mode="wrap", axes=(1, 2))
    return np.asarray(matched.gain) * laplacian(warped)


def edge_bias(matched: Match, smoothing: np.ndarray) -> np.ndarray:
    """For each pixel, how far u and v may lag behind a steep flow, where particles lie on one side only.

    The image of a particle moves as a whole, and so holds the flow level from its middle up to a wall.
    """
    overlap = np.asarray(matched.overlap)
    area = smoothed(pooled(overlap), _REACH_OF_A_PARTICLE)
    slopes = np.stack(np.gradient(pooled(np.asarray(matched.flow)), axis=(1, 2))) / CELL**3
    lean = np.stack(np.gradient(area)) / (CELL * (area + 1)) * _REACH_OF_A_PARTICLE**2  # to their centroid
    return interpolated(abs(np.sum(slopes * lean[:, None], 0)) / (1 + (smoothing / _REACH_OF_A_PARTICLE) ** 2))


def _beats_chance(detail: np.ndarray, overlap: np.ndarray, smoothing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each cell: whether the frames match both nearby and over a wide window, and whether over the latter."""
    first, second = detail
    products = pooled(overlap * np.stack([first * second, first**2, second**2, np.ones_like(first)]))
    energy = products[1:3].sum() / (2 * products[3].sum() + 1e-20)
    size = np.sqrt(2 * products[1:3].sum() / (np.sum(overlap * _differences(detail) ** 2) + 1e-20))
    chance = np.minimum(_CHANCE_MARGIN + _CHANCE_SLOPE * size / smoothing, _CERTAIN)

    def matches(width: float) -> np.ndarray:
        shared, first, second, area = smoothed(products, width)
        needed = np.maximum(chance, _OF_THE_USUAL * products[0].sum() / (products[1:3].sum() / 2 + 1e-20))
        return shared > needed * np.sqrt(first * second + (_FAINT * energy * area) ** 2)

    widely = matches(_WIDE)
    return widely & matches(np.clip(3 * smoothing.min(), 4, 8)), widely


def _has_two_directions(frames: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """False amid stripes, which do not show the motion along them. Noise is not shared, so it adds no direction."""
    (first_y, second_y), (first_x, second_x) = (np.roll(frames, 1, axis) - np.roll(frames, -1, axis) for axis in (1, 2))
    products = [first_x * second_x, (first_x * second_y + first_y * second_x) / 2, first_y * second_y]
    xx, xy, yy = smoothed(pooled(overlap * np.stack(products)), _WIDE)
    return xx * yy - xy**2 > _STRIPED * (xx + yy) ** 2


def _differences(values: np.ndarray) -> np.ndarray:
    return np.stack([values - np.roll(values, 1, axis) for axis in (-2, -1)])


def hidden_motion(matched: Match) -> np.ndarray:
    """True around the places where the flow is at rest, and yet something moves: there the fit followed a pattern.

    The difference of the frames holds no still pattern, however strong. It shows each moving particle twice, once
    bright and once dark, so it is anticorrelated with itself at their shift.
    """
    overlap, (u, v) = np.asarray(matched.overlap), np.asarray(matched.flow)
    rows, columns = overlap.shape
    resting = overlap * (u * u + v * v < _AT_REST**2)
    tiles = pooled(in_whole(resting, TILE), TILE) > _RESTING_SHARE * TILE**2
    if tiles.sum() < _LEAST_TILES:
        return np.zeros(overlap.shape, bool)
    first, second = as_recorded(matched)
    difference = features(second - first, resting * on_pixels(tiles, TILE)[:rows, :columns])
    groups, _ = ndimage.label(peaks(correlations(np.stack([difference, difference])), _echoes).height > _LEAST_ECHO)
    found = (groups > 0) & (np.bincount(groups.ravel())[groups] >= _LEAST_TILES)
    if found.sum() > _WIDESPREAD * tiles.sum():  # then the pattern is there too where the tracer is too faint to show
        found = tiles
    # Around such a place the flow passes from rest to its true value, and is right in neither.
    return on_pixels(ndimage.binary_dilation(found, np.ones((3, 3))), TILE)[:rows, :columns] & (overlap > 0)


def _echoes(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # A quarter turn takes out the dark ring that every detail has around it.
    shift, height = highest(np.minimum(np.rot90(planes, axes=(1, 2)), 0) - planes, mirrored=True)
    return abs(shift), height * (np.hypot(*shift) > _LEAST_SHIFT)
