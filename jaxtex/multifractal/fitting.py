"""From statistics to estimates, in pure JAX."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxtex.data.status import Status
from jaxtex.engine.programs import program
from jaxtex.errors import InputError
from jaxtex.multifractal.layout import Layout, Options
from jaxtex.multifractal.likelihood import AmplitudeStatistics, Statistics, blank_unusable, log_prior
from jaxtex.multifractal.paper.leaders import measure_leaders
from jaxtex.multifractal.paper.posterior import Quadrature, quadrature_for, summarise_posterior
from jaxtex.multifractal.paper.regression import regress
from jaxtex.multifractal.paper.significance import leader_p_value
from jaxtex.multifractal.reduction import as_floating, statistics_of

# Cells for c2 from −3 to 0.05. Like its errors, they are even near 0 and grow in proportion beyond.
_EDGES, _CENTRES = (0.004 * np.sinh(np.linspace(-7.3, 3.2, 257))[start::2] for start in (0, 1))


class Fit(NamedTuple):
    """The variables of `estimate`, over the leading dimensions. The paper's methods leave those after `status` None."""

    c1: Array
    c2: Array
    c2_sd: Array
    c2_low: Array
    c2_high: Array
    c2_mode: Array
    c20: Array
    p_value: Array
    status: Array
    c1_sd: Array | None = None
    noise: Array | None = None
    blur: Array | None = None
    wavelength_short_pixels: Array | None = None
    wavelength_long_pixels: Array | None = None


def fit(
    images: ArrayLike,
    *,
    method: str = "auto",
    scales: tuple[int, int] | None = None,
    wavelet: str = "db2",
    integrate: float = 0.0,
    wavelengths: tuple[float, float] | None = None,
    mask: ArrayLike | None = None,
) -> Fit:
    """`estimate` as a pure function of `(..., y, x)` images, for `jit`, `vmap` and `grad`.

    It never warns: look at `status`. An unusable image gets NaN. The options but `mask` are static.

    >>> import jax
    >>> from jaxtex import multifractal
    >>> image = multifractal.simulate((64, 64), -0.04)
    >>> jax.grad(lambda pixels: multifractal.fit(pixels).c2)(image).shape
    (64, 64)
    """
    pixels, options = as_floating(images), Options(method, scales, wavelet, integrate, wavelengths)
    if mask is not None:
        if jnp.shape(mask)[-2:] != pixels.shape[-2:]:
            raise InputError(f"The mask has the shape {jnp.shape(mask)}, but the images have {pixels.shape}.")
        pixels = jnp.where(jnp.asarray(mask, bool), np.nan, pixels)
    *batch, height, width = pixels.shape
    if not options.fits((height, width)):
        count = len(Fit._fields) if method == "auto" else Fit._fields.index("c1_sd")
        blank = dict.fromkeys(Fit._fields[:count], jnp.full(batch, np.nan, pixels.dtype))
        return Fit(**blank | {"status": jnp.full(batch, Status.TOO_SMALL.value, jnp.int32)})
    layout = options.layout((height, width))
    return _fit(pixels, quadrature_of(layout), layout)


def quadrature_of(layout: Layout) -> Quadrature | None:
    return quadrature_for(layout) if layout.method in ("hankel", "dft") else None


@program("layout")
def _fit(pixels: Array, quadrature: Quadrature | None, layout: Layout) -> Fit:
    each = pixels.reshape(-1, *layout.shape)
    found = summarise(statistics_of(each, layout)) if layout.method == "auto" else fit_leaders(each, quadrature, layout)
    numbers = {name: values.astype(pixels.dtype) for name, values in found.items()} | {"status": found["status"]}
    return Fit(**{name: values.reshape(pixels.shape[:-2]) for name, values in numbers.items()})


@jax.jit(static_argnames="layout")
def fit_leaders(pixels: Float[Array, "item y x"], quadrature: Quadrature | None, layout: Layout) -> dict[str, Array]:
    """By regression when there is no `quadrature`."""
    logs, stats = measure_leaders(pixels, layout)
    with jax.default_matmul_precision("highest"):
        values = regress(logs, layout) if quadrature is None else summarise_posterior(stats.periodogram, quadrature)
    return _finished({**values, "p_value": leader_p_value(logs[layout.first_scale])}, stats)


def summarise(stats: Statistics) -> dict[str, Array]:
    """The posterior of "auto", on a grid. c20 is integrated out exactly."""
    assert isinstance(stats, AmplitudeStatistics)
    (power, variance), dtype = stats.periodogram.T, stats.periodogram.dtype
    grid, edges, widths = (values.astype(dtype)[:, None] for values in (_CENTRES, _EDGES[:-1], np.diff(_EDGES)))

    def misfit(density: Array) -> Array:
        log_ratio = jnp.log(power / density)
        return stats.shape * (power / density - 1 - log_ratio)

    admissible = grid < stats.offset
    logits = log_prior(grid) + jnp.log(widths) - misfit(jnp.where(admissible, stats.offset - grid, 1))
    chances = jax.nn.softmax(jnp.where(admissible, logits, -jnp.inf), 0)
    c2 = (chances * grid).sum(0)
    below = jnp.matmul(np.tri(len(grid), k=-1, dtype=dtype), chances, precision="highest")
    low, high = (
        edges[0] + (widths * jnp.clip((level - below) / (chances + 1e-9), 0, 1)).sum(0) for level in (0.025, 0.975)
    )
    mode = stats.offset - power
    # The signed root of the likelihood ratio is normal under c2 = 0.
    score = jnp.sign(mode) * jnp.sqrt(2 * jnp.maximum(misfit(stats.offset), 1e-12))
    found = {"c2": c2, "c2_sd": jnp.sqrt((chances * (grid - c2) ** 2).sum(0)), "c2_low": low, "c2_high": high}
    return _finished(found | {"c2_mode": mode, "c20": variance - c2 * stats.log_cell, "p_value": ndtr(score)}, stats)


def _finished(values: dict[str, Array], stats: Statistics) -> dict[str, Array]:
    numbers = {name: blank_unusable(value, stats.status) for name, value in {**values, **stats.reported()}.items()}
    return {name: value.astype(float) for name, value in numbers.items()} | {"status": stats.status}
