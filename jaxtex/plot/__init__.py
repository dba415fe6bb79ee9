"""Pictures of results."""

from jaxtex.plot.figures import show

__all__ = ["show"]
