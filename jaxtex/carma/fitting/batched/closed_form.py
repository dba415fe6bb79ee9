"""A sampled axis of order (2, 1) as a discrete ARMA process, by arithmetic alone, in NumPy or JAX.

The continuous spectrum is (level + slope ω²) / |(iω)² + u iω + v|². With γ the covariance of the pixels and α the
filter (1, α₁, α₂) that removes the poles, φ = α * γ vanishes beyond lag 2, and at lag 2 without an aperture.
Slow poles make γ huge and nearly constant, so every formula is arranged to use its differences.
"""

from typing import Any, NamedTuple

import numpy as np

# The inverse Laplace transform at t = 1, by the midpoint rule on a parabola around every pole below the Nyquist
# frequency. Unlike sums of exponentials, it has no special case for slow, repeated or complex poles.
_APEX, _SPACING, _COUNT = 6.0, 0.095, 24  # for an error near that of rounding
_ROOTS = 1 + 1j * _SPACING * (np.arange(_COUNT) + 0.5)
_NODES = _APEX * _ROOTS**2
_WEIGHTS = 2 / np.pi * _SPACING * _APEX * _ROOTS * np.exp(_NODES) / _NODES ** np.arange(4)[:, None]


class Sampled(NamedTuple):
    gain: Any  # 1 + α₁ + α₂
    decay: Any  # α₂
    loss: Any  # 1 − α₂
    variance: Any  # γ(0)
    fall: Any  # γ(0) − γ(1)
    first: Any  # φ(1)
    second: Any  # φ(2)
    power: Any  # the spectrum of α * pixels at frequency 0

    @property
    def polynomials(self) -> tuple[tuple[Any, Any, Any], tuple[Any, Any, Any]]:
        """The spectrum of the pixels is B / A. These are A and B, in rising powers of 2 − 2 cos ω."""
        gain, decay, loss, _, _, first, second, power = self
        return (
            (gain * gain, loss * loss - gain * (1 + decay), decay),
            (power, -first - (gain + loss + 2) * second, second),
        )


def sample_axis(u: Any, v: Any, level: Any, slope: Any, aperture: bool) -> Sampled:
    numbers = u.__array_namespace__()
    real = (_NODES**2).real + u[..., None] * _NODES.real + v[..., None]
    imaginary = (_NODES**2).imag + u[..., None] * _NODES.imag
    weights = _WEIGHTS[: 4 if aperture else 2]
    parts = numbers.stack([real, imaginary], -2) / (real * real + imaginary * imaginary)[..., None, :]
    # The impulse response at one pixel, and its repeated integrals.
    responses = parts.reshape(*u.shape, -1) @ np.hstack([weights.real, weights.imag]).T
    h = [responses[..., index] for index in range(len(weights))]
    decay, loss = numbers.exp(-u), -numbers.expm1(-u)
    gain_over_v = h[0] * (h[0] + u * h[1]) + v * h[1] * h[1]
    gain, v_variance = v * gain_over_v, (level + slope * v) / (2 * u)
    if not aperture:
        fall, scaled = v_variance * h[1] + slope / 2 * h[0], gain_over_v * v_variance
        power = scaled * (gain + 2 * loss) - 2 * gain * fall
        return Sampled(gain, decay, loss, v_variance / v, fall, scaled - (1 + decay) * fall, 0 * u, power)

    # A function of the drift matrix D is a pair (a, b) that stands for a + b D.
    def times(left: Any, right: Any) -> tuple[Any, Any]:
        square = left[1] * right[1]
        return left[0] * right[0] - v * square, left[0] * right[1] + left[1] * right[0] - u * square

    def drop(pair: Any) -> Any:
        """Minus the derivative of the continuous covariance, weighted over the lags as `pair` says."""
        return slope / 2 * pair[0] + (v_variance - slope / 2 * u) * pair[1]

    once, twice, thrice = ((h[k] + u * h[k + 1], h[k + 1]) for k in range(3))
    lost = 2 * drop(thrice)  # by averaging
    fall = drop(times(twice, (once[0] + 1, once[1]))) - lost
    scaled = gain_over_v * v_variance - gain * lost
    second = scaled - (gain - decay) * fall - drop(times(once, times(once, once)))
    variance, first = v_variance / v - lost, scaled - (1 + decay) * fall
    return Sampled(gain, decay, loss, variance, fall, first, second, gain_over_v * gain_over_v * level)


def horner(coefficients: Any, at: Any) -> Any:
    """A polynomial for each model, at frequencies that take one more axis."""
    constant, linear, square = (value[..., None] for value in coefficients)
    return constant + at * (linear + at * square)
