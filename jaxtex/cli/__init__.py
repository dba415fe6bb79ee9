"""The `jaxtex` command. Its modules import JAX inside their functions, so that `--help` answers at once."""

from jaxtex.cli.app import main
