"""Other models that give exactly the same samples."""

import itertools
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from jaxtex.carma.model import Axis, Model, check_model, step_pair
from jaxtex.carma.parameters import Layout
from jaxtex.data import arguments

_TOLERANCE = 1e-7  # relative; covariances that differ by less are equal but for rounding


def aliases(model: Model, step: float | tuple[float, float] = 1.0, *, folds: int = 1) -> list[Model]:
    """The other models whose point samples at `step` have exactly the distribution that those of `model` have.

    Sampling cannot tell the pole m + iω from m + i(ω + 2πk / step). Each complex pair is moved by every k up to
    ±`folds`, and the move is kept if zeros exist that restore the covariance. An alias may need more zeros than
    `model` has. The list is sorted by frequency. Pixels that are means over their area have no exact aliases.

    >>> from jaxtex import carma
    >>> model = carma.Model(y=carma.Axis([-0.05]), x=carma.Axis([-0.2 + 1j, -0.2 - 1j], [-1]))
    >>> [f"{alias.x.poles[0]:.4f}" for alias in carma.aliases(model, 2.5)]
    ['-0.2000+1.5133j', '-0.2000+3.5133j']
    """
    check_model(model)
    folds = arguments.whole_number("folds", folds, minimum=1)
    along_y, along_x = (
        [(axis, 1.0), *axis_aliases(axis, length, folds)]
        for axis, length in zip((model.y, model.x), step_pair(step), strict=True)
    )
    found = [Model(y, x, model.intensity * y_gain * x_gain) for y, y_gain in along_y for x, x_gain in along_x]
    return sorted(found[1:], key=lambda alias: _frequency(alias.y) + _frequency(alias.x))


def axis_aliases(axis: Axis, step: float, folds: int = 1) -> list[tuple[Axis, float]]:
    """Each with the factor on the intensity that goes with it."""
    poles, zeros = np.asarray(axis.poles) * step, np.asarray(axis.zeros) * step
    upper, found = np.flatnonzero(poles.imag > 0), []
    if not len(upper):
        return []
    lower = np.flatnonzero(poles.imag < 0)[np.argsort(poles[poles.imag < 0].conj())][
        np.argsort(np.argsort(poles[upper]))
    ]
    squared = polynomial.polyfromroots(-(zeros**2)).real  # |b(iω)|² as a polynomial in ω²
    target = _covariance_basis(poles)[:, : len(squared)] @ squared
    seen = {tuple(np.sort(poles).round(9))}
    for shifts in itertools.product(range(-folds, folds + 1), repeat=len(upper)):
        others = poles.copy()  # each pole keeps its place
        others[upper] = poles[upper].real + 1j * np.abs(poles[upper].imag + 2 * np.pi * np.array(shifts))
        others[lower] = others[upper].conj()
        if (key := tuple(np.sort(others).round(9))) in seen:
            continue
        seen.add(key)
        basis = _covariance_basis(others)
        sizes = np.abs(basis).max(0)
        solution = np.linalg.lstsq(basis / sizes, target)[0]
        same = np.abs(basis / sizes @ solution - target).max() < _TOLERANCE * target[0]
        weights = polynomial.polytrim(solution, 1e-13 * np.abs(solution).max())
        weights /= sizes[: len(weights)]
        new_zeros = -np.sqrt(-polynomial.polyroots(weights) + 0j)
        # A zero on the imaginary axis is a change of sign, and a spectrum cannot be negative.
        if same and weights[-1] > 0 and (new_zeros.real < -_TOLERANCE * np.abs(new_zeros)).all():
            gain = weights[-1] * step ** (2 * (len(new_zeros) - len(zeros)))
            found.append((Axis(others / step, new_zeros / step), float(gain)))
    return sorted(found, key=lambda pair: _frequency(pair[0]))


def lowest_aliases(roots: Any, layout: Layout) -> Any:
    """From `Layout.roots`, the imaginary parts of the poles of each axis's lowest alias, or NaN. In pixel units.

    Up to two poles, this works in JAX too.
    """
    numbers, rows = roots.__array_namespace__(), []
    for row, (p, q) in enumerate(layout.orders):
        poles, zeros = roots[..., row, 0, :], roots[..., row, 1, :q]
        found: Any = np.full(poles.shape, np.nan)
        if (p, q) == (2, 1) and not layout.aperture:
            mirrored = _mirrored(poles[..., :1], zeros.real)
            found = numbers.concatenate([mirrored, -mirrored, found[..., 2:]], -1)
        elif p > 2 and not layout.aperture:
            for index in np.ndindex(poles.shape[:-1]):
                for alias, _ in axis_aliases(Axis(poles[index][:p], zeros[index]), 1.0)[:1]:
                    found[index][:p] = alias.poles.imag
        rows.append(found)
    return numbers.stack(rows, -2)


def _mirrored(pole: Any, zero: Any) -> Any:
    """The frequency mirrored in that of Nyquist, if a zero exists that restores the covariance."""
    modulus, mirrored = abs(pole) ** 2, 2 * np.pi - pole.imag
    exists = abs(zero**2 - modulus) * mirrored < (zero**2 + modulus) * pole.imag
    return pole.__array_namespace__().where(exists, mirrored, np.nan)


def _frequency(axis: Axis) -> float:
    return float(np.abs(np.imag(axis.poles)).sum())


def _covariance_basis(poles: np.ndarray) -> np.ndarray:
    """Column j: the autocovariance of the spectrum ω^2j / |a(iω)|², at as many lags as determine it."""
    from scipy import linalg  # slow to import, and two poles need no more than `_mirrored`

    from jaxtex.carma.kriging import drift_and_covariance

    drift, stationary = drift_and_covariance(poles)
    transition = linalg.expm(drift)
    return np.array([np.diag(np.linalg.matrix_power(transition, lag) @ stationary) for lag in range(2 * len(poles))])
