"""Random instruments: chains of generic steps, none of which is any one device.

A scene has a `detail` of about 1, and every strength here is in that unit. An instrument keeps its settings from one
scene to the next, and draws new noise. Fourier filters wrap around, so crop a scene that is not periodic afterwards.
"""

import io
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np
import pywt
from PIL import Image
from scipy import fft

Random = np.random.Generator
Step = Callable[[np.ndarray, Random], np.ndarray]

cv2.setNumThreads(0)
_CLEAN_SHARE = 0.17


class Instrument(NamedTuple):
    kinds: tuple[str, ...]
    steps: tuple[Step, ...]

    def __call__(self, scene: np.ndarray, rng: Random) -> np.ndarray:
        image = scene.astype(np.float32)
        for step in self.steps:
            image = step(image, rng).astype(np.float32)
        return image


def draw(rng: Random, without: tuple[str, ...] = ()) -> Instrument:
    """In the order in which light meets them. `without` names kinds to leave out."""
    if rng.random() < _CLEAN_SHARE:
        return Instrument((), ())
    while True:
        drawn = [rng.random() < chance for chance, _ in _STAGES]
        if any(drawn[_DENOISERS]) and rng.random() < 0.5:  # there was a reason to denoise
            drawn[_DENOISERS.start - 1] = True
        chosen = [make for (_, make), used in zip(_STAGES, drawn, strict=True) if used and make.__name__ not in without]
        if chosen:
            return Instrument(tuple(make.__name__ for make in chosen), tuple(make(rng) for make in chosen))


def detail(image: np.ndarray) -> float:
    """The typical difference between neighbours."""
    return 0.63 * float(np.abs(np.diff(image, axis=0)).mean() + np.abs(np.diff(image, axis=1)).mean())


def log_uniform(rng: Random, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


@lru_cache(maxsize=16)
def frequencies(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Of a real FFT along y and x, in radians a pixel."""
    return 2 * np.pi * fft.fftfreq(shape[0])[:, None].astype("f4"), 2 * np.pi * fft.rfftfreq(shape[1]).astype("f4")


def filtered(image: np.ndarray, response: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
    return fft.irfft2(fft.rfft2(image) * response(*frequencies(image.shape)), image.shape)


def turned(rng: Random) -> Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """Instruments favour the axes of their pixels."""
    angle = rng.uniform(0, np.pi) if rng.random() < 0.4 else rng.integers(2) * np.pi / 2
    cos, sin = float(np.cos(angle)), float(np.sin(angle))
    return lambda v, u: (cos * u + sin * v, cos * v - sin * u)


def _white(shape: tuple[int, ...], rng: Random) -> np.ndarray:
    return rng.standard_normal(shape, np.float32)


def _smooth(image: np.ndarray, width: float) -> np.ndarray:
    return cv2.GaussianBlur(image, (0, 0), width)


def _low_pass(rng: Random, widest: float) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """A bell of any steepness, a box or a one-sided tail; round, square or in one direction."""
    width, axes, form = log_uniform(rng, 0.3, widest), turned(rng), rng.random()
    across = 1.0 if rng.random() < 0.7 else max(rng.uniform(-0.5, 1), 0)
    steepness, norm = (2.0 if rng.random() < 0.6 else log_uniform(rng, 1, 40)), int(rng.choice([2, 2, 16]))

    def response(v: np.ndarray, u: np.ndarray) -> np.ndarray:
        along, other = (width * share * k for share, k in zip((1, across), axes(v, u), strict=True))
        if form < 0.12:
            return np.sinc(0.55 * along) * np.sinc(0.55 * other)
        if form < 0.27:
            return ((1 + 2 * (1 - np.cos(along / width)) * width**2) * (1 + other**2)) ** -0.5
        radius = np.hypot(along, other) if norm == 2 or steepness == 2 else np.maximum(abs(along), abs(other))
        return np.exp(-(np.minimum(0.707 * radius, 4) ** steepness))

    return response


def blur(rng: Random) -> Step:
    response = _low_pass(rng, 2.2)
    return lambda image, _: filtered(image, response)


def sharpening(rng: Random) -> Step:
    """Of all short waves, or of one band of them."""
    response, amount = _low_pass(rng, 3), log_uniform(rng, 0.3, 3)
    limit = _low_pass(rng, 0.8) if rng.random() < 0.3 else lambda v, u: 1
    return lambda image, _: filtered(image, lambda v, u: (1 + amount * (1 - response(v, u))) * limit(v, u))


def noise(rng: Random) -> Step:
    """Of any colour and direction. It may have heavy tails, or follow the brightness."""
    level, form = log_uniform(rng, 0.04, 5), rng.random()
    colour = _low_pass(rng, 1.6) if rng.random() < 0.4 else None
    slope, tails, follows = rng.uniform(-0.6, 1) * (rng.random() < 0.5), rng.uniform(0.2, 1), rng.uniform(0, 0.4)

    def step(image: np.ndarray, rng: Random) -> np.ndarray:
        grain = _white(image.shape, rng)
        if form < 0.06:
            grain *= np.exp(tails * _white(image.shape, rng))
        if colour is not None:
            grain = filtered(grain, lambda v, u: colour(v, u) * (np.hypot(v, u) + 0.05) ** slope)
        grain *= level / grain.std()
        if form > 0.82:
            grain *= np.exp(follows * np.tanh((image - image.mean()) / image.std() / 3) * 3)
        return image + grain

    return step


def interference(rng: Random) -> Step:
    """A few plane waves."""
    count = rng.choice([1, 1, 2, 4])
    waves = [log_uniform(rng, 0.4, 3) * np.exp(1j * rng.uniform(0, np.pi)) for _ in range(count)]
    level = log_uniform(rng, 0.2, 3) / np.sqrt(count)

    def step(image: np.ndarray, rng: Random) -> np.ndarray:
        rows, columns = np.ogrid[: image.shape[0], : image.shape[1]]
        phases = (np.float32(wave.real * rows + wave.imag * columns + rng.uniform(0, 7)) for wave in waves)
        return image + level * sum(map(np.sin, phases))

    return step


def shrinkage(rng: Random) -> Step:
    """Detail is damped where it is weak, judged over some neighbourhood."""
    width, reach, sharpness = log_uniform(rng, 0.7, 2.5), log_uniform(rng, 0.5, 2.5), rng.uniform(1, 3)
    threshold, left = log_uniform(rng, 0.3, 2), rng.uniform(0, 0.5) ** 2

    def step(image: np.ndarray, _: Random) -> np.ndarray:
        fine = image - _smooth(image, width)
        energy = _smooth(fine**2, reach)
        kept = (energy / (threshold**2 * energy.mean() + 1e-12) + 1e-6) ** sharpness
        return image - fine * (1 - left) / (1 + kept)

    return step


def averaging(rng: Random) -> Step:
    """Over those neighbours whose values, or whose surroundings, are alike. Repeated, it is a nonlinear diffusion."""
    reach, rounds = ((1, 1), (1, 3), (1, 6), (2, 1), (3, 1), (5, 1))[rng.integers(6)]
    likeness, side = log_uniform(rng, 0.3, 2.5), int(rng.choice([1, 3, 5] if reach > 1 else [1, 1, 3]))
    forgiven = rng.uniform(0, 1.2) * (rng.random() < 0.5)  # a difference that noise alone would make
    shifts = [(y, x) for y in range(reach + 1) for x in range(-reach, reach + 1) if (y, x) > (0, 0)]

    def step(image: np.ndarray, _: Random) -> np.ndarray:
        unit = np.float32(detail(image) ** 2 + 1e-12)
        for _round in range(rounds):
            moved, total = np.zeros_like(image), np.ones_like(image)
            for y, x in shifts:
                gap = np.roll(image, (y, x), (0, 1)) - image
                weight = np.exp(
                    (forgiven - cv2.blur(gap * gap, (side, side)) / unit).clip(-30 * likeness**2, 0) / likeness**2
                )
                moved += weight * gap - np.roll(weight * gap, (-y, -x), (0, 1))
                total += weight + np.roll(weight, (-y, -x), (0, 1))
            image = image + moved / total
        return image

    return step


def ranking(rng: Random) -> Step:
    """A median, or the highest value under a rounded probe."""
    if rng.random() < 0.5:
        side = int(rng.choice([3, 3, 5]))
        return lambda image, _: cv2.medianBlur(image, side)
    curvature, sign = log_uniform(rng, 0.15, 2.5), rng.choice([-1, 1]).item()

    def step(image: np.ndarray, _: Random) -> np.ndarray:
        image = sign * image
        for axis in (0, 1):
            image = np.max([np.roll(image, shift, axis) - curvature * shift**2 for shift in range(-5, 6)], 0)
        return sign * image

    return step


def resampling(rng: Random) -> Step:
    angle = rng.choice([-1, 1]) * log_uniform(rng, 0.3, 45) * (rng.random() < 0.6)
    zoom = 1.0 if angle and rng.random() < 0.7 else 2.0 if rng.random() < 0.25 else 1 + log_uniform(rng, 0.01, 1.5)
    order = int(rng.choice([cv2.INTER_LINEAR, cv2.INTER_CUBIC, cv2.INTER_LANCZOS4, 0], p=[0.5, 0.2, 0.22, 0.08]))

    def step(image: np.ndarray, rng: Random) -> np.ndarray:
        matrix = cv2.getRotationMatrix2D(tuple(rng.uniform(0, 1, 2) * image.shape[::-1]), angle, zoom)
        return cv2.warpAffine(image, matrix, image.shape[::-1], flags=order, borderMode=cv2.BORDER_WRAP)

    return step


def rounding(rng: Random) -> Step:
    size = log_uniform(rng, 0.1, 2)
    return lambda image, rng: size * np.round(image / size + rng.random())


def block_coding(rng: Random) -> Step:
    """A real codec: one with plain blocks, or one that predicts each block and smooths the seams."""
    codec, quality, size = ("JPEG", "WEBP")[rng.random() < 0.35], int(rng.integers(50, 98)), log_uniform(rng, 0.12, 0.8)

    def step(image: np.ndarray, _: Random) -> np.ndarray:
        level = max(size, float(np.ptp(image)) / 255)
        with io.BytesIO() as file:
            Image.fromarray(np.rint((image - image.min()) / level).astype(np.uint8)).save(
                file, codec, quality=quality, method=1
            )
            return level * np.asarray(Image.open(file).convert("L"), np.float32)

    return step


def transform_coding(rng: Random) -> Step:
    """Small coefficients become 0, and the others are rounded or shrunk: in wavelets, or in blocks of cosines."""
    size, dead, soft = log_uniform(rng, 0.3, 3.5), rng.uniform(0, 0.5), rng.random() < 0.2
    basis = str(rng.choice(["bior4.4", "bior4.4", "bior2.2", "db2", "haar", "4", "4", "8"]))
    deblocked = rng.uniform(0.3, 0.6) if rng.random() < 0.5 else 0

    def coarsened(values: np.ndarray) -> np.ndarray:
        steps = np.maximum(abs(values) / size - 0.5, 0) if soft else np.floor(abs(values) / size + 0.5 - dead)
        return np.sign(values) * size * (steps + dead * (steps > 0) * (not soft))

    def step(image: np.ndarray, _: Random) -> np.ndarray:
        if not basis.isdigit():
            low, *bands = pywt.wavedec2(image, basis, "periodization", 3)
            return pywt.waverec2([low, *(tuple(map(coarsened, band)) for band in bands)], basis, "periodization")
        side, base = int(basis), _smooth(image, 3)
        blocks = (image - base).reshape(image.shape[0] // side, side, -1, side)
        blocks = fft.idctn(coarsened(fft.dctn(blocks, axes=(1, 3), norm="ortho")), axes=(1, 3), norm="ortho")
        return base + (_smooth(blocks.reshape(image.shape), deblocked) if deblocked else blocks.reshape(image.shape))

    return step


def objects(rng: Random) -> Step:
    """Discs, from a few pixels wide to so wide that they are straight edges."""
    height, density = log_uniform(rng, 2, 30), log_uniform(rng, 0.5, 16)
    softness = 1.0 if rng.random() < 0.6 else rng.uniform(0.5, 3)

    def step(image: np.ndarray, rng: Random) -> np.ndarray:
        rows, columns = (axis.astype("f4") for axis in np.ogrid[: image.shape[0], : image.shape[1]])
        for _ in range(max(rng.poisson(density), 1)):
            radius, angle = log_uniform(rng, 4, 40) * (1 if rng.random() < 0.7 else 30), rng.uniform(0, 7)
            y, x = (rng.random(2) * image.shape + radius * np.array([np.cos(angle), np.sin(angle)])).tolist()
            inside = np.clip((radius - np.hypot(rows - y, columns - x)) / softness, 0, 1)
            image = image + rng.choice([-1, 1]).item() * height * rng.uniform(0.6, 1.4) * inside
        return image

    return step


def shading(rng: Random) -> Step:
    """Uneven light, or a tone curve."""
    strength, is_light = rng.uniform(-1, 1), rng.random() < 0.6

    def step(image: np.ndarray, rng: Random) -> np.ndarray:
        if not is_light:
            return image * (1 + 0.12 * strength * np.tanh(image / image.std() / 3) * 3)
        rows, columns = (np.linspace(-0.5, 0.5, side, dtype="f4") for side in image.shape)
        angle = rng.uniform(0, 7)
        return image * (1 + 0.8 * strength * (np.cos(angle) * rows[:, None] + np.sin(angle) * columns))

    return step


_STAGES: tuple[tuple[float, Callable[[Random], Step]], ...] = (
    (0.11, objects),
    (0.06, shading),
    (0.13, noise),
    (0.27, blur),
    (0.045, interference),
    (0.30, noise),
    (0.06, ranking),
    (0.045, shrinkage),
    (0.075, averaging),
    (0.06, sharpening),
    (0.11, resampling),
    (0.07, rounding),
    (0.1, block_coding),
    (0.08, transform_coding),
)
_DENOISERS = slice(6, 9)
