"""A continuous, separable ARMA texture."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxtex.data import arguments
from jaxtex.errors import InputError

AXES = ("y", "x")


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def _register(cls: Any) -> Any:
    """Make a pytree that JAX rebuilds unchecked: a gradient has the structure of a model but is not one."""
    names = tuple(cls.__dataclass_fields__)

    def rebuild(_: None, leaves: Any) -> Any:
        instance = object.__new__(cls)
        instance.__dict__.update(zip(names, leaves, strict=True))
        return instance

    jax.tree_util.register_pytree_node(cls, lambda value: ([getattr(value, name) for name in names], None), rebuild)
    return cls


@_register
@dataclass(frozen=True, eq=False)
class Axis:
    """The filter L(s) = Π (s − zero) / Π (s − pole) of one axis (Bourquard et al. 2011, equation 2).

    Roots are in radians per unit of length. They have negative real parts, complex ones come in conjugate pairs, and
    any may repeat. There are fewer zeros than poles.

    >>> from jaxtex import carma
    >>> carma.Axis([-0.2 + 1j, -0.2 - 1j], [-1]).order
    (2, 1)
    """

    poles: Any
    zeros: Any = ()

    def __post_init__(self) -> None:
        for name in ("poles", "zeros"):
            roots = getattr(self, name)
            checked = jax.numpy.atleast_1d(jax.numpy.asarray(roots)) if is_traced(roots) else _checked(name, roots)
            object.__setattr__(self, name, checked)
        if len(self.zeros) >= len(self.poles):
            raise InputError(f"An axis needs more poles than zeros, or its variance is infinite; got {self.order}.")

    @property
    def order(self) -> tuple[int, int]:
        """(p, q): the numbers of poles and of zeros."""
        return len(self.poles), len(self.zeros)


@_register
@dataclass(frozen=True, eq=False)
class Model:
    """A Gaussian field with the spectrum σ² |L_y(iω_y)|² |L_x(iω_x)|² (Bourquard et al. 2011, equation 4).

    `intensity` is σ², that of the white noise which drives the filters. A model is a pytree, so `jax.grad` and
    `jax.vmap` work on it, and it can be built from traced values.

    >>> from jaxtex import carma
    >>> model = carma.Model(y=carma.Axis([-0.5, -0.5], [-1]), x=carma.Axis([-0.1]), intensity=2.0)
    >>> model.y.order, model.x.order
    ((2, 1), (1, 0))
    """

    y: Axis
    x: Axis
    intensity: Any = 1.0

    def __post_init__(self) -> None:
        for name in AXES:
            if not isinstance(getattr(self, name), Axis):
                raise InputError(f"{name} must be a carma.Axis(poles, zeros), not {getattr(self, name)!r}.")
        if not is_traced(self.intensity):
            object.__setattr__(self, "intensity", positive_number("intensity", self.intensity))

    @classmethod
    def from_result(cls, result: xr.Dataset) -> "Model":
        """The model of one image: a result of `estimate`, or one draw of `sample`. Select it with `result.isel`."""
        if not isinstance(result, xr.Dataset) or not {"pole_real", "intensity"} <= set(result.variables):
            raise InputError("from_result needs the Dataset that carma.estimate or carma.sample returned.")
        if result.intensity.size != 1:
            first = ", ".join(f"{dim}=0" for dim in result.intensity.dims)
            raise InputError(f"The result holds {result.intensity.size} models. Pick one: result.isel({first}).")
        if np.isnan(result.intensity.item()):
            raise InputError("This image has no estimate: see its status.")

        def roots(kind: str, axis: str) -> np.ndarray:
            chosen = result.sel(axis=axis)
            values = (chosen[f"{kind}_real"].values + 1j * chosen[f"{kind}_imag"].values).ravel()
            return values[np.isfinite(values)]

        y, x = (Axis(roots("pole", axis), roots("zero", axis)) for axis in AXES)
        return cls(y, x, result.intensity.item())


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        hint = " Convert a result with carma.Model.from_result." if isinstance(model, xr.Dataset) else ""
        raise InputError(f"model must be a carma.Model, not {type(model).__name__}.{hint}")


def positive_number(name: str, value: object, *, or_zero: bool = False) -> float:
    number = arguments.finite_number(name, value)
    if number < 0 or (number == 0 and not or_zero):
        raise InputError(f"{name} must be {'zero or ' * or_zero}positive, not {number:g}.")
    return number


def step_pair(step: Any, name: str = "step") -> tuple[Any, Any]:
    """The distances (y, x) between pixel centres. One number stands for both."""
    values = list(step) if isinstance(step, list | tuple) or getattr(step, "ndim", 0) > 0 else [step, step]
    if len(values) != 2:
        raise InputError(f"{name} must be one number or two, (y, x); got {step!r}.")
    y, x = (value if is_traced(value) else positive_number(name, value) for value in values)
    return y, x


def _checked(name: str, roots: Any) -> np.ndarray:
    try:
        values = np.atleast_1d(np.array(roots))
    except ValueError:
        values = np.array([None])
    if values.ndim != 1 or values.dtype.kind not in "iufc" or not np.isfinite(values).all():
        raise InputError(f"{name} must be a sequence of finite numbers, not {roots!r}.")
    values = values.astype(complex) if values.imag.any() else values.real.astype(float)
    for root in values[values.real >= 0]:
        if name == "poles":
            raise InputError(
                f"The model is unstable: the real part of the pole {root:g} is not negative. "
                "Give every pole a negative real part."
            )
        raise InputError(
            f"The real part of the zero {root:g} is not negative. Mirroring a zero in the imaginary axis leaves the "
            "texture as it is, so give the one on the left."
        )
    coefficients = np.poly(values / np.abs(values).max()) if values.imag.any() else np.ones(1)
    if (np.abs(coefficients.imag) > 1e-9 * np.abs(coefficients)).any():
        raise InputError(f"Complex {name} come in conjugate pairs, or the image is not real; got {values.tolist()}.")
    return values
