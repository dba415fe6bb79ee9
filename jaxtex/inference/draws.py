"""What the `sample` verbs share: blank draws, and the Dataset that ArviZ reads as it is."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data import results
from jaxtex.data.images import Items
from jaxtex.inference.diagnostics import DIAGNOSTICS
from jaxtex.inference.settings import SamplerSettings


def no_draws(
    shapes: Mapping[str, tuple[int, ...]], sampler: SamplerSettings, batch_shape: tuple[int, ...] = ()
) -> dict[str, np.ndarray]:
    """The draws and diagnostics of unusable items."""
    each = {name: (sampler.chains, sampler.draws, *shape) for name, shape in shapes.items()}
    blank = {
        name: np.full(batch_shape + shape, np.nan) for name, shape in (each | dict.fromkeys(DIAGNOSTICS, ())).items()
    }
    return blank | {"divergences": np.zeros(batch_shape, int)}


def draws_dataset(
    items: Items,
    values: Mapping[str, np.ndarray],
    drawn: Collection[str],
    label: Callable[..., dict[Hashable, xr.Variable]],
    settings: Mapping[str, Any],
    sampler: SamplerSettings,
    coords: Mapping[Hashable, Any] | None = None,
) -> xr.Dataset:
    """The values named in `drawn` become variables over `(chain, draw, ...)`, and all others coordinates.

    `label(items, values, leading_dims=...)` describes the family's own values.
    """
    at = len(items.dims)
    draws = {name: np.moveaxis(values[name], (at, at + 1), (0, 1)) for name in drawn}
    others = {name: array for name, array in values.items() if name not in drawn}
    each_item = label(items, others) | results.item_variables(items, others, DIAGNOSTICS)
    return results.dataset(
        items,
        label(items, draws, leading_dims=("chain", "draw")),
        {**settings, **asdict(sampler), "item_variables": " ".join(map(str, each_item))},
        {"chain": np.arange(sampler.chains), "draw": np.arange(sampler.draws), **(coords or {}), **each_item},
    )
