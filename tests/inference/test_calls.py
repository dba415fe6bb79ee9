import collections

import jax
import numpy as np
import pytest

from jaxtex import carma, fbm, multifractal

CHUNK = 32
SHORT = {"chains": 2, "draws": 8, "warmup": 2}


def calls_and_transfers(work, folder):
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level, options.host_tracer_level = 0, 1
    with jax.profiler.trace(folder, profiler_options=options):
        work()
    planes = jax.profiler.ProfileData.from_file(str(next(folder.rglob("*.xplane.pb")))).planes
    names = (event.name for plane in planes for line in plane.lines for event in line.events)
    return collections.Counter(name for name in names if name.startswith(("PjitFunction", "np.asarray")))


@pytest.mark.filterwarnings("ignore::jaxtex.StatusWarning")
@pytest.mark.parametrize(("family", "options"), [(multifractal, {}), (fbm, {}), (carma, {"order": (1, 0)})])
def test_calls_and_transfers_grow_with_the_chunks_and_not_with_the_patches(family, options, tmp_path):
    image = multifractal.simulate((64, 64), -0.02, hurst=0.3, seed=1)

    def counted(count):
        images = np.broadcast_to(image, (count, 64, 64))
        return calls_and_transfers(lambda: family.sample(images, **SHORT, **options), tmp_path / str(count))

    family.sample(image, **SHORT, **options)
    nearly_full, full, two = map(counted, (CHUNK - 3, CHUNK, 2 * CHUNK))
    assert full["PjitFunction(run_groups)"]
    assert nearly_full == full
    assert two.total() <= 2 * full.total()
