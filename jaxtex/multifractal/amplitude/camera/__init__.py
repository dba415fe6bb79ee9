"""What the instrument did to the scene, and the band in which the scene shows best."""
