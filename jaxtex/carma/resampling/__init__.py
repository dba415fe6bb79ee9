"""Carry an image to another grid of pixels."""
