"""What every family shares: checked images and options, masks, coordinates, flags and results."""
