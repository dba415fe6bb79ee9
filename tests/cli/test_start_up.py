import importlib.metadata
import sys

import pytest

from jaxtex.cli.app import _hide_dask


@pytest.mark.parametrize(("version", "hidden"), [("2025.8.0", True), ("2026.9.1", True), ("2026.12.0", False)])
def test_dask_is_hidden_only_from_an_xarray_that_would_import_it(version, hidden, monkeypatch):
    monkeypatch.setattr(importlib.metadata, "version", lambda _: version)
    monkeypatch.setitem(sys.modules, "dask", None)  # so that its real state is restored
    del sys.modules["dask"]
    _hide_dask()
    assert ("dask" in sys.modules) == hidden
    sys.modules["dask"] = None
