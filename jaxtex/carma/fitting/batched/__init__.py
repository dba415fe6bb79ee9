"""Orders up to (2, 1), for a chunk of images in one compiled program."""
