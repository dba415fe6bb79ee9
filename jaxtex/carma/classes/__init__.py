"""Learn textures from examples, then label images and pixels."""
