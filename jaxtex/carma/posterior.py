"""NumPyro models: one to build on, and the one that `sample` runs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from scipy.special import logit

from jaxtex.carma.fitting.objective import Data, Objective, evaluate, inverse_root
from jaxtex.carma.fitting.one_image import Fit
from jaxtex.carma.fitting.options import checked_orders
from jaxtex.carma.fitting.parameters import Layout, Structure
from jaxtex.carma.likelihood.evaluation import Statistics, log_likelihood
from jaxtex.carma.model import AXES, Model, step_pair


def numpyro_model(
    image: ArrayLike | Statistics, model: Model | None = None, *, order: Any = (2, 1), step: Any = 1.0, **options: Any
) -> None:
    """A NumPyro model of one image, or of its `statistics`. `step` and `options` go to `log_likelihood`.

    Given a `model` built from your own priors, it only adds the likelihood. Alone, it takes the prior of `sample` for
    this `order`, and records "intensity" and sites such as "y_pole_real". That posterior can have several modes.

    >>> import numpyro
    >>> import numpyro.distributions as dist
    >>> from jaxtex import carma
    >>> def isotropic(stats):
    ...     axis = carma.Axis([-numpyro.sample("rate", dist.LogNormal())])
    ...     carma.numpyro_model(stats, carma.Model(axis, axis, numpyro.sample("intensity", dist.LogNormal())))
    >>> image = carma.simulate(carma.Model(carma.Axis([-0.5]), carma.Axis([-0.5])), (40, 48))
    >>> numpyro.handlers.seed(isotropic, 0)(carma.statistics(image))
    """
    # NumPyro takes a second to import, and `estimate` does not need it.
    import numpyro
    from numpyro.distributions import ImproperUniform, Uniform, constraints

    if model is None:
        layout = Layout(checked_orders(order))
        logs = numpyro.sample("log_coefficients", Uniform(*layout.bounds[:, layout.free]).to_event(1))
        intensity = jnp.exp(numpyro.sample("log_pixel_intensity", ImproperUniform(constraints.real, (), ())))
        vector = jnp.zeros(len(layout.free)).at[np.flatnonzero(layout.free)].set(logs)
        model = layout.model(vector, intensity, step_pair(step), jnp)
        numpyro.deterministic("intensity", model.intensity)
        for name, axis in zip(AXES, (model.y, model.x), strict=True):
            for kind, roots in (("pole", axis.poles), ("zero", axis.zeros)):
                if len(roots):
                    numpyro.deterministic(f"{name}_{kind}_real", roots.real)
                    numpyro.deterministic(f"{name}_{kind}_imag", roots.imag)
    numpyro.factor("carma", log_likelihood(model, image, step=step, **options))


class Scaled(NamedTuple):
    """logits = centre + basis @ position, so that the posterior of `position` is near a standard normal."""

    centre: np.ndarray
    basis: np.ndarray
    bounds: np.ndarray
    structure: Structure
    data: Data


def around(fit: Fit, objective: Objective) -> Scaled:
    layout = objective.layout
    free, (low, high) = layout.free, layout.bounds
    share, width = (fit.point.vector - low) / (high - low), (high - low)[free]
    # A fit may sit on a bound, where the logit is infinite. The posterior lies about a standard error inside.
    inset = np.minimum(np.abs(np.diag(fit.hessian) + 1e-12) ** -0.5 / width, 0.25)
    share = np.clip(share, 1e-9, 1 - 1e-9)
    share[free] = np.clip(share[free], inset, 1 - inset)
    slope = width * (share * (1 - share))[free]
    basis = np.zeros((len(free), len(width)))
    basis[free] = inverse_root(slope[:, None] * fit.hessian * slope + np.eye(len(width)))
    return Scaled(logit(share), basis, layout.bounds, objective.structure, objective.data)


def scaled_model(scaled: Scaled) -> None:
    import numpyro
    from numpyro.distributions import ImproperUniform, constraints

    position = numpyro.sample("position", ImproperUniform(constraints.real, (), scaled.basis.shape[1:]))
    logits = scaled.centre + (scaled.basis * position).sum(1)
    low, high = scaled.bounds
    vector = numpyro.deterministic("vector", low + (high - low) * jax.nn.sigmoid(logits))
    terms, _ = evaluate(vector, scaled.structure, scaled.data)
    flat_prior = (jax.nn.log_sigmoid(logits) + jax.nn.log_sigmoid(-logits)).sum()
    # Under a flat prior on ln σ², integrating the intensity out differs from profiling it by a constant.
    numpyro.factor("carma", terms.log_likelihood(terms.best_intensity) + flat_prior)


def draw_levels(vectors: np.ndarray, scaled: Scaled, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The intensity and the nugget for each draw. Given the rest, the quadratic form over σ² is χ²."""
    terms, ratios = jax.device_get(_evaluate_each(vectors.reshape(-1, vectors.shape[-1]), scaled))
    intensity = terms.quadratic / random.chisquare(terms.pixel_count)
    return intensity.reshape(vectors.shape[:-1]), (ratios * intensity).reshape(vectors.shape[:-1])


@jax.jit
def _evaluate_each(vectors: jax.Array, scaled: Scaled) -> Any:
    return jax.lax.map(lambda vector: evaluate(vector, scaled.structure, scaled.data), vectors)
