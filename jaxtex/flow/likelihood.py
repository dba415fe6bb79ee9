"""How well a flow carries one frame onto the other, and the objective that adds the prior."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxtex.data import arguments
from jaxtex.errors import InputError
from jaxtex.flow.prior import Basis, Prior, inner
from jaxtex.flow.warping import interpolate, spline

# The share of the displacement that lies between the first frame and the place where its vector is given.
ANCHORS = {"midpoint": 0.5, "first": 0.0}


def objective(
    flow: ArrayLike,
    first: ArrayLike,
    second: ArrayLike,
    *,
    smoothing: float,
    hurst: float = 2.0,
    divergence_free: bool = False,
    weight: ArrayLike = 1.0,
    outlier_scale: float | None = None,
) -> Array:
    """The negative log posterior of a flow under the fBm prior (Héas et al., hal-00649989), up to a scale.

    J = ½ Σ_x w(x) ρ(I2(x + u/2) − I1(x − u/2)) + ½ Σ_k (ℓ|k|)^(2H+2) |û(k)|², with a unitary Fourier transform and
    k in radians a pixel.

    Args:
        flow: `(2, y, x)`, u and v in pixels, with even sides. It is periodic on its own grid. For frames that are
            not, make it larger than they are: they cover its top left corner.
        first: The frame I1, `(y, x)`, without NaN. ℓ is a length in pixels if the mean of |∇I|² / 2 is 1.
        second: The frame I2.
        smoothing: ℓ.
        hurst: H.
        divergence_free: Evaluate J at the divergence-free part of `flow`.
        weight: w, such as 0 for pixels that are masked or leave the frame.
        outlier_scale: c in the Cauchy loss ρ(r) = c² ln(1 + r² / c²). Without it, ρ(r) = r².

    >>> import jax, jax.numpy as jnp
    >>> from jaxtex import flow
    >>> first, second = jax.random.normal(jax.random.key(0), (2, 32, 32))
    >>> jax.jit(jax.grad(flow.objective))(jnp.zeros((2, 48, 48)), first, second, smoothing=2.0).shape
    (2, 48, 48)
    """
    flow, first, second = jnp.asarray(flow, jnp.result_type(flow, 1.0)), jnp.asarray(first), jnp.asarray(second)
    if first.ndim != 2 or first.shape != second.shape:
        raise InputError(f"The frames must have one shape (y, x); got {first.shape} and {second.shape}.")
    rows, columns = first.shape
    if flow.ndim != 3 or flow[:, :rows, :columns].shape != (2, rows, columns) or flow.shape[1] % 2 or flow.shape[2] % 2:
        raise InputError(f"flow must be (2, y, x), with even sides of at least {rows} × {columns}; got {flow.shape}.")
    basis, prior = Basis.of(flow.shape[1:], flow.dtype), Prior(smoothing, hurst, divergence_free)
    modes = basis.to_modes(flow) * basis.freedom(prior)
    splines = spline(jnp.stack([first, second]))
    mismatch = data_term(basis.to_flow(modes)[:, :rows, :columns], splines, weight=weight, outlier_scale=outlier_scale)
    return mismatch + penalty(modes, basis, prior)


def data_term(
    flow: Array,
    splines: Array,
    *,
    weight: ArrayLike = 1.0,
    outlier_scale: ArrayLike | None = None,
    anchor: str = "midpoint",
    periodic: bool = False,
) -> Array:
    """½ Σ w ρ(I2(x + u/2) − I1(x − u/2)), or of I2(x + u) − I1(x) when the anchor is the first frame.

    `splines` is `spline(jnp.stack([first, second]), periodic=periodic)`, which a solver need compute only once.
    """
    before = ANCHORS[arguments.one_of("anchor", anchor, ANCHORS)]
    first, _ = interpolate(splines[0], -before * flow, periodic=periodic)
    second, _ = interpolate(splines[1], (1 - before) * flow, periodic=periodic)
    return jnp.sum(weight * loss(second - first, outlier_scale)) / 2


def loss(residual: Array, outlier_scale: ArrayLike | None) -> Array:
    if outlier_scale is None:
        return residual**2
    return jnp.square(outlier_scale) * jnp.log1p((residual / outlier_scale) ** 2)


def penalty(modes: Array, basis: Basis, prior: Prior) -> Array:
    return inner(modes, basis.stiffness(prior) * modes) / 2
