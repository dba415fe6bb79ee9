"""How long and how many chains are, and the limits on both."""

import math
from dataclasses import dataclass

from jaxtex.data import arguments
from jaxtex.data.images import Items
from jaxtex.errors import InputError

_MOST_CHAINS = 1000
_MOST_ITERATIONS = 10**6  # of one chain, drawing or warming up
_MOST_OF_ALL_CHAINS = 10**7
_MOST_NUMBERS = 10**9  # 8 GB


@dataclass(frozen=True)
class SamplerSettings:
    chains: int
    draws: int
    warmup: int
    target_acceptance: float

    @classmethod
    def checked(cls, chains: object, draws: object, warmup: object, target_acceptance: float) -> "SamplerSettings":
        settings = cls(
            arguments.whole_number("chains", chains, minimum=1, maximum=_MOST_CHAINS),
            # R-hat needs two halves of four.
            arguments.whole_number("draws", draws, minimum=8, maximum=_MOST_ITERATIONS),
            arguments.whole_number("warmup", warmup, minimum=1, maximum=_MOST_ITERATIONS),
            target_acceptance,
        )
        if settings.iterations > _MOST_OF_ALL_CHAINS:
            raise InputError(
                f"chains × (draws + warmup) must be at most {_MOST_OF_ALL_CHAINS:,}, not {settings.iterations:,}."
            )
        return settings

    @property
    def iterations(self) -> int:
        return self.chains * (self.warmup + self.draws)

    def check_room(self, items: Items, parameters: int, *, jointly: bool = False) -> None:
        """Refuse draws that would not fit in memory. Items that are sampled `jointly` also hold their warm-up."""
        count = math.prod(items.batch_shape)
        if (numbers := count * parameters * (self.iterations if jointly else self.chains * self.draws)) > _MOST_NUMBERS:
            raise InputError(
                f"The draws of {count:,} {items.noun} would be {numbers:,} numbers, and the limit is {_MOST_NUMBERS:,} "
                f"(8 GB). Take fewer draws or chains, or fewer {items.noun} at a time."
            )
