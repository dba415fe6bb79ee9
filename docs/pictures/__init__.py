"""Draws every picture in docs/images/. Run it with `make pictures`."""
