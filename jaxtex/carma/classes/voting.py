"""The votes of each part of a scene for each class."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage, special

from jaxtex.carma.classes import residuals
from jaxtex.carma.classes.comparison import Comparison, widths_for
from jaxtex.carma.classes.evidence import Judge
from jaxtex.carma.classes.profiles import RUNG, profile
from jaxtex.carma.classes.scene import WIDER, Scene
from jaxtex.carma.classes.training import Reference, blend
from jaxtex.carma.likelihood.kalman import whiten
from jaxtex.carma.likelihood.state_space import in_pixels
from jaxtex.carma.model import Model
from jaxtex.errors import InputError

_VOTER, _BRIGHTNESS = 3, 11  # the sides, in pixels, over which contrast and brightness are taken as constant
_EVIDENCE = 4  # the pixels that a vote counts for: fewer than it sees, so that one odd pixel cannot decide it
# The log-odds that agreeing neighbours add, their distance in windows, and the passes.
_PULL, _REACH, _ROUNDS = 6.0, 2.0, 10


def vote(scene: Scene, judge: Judge) -> tuple[np.ndarray, np.ndarray]:
    """Over (class, y, x), votes that sum to 1 or less. Over (y, x), how unfamiliar each part is to its best class."""
    if not judge.profiles:
        return _by_likelihood(scene, judge)
    votes, unfamiliarity = _by_profiles(scene, judge)
    if len(judge.gaussian) > 1:
        among = _by_likelihood(scene, judge)[0]
        votes[judge.gaussian] = (
            votes[judge.gaussian].sum(0) * among / np.maximum(among.sum(0), np.finfo(np.float32).tiny)
        )
    return votes, unfamiliarity


def _by_profiles(scene: Scene, judge: Judge) -> tuple[np.ndarray, np.ndarray]:
    widest = RUNG * widths_for(judge.profiles, max(scene.steps))[-1]
    seen = profile(scene.pixels, scene.steps, judge.profiles[0][0].aperture, scene.grid, widest)

    def compared(reach: float = 1.0, weights: Any = 1) -> tuple[Comparison, np.ndarray]:
        values = scene.cell_means(seen.values.T.reshape(-1, *scene.grid), reach, weights)
        area = scene.window_pixels(reach) * np.prod(scene.steps)
        comparison = judge.comparison(seen.step, area, seen.widest, scene=True)
        return comparison, comparison.distances(seen._replace(values=values.reshape(seen.values.T.shape).T))

    comparison, distances = compared()
    scores = comparison.scores(distances).reshape(-1, *scene.grid)
    # A window of a real texture often looks like another texture; its neighbours outvote it unless it is sure.
    votes = special.softmax(scores, 0)
    for _ in range(_ROUNDS):
        votes = special.softmax(scores + _PULL * scene.cell_means(votes, _REACH), 0)
    unfamiliarity = np.zeros(scene.grid)
    for label, cells, weights, coverage in scene.regions(votes.argmax(0)):
        comparison, distances = compared(WIDER, weights)  # near the edge of a region, chance has more room
        unfamiliarity[cells] = comparison.unfamiliarity(distances)[label][cells.ravel()] * np.sqrt(coverage[cells])
    return np.array([scene.in_pixels(each) for each in scene.cell_means(votes)]), scene.in_pixels(unfamiliarity)


def _by_likelihood(scene: Scene, judge: Judge) -> tuple[np.ndarray, np.ndarray]:
    """Among the Gaussian classes. One image has one camera: the one under which its parts are most likely."""
    classes = judge.references
    cameras = ([blend(own, scene.steps, camera) for own in classes] for camera in judge.cameras)
    votes, _, blends = max(((*_votes(scene, blends), blends) for blends in cameras), key=lambda each: each[1])
    unfamiliarity = np.full(scene.grid, np.nan)
    for label, cells, weights, coverage in scene.regions(np.argmax([scene.in_cells(each) for each in votes], 0)):
        if (reference := blends[label][0][1]).misfit is not None:
            [errors] = residuals.whitened([scene.pixels], reference.model, scene.steps, reference.aperture)
            lost = [(side, 0) for side in np.subtract(scene.pixels.shape, errors.shape)]
            errors = np.pad(errors - ndimage.uniform_filter(errors, _BRIGHTNESS), lost)
            errors /= np.sqrt(np.maximum(ndimage.uniform_filter(errors**2, _BRIGHTNESS), np.finfo(float).eps))
            misfit = residuals.misfit(errors, partial(_wide_means, scene, weights))
            allowed = residuals.allowed_misfit(reference.misfit, scene.window_pixels(WIDER) * coverage)
            unfamiliarity[cells] = (misfit / allowed)[cells]
    return votes, scene.in_pixels(unfamiliarity)


def _wide_means(scene: Scene, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    return scene.cell_means(scene.in_cells(values), WIDER, weights)


def _votes(scene: Scene, blends: list[list[tuple[float, Reference]]]) -> tuple[np.ndarray, float]:
    """The averaged votes for each class, and the log-likelihood of the image if each part takes its best class."""

    def of_class(pairs: list[tuple[float, Reference]], turn: Any) -> Any:
        return sum(
            weight * _local_log_likelihood(scene.pixels[turn], each, scene.steps)[turn] for weight, each in pairs
        )

    # A causal filter lags behind a boundary, so it runs both ways.
    forwards, backwards = (
        np.array([of_class(pairs, turn) for pairs in blends]) for turn in (np.s_[:, :], np.s_[::-1, ::-1])
    )
    votes = scene.pixel_sums(special.softmax(forwards, 0) + special.softmax(backwards, 0)) / 2
    return votes, float(scene.pixel_sums(forwards).max(0).sum(dtype=float))


def _local_log_likelihood(image: np.ndarray, reference: Reference, steps: Any) -> np.ndarray:
    errors, logs = map(np.asarray, _whiten(reference.model, steps, image, reference.aperture))
    errors = errors - ndimage.uniform_filter(errors, _BRIGHTNESS)
    variance = np.maximum(ndimage.uniform_filter(errors**2, _VOTER), np.finfo(float).tiny)
    value = -_EVIDENCE / 2 * (np.log(variance) + ndimage.uniform_filter(logs, _VOTER))
    if np.isnan(value).any():
        raise InputError("A model cannot be computed at this step. Is it in the unit that the examples had?")
    return value.astype(np.float32)


@jax.jit(static_argnames="aperture")
def _whiten(model: Model, steps: Any, image: jax.Array, aperture: bool) -> tuple[jax.Array, jax.Array]:
    return whiten(*in_pixels(model, steps, aperture, jnp.float64)[:2], image)
