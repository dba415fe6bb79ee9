"""A classifier's verdicts as a Dataset, and as a warning."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.carma import dataset
from jaxtex.carma.classes.evidence import Judge, Verdict
from jaxtex.carma.classes.examples import as_example, is_sequence, with_steps
from jaxtex.data import results
from jaxtex.data.images import Items, as_data_array, whole_images
from jaxtex.data.status import Status, report
from jaxtex.errors import StatusWarning

ADVICE = "Check the step, or add examples of this texture, in this pose and light"

_MOST_NAMED = 5
_DESCRIPTIONS = {
    "label": {"long_name": "most likely texture"},
    "lead": results.describe("log-likelihood of that texture over the next, for each pixel"),
    "unfamiliarity": results.describe("mismatch with that texture, over the most that is usual"),
}


def label(judge: Judge, classes: np.ndarray, images: Any, step: Any) -> xr.Dataset:
    listed = with_steps(images, step)
    items = _items(images, listed[0][0])
    rows = [_row(judge, *each) for each in listed]
    index, lead, unfamiliarity, status, probabilities = (
        np.reshape(column, (*_shape(items, len(rows)), *np.shape(column[0]))) for column in zip(*rows, strict=True)
    )
    advice = {**dataset.unusable_advice(items, "Crop it to a complete rectangle"), Status.UNFAMILIAR: ADVICE}
    settings: dict[str, Any] = {"family": "carma"}
    if len({image.shape for image, *_ in listed}) == 1:
        settings["image_shape"] = list(items.image_shape)
    else:
        advice[Status.TOO_SMALL] = "Use a larger part of the texture"
    report(status, items=items.noun, advice=advice)
    values = {"label": np.append(classes.astype(str), "")[index], "lead": lead, "unfamiliarity": unfamiliarity}
    variables = results.item_variables(items, {**values, "status": status}, _DESCRIPTIONS)
    described = results.describe("probability of each texture, if the image is of one of them")
    variables["probability"] = xr.Variable((*items.dims, "texture"), probabilities, described)
    if len({each[1:] for each in listed}) == 1:
        settings |= dataset.step_settings(*listed[0][1:])
    result = results.dataset(items, variables, settings, {"texture": classes})
    # For the picture alone: as variables, they would fill every row of a table.
    result.encoding["examples"] = dict(zip(classes.tolist(), (each.picture for each in judge.textures), strict=True))
    return results.with_inputs(result, images)


def warn_of_unfamiliar(verdicts: Sequence[Verdict]) -> None:
    """For the methods that return a bare array."""
    if flagged := [str(position) for position, verdict in enumerate(verdicts) if verdict.unfamiliarity > 1]:
        named = ", ".join(flagged[:_MOST_NAMED]) + ", ..." * (len(flagged) > _MOST_NAMED)
        message = f"Like none of the classes (unfamiliar): {len(flagged)} of {len(verdicts)} images, at index {named}."
        warnings.warn(f"{message} {ADVICE}. Classifier.classify flags each.", StatusWarning, stacklevel=4)


def _row(judge: Judge, image: xr.DataArray, steps: tuple[float, float], unit: str) -> tuple[Any, ...]:
    example = as_example(image.values, steps, unit)
    if isinstance(example, Status):
        return -1, np.nan, np.nan, np.int32(example), np.full(len(judge.textures), np.nan)
    scores, probabilities, unfamiliarity = judge.verdict(example)
    status = np.int32(Status.UNFAMILIAR * (unfamiliarity > 1))
    return scores.argmax(), np.ptp(np.sort(scores)[-2:]), unfamiliarity, status, probabilities


def _items(images: Any, first: xr.DataArray) -> Items:
    """A list may hold images of any sizes, so its first stands for them."""
    if is_sequence(images):
        return replace(whole_images(first), dims=("image",), coords={}, attrs={})
    return whole_images(as_data_array(images))


def _shape(items: Items, count: int) -> tuple[int, ...]:
    return (count,) if len(items.dims) == 1 else items.batch_shape
