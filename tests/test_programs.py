import jax
import numpy as np
import pytest

from jaxtex.programs import FOLDER_VARIABLE, program

VALUES = np.arange(4, dtype="f4")


@pytest.fixture
def traces(tmp_path, monkeypatch):
    monkeypatch.setenv(FOLDER_VARIABLE, str(tmp_path))
    return []


def as_in_a_new_process(traces):
    @program("power")
    def raised(values, power):
        traces.append(power)
        return {"raised": values**power}

    return raised


def test_a_kept_program_is_not_traced_again_and_serves_only_its_own_arguments(traces):
    for _ in range(2):
        raised = as_in_a_new_process(traces)
        for values, power in ((VALUES, 2), (VALUES, 3), (VALUES[:3], 2), (VALUES + 1, 2)):
            np.testing.assert_allclose(raised(values, power)["raised"], values**power)
    assert traces == [2, 3, 2]


def test_a_damaged_program_is_made_again(traces, tmp_path):
    as_in_a_new_process(traces)(VALUES, 2)
    (kept,) = tmp_path.iterdir()
    kept.write_bytes(kept.read_bytes()[:-9])
    for _ in range(2):
        np.testing.assert_allclose(as_in_a_new_process(traces)(VALUES, 2)["raised"], VALUES**2)
    assert traces == [2, 2]


def test_a_program_works_inside_other_transformations(traces, tmp_path):
    raised = as_in_a_new_process(traces)
    np.testing.assert_allclose(jax.jit(jax.grad(lambda x: raised(x, 2)["raised"].sum()))(VALUES), 2 * VALUES)
    assert not list(tmp_path.iterdir())
