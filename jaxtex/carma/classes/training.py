"""The models that stand for one class of texture.

A true CARMA texture needs one, whatever the step. A photograph has other roots at other resolutions, so the examples
are also coarsened, and get a further model wherever the finer one no longer describes them.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtex.carma.classes.examples import Example
from jaxtex.carma.fitting.one_image import quick_fit
from jaxtex.carma.fitting.options import Options
from jaxtex.carma.likelihood import lags
from jaxtex.carma.likelihood.state_space import in_pixels
from jaxtex.carma.model import Model
from jaxtex.carma.resampling.kriging import coarsen

_FACTORS = {False: (1, 2, 3, 4, 6, 8), True: (1, 1.2, 1.45, 1.7, 2, 2.5, 3, 3.5, 4, 5, 6, 8)}  # points cannot be split
_SAME_STEP = 0.05  # in ln step


class Reference(NamedTuple):
    """A model of unit intensity, with the step and the camera that it was fitted for."""

    model: Model
    steps: tuple[float, float]
    aperture: bool


def train(examples: Sequence[Example], options: Options) -> list[Reference]:
    """For one camera, finest first. Examples of one step are pooled, since their lag sums add."""
    aperture = options.layout.aperture
    groups = defaultdict(list)
    for example in examples:
        for factor in _FACTORS[aperture]:
            if min(example.pixels.shape) // factor >= lags.SMALLEST_SIDE:
                logs = np.log(np.multiply(example.steps, factor))
                coarse = coarsen(example.pixels, factor, aperture)
                sums = lags.lag_sums(coarse - coarse.mean())
                groups[tuple(np.round(logs / _SAME_STEP))].append((logs, sums))
    references: list[Reference] = []
    for key in sorted(groups, key=sum):
        each_logs, each = zip(*groups[key], strict=True)
        y, x = (float(f"{step:.12g}") for step in np.exp(np.mean(each_logs, axis=0)))
        pooled = jax.tree.map(lambda *parts: sum(parts), *each)
        objective, point = quick_fit(pooled, options)
        known = score(references[-1], (y, x), pooled) if references else -np.inf
        if np.isfinite(point.value) and objective.criterion(point) < -2 * known:
            fitted = objective.layout.model(point.vector, 1.0, (y, x))
            references.append(Reference(Model(fitted.y, fitted.x), (y, x), aperture))
    return references


def nearest(references: Sequence[Reference], steps: tuple[float, float]) -> list[Reference]:
    """For each camera, the coarsest model that is no coarser than `steps`, or else its finest.

    A coarser model may have been fitted to an alias, and then holds at its own step alone.
    """
    chosen: dict[bool, Reference] = {}
    for reference in references:
        if reference.aperture not in chosen or np.log(np.divide(reference.steps, steps)).mean() < 2 * _SAME_STEP:
            chosen[reference.aperture] = reference
    return list(chosen.values())


def score(reference: Reference, steps: tuple[float, float], sums: lags.LagSums) -> float:
    """The log-likelihood at the best intensity."""
    value = float(_score(reference.model, steps, sums, reference.aperture))
    return value if np.isfinite(value) else -np.inf


@jax.jit(static_argnames="aperture")
def _score(model: Model, steps: Any, sums: lags.LagSums, aperture: bool) -> jax.Array:
    terms = lags.lag_terms(*lags.predictors(*in_pixels(model, steps, aperture, jnp.float64)[:2]), sums)
    return terms.log_likelihood(terms.best_intensity)
