"""The continuous models that stand for one Gaussian class.

A true CARMA texture needs one, whatever the step. Any other has other roots at other resolutions, so the examples are
also coarsened, and get a further model wherever the finer one no longer describes them.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtex.carma.classes import residuals
from jaxtex.carma.classes.examples import Example, centre_of
from jaxtex.carma.fitting.objective import Objective
from jaxtex.carma.fitting.one_image import quick_fit
from jaxtex.carma.fitting.options import Options
from jaxtex.carma.likelihood import lags
from jaxtex.carma.likelihood.state_space import in_pixels
from jaxtex.carma.model import Model
from jaxtex.carma.resampling.kriging import coarsen

_FACTORS = {False: (1, 2, 3, 4, 6, 8), True: (1, 1.2, 1.45, 1.7, 2, 2.5, 3, 3.5, 4, 5, 6, 8)}  # points cannot be split
_SAME_STEP = 0.05  # in ln step
_BLEND = np.log(1.25)  # a model may have been fitted to an alias, so it counts only this far below its own step
_TOLERANCE = 1e-5  # of the gradient for each pixel
_INSPECTED = 3  # examples whose residuals stand for all


class Reference(NamedTuple):
    """A model of unit intensity, with the step and the camera that it was fitted for."""

    model: Model
    steps: tuple[float, float]
    aperture: bool
    misfit: float | None  # that it leaves in the examples; files of format 1 do not know it


def train(examples: Sequence[Example], options: Options) -> list[Reference]:
    """For one camera, finest first. Examples of one step are pooled, since their lag sums add."""
    aperture = options.layout.aperture
    groups = defaultdict(list)
    for example in examples:
        for factor in _FACTORS[aperture]:
            if min(example.pixels.shape) // factor >= lags.SMALLEST_SIDE:
                logs = np.log(np.multiply(example.steps, factor))
                groups[tuple(np.round(logs / _SAME_STEP))].append((logs, example.pixels, factor))
    references: list[Reference] = []
    last = None
    for key in sorted(groups, key=sum):
        y, x = (float(f"{step:.12g}") for step in np.exp(np.mean([logs for logs, *_ in groups[key]], axis=0)))
        images = [coarsen(pixels, factor, aperture) for _, pixels, factor in groups[key]]
        pooled = jax.tree.map(lambda *parts: sum(parts), *(lags.lag_sums(image - image.mean()) for image in images))
        if last is not None and aperture:  # these factors lie close, so the last optimum is a good start
            objective = Objective(last[0].layout, pooled)
            point = objective.descend(last[1].vector, _TOLERANCE)
        else:
            objective, point = quick_fit(pooled, options)
        last = (objective, point) if np.isfinite(point.value) else None
        # Once the first model has failed, all are kept: a class with a stale one would lose to the others.
        known = score(references[0], (y, x), pooled) if len(references) == 1 else -np.inf
        if last is not None and objective.criterion(point) < -2 * known:
            fitted = objective.layout.model(point.vector, 1.0, (y, x))
            inspected = list(map(centre_of, images[:_INSPECTED]))
            left = [residuals.misfit(each) for each in residuals.whitened(inspected, fitted, (y, x), aperture)]
            references.append(Reference(Model(fitted.y, fitted.x), (y, x), aperture, float(np.mean(left))))
    return references


def blend(references: Sequence[Reference], steps: tuple[float, float], aperture: bool) -> list[tuple[float, Reference]]:
    """The one or two models of a camera that apply at `steps`, with weights that change smoothly, heaviest first."""
    own = [reference for reference in references if reference.aperture == aperture] or list(references)
    above = np.array([np.log(np.divide(reference.steps, steps)).mean() for reference in own])
    finer = int(np.flatnonzero(above <= 0).max(initial=0))
    if above[finer] >= 0 or finer + 1 == len(own):
        return [(1.0, own[finer])]
    weight = float(1 - above[finer + 1] / min(above[finer + 1] - above[finer], _BLEND))
    if weight <= 0:
        return [(1.0, own[finer])]
    return sorted([(1 - weight, own[finer]), (weight, own[finer + 1])], key=lambda pair: -pair[0])


def score(reference: Reference, steps: tuple[float, float], sums: lags.LagSums) -> float:
    """The log-likelihood at the best intensity."""
    value = float(_score(reference.model, steps, sums, reference.aperture))
    return value if np.isfinite(value) else -np.inf


@jax.jit(static_argnames="aperture")
def _score(model: Model, steps: Any, sums: lags.LagSums, aperture: bool) -> jax.Array:
    terms = lags.lag_terms(*lags.predictors(*in_pixels(model, steps, aperture, jnp.float64)[:2]), sums)
    return terms.log_likelihood(terms.best_intensity)
