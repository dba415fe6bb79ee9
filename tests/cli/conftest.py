import os
import shlex
import sys

import pytest

import jaxtex
from jaxtex.cli import main
from jaxtex.engine.programs import FOLDER_VARIABLE


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, scene):
    """Run the command in this process, in a folder that holds scene.tif."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", {**os.environ, "XDG_CACHE_HOME": str(tmp_path / "cache")})
    jaxtex.save(scene, "scene.tif")

    def call(line):
        monkeypatch.setattr(sys, "argv", ["jaxtex", *shlex.split(line)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return call


@pytest.fixture
def same_rounding(run, monkeypatch):
    """Unoptimised, the command's kept programs round differently from the library's, so it then does without them."""
    if os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] == "1":
        monkeypatch.setenv(FOLDER_VARIABLE, "")
