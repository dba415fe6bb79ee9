"""The vector that a fit moves, in pixel units, and the box that bounds it.

Each polynomial is a product of factors s² + e^u s + e^v, and one s + e^u if its degree is odd, so that every vector is
a stable model. The vector has `capacity` slots for the poles and for the zeros of each axis, then the nugget. A lower
order leaves slots idle, and one compiled search serves every order that fits.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtex.carma.likelihood.state_space import System, discretise, log_unit_ratio
from jaxtex.carma.model import Axis, Model

Order = tuple[int, int]
Orders = tuple[Order, Order]

_SHARED_CAPACITY = 4  # poles; orders up to this share one compiled search
# For poles, e^v is a share of its value at the Nyquist frequency: beyond it lie only aliases.
_RANGES = np.log([[[1e-4, 1e2], [1e-9, 1]], [[1e-3, 1e3], [1e-6, 1e6]]])  # (poles or zeros, u or v, ends)
_NUGGET_RANGE = np.log([1e-5, 1e7])  # over the variance that one step adds to a pixel


class Structure(NamedTuple):
    """A `Layout` as compiled code takes it."""

    active: Bool[Array, "2 2 capacity"]
    padding: Float[Array, "2 state+1"]  # (s + 1)^k, which multiplies both polynomials up to the size of the state
    aperture: Any


@dataclass(frozen=True)
class Layout:
    orders: Orders
    aperture: bool = False
    nugget: bool = False

    @cached_property
    def slots(self) -> np.ndarray:
        """Which slots of (axis, poles or zeros, slot) are in use."""
        most = max(*(p for p, _ in self.orders), _SHARED_CAPACITY)
        return np.arange(most + most % 2) < np.array(self.orders)[..., None]

    @cached_property
    def free(self) -> np.ndarray:
        return np.append(self.slots, self.nugget)

    @cached_property
    def bounds(self) -> np.ndarray:
        """The lower and the upper end of every entry."""
        ranges = np.tile(_RANGES, (2, 1, self.slots.shape[-1] // 2, 1))
        return np.vstack([ranges.reshape(-1, 2), _NUGGET_RANGE]).T

    def structure(self, *, shared: bool) -> Structure:
        """`shared` pads the state, so that the code compiled for it fits other orders and both cameras."""
        size = self.slots.shape[-1] if shared else max(p for p, _ in self.orders)
        powers = [np.polynomial.polynomial.polypow([1.0, 1.0], size - p) for p, _ in self.orders]
        padding = np.stack([np.pad(power, (0, size + 1 - len(power))) for power in powers])
        return Structure(self.slots, padding, float(self.aperture) if shared or self.aperture else None)  # type: ignore[arg-type]

    def roots(self, vectors: Any, numbers: Any = np) -> Any:
        """(..., axis, poles or zeros, slot), slowest first and the upper one of a pair first; NaN in idle slots."""
        linear, constant = _factors(vectors, self.slots.shape, numbers)
        paired = self.slots[..., 1::2]
        half_gap = numbers.sqrt(numbers.where(paired, linear**2 / 4 - constant, 1) + 0j)
        far = numbers.where(paired, -linear / 2 - half_gap, -linear)
        near = numbers.where(half_gap.imag == 0, constant / far, far.conj())
        roots = numbers.stack([far, near], -1).reshape(*far.shape[:-1], 2 * far.shape[-1])
        order = numbers.lexsort((-roots.imag, numbers.where(self.slots, abs(roots), np.inf)))
        return numbers.where(self.slots, numbers.take_along_axis(roots, order, -1), complex(np.nan, np.nan))

    def model(self, vector: Any, intensity: Any, steps: Any, numbers: Any = np) -> Model:
        """In the unit of `steps`, from an `intensity` in pixel units."""
        y, x = (
            Axis(roots[0, :p] / step, roots[1, :q] / step)
            for roots, (p, q), step in zip(self.roots(vector, numbers), self.orders, steps, strict=True)
        )
        return Model(y, x, intensity * numbers.exp(-log_unit_ratio(self.orders, steps, numbers)))

    def vector(self, linear: np.ndarray, constant: np.ndarray, nugget: float = 1.0) -> np.ndarray:
        """From the coefficients of s² + linear s + constant, shaped (axis, poles or zeros, factor)."""
        logs = np.log(np.stack([linear, constant / _largest_constant(linear, np)], -1))
        return np.clip(np.append(logs, np.log(nugget)), *self.bounds)


def systems(vector: Array, structure: Structure) -> System:
    """Of y and x, stacked."""
    linear, constant = _factors(vector, structure.active.shape, jnp)
    used, paired = structure.active[..., ::2], structure.active[..., 1::2]
    lowest = jnp.where(paired, constant, jnp.where(used, linear, 1))
    factors = jnp.stack([lowest, jnp.where(paired, linear, used), paired], -1)
    polynomials = structure.padding[:, None]
    for index in range(factors.shape[2]):
        size = polynomials.shape[-1]
        shifts = np.stack([np.eye(size, k=power) for power in range(3)])
        polynomials = (factors[:, :, index, :, None, None] * polynomials[..., None, :, None] * shifts).sum((2, 3))
    return jax.vmap(lambda pair: discretise(pair[0, :-1], pair[1, :-1], structure.aperture))(polynomials)


def nugget_ratio(vector: Array, both: System) -> Array:
    """τ²/σ²."""
    return jnp.exp(vector[-1]) * (both.readout[:, :, None] * both.noise * both.readout[:, None]).sum((1, 2)).prod()


def _factors(vectors: Any, shape: tuple[int, ...], numbers: Any) -> tuple[Any, Any]:
    values = numbers.exp(vectors[..., :-1].reshape(*vectors.shape[:-1], *shape[:-1], shape[-1] // 2, 2))
    return values[..., 0], values[..., 1] * _largest_constant(values[..., 0], numbers)


def _largest_constant(linear: Any, numbers: Any) -> Any:
    return numbers.where(np.array([[True], [False]]), linear**2 / 4 + np.pi**2, 1)
