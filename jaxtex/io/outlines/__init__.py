"""Regions that other programs drew, as labels on the grid of an image."""
