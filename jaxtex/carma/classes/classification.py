"""Tell textures apart at any resolution."""

from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxtex import results
from jaxtex.batch import as_items, map_singly
from jaxtex.carma import dataset
from jaxtex.carma.classes import classifier_file
from jaxtex.carma.classes.examples import common_unit, examples
from jaxtex.carma.classes.training import Reference, nearest, score, train
from jaxtex.carma.fitting.options import checked_options, steps_of
from jaxtex.carma.likelihood.lags import lag_sums
from jaxtex.carma.likelihood.pixels import standardise
from jaxtex.errors import InputError
from jaxtex.images import as_data_array
from jaxtex.paths import PathArgument
from jaxtex.status import Status, report

_DESCRIPTIONS = {
    "label": {"long_name": "most likely texture"},
    "lead": results.describe("log-likelihood of that texture over the next, for each pixel"),
}


class Classifier:
    """Give each image the class whose model has the highest likelihood at that image's own step.

    Bourquard et al. (2011) propose the coefficients as features; the likelihood does better. Brightness and contrast
    are ignored. It follows scikit-learn's habits, and does not need scikit-learn.

    Args:
        order: As in `estimate`.
        aperture: True if pixels are means over their area, as a camera's are; False if they are point samples. None
            tries both on each image, which takes twice as long and confuses more classes.

    >>> from jaxtex import carma
    >>> fine, coarse = (carma.Model(carma.Axis([pole]), carma.Axis([pole])) for pole in (-0.4, -0.1))
    >>> images = [carma.simulate(fine, (40, 48)), carma.simulate(coarse, (40, 48))]
    >>> classifier = carma.Classifier(aperture=False).fit(images, ["fine", "coarse"], step=1)
    >>> classifier.predict([carma.simulate(coarse, (40, 48), step=4, seed=1)], step=4).tolist()
    ['coarse']
    """

    classes_: np.ndarray
    _references: list[list[Reference]]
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
        unit, references = common_unit(example.unit for example in read), []
        with jax.enable_x64(True):
            for index, label in enumerate(classes.tolist()):
                own = [example for example, at in zip(read, indices, strict=True) if at == index]
                references.append([reference for each in options for reference in train(own, each)])
                if not references[-1]:
                    raise InputError(f"No model fits the examples of {label!r}. They must vary along both axes.")
        self.classes_, self._references, self._unit = classes, references, unit
        return self

    def decision_function(self, images: Any, step: Any = None) -> np.ndarray:
        """The log-likelihood for each pixel, over (image, class), of images scaled to unit variance."""
        return np.array([_scores(self, *example) for example in examples(images, step)])

    def predict(self, images: Any, step: Any = None) -> np.ndarray:
        """A label for each image. `images` and `step` are as in `fit`."""
        best = self.decision_function(images, step).argmax(1)
        return self.classes_[best]

    def score(self, images: Any, labels: Any, step: Any = None) -> float:
        """The share of the images that get their label."""
        predicted = self.predict(images, step)
        return float(np.mean(predicted == _checked_labels(labels, len(predicted))))

    def save(self, path: PathArgument) -> None:
        """Write the fitted classifier as JSON."""
        _check_fitted(self)
        classifier_file.write(path, self.get_params(), self.classes_, self._references, self._unit)

    @classmethod
    def load(cls, path: PathArgument) -> "Classifier":
        """Read what `save` or `jaxtex classify --save` wrote, in this version or an earlier one."""
        parameters, classes, references, unit = classifier_file.read(path)
        classifier = cls(**parameters)
        classifier.classes_, classifier._references, classifier._unit = classes, references, unit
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

    def __repr__(self) -> str:
        return f"Classifier(order={self.order!r}, aperture={self.aperture!r})"

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import ClassifierTags, Tags, TargetTags  # only scikit-learn calls this

        return Tags("classifier", TargetTags(required=True), classifier_tags=ClassifierTags())


def references_for(classifier: Classifier, steps: tuple[float, float], unit: str) -> list[list[Reference]]:
    """For each class, the models that apply at `steps`."""
    _check_fitted(classifier)
    common_unit([unit, classifier._unit])
    return [nearest(references, steps) for references in classifier._references]


def classify(classifier: Classifier, images: Any, step: Any = None) -> xr.Dataset:
    """`predict` as a Dataset with a status, for the command line."""
    labelled = as_data_array(images)
    items, (steps, unit) = as_items(labelled), steps_of(labelled, step)

    def measure(pixels: np.ndarray, _: int) -> dict[str, Any]:
        scaled = standardise(pixels)
        if isinstance(scaled, Status):
            return {"index": -1, "lead": np.nan, "status": np.int32(scaled)}
        scores = _scores(classifier, scaled.pixels, steps, unit)
        return {"index": scores.argmax(), "lead": np.ptp(np.sort(scores)[-2:]), "status": np.int32(0)}

    values = map_singly(measure, items)
    report(values["status"], items=items.noun, advice=dataset.unusable_advice(items, "Crop it to a complete rectangle"))
    values["label"] = np.append(classifier.classes_.astype(str), "")[values["index"]]
    settings = {"family": "carma", **dataset.step_settings(steps, unit), "image_shape": list(items.image_shape)}
    return results.dataset(items, results.item_variables(items, values, _DESCRIPTIONS), settings)


def _scores(classifier: Classifier, pixels: np.ndarray, steps: tuple[float, float], unit: str) -> np.ndarray:
    classes = references_for(classifier, steps, unit)
    with jax.enable_x64(True):
        sums = lag_sums(pixels)
        scores = np.array([max(score(reference, steps, sums) for reference in own) for own in classes])
    if not np.isfinite(scores).any():
        raise InputError("No class has a finite likelihood. Is the step in the unit that the examples had?")
    return scores / pixels.size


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
