import jax
import matplotlib as mpl
import pytest

from jaxtex import multifractal

mpl.use("agg")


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
def compilations():
    """A list that grows by one whenever XLA compiles, in any thread."""
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda value: value + 1)(1)
    assert events, "JAX no longer reports compilations under this name"
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
