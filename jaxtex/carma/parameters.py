"""The vector that a fit moves, in pixel units, the box that bounds it, and the options that set both.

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
import xarray as xr
from jaxtyping import Array, Bool, Float

from jaxtex.carma import lags
from jaxtex.carma.likelihood import checked_margin
from jaxtex.carma.model import Axis, Model, step_pair
from jaxtex.carma.state_space import System, discretise, log_unit_ratio
from jaxtex.data import arguments
from jaxtex.data.images import pixel_steps
from jaxtex.errors import InputError

Order = tuple[int, int]
Orders = tuple[Order, Order]

KINDS = ("pole", "zero")

_SHARED_CAPACITY = 4  # poles; orders up to this share one compiled search
# For poles, e^v is a share of its value at the Nyquist frequency: beyond it lie only aliases.
_RANGES = np.log([[[1e-4, 1e2], [1e-9, 1]], [[1e-3, 1e3], [1e-6, 1e6]]])  # (poles or zeros, u or v, ends)
_NUGGET_RANGE = np.log([1e-5, 1e7])  # over the variance that one step adds to a pixel

_MOST_POLES_FOR_BIC = 3
_LIKELIHOODS = ("auto", "exact", "whitening")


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

    @property
    def root_counts(self) -> dict[str, int]:
        return dict(zip(KINDS, np.max(self.orders, axis=0).tolist(), strict=True))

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
        # Compiled code may round the equal sizes of a pair differently.
        sizes = abs(roots) * (1 + 16 * np.finfo(linear.dtype).eps * (roots.imag < 0))
        order = numbers.argsort(numbers.where(self.slots, sizes, np.inf))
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


@dataclass(frozen=True)
class Options:
    layout: Layout  # with `candidates`, that of the highest order
    candidates: tuple[Order, ...] = ()
    likelihood: str = "auto"
    margin: int | None = None

    @property
    def has_closed_form(self) -> bool:
        simple = self.layout.root_counts["pole"] <= 2
        return simple and not self.layout.nugget and self.likelihood != "whitening"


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
