"""Tell textures apart at any resolution."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.carma import dataset
from jaxtex.carma.classes import classifier_file
from jaxtex.carma.classes.examples import as_example, common_unit, examples, is_sequence, with_steps
from jaxtex.carma.classes.textures import Judge, Texture, Verdict, learn
from jaxtex.carma.parameters import checked_options
from jaxtex.data import results
from jaxtex.data.images import Items, as_data_array, whole_images
from jaxtex.data.status import Status, report
from jaxtex.errors import InputError, StatusWarning
from jaxtex.io.paths import PathArgument

ADVICE = "Check the step, or add examples of this texture, in this pose and light"

_MOST_NAMED = 5
_DESCRIPTIONS = {
    "label": {"long_name": "most likely texture"},
    "lead": results.describe("log-likelihood of that texture over the next, for each pixel"),
    "unfamiliarity": results.describe("mismatch with that texture, over the most that is usual"),
}


class Classifier:
    """Recognise textures from examples, whatever the step of either, and say when an image is like none of them.

    Classes whose examples are draws of one Gaussian field are told apart by the likelihood of a continuous model at
    the image's own step. Real materials vary with pose and light and are not Gaussian: they are compared through blurs
    of fixed widths on the ground, allowing for the spread between their examples. Brightness and contrast are ignored.
    It follows scikit-learn's habits, and does not need scikit-learn.

    Args:
        order: Of the models of Gaussian classes, as in `estimate`.
        aperture: True if pixels are means over their area, as a camera's are; False if they are point samples. None
            tries both on each image of a Gaussian class, which takes longer and confuses more of them.

    >>> from jaxtex import carma
    >>> fine, coarse = (carma.Model(carma.Axis([pole]), carma.Axis([pole])) for pole in (-0.4, -0.1))
    >>> images = [carma.simulate(fine, (40, 48)), carma.simulate(coarse, (40, 48))]
    >>> classifier = carma.Classifier(aperture=False).fit(images, ["fine", "coarse"], step=1)
    >>> classifier.predict([carma.simulate(coarse, (40, 48), step=4, seed=1)], step=4).tolist()
    ['coarse']
    """

    classes_: np.ndarray
    _textures: list[Texture]
    _unit: str

    def __init__(self, order: Any = (2, 1), aperture: bool | None = None) -> None:
        self.order, self.aperture = order, aperture

    def fit(self, images: Any, labels: Any, step: Any = None) -> "Classifier":
        """Learn from an array `(image, y, x)`, or from a list of images of any sizes, with a label for each.

        `step` is one number, one pair (y, x), or a list with either for each image. By default it comes from the
        coordinates of a DataArray, and is otherwise 1.
        """
        cameras = (False, True) if self.aperture is None else (self.aperture,)
        options = [checked_options((1, 1), self.order, "auto", camera, False, None) for camera in cameras]
        read = examples(images, step)
        classes, indices = np.unique(_checked_labels(labels, len(read)), return_inverse=True)
        if len(classes) < 2:
            raise InputError(f"A classifier needs examples of two classes or more; all are {classes[0].item()!r}.")
        unit = common_unit(example.unit for example in read)
        grouped = {
            label: [read[at] for at in np.flatnonzero(indices == index)] for index, label in enumerate(classes.tolist())
        }
        self._textures, self.classes_, self._unit = learn(grouped, options), classes, unit
        return self

    def predict(self, images: Any, step: Any = None) -> np.ndarray:
        """A label for each image, with a warning if any is like none of the classes. The arguments are as in `fit`."""
        best = self._probabilities(images, step).argmax(1)
        return self.classes_[best]

    def predict_proba(self, images: Any, step: Any = None) -> np.ndarray:
        """Over (image, class), the probability of each of `classes_`, given that the image is of one of them."""
        return self._probabilities(images, step)

    def classify(self, images: Any, step: Any = None) -> xr.Dataset:
        """The labels with their evidence, as a Dataset that `jaxtex.plot.show` can draw.

        Returns:
            For each image: `label`; `probability` over the dimension `texture`; `lead`, the gap between the two best
            values of `decision_function`; `unfamiliarity`; and `status`, which has the flag `unfamiliar` where that
            exceeds 1. An unusable image in a batch gets an empty label and a flag.
        """
        return label(judge_of(self), self.classes_, images, step)

    def decision_function(self, images: Any, step: Any = None) -> np.ndarray:
        """Over (image, class), the log-likelihood divided by the number of pixels. Only differences have a meaning."""
        return np.array([verdict.scores for verdict in self._verdicts(images, step)])

    def score(self, images: Any, labels: Any, step: Any = None) -> float:
        """The share of the images that get their label."""
        best = self.decision_function(images, step).argmax(1)
        predicted = self.classes_[best]
        return float(np.mean(predicted == _checked_labels(labels, len(predicted))))

    def save(self, path: PathArgument) -> None:
        """Write the fitted classifier as JSON."""
        _check_fitted(self)
        classifier_file.write(path, self.get_params(), self.classes_, self._textures, self._unit)

    @classmethod
    def load(cls, path: PathArgument) -> "Classifier":
        """Read what `save` or `jaxtex classify --save` wrote, in this version or an earlier one."""
        parameters, classes, textures, unit = classifier_file.read(path)
        classifier = cls(**parameters)
        classifier.classes_, classifier._textures, classifier._unit = classes, textures, unit
        return classifier

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The arguments of the constructor, as scikit-learn asks for them."""
        return {"order": self.order, "aperture": self.aperture}

    def set_params(self, **parameters: Any) -> "Classifier":
        """Change arguments of the constructor, for the next `fit`."""
        if unknown := parameters.keys() - self.get_params().keys():
            raise InputError(f"A Classifier has no parameter {unknown.pop()!r}; it has order and aperture.")
        vars(self).update(parameters)
        return self

    def _probabilities(self, images: Any, step: Any) -> np.ndarray:
        verdicts = self._verdicts(images, step)
        warn_of_unfamiliar(verdicts)
        return np.array([verdict.probabilities for verdict in verdicts])

    def _verdicts(self, images: Any, step: Any) -> list[Verdict]:
        judge = judge_of(self)
        return [judge.verdict(example) for example in examples(images, step)]

    def __repr__(self) -> str:
        return f"Classifier(order={self.order!r}, aperture={self.aperture!r})"

    _estimator_type = "classifier"  # scikit-learn before 1.6 reads this, and not the tags

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import ClassifierTags, Tags, TargetTags  # only scikit-learn calls this

        return Tags("classifier", TargetTags(required=True), classifier_tags=ClassifierTags())


def judge_of(classifier: Classifier) -> Judge:
    _check_fitted(classifier)
    return Judge(classifier._textures, classifier._unit)


def _check_fitted(classifier: Classifier) -> None:
    if not hasattr(classifier, "classes_"):
        raise InputError("This Classifier has not been fitted. Call fit, or Classifier.load.")


def _checked_labels(labels: Any, count: int) -> np.ndarray:
    values = np.asarray(labels)
    values = np.array(values.tolist()) if values.dtype == object else values  # as pandas holds text
    if values.size != count:
        raise InputError(f"There are {count} images and {values.size} labels. Give one label for each image.")
    if values.dtype.kind not in "biufU" or (values.dtype.kind == "f" and not np.isfinite(values).all()):
        raise InputError("Labels must be text or finite numbers.")
    return values.ravel()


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
