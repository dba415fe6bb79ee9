"""Prepare, warp and compare the two frames."""
