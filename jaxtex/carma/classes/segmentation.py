"""The verb `segment`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from jaxtex.carma import dataset
from jaxtex.carma.classes.classification import Classifier, judge_of
from jaxtex.carma.classes.evidence import Judge
from jaxtex.carma.classes.examples import each_image
from jaxtex.carma.classes.labelling import ADVICE
from jaxtex.carma.classes.scene import Scene
from jaxtex.carma.classes.voting import vote
from jaxtex.carma.fitting.options import steps_of
from jaxtex.carma.likelihood.pixels import filled, standardise
from jaxtex.data import arguments, results
from jaxtex.data.images import as_data_array
from jaxtex.data.status import Status, report
from jaxtex.engine import as_items, map_singly
from jaxtex.errors import InputError

NO_LABEL = -1

_FLAT = 5  # a constant square of this side is no texture
_UNFAMILIAR_SHARE = 0.2  # of the labelled pixels; boundaries alone make some unfamiliar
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
