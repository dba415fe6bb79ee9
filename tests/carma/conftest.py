"""Tests share two image shapes, (40, 48) and (128, 128), since each new one costs a compilation."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import integrate, linalg

from jaxtex import carma


def pair(damping, frequency):
    return [-damping + 1j * frequency, -damping - 1j * frequency]


@pytest.fixture(scope="session")
def first():
    """Experiment 1 of the paper."""
    return carma.Model(y=carma.Axis(pair(0.4, 1), [-1]), x=carma.Axis(pair(0.08, 0.2), [-1]))


@pytest.fixture(scope="session")
def second():
    """Experiment 2 of the paper."""
    return carma.Model(y=carma.Axis([-0.02, -0.05], [-3]), x=carma.Axis(pair(0.2, 1), [-1]))


@pytest.fixture(scope="session")
def dense():
    """The slow and obvious way, which shares no code with jaxtex."""

    def autocovariance(axis, distances):
        poles, zeros = np.asarray(axis.poles, complex), np.asarray(axis.zeros, complex)
        a, b = np.poly(poles), np.atleast_1d(np.poly(zeros))
        if len(set(poles)) == len(poles):  # the sum of residues
            weights = (
                np.polyval(b, poles) * np.polyval(b, -poles) / np.polyval(np.polyder(a), poles) / np.polyval(a, -poles)
            )
            return (weights * np.exp(np.multiply.outer(np.abs(distances), poles))).sum(-1).real
        # One repeated pole: the same residue, as an integral around it.
        offsets = 0.1 * abs(poles[0]) * np.exp(2j * np.pi * np.arange(128) / 128)
        s = poles[0] + offsets
        spectrum = np.polyval(b, s) * np.polyval(b, -s) / np.polyval(a, s) / np.polyval(a, -s)
        return (spectrum * offsets * np.exp(np.multiply.outer(np.abs(distances), s))).mean(-1).real

    def matrix(axis, length, step=1.0, aperture=False):
        lags = np.arange(length)
        if not aperture:
            return linalg.toeplitz(autocovariance(axis, step * lags))

        def weighted(shift):
            return (1 - abs(shift)) * autocovariance(axis, step * (lags + shift))

        return linalg.toeplitz(integrate.quad_vec(weighted, -1, 1, points=[0], epsrel=1e-13)[0])

    def log_likelihood(model, image, step=(1.0, 1.0), aperture=False, nugget=0.0):
        y, x = (matrix(*each, aperture) for each in zip((model.y, model.x), image.shape, step, strict=True))
        factor = np.linalg.cholesky(model.intensity * np.kron(y, x) + nugget * np.eye(image.size))
        white = linalg.solve_triangular(factor, image.ravel(), lower=True)
        return -np.log(np.diag(factor)).sum() - white @ white / 2 - image.size / 2 * np.log(2 * np.pi)

    return SimpleNamespace(autocovariance=autocovariance, matrix=matrix, log_likelihood=log_likelihood)
