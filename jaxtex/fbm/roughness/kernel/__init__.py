"""The compiled fit of a chunk of images: their bands, power laws and anisotropy."""
