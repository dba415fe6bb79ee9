"""What every estimator of c2 offers to the verbs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtex.data.status import UNUSABLE, Status
from jaxtex.multifractal.fields.layout import Layout


@dataclass(frozen=True)
class Statistics:
    """What the likelihood knows of an image. Every leaf starts with the batch shape."""

    periodogram: Float[Array, "*batch frequency"]
    c1: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    layout: Any = field(metadata={"static": True})

    def model(self) -> tuple[Any, Any, Any]:
        """f and g over (..., 2, frequency), the edges of the admissible cone, and the weight of each frequency."""
        raise NotImplementedError

    def log_widening(self, parameters: Float[Array, "*batch 2"]) -> Array | None:
        """What the model's own error adds to the log-posterior, if the estimator allows for one."""
        return None

    def shift_sd(self) -> Array | None:
        """The sd of an error that adds to c2 whatever its size, if the estimator allows for one."""
        return None

    def reported(self) -> dict[str, Any]:
        """What a result says of each image beside c2 and its status."""
        return {"c1": self.c1}


class Estimator(NamedTuple):
    estimate: Callable[[Any, Layout, bool, bool], dict[str, np.ndarray]]  # of items; then `progress` and `lazy`
    reduce: Callable[[Any, Layout], Statistics]  # of pixels, in pure JAX
    reduce_each: Callable[[Any, Layout, bool], Statistics]  # of items, as `estimate` sees them
    advice: dict[Status, str]
    models_camera: bool  # and so leaves gaps out, chooses its band and can pool


def blank_unusable(values: Array, status: Array) -> Array:
    return jnp.where(status & UNUSABLE.value, np.nan, values)


def finished(values: dict[str, Array], stats: Statistics) -> dict[str, Array]:
    """The variables of an estimate, with NaN for unusable images."""
    numbers = {**values, **stats.reported()}
    blanked = {name: blank_unusable(value, stats.status).astype(jnp.float64) for name, value in numbers.items()}
    return {**blanked, "status": stats.status}
