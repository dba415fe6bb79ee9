import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxtex import fbm
from jaxtex.data import devices
from jaxtex.engine import programs
from jaxtex.engine.programs import FOLDER_VARIABLE, program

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


def test_a_kept_program_that_calls_lapack_runs_in_a_new_process(traces, tmp_path):
    code = """
import jax, numpy as np
from jaxtex.engine.programs import program
print(program()(lambda matrix: jax.numpy.linalg.inv(matrix))(np.diag([2, 4.0]))[1, 1])
"""
    for _ in range(2):
        assert float(subprocess.check_output([sys.executable, "-c", code])) == 0.25
    assert len(list(tmp_path.iterdir())) == 1


def test_a_damaged_program_is_made_again(traces, tmp_path):
    as_in_a_new_process(traces)(VALUES, 2)
    (kept,) = tmp_path.iterdir()
    kept.write_bytes(kept.read_bytes()[:-9])
    for _ in range(2):
        np.testing.assert_allclose(as_in_a_new_process(traces)(VALUES, 2)["raised"], VALUES**2)
    assert traces == [2, 2]


def test_nothing_is_kept_when_the_cache_is_off(traces, tmp_path):
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        as_in_a_new_process(traces)(VALUES, 2)
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
    assert not list(tmp_path.iterdir())


def test_programs_are_keyed_by_the_content_of_the_code_and_the_libraries(tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "__file__", str(tmp_path / "engine" / "programs.py"))

    def key(name, text):
        (tmp_path / name).write_text(text)
        os.utime(tmp_path / name, (0, 0))
        return programs._installation.__wrapped__()

    keys = [key("a.py", "2"), key("a.py", "3"), key("a.npz", "3"), key("a.npz", "4")]
    assert key("a.py", "3") == keys[-1]
    monkeypatch.setattr(programs, "version", lambda name: "99")
    assert len({*keys, key("a.py", "3")}) == 5


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "max 100000"}, 8),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 8),
    ],
)
def test_threads_respect_a_containers_quota(tmp_path, monkeypatch, files, cores):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(devices, "_CGROUP", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert devices.thread_count() == cores


def test_a_program_works_inside_other_transformations(traces, tmp_path):
    raised = as_in_a_new_process(traces)
    np.testing.assert_allclose(jax.jit(jax.grad(lambda x: raised(x, 2)["raised"].sum()))(VALUES), 2 * VALUES)
    assert not list(tmp_path.iterdir())


def test_a_program_takes_constants_inside_a_callers_jit():
    raised, constants = as_in_a_new_process([]), jax.device_put(VALUES)
    assert jax.jit(lambda weight: weight * raised(constants, 2)["raised"].sum())(2.0) == 28


def test_the_compiler_keeps_barriers_and_unknown_options_are_left_out():
    def compiled(**options):
        twice = jax.jit(lambda x: jax.lax.optimization_barrier(x + 1) * 2, **options)
        return twice.lower(VALUES).compile().as_text()

    assert "opt-barrier(" in compiled(compiler_options=programs._options(False))
    assert programs._is_known("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT")
    assert not programs._is_known("xla_cpu_has_no_such_option", True)


@pytest.mark.skipif(not programs._MAPPINGS.exists(), reason="Only Linux limits the mappings.")
@pytest.mark.parametrize("on_disk", [False, True])
def test_images_of_many_sizes_do_not_use_up_the_memory_mappings(tmp_path, monkeypatch, on_disk):
    def mappings():
        return programs._MAPPINGS.read_bytes().count(b"\n")

    if on_disk:
        monkeypatch.setenv(FOLDER_VARIABLE, str(tmp_path))
    monkeypatch.setattr(programs, "_SECONDS_BETWEEN_LOOKS", 0)
    monkeypatch.setattr(programs, "_CROWDED", 1)
    first, second = (fbm.simulate((side, 52), 0.5, periodic=False) for side in (44, 300 + 100 * on_disk))
    expected = fbm.estimate(first).hurst.item()
    with_one = mappings()
    fbm.estimate(second)
    with_two = mappings()
    monkeypatch.setattr(programs, "_CROWDED", 0)
    assert fbm.estimate(first).hurst.item() == expected
    assert mappings() < (with_one + with_two) / 2 < with_two - 20
