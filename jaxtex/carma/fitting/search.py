"""Find the global optimum with a few L-BFGS descents, for any order, in place of the paper's genetic algorithm."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from jaxtex.carma.fitting.objective import Data, Objective, Point
from jaxtex.carma.fitting.parameters import Layout, Order, Orders

_TOLERANCE = 1e-5  # of the gradient for each pixel: enough to rank optima
_TIE = 0.01  # in ln L
_FREQUENCIES = (0.3, 1.5, 2.7)  # radians per pixel
_DAMPING = 0.4  # of the starts: their peaks are broad, so as to cover the band


def search(objective: Objective) -> Point:
    """Descend from poles spread over the band, join the best of each axis, then try each axis's zeros afresh."""
    layout = objective.layout
    starts = _starts(layout)
    found = [objective.descend(start, _TOLERANCE) for start in starts]
    best = _best(found)
    for axis in range(2):  # the axes hardly interact, so one may have found its optimum where the other has not
        crossed = _best(objective.at(_with_axis(best.vector, point.vector, axis)) for point in found)
        if crossed.value < best.value - _TIE:
            best = objective.descend(crossed.vector, _TOLERANCE)
    for axis, (poles, zeros) in enumerate(layout.orders):
        restarts = [(slice(0), starts[len(starts) // 2])] if zeros else []
        if poles > 2:  # a fit can spend a factor on the wrong peak, so each is moved in turn to each frequency
            factors = [slice(slot, min(slot + 2, poles)) for slot in range(0, poles, 2)]
            restarts += itertools.product(factors, starts[:: len(_FREQUENCIES) + 1])
        for factor, start in restarts:
            vector = best.vector.copy()
            _slots(vector)[axis, 0, factor] = _slots(start)[axis, 0, factor]
            _slots(vector)[axis, 1] = _slots(start)[axis, 1]
            best = _best([best, objective.descend(vector, _TOLERANCE)])
    return best


def search_orders(layout: Layout, candidates: Sequence[Order], data: Data) -> tuple[Layout, Point]:
    """The order of each axis with the lowest BIC."""

    def objective(orders: Orders) -> Objective:
        return Objective(replace(layout, orders=orders), data)

    def criterion(orders: Orders) -> float:
        return objective(orders).criterion(found[orders])

    found = {(order, order): search(objective((order, order))) for order in candidates}
    for axis in range(2):
        best = min(found, key=criterion)
        for order in candidates:
            orders = (order, best[1]) if axis == 0 else (best[0], order)
            if orders not in found:
                start = _with_axis(found[best].vector, found[order, order].vector, axis)
                found[orders] = objective(orders).descend(start, _TOLERANCE)
    best = min(found, key=criterion)
    return objective(best).layout, found[best]


def _best(points: Iterable[Point]) -> Point:
    return min(points, key=lambda point: point.value)


def _slots(vector: np.ndarray) -> np.ndarray:
    """A view over (axis, poles or zeros, slot)."""
    return vector[:-1].reshape(2, 2, -1)


def _with_axis(vector: np.ndarray, donor: np.ndarray, axis: int) -> np.ndarray:
    joined = vector.copy()
    _slots(joined)[axis] = _slots(donor)[axis]
    return joined


def _starts(layout: Layout) -> list[np.ndarray]:
    """Each factor of the poles at one of three frequencies. Those of the zeros lie beside them, more damped."""
    factors = (max(p for p, _ in layout.orders) + 1) // 2
    starts = []
    for leading in itertools.product(_FREQUENCIES, repeat=min(factors, 2)):
        # No two factors start equal: their gradients would be equal too, and they would never part.
        frequencies = np.resize(leading, layout.slots.shape[-1] // 2) * 0.8 ** np.arange(layout.slots.shape[-1] // 2)
        modulus = np.hypot(_DAMPING, frequencies)
        paired = layout.slots[..., 1::2]
        linear = np.where(paired, [np.full_like(modulus, 2 * _DAMPING), 2 * modulus], modulus)
        starts.append(layout.vector(linear, np.broadcast_to(modulus**2, paired.shape)))
    return starts
