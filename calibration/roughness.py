"""Teach `jaxtex.fbm.instrument` what instruments do to a spectrum.

Surfaces go through instruments as pixels, once, and each leaves the ratio of its spectrum to that of the bare power
law. The network then learns from those ratios under ever new chance errors, as images of any size would show them.
"""

from collections.abc import Iterator
from functools import cache
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import cv2
import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft

from calibration import instruments, training
from calibration.instruments import Random, log_uniform
from jaxtex.fbm import instrument, posterior, reduction
from jaxtex.fbm.fitting import kept_bank
from jaxtex.fbm.instrument import DIRECTIONAL, FAMILIAR, UNFAMILIAR
from jaxtex.fbm.posterior import K
from jaxtex.fbm.response import Bank, Optics
from jaxtex.fbm.rings import RINGS, STEPS, Spectrum
from jaxtex.inference.networks import Weights

SIDE, GROUP = 256, 15  # the surfaces of a group share their white noise, and so the chance errors that are divided out
GROUPS, EXAMPLES, STEPS_OF_TRAINING, BATCH, WIDTHS = 2400, 1_000_000, 40_000, 512, (128, 96, 96)
_AT_ONCE = 20_000  # examples
_MARGIN = 1.15  # by which the error bars are wider than the simulations need, for instruments of other kinds
_CAMERAS = 0.25  # the share of plain cameras, which are the commonest instruments
DOWN, ALONG = instruments.frequencies((SIDE, SIDE))


class Ratios(NamedTuple):
    cells: np.ndarray  # (simulation, ring, sector): ln of the density over that of the law
    hurst: np.ndarray
    kind: np.ndarray


def _hurst(rng: Random) -> float:
    return rng.uniform(*((0, 1.1), (-0.45, 1.8), (-0.5, 4))[rng.choice(3, p=[0.5, 0.4, 0.1])])


def surface(rng: Random) -> tuple[np.ndarray, float, float, int]:
    """A density over the frequencies of an FFT, its H, the mean of its pattern of directions, and its kind."""
    hurst, kind = _hurst(rng), int(rng.choice(3, p=[0.88, 0.06, 0.06]))
    axes = instruments.turned(rng)
    ratio = 1.0 if rng.random() < 0.6 else float(np.exp(abs(rng.normal(0, 0.45))))

    def radius(down: np.ndarray, along: np.ndarray) -> np.ndarray:
        first, second = axes(down, along)
        return np.sqrt(first * first * ratio + second * second / ratio + 1e-6)

    angles, k = np.linspace(0, np.pi, 90, endpoint=False), radius(DOWN, ALONG)
    level, density = float(np.mean(radius(np.sin(angles), np.cos(angles)) ** (-2 * hurst - 2))), k ** (-2 * hurst - 2)
    if kind == DIRECTIONAL:
        low = rng.uniform(0.1, 0.9)
        high, (first, second) = low + rng.uniform(0.25, 0.7), map(abs, axes(DOWN, ALONG))
        unit, hurst = log_uniform(rng, 0.2, 4), (low + high) / 2
        if rng.random() < 0.5:  # each axis scales in its own way
            norm = rng.choice([1, 2])
            distance = ((first / unit) ** (norm * high / low) + (second / unit) ** norm + 1e-12) ** (1 / norm)
            density = distance ** (-2 * low - 1 - low / high)
        else:  # each direction has its own slope
            density = (k / unit) ** (-2 * (low + (high - low) * first**2 / (first**2 + second**2 + 1e-9)) - 2)
    elif kind == UNFAMILIAR:
        density = _no_power_law(k, rng)
    elif hurst > 0.05 and rng.random() < 0.2:  # point samples
        density += sum(
            radius(DOWN + 2 * np.pi * y, ALONG + 2 * np.pi * x) ** (-2 * hurst - 2)
            for y in (-1, 0, 1)
            for x in (-1, 0, 1)
            if y or x
        ) + (36 * np.pi) ** -hurst / (4 * np.pi * hurst)
    if kind == FAMILIAR and rng.random() < 0.12:  # the law ends among the long waves
        knee, sharpness = 2 * np.pi / log_uniform(rng, 14, 200), log_uniform(rng, 2, 12)
        change = -rng.uniform(0.5, 1.3) * (2 * hurst + 2) if rng.random() < 0.75 else rng.uniform(0.5, 2)
        density = density * (1 + (knee / np.maximum(k, 0.02)) ** sharpness) ** (change / sharpness)
    density[0, 0] = 0
    return density, hurst, level, kind


def _no_power_law(k: np.ndarray, rng: Random) -> np.ndarray:
    """Mere noise, blobs of one size, or a spectrum that wanders at random."""
    form = rng.random()
    if form < 0.25:
        return k ** rng.uniform(-0.5, 0.5)
    if form < 0.5:
        return k ** max(rng.uniform(-1, 2), 0) * (np.exp(-((log_uniform(rng, 0.5, 3) * k) ** 2)) + 1e-9)
    nodes = np.linspace(np.log(0.02), np.log(5), rng.integers(8, 18))
    return np.exp(np.interp(np.log(k), nodes, rng.normal(0, rng.uniform(1, 2.5), len(nodes)))) * k ** -rng.uniform(1, 4)


def camera(scene: np.ndarray, rng: Random) -> np.ndarray:
    """A Gaussian or a box, or neither, and then white noise."""
    form, noise = rng.random(), log_uniform(rng, 0.02, 20 if rng.random() < 0.3 else 1.5) * (rng.random() < 0.85)
    if form < 0.35:
        scene = cv2.GaussianBlur(scene, (0, 0), rng.uniform(0.3, 1.8))
    elif form < 0.6:
        scene = cv2.blur(scene, (int(rng.integers(2, 6)),) * 2)
    return scene + noise * rng.standard_normal(scene.shape, np.float32)


@jax.jit
def _cells(images: jax.Array, bank: Bank) -> tuple[jax.Array, jax.Array]:
    def of_one(spectrum: Spectrum) -> jax.Array:
        law = posterior.fit_law(spectrum, posterior.usable_counts(spectrum), jnp.full(3, np.nan), blurs=True)
        density = posterior.unmixed_by(law, spectrum, False)[0]
        return jnp.log(density[:, None] * jnp.maximum(spectrum.sectors, 1e-5)) + 2 * jnp.log(spectrum.scale)

    spectra = reduction.reduce(images, jnp.ones((len(images), 2)), bank, (SIDE, SIDE))
    return jax.vmap(of_one)(spectra), spectra.counts[0]


def simulate(seed: int) -> Ratios:
    rng = np.random.default_rng([26, seed])
    white = fft.rfft2(rng.standard_normal((SIDE, SIDE), np.float32))
    usual = np.hypot(DOWN, ALONG).clip(1e-3) ** -1.5 * (np.hypot(DOWN, ALONG) > 0)
    images, truths = [fft.irfft2(white * usual)], []
    for _ in range(GROUP):
        density, hurst, level, kind = surface(rng)
        scene = fft.irfft2(white * np.sqrt(density).astype(np.float32))
        unit = instruments.detail(scene)
        # An instrument that may have made the surface what it is would only confuse the kinds.
        plain = rng.random() < (_CAMERAS if kind == FAMILIAR else 0.6)
        through = camera if plain else instruments.draw(rng)
        images.append(scene / unit if plain and kind != FAMILIAR and rng.random() < 0.5 else through(scene / unit, rng))
        truths.append((hurst, np.log(level / unit**2), kind))
    cells, counts = map(np.array, _cells(np.array(images, np.float32), kept_bank(Optics(), (SIDE, SIDE))))
    hurst, levels, kinds = np.transpose(truths)
    ratios = cells[1:] - cells[0] + (((2 * hurst - 1)[:, None] * np.log(K)) - levels[:, None])[..., None]
    last = np.flatnonzero(counts > 3)[-1]
    ratios[:, last:] = ratios[:, last - 1 : last + 1].mean(1, keepdims=True)
    ratios[:, :3, ::2] = ratios[:, :3, 1::2]  # the corners hardly reach the axes
    sound = np.isfinite(ratios).all((1, 2))
    return Ratios(ratios[sound].astype(np.float32), hurst[sound].astype(np.float32), kinds[sound].astype(np.int32))


@cache
def _counts_a_pixel() -> np.ndarray:
    """Of each ring and sector, in a large image."""
    image = np.random.default_rng(0).standard_normal((1, 1024, 1024), np.float32)
    bank, square = kept_bank(Optics(), (1024, 1024)), np.ones((1, 2), np.float32)
    spectra = jax.jit(reduction.reduce, static_argnames="tile")(image, square, bank, tile=(1024, 1024))
    counts = np.array(spectra.sector_counts[0]) / image.size
    counts[8:] = (counts[8].mean() * (K**2 * STEPS[:RINGS])[8:] / (K[8] ** 2 * STEPS[8]))[:, None]
    return counts


def windows(rng: Random, count: int) -> np.ndarray:
    """The counts of rings and sectors in images, regions and scenes of any size, with holes and bands."""

    def some(chance: float, values: np.ndarray, otherwise: float) -> np.ndarray:
        return np.where(rng.random((count, 1)) < chance, values, otherwise)

    def spread(low: float, high: float) -> np.ndarray:
        return np.exp(rng.uniform(np.log(low), np.log(high), (count, 1)))

    side = np.where(rng.random((count, 1)) < 0.8, spread(56, 280), spread(12, 1024))
    cycles = K * side / (2 * np.pi)
    counts = side**2 * some(0.25, spread(1, 150), 1) * some(0.2, spread(0.2, 1), 1) * np.clip(cycles - 1.75, 0, 1)
    counts *= some(0.12, 1 / (1 + (spread(0.05, 1.5) / K) ** spread(1, 3)) ** 2, 1)  # leaks through holes
    counts *= some(0.08, 1 / (1 + (K / spread(0.3, 4)) ** spread(2, 6)) ** 2, 1)  # a known noise, taken off
    short = some(0.12, np.minimum(spread(2, 16), side / 5), 1)
    for distance in (
        np.log(2 * np.pi / K / short),
        np.log(some(0.12, np.maximum(short, 2) * spread(2, 30), 1e9) * K / 6.28),
    ):
        reach = np.clip(distance / STEPS[:RINGS], -1, 1)
        counts *= 0.5 + reach * (1 - abs(reach) / 2)
    levelled = np.clip(1 - np.array([1.3, 0.1, 1.3, 0.1]) / cycles[..., None], 0.1, 1)
    counts = counts[..., None] * _counts_a_pixel() * levelled
    return (counts * (counts.sum(2, keepdims=True) > 1e-3)).astype(np.float32)


class Example(NamedTuple):
    seen: instrument.Description
    log_gains: np.ndarray
    hurst: np.ndarray
    kind: np.ndarray


def examples(ratios: Ratios, rng: Random, count: int) -> Example:
    """Each is a simulation, as one window might show it."""
    counts = windows(rng, 2 * count)
    counts, chosen = counts[(counts.sum(2) > 0).sum(1) >= 3][:count], rng.integers(len(ratios.kind), size=count)
    # Real textures are intermittent, and vary more than Gaussian ones. Neighbouring rings overlap.
    shapes = counts / np.maximum(rng.uniform(-1.5, 2.5, (count, 1, 1)), 1).astype(np.float32) + 0.2
    chance = rng.standard_gamma(shapes, dtype=np.float32) / shapes - 1
    chance = 1 + 0.79 * chance + 0.21 * np.roll(chance * np.sqrt(shapes), 1, 1) / np.sqrt(shapes)
    hurst = ratios.hurst[chosen] + 0.08 * rng.standard_normal(count, np.float32)
    # No simulation is quite a real instrument, and no real surface is quite a power law.
    cells = ratios.cells[chosen]
    cells = cells * (1 + _wander(rng, count, 0.35, 0.2)) + _wander(rng, count, 0.25, 0.25)
    shares, gains = (counts + 1e-9) / (counts + 1e-9).sum(2, keepdims=True), np.exp(cells.clip(-35, 35))
    rings = (shares * (powers := gains * chance.clip(0.03))).sum(2)
    seen = _describe((rings * K ** (-2 * hurst[:, None] - 2)).clip(1e-35, 1e35), powers / rings[..., None], counts)
    found = Example(jax.device_get(seen), np.log((shares * gains).sum(2)), hurst, ratios.kind[chosen])
    assert all(np.isfinite(values).all() for values in jax.tree.leaves(found))
    return found


def _wander(rng: Random, count: int, chance: float, largest: float) -> np.ndarray:
    """Over (example, ring, sector): a curve that changes from octave to octave, and a little between directions."""
    octaves = np.log2(K)
    bells = np.exp(-np.square(octaves - np.arange(-7, 4)[:, None])).astype(np.float32)
    heights = rng.standard_normal((count, 1, len(bells))) + 0.6 * rng.standard_normal((count, 4, len(bells)))
    sizes = rng.uniform(0, largest, (count, 1, 1)) * (rng.random((count, 1, 1)) < chance)
    return ((sizes * heights).astype(np.float32) @ bells).transpose(0, 2, 1)


_describe = jax.jit(jax.vmap(instrument.describe))


def _loss(network: Weights, batch: Example) -> jax.Array:
    def of_one(example: Example) -> jax.Array:
        found, counts, kind = instrument.interpret(network, example.seen), example.seen.counts, example.kind
        variances = jnp.diagonal(found.covariance) / _MARGIN**2
        surprise = _surprise(found.law - jnp.stack([example.hurst, 0]), variances)
        # Without this weight, precise cases would take all the attention.
        attention = jax.lax.stop_gradient(jnp.clip(variances[0] / 0.01, 0.05, 4) ** 0.35)
        of_gains = counts / (3 + counts) * _surprise(example.log_gains - found.log_gains, found.doubts**2 + 0.01**2)
        of_law = attention * (surprise[0] + 0.15 * surprise[1]) + 0.004 * of_gains.sum()
        of_kind = -(found.kinds * (kind == np.arange(3))).sum()
        return jnp.where(kind == FAMILIAR, of_law, 0.1 * surprise[0] * (kind == DIRECTIONAL)) + of_kind

    return jax.vmap(of_one)(batch).mean()


def _surprise(errors: jax.Array, variances: jax.Array) -> jax.Array:
    """Minus the logarithm of a normal density, but for errors beyond some 5 standard deviations."""
    return 15 * jnp.log1p(errors**2 / variances / 30) + jnp.log(variances) / 2


def learn(ratios: Ratios, count: int = EXAMPLES, steps: int = STEPS_OF_TRAINING) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(26)
    parts = [examples(ratios, rng, _AT_ONCE) for _ in range(count // _AT_ONCE)]
    network = training.new_perceptron(rng, "layer", (parts[0].seen.features.shape[1], *WIDTHS, 2 * RINGS + 3))

    def batches() -> Iterator[Example]:
        while True:
            start = rng.integers(_AT_ONCE - BATCH)
            yield jax.tree.map(itemgetter(slice(start, start + BATCH)), parts[rng.integers(len(parts))])

    return training.train(_loss, network, batches(), steps)


def calibrate() -> None:
    ratios = Ratios(*map(np.concatenate, zip(*training.on_every_core(simulate, range(GROUPS)), strict=True)))
    training.save(Path(instrument.__file__).with_name(instrument.ARRAYS), learn(ratios))
