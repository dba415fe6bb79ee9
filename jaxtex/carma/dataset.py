"""What the verbs share: how their variables are described, their settings recorded and their flags explained."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.carma import lags
from jaxtex.carma.model import AXES
from jaxtex.carma.parameters import KINDS, Layout, Options
from jaxtex.data.images import Items
from jaxtex.data.results import describe, item_variables
from jaxtex.data.status import Status, report

ROOT_NAMES = tuple(f"{kind}_{part}" for kind in KINDS for part in ("real", "imag"))

_PARTS = {"real": "real", "imag": "imaginary"}
_SCALARS = {
    "intensity": describe("intensity σ² of the driving noise"),
    "intensity_sd": describe("standard error of the intensity"),
    "nugget": describe("variance of the white noise on the pixels"),
    "nugget_sd": describe("standard error of the nugget"),
    "mean": describe("mean of the image, which was removed"),
    "log_likelihood": describe("exact log-likelihood at the estimate"),
    "p_value": describe("p-value of the test that the residuals are white"),
}


def variables(
    items: Items, values: Mapping[str, np.ndarray], unit: str, leading_dims: tuple[str, ...] = ()
) -> dict[Hashable, xr.Variable]:
    labelled: dict[Hashable, xr.Variable] = {}
    for kind in KINDS:
        descriptions = {
            f"{kind}_{part}{ending}": describe(f"{prefix}{word} part of the {kind}", f"rad/{unit or 'unit of step'}")
            for ending, prefix in (("", ""), ("_sd", "standard error of the "))
            for part, word in _PARTS.items()
        }
        if kind == "pole":
            descriptions["alias_imag"] = {
                **descriptions["pole_imag"],
                "long_name": "pole_imag of the lowest exact alias",
            }
        chosen = {name: values[name] for name in descriptions if name in values}
        labelled |= item_variables(replace(items, dims=(*items.dims, "axis", kind)), chosen, descriptions, leading_dims)
    return labelled | item_variables(items, values, _SCALARS, leading_dims)


def coordinates(layout: Layout) -> dict[Hashable, Any]:
    return {"axis": list(AXES), **{kind: np.arange(count) for kind, count in layout.root_counts.items()}}


def settings(items: Items, options: Options, steps: tuple[float, float], unit: str) -> dict[str, Any]:
    return {
        "family": "carma",
        "order": "bic" if options.candidates else np.ravel(options.layout.orders).tolist(),
        "likelihood": options.likelihood,
        **({} if options.margin is None else {"margin": options.margin}),
        "aperture": int(options.layout.aperture),
        **step_settings(steps, unit),
        "image_shape": list(items.image_shape),
        "precision": "float64",
    }


def step_settings(steps: tuple[float, float], unit: str) -> dict[str, Any]:
    return {"step": list(steps), **({"step_units": unit} if unit else {})}


def unusable_advice(items: Items, missing: str) -> dict[Status, str]:
    return {
        Status.TOO_SMALL: "It has {} × {} pixels, and needs {} along each side".format(
            *items.image_shape, lags.SMALLEST_SIDE
        ),
        Status.MISSING: missing,
        Status.FLAT: "It must vary along both axes. Crop it to a textured part",
    }


def report_status(status: np.ndarray, items: Items, layout: Layout) -> None:
    terms = {
        "aperture=True (--aperture) if pixels are means over their area": layout.aperture,
        "nugget=True (--nugget) if they are noisy or coarsely rounded": layout.nugget,
        "a higher order; if none helps, the texture is not separable and the error bars are too narrow": False,
    }
    advice = {
        **unusable_advice(items, "Crop it to a complete rectangle, or map the rest by patches (patch=, or --patch)"),
        Status.NOT_WHITE: "Try " + ", or ".join(term for term, used in terms.items() if not used),
        Status.NOT_IDENTIFIABLE: "A root that it leaves open has an infinite sd. Try a lower order, such as (2, 0) "
        "(--order 2,0), or sample (--nuts)",
        Status.POOR_FIT: "Its contrast changes from place to place. Crop it to an even part, or map it (--patch)",
    }
    report(status, items=items.noun, advice=advice)
