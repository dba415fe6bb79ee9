import atexit
import os
import shutil
import tempfile

import jax
import matplotlib as mpl
import pytest

from jaxtex import multifractal
from jaxtex.engine import programs

mpl.use("agg")

# Compiling takes most of the time, so all processes share a cache, and machine code is left unoptimised.
# `JAX_DISABLE_MOST_OPTIMIZATIONS=0 make test` tests the code that users get.
UNOPTIMISED = os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1") == "1"
if UNOPTIMISED and jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxtex-tests-")
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def pytest_runtest_setup(item):
    # These run for longer than they compile.
    long_running = any(word in item.nodeid for word in ("flow", "carma/test_estimation", "carma/test_sampling"))
    jax.config.update("jax_disable_most_optimizations", UNOPTIMISED and not long_running)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def patches():
    return multifractal.simulate((4, 64, 64), -0.04, seed=1)


@pytest.fixture
def scene():
    return multifractal.simulate((130, 200), -0.04, seed=2)


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows by one whenever XLA compiles, in any thread."""
    events = []
    monkeypatch.setattr(programs, "_CROWDED", 1)  # so that no compiled code is dropped meanwhile

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda value: value + 1)(1)
    assert events, "JAX no longer reports compilations under this name"
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
