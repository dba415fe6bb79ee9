"""A fitted classifier as JSON. Every format that was ever written must stay readable.

Format 1 has only models. It is read as Gaussian classes with no profile, no picture and an unknown misfit.
"""

import base64
import json
from pathlib import Path
from typing import Any

import numpy as np

from jaxtex.carma.classes.gaussian import Reference
from jaxtex.carma.classes.profiles import MEASURES, Profile
from jaxtex.carma.classes.textures import Picture, Texture
from jaxtex.carma.model import AXES, Axis, Model, positive_number, step_pair
from jaxtex.data import arguments
from jaxtex.errors import InputError
from jaxtex.io.paths import PathArgument, check_output, first_bytes, reading, replacing
from jaxtex.version import CLASSIFIER_FORMAT_VERSION, __version__

SUFFIXES = (".json",)

_FORMAT_KEY = "jaxtex_classifier_format"
_ROOTS = ("poles", "zeros")


def write(
    path: PathArgument, parameters: dict[str, Any], classes: np.ndarray, textures: list[Texture], unit: str
) -> None:
    check_output(Path(path), SUFFIXES)
    content = {
        _FORMAT_KEY: CLASSIFIER_FORMAT_VERSION,
        "jaxtex_version": __version__,
        **{name: np.asarray(value).tolist() for name, value in parameters.items()},
        "step_units": unit,
        "classes": [
            {"label": label, **_as_entry(texture)} for label, texture in zip(classes.tolist(), textures, strict=True)
        ],
    }
    with replacing(Path(path)) as temporary:
        temporary.write_text(json.dumps(content, allow_nan=False) + "\n", encoding="utf-8")


def read(path: PathArgument) -> tuple[dict[str, Any], np.ndarray, list[Texture], str]:
    """What `write` was given."""
    path = Path(path)
    is_object = first_bytes(path).lstrip().startswith(b"{")
    with reading(path):
        content = json.loads(path.read_text(encoding="utf-8")) if is_object else {}
        if _FORMAT_KEY not in content:
            raise InputError(
                "this is no saved jaxtex classifier. Make one with Classifier.save, or with jaxtex classify --save."
            )
        if (version := content[_FORMAT_KEY]) > CLASSIFIER_FORMAT_VERSION:
            raise InputError(
                f"it has format {version}, and this jaxtex reads up to {CLASSIFIER_FORMAT_VERSION}. Upgrade jaxtex."
            )
        textures = [_from_entry(_from_format_1(entry) if version == 1 else entry) for entry in content["classes"]]
        if len(textures) < 2 or not (all(own.references for own in textures) or all(own.profiles for own in textures)):
            raise InputError("a classifier needs two classes or more, each with a model or each with a profile.")
        parameters = {"order": _as_tuples(content["order"]), "aperture": content["aperture"]}
        return (
            parameters,
            np.array([entry["label"] for entry in content["classes"]]),
            textures,
            str(content["step_units"]),
        )


def _from_format_1(entry: dict[str, Any]) -> dict[str, Any]:
    return {"models": [{**record, "misfit": None} for record in entry["models"]], "profiles": [], "picture": None}


def _as_entry(texture: Texture) -> dict[str, Any]:
    """A picture is its rows of bytes in Base64."""
    picture = texture.picture and {
        "step": texture.picture.steps,
        "shape": texture.picture.pixels.shape,
        "pixels": base64.b64encode(texture.picture.pixels.tobytes()).decode(),
    }
    profiles = [{**each._asdict(), "values": each.values.tolist()} for each in texture.profiles]
    return {"models": list(map(_as_record, texture.references)), "profiles": profiles, "picture": picture}


def _from_entry(entry: dict[str, Any]) -> Texture:
    picture = None
    if (record := entry["picture"]) is not None:
        (height, width), pixels = record["shape"], np.frombuffer(base64.b64decode(record["pixels"]), np.uint8)
        picture = Picture(pixels.reshape(height, width), step_pair(record["step"]))
    return Texture(list(map(_from_record, entry["models"])), list(map(_as_profile, entry["profiles"])), picture)


def _as_profile(record: dict[str, Any]) -> Profile:
    values = np.array(record["values"], float)
    if values.ndim != 3 or min(values.shape) < 2 or values.shape[2] != MEASURES or not np.isfinite(values).all():
        raise InputError("a profile is damaged. Fit the classifier again.")
    step, area = (positive_number(name, record[name]) for name in ("step", "area"))
    return Profile(values, step, area, arguments.switch("aperture", record["aperture"]))


def _as_record(reference: Reference) -> dict[str, Any]:
    """Roots are pairs [real, imaginary]."""
    axes = {
        axis: {
            kind: [[root.real, root.imag] for root in getattr(getattr(reference.model, axis), kind)] for kind in _ROOTS
        }
        for axis in AXES
    }
    return {"step": reference.steps, "aperture": reference.aperture, "misfit": reference.misfit, **axes}


def _from_record(record: dict[str, Any]) -> Reference:
    y, x = (Axis(*([complex(*root) for root in record[axis][kind]] for kind in _ROOTS)) for axis in AXES)
    misfit = None if record["misfit"] is None else positive_number("misfit", record["misfit"], or_zero=True)
    return Reference(Model(y, x), step_pair(record["step"]), arguments.switch("aperture", record["aperture"]), misfit)


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
