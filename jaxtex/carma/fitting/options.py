"""Check the options that the verbs share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.carma.fitting.parameters import Layout, Order, Orders
from jaxtex.carma.likelihood import lags
from jaxtex.carma.likelihood.evaluation import checked_margin
from jaxtex.carma.model import step_pair
from jaxtex.data import arguments
from jaxtex.data.images import pixel_steps
from jaxtex.errors import InputError

_MOST_POLES_FOR_BIC = 3
_LIKELIHOODS = ("auto", "exact", "whitening")


@dataclass(frozen=True)
class Options:
    layout: Layout  # with `candidates`, that of the highest order
    candidates: tuple[Order, ...] = ()
    likelihood: str = "auto"
    margin: int | None = None


def checked_options(
    shape: tuple[int, int], order: object, likelihood: str, aperture: object, nugget: object, margin: object
) -> Options:
    arguments.one_of("likelihood", likelihood, _LIKELIHOODS)
    candidates: tuple[Order, ...] = ()
    if isinstance(order, str) and order.lower() == "bic":
        candidates = tuple((p, q) for p in range(1, _MOST_POLES_FOR_BIC + 1) for q in range(p))
        order = candidates[-1]
    layout = Layout(checked_orders(order), arguments.switch("aperture", aperture), arguments.switch("nugget", nugget))
    kept = tuple(max(1, side // 2) for side in shape)
    return Options(layout, candidates, likelihood, checked_margin(margin, likelihood, kept, layout.nugget))


def checked_orders(order: Any) -> Orders:
    """(p, q) for both axes, or one such pair for y and one for x."""
    given = np.array(order, dtype=object)
    if given.shape not in ((2,), (2, 2)):
        raise InputError(f"order must be (p, q), or ((p, q), (p, q)) for y and x; got {order!r}.")
    y, x = (
        (
            arguments.whole_number("The number of poles p", p, minimum=1, maximum=lags.LAGS),
            arguments.whole_number("The number of zeros q", q, minimum=0),
        )
        for p, q in np.broadcast_to(given, (2, 2))
    )
    if y[1] >= y[0] or x[1] >= x[0]:
        raise InputError(f"An order (p, q) needs q < p, or the variance is infinite; got {y if y[1] >= y[0] else x}.")
    return y, x


def steps_of(images: xr.DataArray, step: object, name: str = "step") -> tuple[tuple[float, float], str]:
    """The steps (y, x) and their unit: as given, or else from the coordinates, or else one pixel."""
    if step is not None:
        return step_pair(step, name), ""
    known = pixel_steps(images)
    return ((1.0, 1.0), "pixel") if known is None else (known[:2], known[2])
