"""Most tests use frames of 96 × 112 or close to it, which share one compilation."""

import numpy as np
import pytest

from jaxtex import flow


@pytest.fixture(scope="session")
def simulated():
    """The two frames and the true flow of `flow.simulate`."""

    def draw(shape=(96, 112), **options):
        pair = flow.simulate(shape, **{"displacement": 1.5, **options})
        return pair["first"].values, pair["second"].values, np.stack([pair.u, pair.v])

    return draw


@pytest.fixture(scope="session")
def error_of():
    """The root mean square end-point error of a result's valid vectors."""

    def error(result, truth):
        return np.sqrt(2 * np.mean((np.stack([result.u, result.v]) - truth)[:, result.valid] ** 2))

    return error
