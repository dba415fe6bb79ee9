"""What the `sample` verbs share: the sampler, its chains, and the Dataset that ArviZ reads as it is."""

import math
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from jaxtex.data import arguments, results
from jaxtex.data.images import Items
from jaxtex.errors import InputError
from jaxtex.inference.diagnostics import DIAGNOSTICS

SAMPLERS = ("nuts", "hmc", "metropolis", "lockstep")

_MOST_CHAINS = 1000
_MOST_ITERATIONS = 10**6  # of one chain, drawing or warming up
_MOST_OF_ALL_CHAINS = 10**7
_MOST_NUMBERS = 10**9  # 8 GB


@dataclass(frozen=True)
class SamplerSettings:
    chains: int
    draws: int
    warmup: int
    target_acceptance: float  # of the samplers that follow gradients
    sampler: str

    @classmethod
    def checked(
        cls, chains: object, draws: object, warmup: object, target_acceptance: float, sampler: Any
    ) -> "SamplerSettings":
        settings = cls(
            arguments.whole_number("chains", chains, minimum=1, maximum=_MOST_CHAINS),
            # R-hat needs two halves of four.
            arguments.whole_number("draws", draws, minimum=8, maximum=_MOST_ITERATIONS),
            arguments.whole_number("warmup", warmup, minimum=1, maximum=_MOST_ITERATIONS),
            target_acceptance,
            arguments.one_of("sampler", sampler, ("auto", *SAMPLERS)),
        )
        if settings.iterations > _MOST_OF_ALL_CHAINS:
            raise InputError(
                f"chains × (draws + warmup) must be at most {_MOST_OF_ALL_CHAINS:,}, not {settings.iterations:,}."
            )
        return settings

    @property
    def length(self) -> int:
        return self.warmup + self.draws

    @property
    def iterations(self) -> int:
        return self.chains * self.length

    def for_items(self, items: Items, parameters: int, *, jointly: bool = False) -> "SamplerSettings":
        """Settle "auto", and refuse draws that would not fit in memory. Items that are sampled `jointly` have one
        posterior, and also hold their warm-up."""
        count = math.prod(items.batch_shape)
        if (numbers := count * parameters * (self.iterations if jointly else self.chains * self.draws)) > _MOST_NUMBERS:
            raise InputError(
                f"The draws of {count:,} {items.noun} would be {numbers:,} numbers, and the limit is {_MOST_NUMBERS:,} "
                f"(8 GB). Take fewer draws or chains, or fewer {items.noun} at a time."
            )
        chosen = "nuts" if jointly or count == 1 else "lockstep"
        return replace(self, sampler=chosen) if self.sampler == "auto" else self


def no_draws(
    shapes: Mapping[str, tuple[int, ...]], sampler: SamplerSettings, batch_shape: tuple[int, ...] = ()
) -> dict[str, np.ndarray]:
    """The draws and diagnostics of unusable items."""
    each = {name: (sampler.chains, sampler.draws, *shape) for name, shape in shapes.items()}
    blank = {
        name: np.full(batch_shape + shape, np.nan) for name, shape in (each | dict.fromkeys(DIAGNOSTICS, ())).items()
    }
    return blank | {name: np.zeros(batch_shape, int) for name in ("divergences", "cut_trajectories", "evaluations")}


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
