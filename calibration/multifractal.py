"""Fit the networks that give "auto" its likelihood of c2."""

import functools
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cv2
import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft

from calibration import instruments, textures, training
from calibration.instruments import Random, log_uniform
from jaxtex.inference.networks import Weights
from jaxtex.multifractal import amplitudes, instrument

# The simulated c2, and the chance of each: a sixth are 0, and the others have a Cauchy law.
C2 = -0.005 * np.sinh(np.linspace(0, np.arcsinh(0.8 / 0.005), 100))
PRIOR = -np.gradient(C2) / (1 + (C2 / 0.07) ** 2)
PRIOR = np.append(1 / 6, 5 / 6 * PRIOR[1:] / PRIOR[1:].sum())

_SEEDS, _STEPS = 8, 30_000
# For each seed: the side of the scenes, the number of batches, and whether they are landscapes.
_JOBS = (128, 150, False), (256, 200, False), (512, 50, False), (128, 50, True), (256, 50, True), (512, 10, True)
_GROUP = 3  # scenes that share an instrument: one gives a patch, and the others the rest of its map
_KEPT_TILES = 2
_BATCH_PIXELS = 3 * 2**19


def draw_group(side: int, rng: Random, landscapes: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Scenes; their images; and for each, the place of its c2 in `C2`, its c1, and the instrument's noise and blur."""
    device, first = instruments.draw(rng, ("objects",) * landscapes), textures.draw_process(rng)
    scenes, images, truths = [], [], []
    for member in range(_GROUP):
        process = first if rng.random() < 0.7 else textures.draw_process(rng)
        place = rng.choice(len(C2), p=PRIOR)
        scene, c1 = (
            (textures.draw_landscape(side, rng), 0)
            if landscapes
            else textures.draw_scene(process, C2[place], side, rng)
        )
        scene *= 1 if member == 0 or rng.random() < 0.6 else log_uniform(rng, 0.3, 3)
        scenes.append(scene)
        images.append(device(scene, rng))
        camera = _noise_and_blur(device, scene, images[0], rng) if member == 0 else (np.nan, np.nan)
        truths.append((place, c1, *camera))
    images = [np.where(_gaps(side, rng), np.nan, image) for image in images]
    return np.array(scenes), np.array(images), np.array(truths, np.float32)


def _measured(scenes: np.ndarray, rng: Random) -> np.ndarray:
    """The place of c2, and c1, of scenes that no instrument has touched. Both formulas hold for random walks.

    c2 is from the covariance of short and long waves' steps between cells of 16 and of 32 pixels.
    """
    moments, covariances = jax.device_get(amplitudes.moments_of(scenes)[0]), []
    for level, pair in itertools.product((2, 3), ((1, 4), (2, 5), (2, 6), (3, 6))):
        place = amplitudes.pairs(amplitudes.CHANNELS_BY_LEVEL[level]).index(pair)
        covariances.append(moments.products[level][:, place] / np.maximum(moments.steps[level][:, pair[1]], 1))
    c2 = -np.mean(covariances, 0) / 1.46 * rng.lognormal(0, 0.1, len(scenes))
    logs = moments.logs / np.maximum(moments.cells, 1)
    return np.stack([np.abs(C2 - c2[:, None]).argmin(1), 0.2 + 1.29 * (logs[:, 7] - logs[:, 4])], -1)


def _noise_and_blur(
    device: instruments.Instrument, scene: np.ndarray, image: np.ndarray, rng: Random
) -> tuple[float, float]:
    """What a second exposure does not repeat; and the Gaussian blur that damps waves of 6 pixels as much."""
    if not device.kinds or {"objects", "resampling"} & set(device.kinds):
        return (np.nan, np.nan) if device.kinds else (0, 0)
    k = np.hypot(*instruments.frequencies(scene.shape))
    before, after = (fft.rfft2(values)[abs(k - 1) < 0.15] for values in (scene, image))
    gain = np.vdot(before, after).real / np.vdot(before, before).real
    return np.std(image - device(scene, rng)) / 2**0.5, np.sqrt(-2 * np.log(np.clip(gain, 0.02, 1)))


def _gaps(side: int, rng: Random) -> np.ndarray | bool:
    kind, (rows, columns) = rng.random(), np.ogrid[:side, :side]
    if kind < 0.1:
        return (rows >= log_uniform(rng, 36, side)) | (columns >= log_uniform(rng, 36, side))
    if kind < 0.15:  # small regions, one in each tile
        return np.hypot(rows % 64 - 32, columns % 64 - 32) > rng.uniform(11, 34)
    if kind < 0.24:
        width = log_uniform(rng, 2, 24)
        coarse = rng.standard_normal((int(side / width / 2) + 2,) * 2, np.float32)
        return cv2.resize(coarse, (side, side), interpolation=cv2.INTER_CUBIC) < rng.uniform(-1.6, 0.2)
    return False


def simulate(side: int, seed: int, batches: int, landscapes: bool) -> list[tuple[Any, np.ndarray]]:
    """For each size of tile: moments over (group, member, tile), where the last tile is the sum of all; and truths."""
    rng, found = np.random.default_rng([side, seed + _SEEDS * landscapes]), {}
    for _ in range(batches):
        groups = [draw_group(side, rng, landscapes) for _ in range(_BATCH_PIXELS // _GROUP // side**2)]
        scenes, images, truths = map(np.array, zip(*groups, strict=True))
        for member in range(_GROUP * landscapes):
            truths[:, member, :2] = _measured(scenes[:, member], rng)
        for across in (1, 2, 4):
            if (tile := side // across) >= 64:
                tiles = images.reshape(-1, across, tile, across, tile).swapaxes(2, 3).reshape(_GROUP, -1, tile, tile)
                moments = jax.tree.map(lambda *values: np.concatenate(values), *map(amplitudes.moments_of, tiles))[0]
                found.setdefault(tile, []).append(
                    (jax.tree.map(functools.partial(_kept, len(groups), across**2), moments), truths)
                )
    return [jax.tree.map(lambda *values: np.concatenate(values), *parts) for parts in found.values()]


def _kept(groups: int, tiles: int, values: np.ndarray) -> np.ndarray:
    values = values.reshape(groups, _GROUP, tiles, *values.shape[1:])
    return np.concatenate([values[:, :, np.arange(_KEPT_TILES) * (tiles - 1)], values.sum(2, keepdims=True)], 2)


_BATCH = 256  # items that stand alone, and as many patches of maps
_WIDTH, _CODE, _INSTRUMENT = 128, 64, 24


class Examples:
    """All simulations in one table, from which batches are drawn."""

    def __init__(self, parts: list[tuple[Any, np.ndarray]]) -> None:
        leaves, self._tree = jax.tree.flatten(
            moments := jax.tree.map(lambda *values: np.concatenate(values), *(part[0] for part in parts))
        )
        self._shapes = [leaf.shape[3:] for leaf in leaves]
        self._rows = np.concatenate([leaf.reshape(*leaf.shape[:3], -1) for leaf in leaves], -1)
        self._truths = np.concatenate([part[1] for part in parts])
        # Weighted so, the common values of c1 do not draw the others to them.
        chances, edges = np.histogram(self._truths[..., 1], 24, (-0.8, 1.6), density=True)
        self.rarity = (edges[:-1] + 0.05).astype("f4"), (0.5 / np.maximum(chances, 0.1)).astype("f4")
        self._usable = moments.cells[..., 1] >= instrument.FEWEST_CELLS

    def moments(self, rows: Any) -> amplitudes.Moments:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes])
        return self._tree.unflatten(
            [
                rows[:, end - np.prod(shape, dtype=int) : end].reshape(-1, *shape)
                for end, shape in zip(ends, self._shapes, strict=True)
            ]
        )

    def batches(self, rng: Random, size: int = _BATCH) -> Iterator[dict[str, np.ndarray]]:
        alone = np.argwhere(self._usable)
        patches = np.argwhere(self._usable[..., :_KEPT_TILES] & np.roll(self._usable[..., _KEPT_TILES:], -1, 1))
        while True:
            group, member, tile = np.concatenate(
                [places[rng.integers(len(places), size=size)] for places in (alone, patches)]
            ).T
            # A patch's c2 is drawn apart from its scene's, so the networks cannot learn to smooth a map.
            others = [self._rows[group[size:], (member[size:] + step) % _GROUP, _KEPT_TILES] for step in (1, 2)]
            mixed = rng.random((size, 1)) < 0.5
            truths = self._truths[group, member]
            truths[size:, 2:] = np.where(mixed, np.nan, self._truths[group[size:], (member[size:] + 1) % _GROUP, 2:])
            short = np.where(rng.random(2 * size) < 0.5, 2, 2 ** rng.uniform(1, 3.3, 2 * size))
            used = instrument.channels_in(short[:, None] * 2 ** (rng.uniform(1, 4, (2 * size, 1)) * [0, 1]))
            used[rng.random(2 * size) < 0.8] = True
            yield {
                "items": self._rows[group, member, tile],
                "scenes": others[0] + mixed * others[1],
                "used": used,
                "truths": truths,
            }


def losses(weights: Weights, examples: Examples, batch: dict[str, Any]) -> dict[str, jax.Array]:
    """The first half of the items stand alone, and the others are patches of the scenes."""
    size, used = len(batch["scenes"]), batch["used"]
    moments = examples.moments(jnp.concatenate([batch["items"], batch["scenes"]]))
    codes = instrument.encode(weights, moments, jnp.concatenate([used, used[size:]]))
    items = jax.tree.map(lambda values: values[: 2 * size], codes)
    scenes = jax.tree.map(lambda values: jnp.concatenate([values[:size], values[2 * size :]]), codes)
    found = instrument.read(weights, items, scenes, np.arange(2 * size) < size)
    place, c1, noise, blur = batch["truths"].T
    # With the prior outside the networks, what they learn is the likelihood.
    log_ratio = jnp.log(found.power[:, None] / (found.offset[:, None] - C2.astype("f4")))
    logits = np.log(PRIOR).astype("f4") - found.shape[:, None] * (jnp.expm1(log_ratio) - log_ratio)
    rarity = jnp.interp(c1, *examples.rarity)
    known = ~jnp.isnan(noise) & used.all(1)
    noise = jnp.minimum(jnp.nan_to_num(noise) / jnp.exp(scenes.logs[:, 1]), 3)
    return {
        "c2": -jnp.take_along_axis(jax.nn.log_softmax(logits), place[:, None].astype(int), 1).mean(),
        "c1": 0.15
        * (rarity * (jnp.log(found.c1_sd) + 4.5 * jnp.log1p(((found.c1 - c1) / found.c1_sd) ** 2 / 8))).mean(),
        "noise": 4 * (known * abs(found.noise - noise)).mean(),
        "blur": 4 * (known * abs(found.blur - jnp.nan_to_num(blur))).mean(),
    }


def _whitening(values: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
    mean, sd = values.mean(0), values.std(0) + 0.02
    variances, axes = np.linalg.eigh(np.cov((values / sd).T))
    return mean.astype("f4"), ((axes / np.sqrt(variances + floor)) @ axes.T / sd[:, None]).astype("f4")


def fit(examples: Examples, steps: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    sample = next(examples.batches(rng, 20_000))
    moments = examples.moments(sample["items"])
    # The features are much alike, and their small differences tell most. Whitened, those are learnt as fast as any.
    mean, whitening = _whitening(np.asarray(jax.jit(instrument.features)(moments, sample["used"]), float), 0.1)

    def unwhitened(weights: Weights) -> dict[str, Any]:
        matrix = whitening @ weights["encoder_0"][:-1]
        return {**weights, "encoder_0": jnp.vstack([matrix, weights["encoder_0"][-1] - mean @ matrix])}

    def loss(weights: Weights, batch: dict[str, Any]) -> jax.Array:
        return sum(losses(unwhitened(weights), examples, batch).values())

    given = _CODE + _INSTRUMENT - 2 + len(amplitudes.WAVELENGTHS) + 1
    start = {
        **training.new_perceptron(rng, "encoder", (len(mean), _WIDTH, _WIDTH, _CODE)),
        **training.new_perceptron(rng, "instrument", (_CODE, _CODE, _INSTRUMENT)),
        **training.new_perceptron(rng, "likelihood", (given, _WIDTH, _CODE, 5)),
    }
    start["encoder_2"] *= 10
    found = jax.device_get(unwhitened(training.train(loss, start, examples.batches(rng), steps)))
    summaries = np.asarray(jax.jit(instrument.encode)(found, moments, sample["used"]).summary, float)
    mean, whitening = _whitening(summaries, 1e-3)
    whitening /= np.quantile(np.linalg.norm((summaries - mean) @ whitening, axis=1), 0.999)
    return found | {"novelty_0": np.vstack([whitening, -mean @ whitening])}


def calibrate() -> None:
    jobs = [(side, seed, *more) for seed in range(_SEEDS) for side, *more in _JOBS]
    parts = training.on_every_core(simulate, *zip(*jobs, strict=True))
    examples = Examples([part for job in parts for part in job])
    training.save(Path(instrument.__file__).with_suffix(".npz"), fit(examples, _STEPS))
