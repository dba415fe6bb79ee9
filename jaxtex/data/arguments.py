"""Checks of the options that verbs take."""

import math
from collections.abc import Collection
from numbers import Integral, Real

import numpy as np

from jaxtex.errors import InputError


def whole_number(name: str, value: object, *, minimum: int, maximum: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    number = int(value)
    if number < minimum:
        raise InputError(f"{name} must be at least {minimum}, not {number}.")
    if maximum is not None and number > maximum:
        raise InputError(f"{name} must be at most {maximum}, not {number}.")
    return number


def random_seed(value: object) -> int:
    return whole_number("seed", value, minimum=0, maximum=2**63 - 1)


def finite_number(name: str, value: object) -> float:
    if getattr(value, "shape", None) == () and hasattr(value, "item"):  # such as `result.c2`
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def number_within(name: str, value: object, lowest: float, highest: float) -> float:
    number = finite_number(name, value)
    if not lowest <= number <= highest:
        raise InputError(f"{name} must lie between {lowest:g} and {highest:g}, not {number:g}.")
    return number


def whole_numbers(name: str, value: object, *, minimum: int = 1) -> tuple[int, ...]:
    """Read a sequence of whole numbers. A single number stands for a pair, as in `patch=64`."""
    try:
        numbers = list(value) if not isinstance(value, str) else [value]  # type: ignore[call-overload]
    except TypeError:
        numbers = [value, value]
    return tuple(whole_number(name, number, minimum=minimum) for number in numbers)


def pair(name: str, value: object) -> tuple[int, int]:
    numbers = whole_numbers(name, value)
    if len(numbers) != 2:
        raise InputError(f"{name} must be one whole number or two, not {value!r}.")
    return numbers[0], numbers[1]


def wavelength_band(value: object) -> tuple[float, float] | None:
    """The shortest and the longest wavelength, in pixels."""
    if value is None:
        return None
    if isinstance(value, str) or np.asarray(value, object).shape != (2,):
        raise InputError(f"wavelengths must be the shortest and the longest, such as (4, 64); got {value!r}.")
    short, long = (finite_number("Each wavelength", end) for end in value)  # type: ignore[attr-defined]
    if not 2 <= short < long:
        raise InputError(f"wavelengths are in pixels, from 2 or more up to a longer one; got ({short:g}, {long:g}).")
    return short, long


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}.")
    return value


def switch(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
