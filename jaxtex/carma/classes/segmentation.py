"""The verb `segment`: each part of a scene votes for the classes, and the votes are averaged over windows."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from scipy import ndimage, special

from jaxtex.carma import dataset
from jaxtex.carma.classes import gaussian
from jaxtex.carma.classes.classification import ADVICE, Classifier, judge_of
from jaxtex.carma.classes.examples import each_image
from jaxtex.carma.classes.gaussian import Reference, blend
from jaxtex.carma.classes.profiles import RUNG, Comparison, averaging, profile, widths_for
from jaxtex.carma.classes.textures import Judge
from jaxtex.carma.model import Model
from jaxtex.carma.parameters import steps_of
from jaxtex.carma.reduction import filled, standardise
from jaxtex.carma.state_space import in_pixels, whiten
from jaxtex.data import arguments, results
from jaxtex.data.images import as_data_array
from jaxtex.data.status import Status, report
from jaxtex.engine import as_items, map_singly
from jaxtex.errors import InputError

NO_LABEL = -1

_FLAT = 5  # a constant square of this side is no texture
_UNFAMILIAR_SHARE = 0.2  # of the labelled pixels; boundaries alone make some unfamiliar
_LEAST_SUPPORT = 0.02  # the share of a window that must have voted

WIDER = 3.0  # one window is too small to tell whether a texture is familiar

_SMALLEST_CELL = 4  # pixels
_INWARDS = 8  # a power of the share of a window that has one label, so that boundaries hardly count
_LEAST_PART = 0.3  # of the wider window, so that a small unfamiliar region still shows

_VOTER, _BRIGHTNESS = 3, 11  # the sides, in pixels, over which contrast and brightness are taken as constant
_EVIDENCE = 4  # the pixels that a vote counts for: fewer than it sees, so that one odd pixel cannot decide it
# The log-odds that agreeing neighbours add, their distance in windows, and the passes.
_PULL, _REACH, _ROUNDS = 6.0, 2.0, 10


def segment(
    images: Any,
    examples: Mapping[Any, Any] | Classifier,
    *,
    step: float | tuple[float, float] | None = None,
    example_step: Any = None,
    aperture: bool | None = None,
    window: int = 24,
    progress: bool = False,
) -> xr.Dataset:
    """Label each pixel with the example texture that is most likely around it, whatever the resolution of either.

    The classes are weighed around each pixel as `Classifier` weighs them in a whole image, at the local brightness and
    contrast. The resulting votes are averaged. A vote is bounded, so that a strong texture cannot swamp its neighbour.

    Args:
        images: A NumPy array, JAX array or DataArray shaped `(..., y, x)`, with NaN for missing pixels.
        examples: A mapping from each label to an image or a list of images, or a fitted `Classifier`.
        step: The step of `images`, as in `estimate`.
        example_step: The step of the examples in a mapping: one for all, or a mapping with one for each label.
        aperture: For a mapping, whether pixels are means over their area, as in `Classifier`.
        window: The width in pixels over which votes are averaged. Wider is surer, and rounds corners more.
        progress: Show a progress bar on standard error.

    Returns:
        Over `(..., y, x)`: `label`, an index into the coordinate `texture`, which holds the labels in sorted order,
        `agreement`, the winner's share of the votes, and `unfamiliarity`, which exceeds 1 where no texture is a match.
        Missing pixels and constant areas get the label −1. For each image: `share`, the part of the labelled pixels
        that each texture has, and `status`, which has the flag `unfamiliar` if more than a fifth of them are.

    >>> import numpy as np
    >>> from jaxtex import carma
    >>> rows, columns = (carma.Model(*map(carma.Axis, poles)) for poles in ((-1, -0.05), (-0.05, -1)))
    >>> examples = {"rows": carma.simulate(rows, (40, 48)), "columns": carma.simulate(columns, (40, 48))}
    >>> mosaic = np.hstack([carma.simulate(model, (40, 24), step=2, seed=1) for model in (rows, columns)])
    >>> result = carma.segment(mosaic, examples, step=2, aperture=False)
    >>> result.texture[result.label[20, [5, 40]]].values.tolist()
    ['rows', 'columns']
    """
    labelled, window = as_data_array(images), arguments.whole_number("window", window, minimum=1)
    items, (steps, unit) = as_items(labelled), steps_of(labelled, step)
    classifier = _as_classifier(examples, example_step, aperture)
    judge = judge_of(classifier)
    judge.check_unit(unit)
    values = map_singly(lambda pixels, _: _segment_one(pixels, judge, steps, window), items, progress=progress)
    advice = dataset.unusable_advice(items, "None is left to label")
    advice[Status.UNFAMILIAR] = f"That holds for a large part of it, which `unfamiliarity` maps. {ADVICE}"
    report(values["status"], items=items.noun, advice=advice)
    names = ["_".join(str(name).split()) for name in ("none", *classifier.classes_)]
    flags = {"flag_values": np.arange(NO_LABEL, len(names) - 1, dtype=np.int16), "flag_meanings": " ".join(names)}
    descriptions = {
        "label": {"long_name": "index of the texture", **flags},
        "agreement": results.describe("share of the votes that the label has"),
        "unfamiliarity": results.describe("mismatch with that texture, over the most that is usual"),
    }
    shares = values.pop("share")
    settings = {"family": "carma", **dataset.step_settings(steps, unit), "window": window, "image_variable": "label"}
    result = results.pixel_dataset(labelled, values, descriptions, {**settings, "image_shape": list(items.image_shape)})
    if "texture" in {*result.variables, *result.dims}:
        raise InputError("The result needs the name 'texture'. Rename that coordinate in the input.")
    share = (*items.dims, "texture"), shares, results.describe("share of the labelled pixels")
    result = result.assign(share=share).assign_coords(texture=classifier.classes_)
    return results.with_inputs(result, list(examples.values()) if isinstance(examples, Mapping) else None)


def _as_classifier(examples: Any, step: Any, aperture: bool | None) -> Classifier:
    if isinstance(examples, Classifier):
        if step is not None or aperture is not None:
            raise InputError(
                "example_step and aperture have no use with a fitted Classifier, which knows both. Leave them out."
            )
        return examples
    if not isinstance(examples, Mapping):
        raise InputError("examples must map each label to its images, as in {'sand': image, ...}, or be a Classifier.")
    if isinstance(step, Mapping) and step.keys() != examples.keys():
        raise InputError(f"example_step must have the labels of examples, {list(examples)}; got {list(step)}.")
    pairs = [(label, image) for label, own in examples.items() for image in each_image(own)]
    if empty := examples.keys() - {label for label, _ in pairs}:
        raise InputError(f"There is no example of {empty.pop()!r}. Give one, or leave that label out.")
    steps = [step[label] if isinstance(step, Mapping) else step for label, _ in pairs]
    return Classifier(aperture=aperture).fit([image for _, image in pairs], [label for label, _ in pairs], steps)


def _segment_one(image: np.ndarray, judge: Judge, steps: Any, window: int) -> dict[str, np.ndarray]:
    present, count = np.isfinite(image), len(judge.textures)
    scaled = standardise(filled(image, present))
    votes, unfamiliarity = np.zeros((count, *image.shape), np.float32), np.zeros(image.shape)
    if not isinstance(scaled, Status):
        present &= ndimage.maximum_filter(scaled.pixels, _FLAT) > ndimage.minimum_filter(scaled.pixels, _FLAT)
        scene = Scene(scaled.pixels, steps, ndimage.minimum_filter(present, _FLAT), window / 4)
        votes, unfamiliarity = vote(scene, judge)
        present &= scene.pixel_sums(np.ones(image.shape, np.float32)) > _LEAST_SUPPORT
    support = votes.sum(0)
    present &= support > 0
    label = np.where(present, votes.argmax(0), NO_LABEL).astype(np.int16)
    agreement = np.divide(votes.max(0), support, out=np.full_like(support, np.nan), where=present)
    unfamiliarity = np.where(present, unfamiliarity, np.nan).astype(np.float32)
    if present.any():
        share = np.bincount(label[present], minlength=count) / present.sum()
        status = Status.UNFAMILIAR * bool(np.mean(unfamiliarity[present] > 1) > _UNFAMILIAR_SHARE)
    else:
        share, status = np.full(count, np.nan), scaled if isinstance(scaled, Status) else Status.FLAT
    maps = {"label": label, "agreement": agreement, "unfamiliarity": unfamiliarity}
    return {**maps, "share": share, "status": np.array(status, np.int32)}


class Region(NamedTuple):
    """The cells that have one label."""

    label: int
    cells: np.ndarray
    weights: np.ndarray  # which fall towards its boundary
    coverage: np.ndarray  # the part of each wider window that the weights fill


class Scene:
    """Wide averages are taken on a grid of cells, each smaller than the window, whose Gaussian has `sd` pixels."""

    def __init__(self, pixels: np.ndarray, steps: tuple[float, float], voting: np.ndarray, sd: float) -> None:
        self.pixels, self.steps, self._voting, self._sd = pixels, steps, voting, sd
        rows, columns = (int(np.ceil(side / max(sd * 2 / 3, _SMALLEST_CELL))) for side in pixels.shape)
        self.grid = rows, columns
        self._cell_sd = sd * np.divide(self.grid, pixels.shape)
        self._weights = self.in_cells(voting.astype(np.float32))

    def window_pixels(self, reach: float = 1.0) -> float:
        """The number of pixels whose plain mean is as sure as that of a window `reach` times as wide."""
        return min(4 * np.pi * (reach * self._sd) ** 2, self.pixels.size)

    def pixel_sums(self, values: np.ndarray) -> np.ndarray:
        """Over each window, of the pixels that have a vote."""
        return ndimage.gaussian_filter(values * self._voting, self._sd, axes=(-2, -1))

    def cell_means(self, values: np.ndarray, reach: float = 1.0, weights: Any = 1) -> np.ndarray:
        total, support = (
            ndimage.gaussian_filter(each * (self._weights * weights), reach * self._cell_sd, axes=(-2, -1), truncate=3)
            for each in (values, 1)
        )
        return total / np.maximum(support, np.finfo(np.float32).tiny)

    def regions(self, labels: np.ndarray) -> Iterator[Region]:
        for label in np.unique(labels):
            cells = labels == label
            weights = self.cell_means(cells.astype(np.float32)) ** _INWARDS * cells
            coverage = ndimage.gaussian_filter(weights * self._weights, WIDER * self._cell_sd, mode="constant")
            yield Region(int(label), cells, weights, coverage.clip(_LEAST_PART))

    def in_cells(self, values: np.ndarray) -> np.ndarray:
        rows, columns = map(averaging, values.shape, self.grid)
        return (columns @ (rows @ values).T).T

    def in_pixels(self, values: np.ndarray) -> np.ndarray:
        zoom = np.divide(self.pixels.shape, self.grid)
        return ndimage.zoom(values, zoom, np.float32, order=1, mode="nearest", grid_mode=True)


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
            [errors] = gaussian.whitened([scene.pixels], reference.model, scene.steps, reference.aperture)
            lost = [(side, 0) for side in np.subtract(scene.pixels.shape, errors.shape)]
            errors = np.pad(errors - ndimage.uniform_filter(errors, _BRIGHTNESS), lost)
            errors /= np.sqrt(np.maximum(ndimage.uniform_filter(errors**2, _BRIGHTNESS), np.finfo(float).eps))
            misfit = gaussian.misfit(errors, partial(_wide_means, scene, weights))
            allowed = gaussian.allowed_misfit(reference.misfit, scene.window_pixels(WIDER) * coverage)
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
