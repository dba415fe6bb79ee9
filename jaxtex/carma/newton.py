"""Find the best optimum of an order up to (2, 1): Newton's method in a box, from the best starts in a dictionary.

The search moves three numbers for each axis. The first two are those of a `Layout`, for the poles. For a zero −b the
third is ln(b / |b + iπ|): the likelihood levels off as b grows, which many images ask for, and here that limit is a
short step away. Derivatives come from the likelihood of a few models around a point.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtex.carma import cosines
from jaxtex.carma.cosines import Sampled, indices, sample_axis
from jaxtex.carma.parameters import Layout

_NYQUIST = np.pi**2

_BANDS = 32  # along each axis; scoring on so few costs next to nothing
_ROUNDS = 3  # in which the two axes whiten each other
# Slow, middling and fast, in radians a pixel.
_ZEROS = np.array([[0.03, 0.07, 0.14, 0.25], [0.4, 0.6, 0.9, 1.3], [2, 3, 5, 15]])

# Both balance truncation and rounding. The terms that are differenced vary on a scale of 1, as a rule.
_SPACING, _COMPLEX_SPACING = 5e-4, 0.06
_ROUNDING_ERRORS = 100  # in ln L for each pixel

# From Newton's step to a short one downhill; all are tried at once. Every constant that is kept is in float32: JAX
# remembers how it converted an array, and would mix up calls with and without float64.
_DAMPINGS = np.tile(np.append(1e-3, np.geomspace(0.03, 1e5, 11)), 2).astype(np.float32)
_PINNING = np.repeat([0, 1e12], len(_DAMPINGS) // 2).astype(np.float32)
BESIDE_BOUND = 0.01  # in the logarithm of a coefficient

_TOLERANCE = 2e-4  # in ln L, which is a fiftieth of a standard error
_MOST_STEPS = 60  # of a descent. An image that ends unsettled is flagged
_BUDGET = 80  # steps of all descents, after which only the leading one goes on: an image holds up its whole chunk
# With the next five, 1 to 2% of the patches of photographs miss the best optimum of descents from every start.
_MOST_STARTS = 8
# A start is not tried if it scores this much worse than the best on both axes, in ln L a pixel. The second term, over
# the side of the image, allows for the borders, which the scores ignore.
_MARGIN, _BORDER_MARGIN = 0.04, 2.5
_HOPE = 6  # a descent that is behind by so many times its next gain is given up
_NEAR = 0.6  # so is one that is behind and comes so near the best point, since it would end there
_FIRST_RADIUS, _LARGEST_RADIUS = 1.0, 2.0  # of the trust region, in the logarithms of the coefficients
_GOOD, _POOR, _SHRINKING = 0.6, 0.25, 2.5  # the region grows, or shrinks so, if a step keeps this share of its promise


class Box(NamedTuple):
    """Over (axis, 3). The order is data, so that one compiled program serves all three."""

    low: Any
    high: Any
    free: Any


def box_of(layout: Layout) -> Box:
    slots = np.arange(layout.slots.size).reshape(layout.slots.shape)[:, [0, 0, 1], [0, 1, 0]]
    low, high = from_layout(layout.bounds[:, slots])
    return Box(low, high, layout.free[slots])


def from_layout(entries: np.ndarray) -> np.ndarray:
    return np.concatenate([entries[..., :2], -np.log1p(_NYQUIST * np.exp(-2 * entries[..., 2:])) / 2], -1)


def in_layout(points: Any, derivatives: Any, layout: Layout) -> tuple[Any, ...]:
    """From `Local`s, with points over (image, 6): the vector, Hessian and slopes of an `Optimum`, and the factor that
    makes an intensity that of monic polynomials."""
    numbers, free = points.__array_namespace__(), box_of(layout).free.ravel()
    zero, kept = free & (np.arange(6) % 3 == 2), np.flatnonzero(free)
    level, first = numbers.where(zero, numbers.exp(2 * points), 0), numbers.where(zero, -numbers.expm1(2 * points), 1)
    leading = numbers.where(zero, first / _NYQUIST, 1)
    vector = (points - numbers.log(leading) / 2)[:, kept] @ np.eye(len(layout.free))[layout.free]
    bend = -2 * level * first * derivatives[:, 0]
    hessian = first[:, :, None] * derivatives[:, 1:7] * first[:, None] + np.eye(6) * bend[:, None]
    slopes = numbers.stack([first * derivatives[:, 7] - 2 * level, 0 * level], 1)
    return vector, hessian[:, kept][..., kept], slopes[..., kept], leading.prod(1)


def models_at(points: Any, free: Any, aperture: bool) -> Sampled:
    """A single pole gets a second one at −1, and a zero that cancels it."""
    numbers = points.__array_namespace__()
    sizes, paired, has_zero = numbers.exp(points), free[..., 1], free[..., 2]
    rate, level = sizes[..., 0], numbers.where(has_zero, sizes[..., 2] * sizes[..., 2], 1)
    slope = numbers.where(has_zero, -numbers.expm1(2 * points[..., 2]) / _NYQUIST, 0)
    constant = numbers.where(paired, sizes[..., 1] * (rate * rate / 4 + _NYQUIST), rate)
    single = 1.0 - paired
    return sample_axis(rate + single, constant, level, slope + single, aperture)


class Dictionary(NamedTuple):
    """Spectra of several kinds, for each axis. The best of each kind is a start."""

    points: Float[np.ndarray, "2 kind entry 3"]
    polynomials: Float[np.ndarray, "2 3 2 1 spectrum"]  # A and B of `Sampled`


class Scoring(NamedTuple):
    """A dictionary at the frequencies of one image size."""

    points: Float[Array, "2 kind entry 3"]
    weights: Float[Array, "2 band spectrum"]  # one over the spectrum, with a geometric mean of 1
    bands: tuple[Float[Array, "band cosine"], ...]


def _poles() -> np.ndarray:
    """(kind, entry, 2): u and v."""
    slow, fast = np.meshgrid(np.geomspace(0.01, 1, 8), np.geomspace(0.1, 1, 6))
    faster = np.meshgrid(np.geomspace(0.01, 2, 12), np.geomspace(1.5, 6, 4))
    fastest = np.meshgrid(np.geomspace(0.01, 2, 24), [15, 60])
    kinds = [(a + b, a * b) for a, b in ((slow, fast), faster, fastest)]
    for low, high in ((0.1, 0.9), (1.0, 1.9), (2.05, 2.95)):
        damping, frequency = np.meshgrid(np.geomspace(0.05, 1.6, 6), np.linspace(low, high, 8))
        kinds.append((2 * damping, damping**2 + frequency**2))
    return np.array([np.stack(kind, -1).reshape(-1, 2) for kind in kinds])


@cache
def dictionary(layout: Layout) -> Dictionary:
    u, v = np.moveaxis(_poles()[:, None, :, None], -1, 0)
    entries = np.stack(np.broadcast_arrays(u, v / (u**2 / 4 + np.pi**2), _ZEROS[:, None]), -1)
    free = box_of(layout).free[:, None, None]
    points = from_layout(np.log(entries)).reshape(len(u) * len(_ZEROS), -1, 3) * free
    polynomials = np.array(models_at(points, free, layout.aperture).polynomials, np.float32)
    return Dictionary(points.astype(np.float32), polynomials.reshape(2, 3, 2, 1, -1))


def scoring(words: Dictionary, shape: tuple[int, ...], extent: Array) -> Scoring:
    """The bands widen with the frequency, since the spectra of images change fastest near 0."""
    steps, lengths = np.arange(_BANDS + 1, dtype=np.float32), extent.astype(np.float32)[:, None]
    edges = jnp.minimum(steps + jnp.round(jnp.maximum(lengths - _BANDS, 0) * (steps / _BANDS) ** 2.5), lengths)
    low, high = edges[:, :-1, None], edges[:, 1:, None]
    numbers = [indices(size).ravel() for size in shape]
    bands = tuple(((low[axis] <= index) & (index < high[axis])).astype(float) for axis, index in enumerate(numbers))
    squared = 4 * jnp.sin(np.pi / 4 * (low + high - 1) / lengths[..., None]) ** 2
    a, b = (constant + squared * (linear + squared * square) for constant, linear, square in words.polynomials)
    mean_log = ((high - low) / lengths[..., None] * jnp.log(a / b)).sum(1, keepdims=True)
    # A lower order makes some kinds equal. All but the first are scored so badly that they are not tried.
    repeated = jnp.tril((words.points[:, :, None, 0] == words.points[:, None, :, 0]).all(3), -1).any(2)
    penalty = 10 * repeated.repeat(words.points.shape[2], 1)[:, None]
    return Scoring(jnp.asarray(words.points, float), a / b * jnp.exp(penalty.astype(np.float32) - mean_log), bands)


def ranked_starts(squares: Array, words: Scoring) -> tuple[Float[Array, "2 kind 3"], Float[Array, "2 kind"]]:
    """The best entry of each kind, in order of merit, and by how much its −ln L a pixel exceeds that of the first."""
    power = words.bands[0] @ squares @ words.bands[1].T
    power, weights = jnp.stack([power, power.T]).astype(np.float32), words.weights

    def improve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Each axis is scored after the other has been whitened by its best entry so far."""
        spectra = (power * state[0][::-1, None]).sum(-1)
        scores = jnp.einsum("ab,abe->ae", spectra, weights, precision="highest")
        return jnp.take_along_axis(weights, scores.argmin(1)[:, None, None], 2)[..., 0], scores

    flat = np.ones((2, _BANDS), np.float32), np.zeros((2, weights.shape[-1]), np.float32)
    scores = jax.lax.fori_loop(0, _ROUNDS, improve, flat)[1].reshape(words.points.shape[:3])
    entries = scores.argmin(-1) + scores.shape[-1] * jnp.arange(scores.shape[1])
    best, entries = jax.lax.sort((scores.min(-1), entries))
    return jnp.take_along_axis(words.points.reshape(2, -1, 3), entries[..., None], 1), jnp.log(best / best[:, :1]) / 2


def stencil(dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """The offsets of a few models from a point, and what mixes them into the value, 3 first and 6 second derivatives.

    In float32, differences would drown in rounding. There the offsets are complex, and the derivatives lie in the
    imaginary parts, which are small and so keep their precision. At 45° and 90° the errors of second order cancel.
    """
    directions = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [1, 0, 1], [0, 1, 1]])
    first: np.ndarray
    along: np.ndarray
    if dtype == np.float64:
        centre, ahead, behind = np.split(np.eye(13), [1, 7])
        offsets = _SPACING * np.vstack([np.zeros(3), directions, -directions])
        first, along = (ahead - behind)[:3] / (2 * _SPACING), (ahead + behind - 2 * centre) / _SPACING**2
    else:
        centre, ahead, behind, upright = np.split(np.eye(16), [1, 7, 13])
        slanted = 1j**0.5 * directions
        offsets = _COMPLEX_SPACING * np.vstack([np.zeros(3), slanted, -slanted, 1j * np.eye(3)])
        first = ((ahead - behind)[:3] / 2**0.5 + upright) / (2j * _COMPLEX_SPACING)
        along = (ahead + behind) / (1j * _COMPLEX_SPACING**2)
    return offsets, np.vstack([centre, first, along[:3], (along[3:] - directions[3:] @ along[:3]) / 2])


def _gathering() -> np.ndarray:
    """What takes a table over the derivatives of y and of x to the gradient (row 0) and the Hessian."""
    rows, operator = np.eye(10), np.zeros((7, 6, 10, 10))
    first, second = rows[1:4], rows[[[4, 7, 8], [7, 5, 9], [8, 9, 6]]]
    operator[0, :3, :, 0], operator[0, 3:, 0] = first, first
    operator[1:4, :3, :, 0], operator[4:, 3:, 0] = second, second
    operator[1:4, 3:], operator[4:, :3] = np.einsum("ai,bj->abij", first, first), np.einsum("aj,bi->abij", first, first)
    return operator.reshape(7 * 6, -1).T.copy()


class Local(NamedTuple):
    """−ln L near a point, with the intensity profiled out and without its constant."""

    point: Float[Array, "2 3"]
    value: Array
    derivatives: Float[Array, "8 6"]  # the gradient, the Hessian, and the gradient of ln intensity


def examine(point: Array, image: cosines.Cosines, extent: Array, box: Box, aperture: bool) -> Local:
    offsets, mixing = stencil(point.dtype)
    # Beside a fast pole, even a very fast zero adds much white noise, so there the likelihood varies on a finer scale.
    scale = jnp.where(np.arange(3) == 2, jnp.minimum(jnp.exp(-point[:, :1]) - point, 1), 1)
    models = models_at(point[:, None, None] + offsets * scale[:, None, None], box.free[:, None, None], aperture)
    both = cosines.precision(models, cosines.frequencies(image.squares.shape, extent))
    y, x = (both.log_determinant @ mixing.T).real * extent[::-1, None]
    alone = np.eye(len(mixing))[0]
    log_determinant, scale = y[:, None] * alone + alone[:, None] * x, scale.ravel()
    local = expand(point, cosines.quadratic_forms(both, image, mixing), log_determinant, extent.prod())
    return local._replace(derivatives=local.derivatives / scale / jnp.pad(scale, 1, constant_values=1)[:, None])


def expand(point: Array, quadratic: Array, log_determinant: Array, count: Any) -> Local:
    """The quadratic form is differenced before its logarithm is taken, which a sharp resonance would bend."""
    tables = jnp.stack([quadratic / quadratic[0, 0], log_determinant])
    relative, determinant = (tables.reshape(2, -1) @ _gathering()).reshape(2, 7, 6)
    both, slopes = (count * relative + determinant) / 2, relative[0]
    derivatives = jnp.concatenate([both[:1], both[1:] - count * slopes[:, None] * slopes / 2, relative[:1]])
    return Local(point, (count * jnp.log(quadratic[0, 0] / count) + log_determinant[0, 0]) / 2, derivatives)


def rounding(count: Any, dtype: Any) -> Any:
    """The most that rounding does to ln L."""
    return _ROUNDING_ERRORS * float(np.finfo(dtype).eps) * count


def step(local: Local, box: Box, radius: Array) -> tuple[Float[Array, "2 3"], Array]:
    """The best of several damped steps that stays within `radius`, and the gain that it promises.

    A number that heads for a bound is slowed by its gradient over its distance (Coleman and Li 1996). Half of the
    steps also pin each number that is beside a bound, since the others could drag it across.
    """
    point, low, high, free = (values.reshape(6, 1) for values in (local.point, *box))
    gradient, hessian = local.derivatives[0, :, None], local.derivatives[1:7, :, None]
    brake = jnp.abs(gradient) / (jnp.where(gradient > 0, point - low, high - point) + 1e-30)
    beside = jnp.minimum(point - low, high - point) < BESIDE_BOUND
    matrices = hessian + np.eye(6)[..., None] * (brake + _DAMPINGS + beside * _PINNING)
    table = jnp.concatenate([matrices, jnp.broadcast_to(-gradient[..., None], (6, 1, len(_DAMPINGS)))], 1)

    for pivot in range(6):  # each round drops a column
        row = table[pivot, 1:] / table[pivot, 0]
        table = jnp.where(np.arange(6)[:, None, None] == pivot, row, table[:, 1:] - table[:, :1] * row)
        table = jax.lax.optimization_barrier(table)
    solutions = table[:, 0]
    moves = free * (jnp.clip(point + solutions, low, high) - point)
    moves *= jnp.minimum(1, radius / (jnp.abs(moves).max(0) + 1e-30))
    gains = -(moves * (gradient + (hessian * moves).sum(1) / 2)).sum(0)
    best = gains.argmax()
    return (point + moves)[:, best].reshape(2, 3), gains[best]


class _State(NamedTuple):
    """One loop runs all descents, so that images which share it need not wait for each other between starts."""

    best: Local
    anchor: Local  # the best of this descent
    trial: Float[Array, "2 3"]
    promised: Array
    radius: Array
    leading: Array  # this descent has held the best point
    ahead: Float[Array, "2 3"]  # the next step from that point
    steps: Array
    starts_left: Array
    budget: Array


def best_optimum(
    examine: Callable[[Array], Local], starts: Float[Array, "2 kind 3"], excess: Array, box: Box, extent: Array
) -> Local:
    """Descend from each promising start, and give up those that cannot win.

    The starts of each axis are in order of merit, and `excess` is their score less that of the first.
    """
    count = (excess[:, :_MOST_STARTS].min(0) <= _MARGIN + _BORDER_MARGIN / extent.min()).sum()
    noise = rounding(extent.prod(), starts.dtype)

    def advance(state: _State) -> _State:
        found, fresh = examine(state.trial), state.steps == 0
        kept = _gain(state.anchor, found, noise) / state.promised
        length = jnp.abs(state.trial - state.anchor.point).max()
        grown = jnp.where(kept > _GOOD, jnp.clip(2 * length, state.radius, _LARGEST_RADIUS), state.radius)
        radius = jnp.where(fresh, _FIRST_RADIUS, jnp.where(kept > _POOR, grown, length / _SHRINKING))
        anchor = _either(fresh | (kept > 0), found, state.anchor)
        leading = (state.leading & ~fresh) | (anchor.value < state.best.value)
        best = _either(leading, anchor, state.best)
        trial, promised = step(anchor, box, radius)
        hopeful = (_HOPE * promised > anchor.value - best.value) & (jnp.abs(trial - best.point).max() > _NEAR)
        going = (leading | hopeful & (state.budget > 0)) & (promised > _TOLERANCE) & (state.steps < _MOST_STEPS)
        left = jnp.where(going, state.starts_left, (state.starts_left - 1) * (state.budget > 0))
        ahead, steps = jnp.where(leading, trial, state.ahead), going * (state.steps + 1)
        trial = jnp.where(going, trial, jax.lax.dynamic_index_in_dim(starts, count - left, 1, keepdims=False))
        return _State(best, anchor, trial, promised, radius, leading, ahead, steps, left, state.budget - 1)

    one = jnp.ones(())
    none = Local(starts[:, 0], np.inf * one, jnp.zeros((8, 6)))
    first = _State(none, none, none.point, one, one, one < 0, none.point, 0 * count, count, 0 * count + _BUDGET)
    best, *_, ahead, _, _, _ = jax.lax.while_loop(lambda state: state.starts_left > 0, advance, first)
    # A short last step needs no trial, and makes the optimum a smooth function of the pixels.
    return best._replace(point=jnp.where(jnp.abs(ahead - best.point).max() < BESIDE_BOUND, ahead, best.point))


def _gain(before: Local, after: Local, noise: Array) -> Array:
    """The fall of the value. Within its rounding, the integral of the slope knows it better."""
    move, (first, second) = (after.point - before.point).ravel(), (before.derivatives, after.derivatives)
    slope = (first[0] + second[0]) / 2 + ((first[1:7] - second[1:7]) * move).sum(1) / 12
    return jnp.clip(-(slope * move).sum(), before.value - after.value - noise, before.value - after.value + noise)


def _either(condition: Array, first: Local, second: Local) -> Local:
    return Local(*(jax.lax.select(condition, *pair) for pair in zip(first, second, strict=True)))
