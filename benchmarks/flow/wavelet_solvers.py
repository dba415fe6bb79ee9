"""The optic-flow solvers of Héas et al. (2011): L-BFGS on wavelet coefficients of a periodic divergence-free flow.

Both minimise ½ Σ (I2(x + u) − I1(x))² + ½ weight Σ |k|^(2H+2) |û|². Call them with float64 on.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtex import fbm
from jaxtex.flow.likelihood import data_term
from jaxtex.flow.warping import spline
from jaxtex.inference.lbfgs import minimise
from jaxtex.wavelets.periodic import central_frequencies

STEPS_A_LEVEL = 15


class Solver(NamedTuple):
    """Without `scaled`, the variables are the paper's: white under the prior, or of unit velocity."""

    form: str  # "spectral" or "spatial"
    hurst: float
    scaled: bool = True  # by the inverse root of the Hessian's diagonal

    def flow(self, coefficients):
        return fbm.synthesise(coefficients, self.hurst, form=self.form, vector=True)

    def objective(self, coefficients, splines, weight):
        mismatch = data_term(self.flow(coefficients), splines, anchor="first", periodic=True)
        return mismatch + weight * fbm.penalty(coefficients, self.hurst, form=self.form, vector=True)

    def scales(self, shape, weight):
        """The size of each coefficient for a unit variable. The frames have a mean |∇I|² / 2 of 1."""
        frequency = np.maximum(np.hypot(*_frequencies(shape)), np.pi / max(shape))
        velocity = frequency ** -(self.hurst + 1) if self.form == "spectral" else frequency
        if self.scaled:
            return (1 + weight * frequency ** (2 * self.hurst + 2)) ** -0.5 / velocity
        return 1 / velocity if self.form == "spatial" else np.ones(shape)

    def refine(self, coefficients, frames, weight, steps, shortest=2):
        """Improve the wavelets whose scale along both axes is at least `shortest` pixels. Returns a `Minimum`."""
        free = np.maximum(*_frequencies(coefficients.shape)) < 2 * np.pi / shortest
        return _refine(self, coefficients, free * self.scales(coefficients.shape, weight), frames, weight, steps)

    def solve(self, frames, weight, steps, shortest=2):
        """From no motion, freeing one octave after another, with `steps` for the last."""
        coefficients = np.zeros(frames.shape[1:])
        for scale in 2 ** np.arange(np.log2(min(coefficients.shape)) - 2, np.log2(shortest), -1):
            coefficients = self.refine(coefficients, frames, weight, STEPS_A_LEVEL, scale).position
        return self.refine(coefficients, frames, weight, steps, shortest)


def _frequencies(shape):
    return np.meshgrid(*map(central_frequencies, shape), indexing="ij")


@jax.jit(static_argnames="solver")
def _refine(solver, start, scales, frames, weight, steps):
    splines = spline(frames, periodic=True)
    found = minimise(
        lambda move: solver.objective(start + scales * move, splines, weight),
        jnp.zeros_like(start),
        max_steps=steps,
        value_tolerance=1e-5,
        memory=5,
    )
    return found._replace(position=start + scales * found.position)
