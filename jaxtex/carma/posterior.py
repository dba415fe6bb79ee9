"""NumPyro models: one to build on, and the one that `sample` runs."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from scipy.special import logit

from jaxtex.carma.fitting.batched import coordinates, cosines
from jaxtex.carma.fitting.objective import Data, evaluate, inverse_root
from jaxtex.carma.fitting.options import checked_orders
from jaxtex.carma.fitting.parameters import Layout, Structure
from jaxtex.carma.likelihood.evaluation import Statistics, log_likelihood
from jaxtex.carma.likelihood.kalman import Terms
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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ClosedForm:
    """An image of an order up to (2, 1), whose exact likelihood then has a closed form."""

    image: cosines.Cosines
    shape: tuple[int, int] = field(metadata={"static": True})
    layout: Layout = field(metadata={"static": True})

    def terms(self, vector: jax.Array) -> Terms:
        free, aperture = coordinates.box_of(self.layout).free, self.layout.aperture
        entries = vector[:-1].reshape(self.layout.slots.shape)[:, [0, 0, 1], [0, 1, 0]]
        # The closed form divides the polynomial of a zero −b by |b + iπ|.
        logs = jnp.where(free[:, 2], jnp.log(jnp.exp(2 * entries[:, 2]) + np.pi**2), 0)
        models = coordinates.models_at(entries.at[:, 2].add(-logs / 2)[:, None, None], free[:, None, None], aperture)
        both, count = cosines.precision(models, cosines.frequencies(self.shape)), math.prod(self.shape)
        quadratic = cosines.quadratic_forms(both, self.image)[0, 0]
        log_determinant = (both.log_determinant[:, 0] * np.array(self.shape[::-1])).sum()
        return Terms(log_determinant + count * logs.sum(), quadratic * jnp.exp(-logs.sum()), count)


class Scaled(NamedTuple):
    """logits = centre + basis @ position, so that the posterior of `position` is near a standard normal."""

    centre: np.ndarray
    basis: np.ndarray
    bounds: np.ndarray
    data: ClosedForm | tuple[Structure, Data]


def around(vectors: np.ndarray, hessians: np.ndarray, layout: Layout, data: Any) -> Scaled:
    """For a chunk of optima. Every leaf of `data` starts with the chunk axis too."""
    free, (low, high) = layout.free, layout.bounds
    share, width = (vectors - low) / (high - low), (high - low)[free]
    # A fit may sit on a bound, where the logit is infinite. The posterior lies about a standard error inside.
    inset = np.minimum(np.abs(hessians.diagonal(0, 1, 2) + 1e-12) ** -0.5 / width, 0.25)
    share = np.clip(share, 1e-9, 1 - 1e-9)
    share[:, free] = np.clip(share[:, free], inset, 1 - inset)
    slope = width * (share * (1 - share))[:, free]
    basis = np.zeros((*vectors.shape, len(width)))
    basis[:, free] = inverse_root(slope[:, :, None] * hessians * slope[:, None] + np.eye(len(width)))
    return Scaled(logit(share), basis, np.tile(layout.bounds, (len(vectors), 1, 1)), data)


def scaled_model(scaled: Scaled) -> None:
    import numpyro
    from numpyro.distributions import ImproperUniform, constraints

    position = numpyro.sample("position", ImproperUniform(constraints.real, (), scaled.basis.shape[1:]))
    logits = scaled.centre + (scaled.basis * position).sum(1)
    low, high = scaled.bounds
    vector = numpyro.deterministic("vector", low + (high - low) * jax.nn.sigmoid(logits))
    data = scaled.data
    terms, ratio = (data.terms(vector), 0.0) if isinstance(data, ClosedForm) else evaluate(vector, *data)
    numpyro.deterministic("levels", jnp.array([terms.quadratic, terms.pixel_count, ratio]))
    flat_prior = (jax.nn.log_sigmoid(logits) + jax.nn.log_sigmoid(-logits)).sum()
    # Under a flat prior on ln σ², integrating the intensity out differs from profiling it by a constant.
    numpyro.factor("carma", terms.log_likelihood(terms.best_intensity) + flat_prior)


def draw_levels(levels: np.ndarray, positions: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The intensity and the nugget for each draw of each item. Given the rest, the quadratic form over σ² is χ²."""
    quadratic, counts, ratios = np.moveaxis(levels, -1, 0)
    randoms = (np.random.default_rng([seed, position]) for position in positions.tolist())
    intensity = quadratic / [random.chisquare(count) for random, count in zip(randoms, counts, strict=True)]
    return intensity, ratios * intensity
