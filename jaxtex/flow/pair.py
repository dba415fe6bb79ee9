"""From two frames to everything that is reported about them, in pixels."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxtex.data.status import Status
from jaxtex.flow.checks import quality
from jaxtex.flow.checks.uncertainty import standard_deviations
from jaxtex.flow.fitting import coarse_to_fine
from jaxtex.flow.fitting.blending import blend
from jaxtex.flow.fitting.coarse_to_fine import Settings
from jaxtex.flow.frames import tracer
from jaxtex.flow.frames.filters import interpolated
from jaxtex.flow.frames.matching import nearest
from jaxtex.flow.frames.warping import interpolate, spline
from jaxtex.flow.modes import derivatives

SMALLEST_SIDE = 16
_SMOOTH_FIELDS = ("u", "v", "vorticity", "divergence")
UNFINISHED_STEP = 0.1  # pixels
_INVERSIONS, _INVERTED = 12, 0.1  # fixed-point steps towards a midpoint, and the pixels that they may leave


def measure(first: np.ndarray, second: np.ndarray, mask: np.ndarray, settings: Settings) -> dict[str, np.ndarray]:
    """The variables of the result for one pair. `mask` is true where pixels are to be ignored."""
    frames = np.stack([_standardised(frame, mask) for frame in (first, second)])
    known = np.isfinite(frames)
    if known.all(0).sum() < SMALLEST_SIDE**2:
        return _unusable(first.shape, Status.MISSING, settings)
    if not np.nan_to_num(frames).any((1, 2)).all():
        return _unusable(first.shape, Status.FLAT, settings)

    fit = coarse_to_fine.fit(np.where(tracer.holes(frames), np.nan, frames), settings)
    layers, level = fit.layers, fit.problem.level
    valid, status = quality.assess(fit.matched, fit.smoothing, np.asarray(level.support).min(0) > 0)
    if not status and not fit.last_step < UNFINISHED_STEP:
        status = Status.FIT_UNFINISHED
    rates = blend(layers, (derivatives(np.asarray(layer.modes), level.basis) for layer in layers))
    smooth = np.concatenate([np.asarray(fit.matched.flow), rates])
    others = {"valid": valid, "local_smoothing": interpolated(fit.smoothing)}
    if settings.uncertainty:
        others["u_sd"], others["v_sd"] = standard_deviations(fit, valid)
    fields = in_frame(smooth, others, first.shape, settings.anchor)
    fields["valid"] = fields["valid"] & known[0]
    return fields | summary(fields, layers[0].prior.smoothing, layers[0].prior.divergence_free, status)


def in_frame(smooth: np.ndarray, others: dict[str, Any], shape: tuple[int, ...], anchor: str) -> dict[str, np.ndarray]:
    """Cut the fields out of their canvas, at their anchor. `smooth` holds u, v, the vorticity and the divergence."""
    if anchor == "first":
        smooth, others = jax.device_get(_at_first_frame(smooth, others))
    fields = dict(zip(_SMOOTH_FIELDS, smooth, strict=True)) | others
    return {name: values[: shape[0], : shape[1]] for name, values in fields.items()}


def _standardised(frame: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """float32 of mean 0 and variance 1, or all 0 if blank, with NaN where missing or masked."""
    known = np.isfinite(frame) & ~mask
    result = np.full(frame.shape, np.nan, np.float32)
    if known.any():
        values = frame[known].astype(np.float64)
        values /= abs(values).max() or 1
        low, high = np.percentile(values, [0.1, 99.9])
        if low < high:  # a hot pixel or an undeclared nodata value must not set the scale
            values = values.clip(2 * low - high, 2 * high - low)
        result[known] = (values - values.mean()) / values.std() if np.ptp(values) else 0
    return result


@jax.jit
def _at_first_frame(smooth: Array, others: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
    """Give each value where its fluid lay in the first frame: at x, from the midpoint m that has m − u(m)/2 = x."""
    splines = spline(smooth, periodic=True)

    def sampled(coefficients: Array, shift: Array) -> Array:
        return lax.map(lambda one: interpolate(one, shift, periodic=True)[0], coefficients)

    shift = lax.fori_loop(0, _INVERSIONS, lambda _, shift: sampled(splines[:2], shift) / 2, smooth[:2] / 2)
    moved, others = (
        sampled(splines, shift),
        {name: nearest(values, shift, periodic=True) for name, values in others.items()},
    )
    # Where the flow folds over, no single midpoint exists.
    return moved, others | {"valid": others["valid"] & (jnp.abs(moved[:2] / 2 - shift).max(0) < _INVERTED)}


def summary(
    fields: dict[str, np.ndarray], smoothing: float, divergence_free: bool, status: Status
) -> dict[str, np.ndarray]:
    valid = fields["valid"]
    squares = (fields["u"] ** 2 + fields["v"] ** 2)[valid]
    return {
        "rms_speed": np.asarray(np.sqrt(squares.mean(dtype=float)) if squares.size else np.nan),
        "valid_fraction": np.asarray(valid.mean()),
        "smoothing": np.asarray(smoothing, float),
        "divergence_free": np.asarray(divergence_free),
        "status": np.asarray(status.value, np.int32),
    }


def _unusable(shape: tuple[int, ...], status: Status, settings: Settings) -> dict[str, np.ndarray]:
    names = (*_SMOOTH_FIELDS, "local_smoothing") + ("u_sd", "v_sd") * settings.uncertainty
    fields: dict[str, np.ndarray] = {name: np.full(shape, np.nan, np.float32) for name in names}
    fields["valid"] = np.zeros(shape, bool)
    return fields | summary(fields, np.nan, False, status)
