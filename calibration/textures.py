"""Periodic scenes: many kinds of cascade, of known c2 and c1; and landscapes, which have them only as measured."""

import math
from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np
from scipy import fft

from calibration.instruments import Random, detail, filtered, log_uniform, turned

_LN2 = math.log(2)


class Process(NamedTuple):
    """All but c2."""

    volatility: str  # how the logarithm of the local contrast is made
    signed: bool  # a random walk multiplies white noise by the contrast; a flux is the contrast itself
    hurst: float
    core: float  # in pixels: the distance below which the contrast stops varying
    fineness: int  # the scene is made on a grid that is so much finer, and then has aliases
    seed: int  # of its stretch and the bend of its spectrum


def draw_process(rng: Random) -> Process:
    volatility = str(
        rng.choice(["gaussian", "discs", "log-normal", "uniform", "log-poisson"], p=[0.58, 0.1, 0.13, 0.08, 0.11])
    )
    signed = rng.random() < {"gaussian": 0.8, "discs": 0.8}.get(volatility, 0.2)
    hurst = rng.uniform(0.2, 1) if rng.random() < 0.8 else rng.uniform(-0.8, 1.5)
    core = 1.0 if rng.random() < 0.3 else log_uniform(rng, 0.2, 1.2)
    return Process(volatility, signed, hurst, core, 1 + (rng.random() < 0.1), int(rng.integers(2**31)))


def draw_scene(process: Process, c2: float, side: int, rng: Random) -> tuple[np.ndarray, float]:
    """The scene, with a `detail` of 1, and its c1."""
    fine = side * process.fineness
    logs, shift = _VOLATILITIES[process.volatility](process, -c2, fine, rng)
    if process.signed or not c2:  # a flux with c2 = 0 would be constant
        source = rng.standard_normal((fine, fine), np.float32) * np.exp(logs - logs.max())
        order, c1 = process.hurst + 1, process.hurst + shift(2) / 2
    else:
        source, order, c1 = np.exp(logs - logs.max()), process.hurst, process.hurst + shift(1)
    scene = filtered(source, lambda v, u: _integration(v, u, order, process.seed))
    if process.fineness > 1:
        scene = scene[::2, ::2] if process.seed % 2 else scene.reshape(side, 2, side, 2).mean((1, 3))
    return (scene / detail(scene)).astype(np.float32), c1


def _integration(v: np.ndarray, u: np.ndarray, order: float, seed: int) -> np.ndarray:
    """Real textures have a grain, and few are a power law down to the pixel or up to the whole image."""
    rng = np.random.default_rng(seed)
    along, across = turned(rng)(v, u)
    stretch = log_uniform(rng, 1, 2.5) if rng.random() < 0.2 else 1
    corner = log_uniform(rng, 0.03, 0.6) if rng.random() < 0.12 else 1e-4
    response = (along**2 * stretch + across**2 / stretch + corner**2) ** np.float32(-order / 2)
    response[0, 0] = 0
    return response


# Each gives the logarithm of the contrast, and K(q) = log2 E[W^q] − q E[log2 W] of its weights W.


def _gaussian(process: Process, strength: float, side: int, rng: Random):
    reach = side / 2 if rng.random() < 0.6 else side / 4
    root = _root_spectrum(side, reach, round(process.core, 1))
    logs = fft.irfft2(root * fft.rfft2(rng.standard_normal((side, side), np.float32)))
    return math.sqrt(strength) * logs, lambda q: strength * q**2 / 2


@lru_cache(maxsize=256)
def _root_spectrum(side: int, reach: float, core: float) -> np.ndarray:
    return np.sqrt(fft.rfft2(np.log(reach / (_lags(side) + core)).clip(0)).real.clip(0)).astype(np.float32)


@lru_cache(maxsize=8)
def _lags(side: int) -> np.ndarray:
    steps = np.minimum(np.arange(side), side - np.arange(side))
    return np.hypot(steps[:, None], steps)


def _discs(process: Process, strength: float, side: int, rng: Random):
    """A compound Poisson cascade, with `cover` discs over each point an octave."""
    cover, spectrum = log_uniform(rng, 0.7, 4), 0
    for octave in range(int(math.log2(side / 4)) + 1):
        area, transform = _disc(side, octave)
        marks = np.zeros(side * side, np.float32)
        count = rng.poisson(cover * marks.size / area)
        marks += np.bincount(rng.integers(marks.size, size=count), rng.standard_normal(count), marks.size)
        spectrum = spectrum + transform * fft.rfft2(marks.reshape(side, side))
    variance = strength * _LN2 / cover
    return math.sqrt(variance) * fft.irfft2(spectrum), lambda q: cover * math.expm1(variance * q**2 / 2) / _LN2


@lru_cache(maxsize=32)
def _disc(side: int, octave: int) -> tuple[int, np.ndarray]:
    disc = (_lags(side) <= 0.99 * 2**octave).astype(np.float32)
    return int(disc.sum()), fft.rfft2(disc)


def _dyadic(process: Process, strength: float, side: int, rng: Random):
    """Cells split in four. Their grid may line up with the pixels' or not."""
    variance, step = strength * _LN2, math.log(rng.uniform(0.55, 0.85))
    rate, bound = variance / step**2, math.sqrt(3 * variance) + 1e-9
    draw, cumulant = {
        "log-normal": (lambda shape: rng.normal(0, math.sqrt(variance), shape), lambda q: variance * q**2 / 2),
        "uniform": (
            lambda shape: rng.uniform(-bound, bound, shape),
            lambda q: math.log(math.sinh(q * bound) / q / bound),
        ),
        "log-poisson": (
            lambda shape: step * rng.poisson(rate, shape),
            lambda q: rate * (math.expm1(q * step) - q * step),
        ),
    }[process.volatility]
    logs = np.zeros((1, 1), np.float32)
    while len(logs) < side:
        logs = logs.repeat(2, 0).repeat(2, 1)
        logs += draw(logs.shape)
    return np.roll(logs, rng.integers(side, size=2) * (rng.random() < 0.6), (0, 1)), lambda q: cumulant(q) / _LN2


_VOLATILITIES = {"gaussian": _gaussian, "discs": _discs} | dict.fromkeys(
    ("log-normal", "uniform", "log-poisson"), _dyadic
)


def draw_landscape(side: int, rng: Random) -> np.ndarray:
    """No cascade, but what cameras often see: edges, ridges, lines or spots of every size, over some grain."""
    forms, hurst = rng.choice(list(_FORMS), 2), rng.uniform(-0.2, 1.1)
    finest, coarsest = int(rng.choice([2, 4, 4, 8])), min(2 ** int(rng.integers(3, 8)), side // 2)
    level, softness = max(rng.uniform(-1, 1.6), 0), log_uniform(rng, 0.7, 3)
    stretch, unevenness = 2 ** int(rng.choice([0, 0, 0, 0, 0, 1, 1, 2])), log_uniform(rng, 0.02, 0.3)
    scene, logs = np.zeros((2, side, side), np.float32)
    for size in (side >> halvings for halvings in range(1, int(math.log2(side)))):
        logs += unevenness * _smooth_noise(side, size, 1, False, rng)
        if finest <= size <= coarsest:
            field = _smooth_noise(side, size, stretch, rng.random() < 0.6, rng)
            shapes = _FORMS[rng.choice(forms)](field - level, max(size / softness, 1.0))
            scene += size**hurst * np.exp(logs) * shapes / (shapes.std() + 0.05)
            logs += (
                (rng.random() < 0.15 and size > 4) * rng.normal(0, 0.5) * (field > level)
            )  # each parcel has a texture of its own
    grain = filtered(
        rng.standard_normal(scene.shape, np.float32) * np.exp(logs), lambda v, u: _integration(v, u, hurst + 1, 0)
    )
    scene = scene / max(detail(scene), 1e-6) + log_uniform(rng, 0.12, 3) * grain / detail(grain)
    return (scene / detail(scene)).astype(np.float32)


def _smooth_noise(side: int, size: int, stretch: int, turn: bool, rng: Random) -> np.ndarray:
    """Periodic, of unit variance, and correlated over `size` pixels. It is stretched along x, or a diagonal."""
    wide = min(size * stretch, side // 2)
    coarse = np.pad(rng.standard_normal((side // size, side // wide), np.float32), 2, "wrap")
    field = cv2.resize(coarse, None, fx=wide, fy=size, interpolation=cv2.INTER_CUBIC)
    top, left = size + rng.integers(size), wide + rng.integers(wide)
    field = 1.15 * field[top : top + side, left : left + side]
    if stretch > 1 and turn:
        field = np.lib.stride_tricks.sliding_window_view(np.vstack([field, field]), side, 0).diagonal()
    return field


# Of a smooth field, and of its steepness: about how many pixels or soft edges it takes to change by 1.
_FORMS = {
    "edges": lambda field, steepness: np.clip(field * steepness, -0.5, 0.5),
    "ridges": lambda field, _: np.abs(field),
    "lines": lambda field, steepness: 1 / (1 + (field * steepness) ** 2) ** 2,
    "spots": lambda field, _: np.maximum(field, 0) ** 2,
}
