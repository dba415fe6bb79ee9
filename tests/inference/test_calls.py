import collections

import jax
import numpy as np
import pytest

from jaxtex import carma, fbm, multifractal
from jaxtex.carma import fitting
from jaxtex.fbm import estimation as roughness
from jaxtex.inference import chains
from jaxtex.multifractal import estimation

CHUNK = 32
SHORT = {"chains": 2, "draws": 8, "warmup": 2}


@pytest.fixture
def calls(monkeypatch):
    """Of the sampler's program, of the programs that reduce the pixels, and of transfers to the host."""
    counts = collections.Counter()
    watched = (chains, "run_slice"), (estimation, "moments_of"), (roughness, "fit_spectra"), (fitting, "find_optima")
    for owner, name in (*watched, (jax, "device_get")):

        def counting(*given, name=name, inner=getattr(owner, name), **options):  # noqa: B008
            counts.update([name])
            return inner(*given, **options)

        monkeypatch.setattr(owner, name, counting)
    monkeypatch.setattr(chains, "_GROWTH", 2**30)  # one slice, however slow the machine
    return counts


@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
@pytest.mark.parametrize(("family", "options"), [(multifractal, {}), (fbm, {}), (carma, {"order": (1, 0)})])
def test_calls_and_transfers_grow_with_the_chunks_and_not_with_the_patches(family, options, calls):
    image = multifractal.simulate((64, 64), -0.02, hurst=0.3, seed=1)

    def counted(count):
        images = np.broadcast_to(image, (count, 64, 64))
        calls.clear()
        family.sample(images, **SHORT, **options)
        return calls.copy()

    nearly_full, full, two = map(counted, (CHUNK - 3, CHUNK, 2 * CHUNK))
    assert full["run_slice"]
    assert nearly_full == full
    assert full.total() < CHUNK / 2
    assert two.total() <= 2 * full.total()
