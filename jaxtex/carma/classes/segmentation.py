"""The verb `segment`."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from scipy import ndimage, special

from jaxtex import arguments, results
from jaxtex.batch import as_items, map_singly
from jaxtex.carma import dataset
from jaxtex.carma.classes.classification import Classifier, references_for
from jaxtex.carma.classes.examples import each_image
from jaxtex.carma.classes.training import Reference
from jaxtex.carma.fitting.options import steps_of
from jaxtex.carma.likelihood.kalman import whiten
from jaxtex.carma.likelihood.pixels import filled, standardise
from jaxtex.carma.likelihood.state_space import in_pixels
from jaxtex.carma.model import Model
from jaxtex.errors import InputError
from jaxtex.images import as_data_array
from jaxtex.status import Status, report

NO_LABEL = -1

_VOTER, _BRIGHTNESS = 3, 11  # the sides, in pixels, over which contrast and brightness are taken as constant
_FLAT = 5  # a constant square of this side is no texture
_EVIDENCE = 4  # the pixels that a vote counts for: fewer than it sees, since no real texture is Gaussian
_LEAST_SUPPORT = 0.02  # the share of a window that must have voted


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

    Each model whitens the image. Every 3 × 3 square then votes by its likelihood, at the local brightness and contrast,
    and the votes are averaged. A vote is bounded, so that a strong texture cannot swamp its neighbour.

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
        and `agreement`, the winner's share of the votes. Missing pixels and constant areas get the label −1. For each
        image: `share`, the part of the labelled pixels that each texture has, and `status`.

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
    classes = references_for(classifier, steps, unit)
    values = map_singly(lambda pixels, _: _segment_one(pixels, classes, steps, window), items, progress=progress)
    report(values["status"], items=items.noun, advice=dataset.unusable_advice(items, "None is left to label"))
    names = ["_".join(str(name).split()) for name in ("none", *classifier.classes_)]
    flags = {"flag_values": np.arange(NO_LABEL, len(classes), dtype=np.int16), "flag_meanings": " ".join(names)}
    descriptions = {
        "label": {"long_name": "index of the texture", **flags},
        "agreement": results.describe("share of the votes that the label has"),
    }
    shares = values.pop("share")
    settings = {"family": "carma", **dataset.step_settings(steps, unit), "window": window, "image_variable": "label"}
    result = results.pixel_dataset(labelled, values, descriptions, {**settings, "image_shape": list(items.image_shape)})
    if "texture" in {*result.variables, *result.dims}:
        raise InputError("The result needs the name 'texture'. Rename that coordinate in the input.")
    share = (*items.dims, "texture"), shares, results.describe("share of the labelled pixels")
    return result.assign(share=share).assign_coords(texture=classifier.classes_)


def _as_classifier(examples: Any, step: Any, aperture: bool | None) -> Classifier:
    if isinstance(examples, Classifier):
        if step is not None or aperture is not None:
            raise InputError("example_step and aperture have no use with a fitted Classifier, which knows both.")
        return examples
    if not isinstance(examples, Mapping):
        raise InputError("examples must map each label to its images, as in {'sand': image, ...}, or be a Classifier.")
    if isinstance(step, Mapping) and step.keys() != examples.keys():
        raise InputError(f"example_step must have the labels of examples, {list(examples)}; got {list(step)}.")
    pairs = [(label, image) for label, own in examples.items() for image in each_image(own)]
    if empty := examples.keys() - {label for label, _ in pairs}:
        raise InputError(f"There is no example of {empty.pop()!r}.")
    steps = [step[label] if isinstance(step, Mapping) else step for label, _ in pairs]
    return Classifier(aperture=aperture).fit([image for _, image in pairs], [label for label, _ in pairs], steps)


def _segment_one(image: np.ndarray, classes: list[list[Reference]], steps: Any, window: int) -> dict[str, np.ndarray]:
    present = np.isfinite(image)
    scaled = standardise(filled(image, present))
    votes = np.zeros((len(classes), *image.shape), np.float32)
    if not isinstance(scaled, Status):
        varies = ndimage.maximum_filter(scaled.pixels, _FLAT) > ndimage.minimum_filter(scaled.pixels, _FLAT)
        present &= varies
        voting = ndimage.minimum_filter(present, _FLAT)
        # One image has one camera: the one under which its parts are most likely.
        cameras = sorted({reference.aperture for own in classes for reference in own})
        each = (_votes(scaled.pixels, _for_camera(classes, camera), steps, voting, window) for camera in cameras)
        votes = max(each, key=lambda pair: pair[1])[0]
    support = votes.sum(0)
    present &= support > _LEAST_SUPPORT
    label = np.where(present, votes.argmax(0), NO_LABEL).astype(np.int16)
    agreement = np.divide(votes.max(0), support, out=np.full_like(support, np.nan), where=present)
    counts = np.bincount(label[present], minlength=len(classes))
    share = counts / counts.sum() if counts.any() else np.full(len(classes), np.nan)
    status = scaled if isinstance(scaled, Status) else Status.FLAT * (not counts.any())
    return {"label": label, "agreement": agreement, "share": share, "status": np.array(status, np.int32)}


def _for_camera(classes: list[list[Reference]], aperture: bool) -> list[Reference]:
    return [min(own, key=lambda reference: reference.aperture != aperture) for own in classes]


def _votes(
    image: np.ndarray, references: list[Reference], steps: Any, voting: np.ndarray, window: int
) -> tuple[np.ndarray, float]:
    """The averaged votes for each class, and the log-likelihood of the image if each part takes its best class."""

    def averaged(values: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(values * voting, window / 4, axes=(1, 2))

    # A causal filter lags behind a boundary, so it runs both ways.
    forwards, backwards = (
        np.array([_local_log_likelihood(image[turn], reference, steps)[turn] for reference in references])
        for turn in (np.s_[:, :], np.s_[::-1, ::-1])
    )
    votes = averaged(special.softmax(forwards, 0) + special.softmax(backwards, 0)) / 2
    return votes, float(averaged(forwards).max(0).sum(dtype=float))


def _local_log_likelihood(image: np.ndarray, reference: Reference, steps: Any) -> np.ndarray:
    residuals, logs = map(np.asarray, _whiten(reference.model, steps, image, reference.aperture))
    squares = (residuals - ndimage.uniform_filter(residuals, _BRIGHTNESS)) ** 2
    variance = np.maximum(ndimage.uniform_filter(squares, _VOTER), np.finfo(float).tiny)
    value = -_EVIDENCE / 2 * (np.log(variance) + ndimage.uniform_filter(logs, _VOTER))
    if np.isnan(value).any():
        raise InputError("A model cannot be computed at this step. Is it in the unit that the examples had?")
    return value.astype(np.float32)


@jax.jit(static_argnames="aperture")
def _whiten(model: Model, steps: Any, image: jax.Array, aperture: bool) -> tuple[jax.Array, jax.Array]:
    return whiten(*in_pixels(model, steps, aperture, jnp.float64)[:2], image)
