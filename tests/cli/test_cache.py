import os

import pytest

from jaxtex.cli import cache


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {"XDG_CACHE_HOME": str(tmp_path)})
    return tmp_path / "jaxtex"


def test_the_cache_can_be_turned_off(folder):
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "False"
    cache.keep_compiled_code()
    assert not folder.exists()
    assert "JAXTEX_PROGRAMS" not in os.environ


@pytest.mark.parametrize(("chosen", "left"), [(False, "de"), (True, "abcde")])
def test_the_entries_that_lay_unused_for_longest_go(folder, monkeypatch, chosen, left):
    """In a folder that the user chose, JAX's entries are not the command's to remove."""
    monkeypatch.setattr(cache, "_MOST_BYTES", 25)
    folder.mkdir()
    for time, name in enumerate(("z-program", "a-cache", "b-cache", "c-program", "d-cache", "e-program")):
        (folder / name).write_bytes(bytes(10))
        os.utime(folder / name, (time, 0))
    if chosen:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    cache.keep_compiled_code()
    assert "".join(sorted(path.name[0] for path in folder.iterdir())) == left
