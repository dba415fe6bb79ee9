"""A fitted classifier as JSON. Every format that was ever written must stay readable."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from jaxtex import arguments
from jaxtex.carma.classes.training import Reference
from jaxtex.carma.model import AXES, Axis, Model, step_pair
from jaxtex.errors import InputError
from jaxtex.paths import PathArgument, check_output, first_bytes, reading, replacing
from jaxtex.version import __version__

SUFFIXES = (".json",)

_FORMAT_KEY, _FORMAT = "jaxtex_classifier_format", 1
_ROOTS = ("poles", "zeros")


def write(
    path: PathArgument, parameters: dict[str, Any], classes: np.ndarray, references: list[list[Reference]], unit: str
) -> None:
    check_output(Path(path), SUFFIXES)
    content = {
        _FORMAT_KEY: _FORMAT,
        "jaxtex_version": __version__,
        **{name: np.asarray(value).tolist() for name, value in parameters.items()},
        "step_units": unit,
        "classes": [
            {"label": label, "models": list(map(_as_record, own))}
            for label, own in zip(classes.tolist(), references, strict=True)
        ],
    }
    with replacing(Path(path)) as temporary:
        temporary.write_text(json.dumps(content, allow_nan=False) + "\n", encoding="utf-8")


def read(path: PathArgument) -> tuple[dict[str, Any], np.ndarray, list[list[Reference]], str]:
    """What `write` was given."""
    path = Path(path)
    is_object = first_bytes(path).lstrip().startswith(b"{")
    with reading(path):
        content = json.loads(path.read_text(encoding="utf-8")) if is_object else {}
        if _FORMAT_KEY not in content:
            raise InputError("this is no saved jaxtex classifier.")
        if content[_FORMAT_KEY] > _FORMAT:
            raise InputError(
                f"it has format {content[_FORMAT_KEY]}, and this jaxtex reads up to {_FORMAT}. Upgrade jaxtex."
            )
        references = [list(map(_from_record, entry["models"])) for entry in content["classes"]]
        if len(references) < 2 or not all(references):
            raise InputError("a classifier needs two classes or more, each with a model.")
        parameters = {"order": _as_tuples(content["order"]), "aperture": content["aperture"]}
        return (
            parameters,
            np.array([entry["label"] for entry in content["classes"]]),
            references,
            str(content["step_units"]),
        )


def _as_record(reference: Reference) -> dict[str, Any]:
    """Roots are pairs [real, imaginary]."""
    axes = {
        axis: {
            kind: [[root.real, root.imag] for root in getattr(getattr(reference.model, axis), kind)] for kind in _ROOTS
        }
        for axis in AXES
    }
    return {"step": reference.steps, "aperture": reference.aperture, **axes}


def _from_record(record: dict[str, Any]) -> Reference:
    y, x = (Axis(*([complex(*root) for root in record[axis][kind]] for kind in _ROOTS)) for axis in AXES)
    return Reference(Model(y, x), step_pair(record["step"]), arguments.switch("aperture", record["aperture"]))


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
