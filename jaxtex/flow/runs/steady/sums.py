"""What each pair adds to the ensemble, once both of its frames are carried half way along the flow so far.

Of the data term ½ (I2 − I1)², only −I1 I2 is summed. The squares of the single frames say nothing about the motion,
and with so few particles they are nearly all noise, which would draw the flow towards half pixels.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtex.flow.frames import pyramid
from jaxtex.flow.frames.filters import CELL
from jaxtex.flow.frames.warping import interpolate, spline
from jaxtex.flow.modes import wave_numbers

_BLUR, _LIGHT = 0.7, 6.0  # pixels: finer details are noise, and wider ones are the light
_ASIDE = 8  # pixels
_AMID_KNOWN = 0.99  # the weight of known pixels under the blur, below which a gap shows
_FAINT = 4.0  # standard deviations of the noise at which a value keeps half its size


def centred_on_canvas(frames: np.ndarray) -> np.ndarray:
    """Frames `(2, y, x)` about a mean of 0, padded with NaN."""
    known = np.isfinite(frames).sum((1, 2), keepdims=True)
    frames = frames - np.nansum(frames, (1, 2), float, keepdims=True) / np.maximum(known, 1)
    return pyramid.on_canvas(frames.astype(np.float32))


@jax.jit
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


@jax.jit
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


@jax.jit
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


@partial(jax.jit, static_argnames="side")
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
