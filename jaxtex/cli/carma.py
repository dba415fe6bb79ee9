"""Commands of the carma family."""

import typer


def register(app: typer.Typer, simulate: typer.Typer) -> None:
    """Add the commands to `jaxtex` and to `jaxtex simulate`."""
