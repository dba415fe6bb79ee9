"""Names that a package loads on first use, so that no command waits for imports that it does not need."""

import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any


def loaded_on_use(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A `__getattr__` for `package`. `homes` gives the module within it that holds each name, or that it is."""

    def load(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = import_module(f"{package}.{homes[name]}")
        setattr(sys.modules[package], name, value := module if homes[name] == name else getattr(module, name))
        return value

    return load
