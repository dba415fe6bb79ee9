"""The verb `spectrum`."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxtex.data import arguments, results
from jaxtex.data.status import UNUSABLE, Status
from jaxtex.engine import map_items
from jaxtex.errors import InputError
from jaxtex.multifractal import dataset
from jaxtex.multifractal.layout import Layout, Options, usable_scale_count
from jaxtex.multifractal.paper.structure_functions import block_sums, resample_weights, scaling_of

_RESAMPLES = 500  # a dozen lie beyond each end of the interval
_WIDENING = 1.5  # blocks miss the dependence over longer distances, and give two thirds of the true spread
_LARGEST_ORDER = 50  # long before it, one leader sets the mean
_LARGEST_DIMENSION = 2.005  # no set in a plane has more than 2, as printed to two places
_TOO_LITTLE = "Too little of it is left. Crop it to a textured part, or start from a finer scale"
_ADVICE = {
    Status.MISSING: _TOO_LITTLE,
    Status.FLAT: _TOO_LITTLE,
    Status.LITTLE_DATA: "Start from a finer scale",
    Status.TOO_ROUGH: "Raise integrate (--integrate), or start from a coarser scale if noise is the cause",
    Status.POOR_FIT: "Its D(h) exceeds 2, which no texture can. Choose other scales from the plot",
}
_QUANTITIES = {
    "c1": ((), "first log-cumulant c1 (typical regularity)"),
    "c2": ((), "second log-cumulant c2 (multifractality)"),
    "c3": ((), "third log-cumulant c3 (asymmetry)"),
    "zeta": (("q",), "scaling exponent zeta(q)"),
    "h": (("q",), "Holder exponent h(q)"),
    "D": (("q",), "dimension D(h(q))"),
    "cumulant": (("scale", "order"), "cumulant of the log-leaders"),
    "log2_structure": (("scale", "q"), "log2 of the mean of the leaders to the power q"),
}
_ENDINGS = {
    "": "{}",
    "_sd": "standard deviation of {}",
    "_low": "lower end of the 95% interval of {}",
    "_high": "upper end of the 95% interval of {}",
}


def spectrum(
    images: Any,
    *,
    q: Any = None,
    scales: tuple[int, int] | None = None,
    wavelet: str = "db2",
    integrate: float = 0.0,
    mask: Any = None,
    seed: int = 0,
    progress: bool = False,
) -> xr.Dataset:
    """The multifractal spectrum of each image, by regression on its wavelet leaders ℓ:

        mean ℓ(j, ·)^q ∝ 2^(j ζ(q))        h = ζ′(q)        D = 2 + q h − ζ(q)        ζ(q) = Σ c_n q^n / n!

    Wendt, Roux, Jaffard and Abry, "Wavelet leaders and bootstrap for multifractal analysis of images", 2009.

    `q` lists the orders, by default −5 to 5 in steps of 0.5. `seed` is that of the block bootstrap. The other options
    are those of `estimate`. Missing, flat and clipped areas are left out.

    Returns:
        `c1`, `c2` and `c3`; `zeta`, `h` and `D` over `q`; and what their slopes come from, `cumulant` over
        `(scale, order)` and `log2_structure` over `(scale, q)`, at every scale. Each has `_sd`, `_low` and `_high`.

    >>> from jaxtex import multifractal
    >>> result = multifractal.spectrum(multifractal.simulate((256, 256), -0.04))
    >>> print(f"{result.zeta.sel(q=2):.1f} {result.D.max():.1f}")
    1.5 2.0
    """
    orders, seed = _checked_orders(q), arguments.random_seed(seed)
    options = Options("auto", scales, wavelet, integrate)
    subject = dataset.subject_of(images, options, mask)
    items = subject.items
    # Noise and rounding spoil the finest scales first, and a larger image can afford to skip them.
    layout = dataset.layout_for(subject, options, first=round(math.log2(math.prod(items.image_shape)) / 2) // 2 - 2)
    if layout is not None and len(layout.scales) < 2:
        raise InputError("The spectrum needs at least two scales.")
    count = 1 if layout is None else usable_scale_count(layout.shape, wavelet)
    axes: dict[Hashable, np.ndarray] = {"q": orders, "scale": np.arange(1, count + 1), "order": np.arange(1, 4)}
    weights = None if layout is None else resample_weights(layout, _RESAMPLES, seed)
    values = map_items(
        lambda pixels, _: _measure(pixels, layout, weights, axes), items, chunk_size=1, progress=progress
    )
    dataset.report_status(values["status"], items, options, _ADVICE)

    variables: dict[Hashable, xr.Variable] = {}
    for name, (dims, meaning) in _QUANTITIES.items():
        descriptions = {name + ending: results.describe(text.format(meaning)) for ending, text in _ENDINGS.items()}
        own = {key: values[key] for key in descriptions}
        variables |= results.item_variables(replace(items, dims=(*items.dims, *dims)), own, descriptions)
    variables |= results.item_variables(items, values, {})
    settings = {
        **dataset.settings(subject, layout, options, values),
        "method": "spectrum",
        "resamples": _RESAMPLES,
        "seed": seed,
    }
    return results.with_inputs(results.dataset(items, variables, settings, coords=axes), mask)


def _measure(
    pixels: np.ndarray, layout: Layout | None, weights: Any, axes: dict[Hashable, np.ndarray]
) -> dict[str, np.ndarray]:
    status = Status.TOO_SMALL.value
    if layout is not None:
        sums = jax.device_get(block_sums(pixels[0], axes["q"], layout))
        status = int(sums["status"])
    if layout is None or status & UNUSABLE:
        rows = {
            name: np.full([*(len(axes[dim]) for dim in dims), 2], np.nan) for name, (dims, _) in _QUANTITIES.items()
        }
    else:
        rows = scaling_of(sums, weights, axes["q"], layout)
    values: dict[str, Any] = {}
    for name, row in rows.items():
        resampled = row[..., :1] + _WIDENING * (row[..., 1:] - row[..., :1])
        summary = row[..., 0], resampled.std(-1), *np.quantile(resampled, [0.025, 0.975], axis=-1)
        values |= {name + ending: value for ending, value in zip(_ENDINGS, summary, strict=True)}
    if (values["D"] > _LARGEST_DIMENSION).any():
        status |= Status.POOR_FIT.value
    return {name: np.asarray(value)[np.newaxis] for name, value in {**values, "status": np.int32(status)}.items()}


def _checked_orders(q: Any) -> np.ndarray:
    if q is None:
        return np.arange(-10, 11) / 2
    orders = np.unique([arguments.finite_number("Each q", order) for order in np.ravel(np.asarray(q, object))])
    if not orders.size or np.abs(orders).max() > _LARGEST_ORDER:
        raise InputError(f"q must list one order or more, between -{_LARGEST_ORDER} and {_LARGEST_ORDER}.")
    return orders
