"""From pixels to the local amplitude in one band, without gaps, flat areas and edges."""
