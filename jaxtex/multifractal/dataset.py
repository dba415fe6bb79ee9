"""What the verbs share: how their variables are described, their settings recorded and their flags explained."""

from typing import Any, NamedTuple

import numpy as np

from jaxtex import arguments
from jaxtex.errors import InputError
from jaxtex.images import Items, working_dtype
from jaxtex.multifractal.amplitude.estimator import AUTO
from jaxtex.multifractal.estimator import Estimator
from jaxtex.multifractal.fields.layout import Layout, check_options, choose_layout, smallest_side
from jaxtex.multifractal.paper.estimators import REGRESSION, WHITTLE
from jaxtex.results import describe
from jaxtex.status import Status, report

_ESTIMATORS = {"auto": AUTO, "hankel": WHITTLE, "dft": WHITTLE, "regression": REGRESSION}

DESCRIPTIONS = {
    "c1": describe("first log-cumulant c1 (typical regularity)"),
    "c2": describe("multifractality c2"),
    "c2_sd": describe("standard deviation of c2"),
    "c2_low": describe("lower end of the 95% interval of c2"),
    "c2_high": describe("upper end of the 95% interval of c2"),
    "c2_mode": describe("c2 at the posterior mode"),
    "c20": describe("intercept c20 of the log-leader variance"),
    "p_value": describe("p-value of the hypothesis c2 = 0"),
}


class Options(NamedTuple):
    """As the caller gave them."""

    method: str
    scales: object
    wavelet: str
    integrate: float

    @property
    def estimator(self) -> Estimator:
        check_options(*self)
        return _ESTIMATORS[self.method]

    def layout(self, shape: tuple[int, int]) -> Layout:
        return choose_layout(shape, *self, first=self.estimator.first_scale(shape))


def layout_for(items: Items, options: Options) -> Layout | None:
    """The layout of the items, or None when they are too small for any."""
    check_options(*options)
    if min(items.image_shape) < smallest_side(options.wavelet):
        return None
    return options.layout(items.image_shape)


def check_pool(pool: object, items: Items, options: Options) -> None:
    arguments.switch("pool", pool)
    if pool and "patch" not in items.attrs:
        raise InputError("pool needs patch: it joins the patches of a map.")
    if pool and not options.estimator.pools:
        raise InputError(f"pool needs the method auto; {options.method} stays as it was published.")


def too_small(items: Items) -> dict[str, np.ndarray]:
    values: dict[str, np.ndarray] = {name: np.full(items.batch_shape, np.nan) for name in DESCRIPTIONS}
    return {**values, "status": np.full(items.batch_shape, Status.TOO_SMALL.value, np.int32)}


def settings(items: Items, layout: Layout | None, options: Options) -> dict[str, Any]:
    return {
        "family": "multifractal",
        "method": options.method,
        **({"scales": [layout.first_scale, layout.last_scale]} if layout else {}),
        "wavelet": options.wavelet,
        "integrate": float(options.integrate),
        "image_shape": list(items.image_shape),
        "precision": working_dtype(items.dtype).name,
    }


def report_status(status: np.ndarray, items: Items, options: Options) -> None:
    height, width = items.image_shape
    needed = smallest_side(options.wavelet)
    advice = {
        Status.TOO_SMALL: f"It has {height} × {width} pixels; {options.wavelet} needs {needed} along each side",
        **options.estimator.advice,
        Status.LITTLE_DATA: "Unless scales were given, it starts from scale 1",
        Status.POOR_FIT: "Its scales disagree. Choose them from the plot of its spectrum",
        Status.TOO_ROUGH: "Raise integrate (--integrate), or start from a coarser scale if noise is the cause",
    }
    report(status, items=items.noun, advice=advice)
