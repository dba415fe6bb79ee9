"""The fit of one steady flow: what each pair adds to it, its start from correlations, its steps and its checks.

Of the data term ½ (I2 − I1)², only −I1 I2 is summed. The squares of the single frames say nothing about the motion,
and with so few particles they are nearly all noise, which would draw the flow towards half pixels.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from jaxtex.engine.programs import program
from jaxtex.flow.filters import CELL, on_pixels, wave_numbers
from jaxtex.flow.frames import on_canvas
from jaxtex.flow.prior import TYPICAL_SMOOTHING, Basis, Prior
from jaxtex.flow.solvers import pull
from jaxtex.flow.warping import interpolate, spline

_BLUR, _LIGHT = 0.7, 6.0  # pixels: finer details are noise, and wider ones are the light
_ASIDE = 8  # pixels
_AMID_KNOWN = 0.99  # the weight of known pixels under the blur, below which a gap shows
_FAINT = 4.0  # standard deviations of the noise at which a value keeps half its size

_ITERATIONS = 80  # at most, of conjugate gradients
_LADDER = tuple(round(2 ** (rung / 2), 2) for rung in range(11))  # 1 to 32 pixels
_POOLING = 1.5  # pixels over which the curvature is averaged before its negative part, which is noise, is dropped
_DAMPING = 0.03  # of the mean curvature. It shortens a step where the data are poor, and does not move the optimum

_WIDEST, _NARROWEST = 256, 16  # pixels a side of a correlation window
_CLEAR_PEAK = 6.0  # times the median height of a correlation, which is 4 standard deviations of its noise
_STRAY = 2.0  # pixels by which a window may differ from its neighbours, beyond twice their own scatter
_WIDTHS = (6, 9, 13, 20, 30)  # pixels over which a match is judged; the fewer the particles, the wider
_SIGNIFICANT, _TYPICAL = 4.0, 7.0  # standard deviations of a chance match
# Each window takes the best of many shifts, which earns unrelated frames up to this score for each pixel of the width.
_SOUGHT = 0.25
_STRONG = 0.4  # a correlation that no such search reaches
_LEAST_MATCHED = 1 / 6  # of the frame; with less, the pairs count as unmatched
_FRINGE = 0.2  # of the best match nearby; below it a window only reaches the tracer from outside


def centred_on_canvas(frames: np.ndarray) -> np.ndarray:
    """Frames `(2, y, x)` about a mean of 0, padded with NaN."""
    known = np.isfinite(frames).sum((1, 2), keepdims=True)
    frames = frames - np.nansum(frames, (1, 2), float, keepdims=True) / np.maximum(known, 1)
    return on_canvas(frames.astype(np.float32))


@program()
def details(canvas: Array) -> tuple[Array, Array]:
    """The frames without their noise and light, 0 where unknown, and where they are clear of any unknown pixel."""
    known = jnp.isfinite(canvas)
    spectra = jnp.fft.rfft2(jnp.stack([jnp.where(known, canvas, 0), known.astype(canvas.dtype)]))
    along_y, along_x = (k.astype(np.float32) for k in wave_numbers(canvas.shape))
    (fine, weight), (light, nearby) = (
        jnp.fft.irfft2(spectra * jnp.exp(-0.5 * width**2 * (jnp.square(along_y) + jnp.square(along_x))))
        for width in (_BLUR, _LIGHT)
    )
    return jnp.where(known, fine / weight - light / nearby, 0), known & (weight > _AMID_KNOWN)


def tones(frames: np.ndarray) -> np.ndarray:
    """For each of the frames `(2, y, x)`: the height of a typical particle in its details, and the noise there."""
    squares = np.asarray(details(centred_on_canvas(frames))[0], float) ** 2
    height = np.sqrt(np.sum(squares**2, (1, 2)) / (squares.sum((1, 2)) + 1e-300))
    # These differences multiply white noise by 6, and the median of its size is 0.6745 standard deviations.
    grain = np.ma.median(np.ma.masked_invalid(abs(np.diff(np.diff(frames, 2, 1), 2, 2))), (1, 2)).filled(0)
    return np.stack([height, grain / (6 * 0.6745) / (2 * np.sqrt(np.pi) * _BLUR)])


@program()
def carried(canvas: Array, flow: Array, tone: Array, cap: float) -> tuple[Array, Array, Array]:
    """Both frames at the midpoint, their gradients `(axis, frame, y, x)`, and where both are known."""
    height, noise = tone[:, :, None, None]

    def toned(values: Array) -> Array:
        """Between sparse particles there is only noise, so faint values fade. Very bright ones are capped."""
        values = values / height
        return cap * jnp.tanh(values**3 / (values**2 + (_FAINT * noise / height) ** 2 + 1e-12) / cap)

    frames, clear = details(canvas)
    shifts = flow[:, None] * np.array([-0.5, 0.5], np.float32)[:, None, None]
    values, gradients = interpolate(spline(frames, periodic=True), shifts, periodic=True)
    values, slope = jax.jvp(toned, (values,), (jnp.ones_like(values),))
    columns, rows = jnp.indices(flow.shape[1:], jnp.int32)[::-1, None] + jnp.round(shifts).astype(jnp.int32)
    seen = clear.at[np.arange(2)[:, None, None], rows, columns].get(
        mode="fill", fill_value=False, wrap_negative_indices=False
    )
    return values, slope * gradients, seen.all(0).astype(values.dtype)


@program()
def linearised(values: Array, gradients: Array, overlap: Array) -> dict[str, Array]:
    """The force on the flow and its curvature (xx, xy, yy) at each pixel, and how well each cell matches."""
    (first_x, second_x), (first_y, second_y) = gradients
    curvature = jnp.stack([first_x * second_x, (first_x * second_y + first_y * second_x) / 2, first_y * second_y])
    force = (values[0] * gradients[:, 1] - values[1] * gradients[:, 0]) / 2
    # What the first frame shares with other parts of the second is chance.
    elsewhere = sum(jnp.roll(values[1], way * _ASIDE, axis) for way in (-1, 1) for axis in (0, 1)) / 4
    products = overlap * jnp.stack(
        [values[0] * (values[1] - elsewhere), jnp.mean(values**2, 0), jnp.ones_like(overlap)]
    )
    match, energy, area = products.reshape(3, -1, CELL, overlap.shape[1] // CELL, CELL).sum((2, 4))
    cells = jnp.stack([match, energy, area, match**2])
    return {"force": overlap * force, "curvature": overlap * curvature, "overlap": overlap, "cells": cells}


@program("side")
def correlated(values: Array, gradients: Array, overlap: Array, side: int) -> dict[str, Array]:
    """The cross-spectrum of each window of `side` pixels. Their middles lie on every (side / 2)th pixel from 0."""
    step = side // 2
    padded = jnp.pad(values * overlap, [(0, 0), *((step, step + -size % step) for size in overlap.shape)])
    blocks = padded.reshape(2, -1, step, padded.shape[2] // step, step).swapaxes(2, 3)
    rows = jnp.concatenate([blocks[:, :-1], blocks[:, 1:]], 3)
    windows = jnp.concatenate([rows[:, :, :-1], rows[:, :, 1:]], 4)
    taper = np.sin(np.pi * (np.arange(side) + 0.5) / side).astype(np.float32)
    first, second = jnp.fft.rfft2((windows - windows.mean((3, 4), keepdims=True)) * (taper[:, None] * taper))
    return {"spectra": first.conj() * second}


class Quadratic(NamedTuple):
    """½ δᵀ curvature δ − forceᵀ δ, for a change δ of the flow. `curvature` holds xx, xy and yy."""

    curvature: np.ndarray
    force: np.ndarray

    def at(self, change: np.ndarray) -> float:
        return float(np.sum(change * (pull(self.curvature, change) / 2 - self.force), dtype=float))

    def convex(self, overlap: np.ndarray) -> "Quadratic":
        xx, xy, yy = ndimage.gaussian_filter(self.curvature, _POOLING, mode="wrap", axes=(1, 2))
        middle, radius = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
        high, low = np.maximum(middle + radius, 0), np.maximum(middle - radius, 0)
        middle, share = (high + low) / 2 + _DAMPING * overlap, (high - low) / (2 * radius + 1e-20)
        return self._replace(
            curvature=np.stack([middle + share * (xx - yy) / 2, share * xy, middle - share * (xx - yy) / 2])
        )


def fitted(term: Quadratic, flow: np.ndarray, prior: Prior) -> np.ndarray:
    """The flow that minimises `term`, taken about `flow`, plus the prior. Its linear part goes unpenalised."""
    target = term.force + pull(term.curvature, flow)
    linear = _linear_part(term.curvature, target, prior.divergence_free)
    rest = (target - pull(term.curvature, linear)).astype(np.float32)
    return linear + np.asarray(_periodic_part(Basis.of(flow.shape[1:]), term.curvature.astype(np.float32), rest, prior))


def _linear_part(curvature: np.ndarray, target: np.ndarray, divergence_free: bool) -> np.ndarray:
    y, x = np.indices(target.shape[1:], np.float32) / max(target.shape) - 0.5
    one, zero = np.ones_like(x), np.zeros_like(x)
    flows = np.array([(one, zero), (zero, one), (y, zero), (zero, x), (x, -y), (x, y)][: 6 - divergence_free])
    flat = flows.reshape(len(flows), -1)
    normal = np.array([flat @ pull(curvature, flow).ravel() for flow in flows], float)
    return np.tensordot(np.linalg.lstsq(normal, flat @ target.ravel(), rcond=1e-6)[0].astype(np.float32), flows, 1)


@program()
def _periodic_part(basis: Basis, curvature: Array, target: Array, prior: Prior) -> Array:
    stiffness = basis.stiffness(prior).astype(np.float32)
    scale = basis.freedom(prior) * jax.lax.rsqrt(1 + stiffness)

    def system(modes: Array) -> Array:
        return scale * basis.to_modes(pull(curvature, basis.to_flow(scale * modes))) + scale**2 * stiffness * modes

    modes, _ = jax.scipy.sparse.linalg.cg(system, scale * basis.to_modes(target), tol=1e-4, maxiter=_ITERATIONS)
    return basis.to_flow(scale * modes)


def best_prior(
    halves: Sequence[Quadratic],
    overlap: np.ndarray,
    flow: np.ndarray,
    given: tuple[float | None, bool | None],
    hurst: float,
) -> Prior:
    """The prior under which the flow of each half of the pairs best predicts the other half."""
    convex = [half.convex(overlap / 2) for half in halves]

    def error(divergence_free: bool, smoothing: float) -> float:
        flows = (fitted(term, flow, Prior(smoothing, hurst, divergence_free)) for term in convex)
        return sum(other.at(one - flow) for one, other in zip(flows, halves[::-1], strict=True))

    trials, rung = [], _LADDER.index(TYPICAL_SMOOTHING)
    for divergence_free in (False, True) if given[1] is None else (given[1],):
        errors: dict[int, float] = {}
        error_at = partial(error, divergence_free)
        while given[0] is None and (
            new := [at for at in (rung - 1, rung, rung + 1) if at in range(len(_LADDER)) and at not in errors]
        ):
            errors |= {at: error_at(_LADDER[at]) for at in new}
            rung = min(errors, key=errors.__getitem__)
        smoothing = given[0] or _LADDER[rung]
        trials.append((errors[rung] if errors else error_at(smoothing), Prior(smoothing, hurst, divergence_free)))
    return min(trials, key=lambda trial: trial[0])[1]


def with_derivatives(flow: np.ndarray) -> np.ndarray:
    """u, v, the vorticity and the divergence."""
    (u_y, u_x), (v_y, v_x) = map(np.gradient, flow)
    return np.stack([*flow, v_x - u_y, u_x + v_y])


def standard_deviations(folds: Sequence[Quadratic], whole: Quadratic, flow: np.ndarray, prior: Prior) -> np.ndarray:
    """From the scatter between groups of pairs, plus what the smoothing hides: the change when it is relaxed."""
    mean, relaxed = whole.force / len(folds), prior._replace(smoothing=prior.smoothing / math.sqrt(2))
    errors = (fitted(whole._replace(force=fold.force - mean), 0 * flow, prior) for fold in folds)
    scatter = sum(with_derivatives(error) ** 2 for error in errors) * len(folds) / (len(folds) - 1)
    variance = scatter + with_derivatives(fitted(whole, flow, relaxed) - fitted(whole, flow, prior)) ** 2
    return np.sqrt(ndimage.gaussian_filter(variance, max(4, prior.smoothing), axes=(1, 2))).astype(np.float32)


def window_sides(shape: tuple[int, ...]) -> list[int]:
    """From half the shorter side, which reaches an eighth of it with ease, downwards."""
    widest = int(np.clip(2 ** round(np.log2(min(shape) / 2)), 2 * _NARROWEST, _WIDEST))
    return [side for side in (widest >> halvings for halvings in range(5)) if side >= _NARROWEST]


def towards_the_peaks(spectra: np.ndarray, flow: np.ndarray, hurst: float) -> np.ndarray:
    """`flow`, bent by the shift at which each window correlates best."""
    step = spectra.shape[2] // 2
    shifts, clear = _peaks(fft.fftshift(fft.irfft2(spectra), (2, 3)))
    cells = np.ix_(*((np.arange(side) + step // 2) // step for side in flow.shape[1:]))
    middles = np.ix_(
        *(np.minimum(step * np.arange(n), side - 1) for n, side in zip(clear.shape, flow.shape[1:], strict=True))
    )
    found = np.ma.masked_array(shifts + flow[(slice(None), *middles)], np.stack([~clear, ~clear]))
    padded = np.pad(found.filled(np.nan), [(0, 0), (1, 1), (1, 1)], constant_values=np.nan)
    around = np.ma.masked_invalid(sliding_window_view(padded, (3, 3), (1, 2)).reshape(*found.shape, 9))
    median = np.ma.median(around, -1)
    scatter = np.ma.median(abs(around - median[..., None]), -1)
    trusted = (abs(found - median) <= _STRAY + 2 * scatter).filled(False).all(0)
    if not trusted.any():
        return flow
    # The other windows take the nearest trusted vector, faintly, so that no gap is bridged by a wild swing.
    nearest = ndimage.distance_transform_edt(~trusted, return_distances=False, return_indices=True)
    targets = np.asarray(found)[:, nearest[0], nearest[1]]
    places = np.indices(flow.shape[1:], np.float32) / step
    target = np.stack([ndimage.map_coordinates(part, places, order=1, mode="nearest") for part in targets])
    weight = np.where(trusted, 1, 0.01)[cells].astype(np.float32)
    term = Quadratic(np.stack([weight, 0 * weight, weight]), weight * (target - flow))
    return fitted(term, flow, Prior(step / 2, hurst, False))


def _peaks(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (u, v) of the highest point of each plane, between the pixels, and whether it stands clear."""
    side = planes.shape[-1]
    flat = planes.reshape(*planes.shape[:2], -1)
    best, height = flat.argmax(-1), flat.max(-1)
    shifts = []
    for stride, whole in ((1, best % side), (side, best // side)):
        before, after = (
            np.take_along_axis(flat, (best + way)[..., None] % side**2, -1)[..., 0] for way in (-stride, stride)
        )
        shifts.append(whole - side // 2 + (after - before) / (2 * (2 * height - before - after) + 1e-20))
    return np.stack(shifts), height > _CLEAR_PEAK * np.median(abs(flat), -1) + 1e-6 * height.max()


def supported(cells: np.ndarray) -> tuple[np.ndarray, bool]:
    """Where the frames match beyond chance, for each pixel, and whether they do over enough of the frame."""
    seen = cells[2] > 0
    for width in _WIDTHS:
        match, energy, area = ndimage.gaussian_filter(cells[:3], width / CELL, mode="constant", axes=(1, 2))
        # The squares of a Gaussian's weights are a narrower Gaussian, over 4π times its variance.
        chance = ndimage.gaussian_filter(cells[3], width / CELL / np.sqrt(2), mode="constant") / (
            4 * np.pi * (width / CELL) ** 2
        )
        score = match / np.sqrt(chance + 1e-30) - _SOUGHT * width * (match < _STRONG * energy)
        if not seen.any() or np.percentile(score[seen], 67) > _TYPICAL:
            break
    density = np.where(seen, match / (area + 1e-20), 0)
    valid = seen & (score > _SIGNIFICANT) & (density > _FRINGE * ndimage.maximum_filter(density, 4 * width // CELL + 1))
    return on_pixels(valid), bool(valid.sum() > _LEAST_MATCHED * seen.sum())
