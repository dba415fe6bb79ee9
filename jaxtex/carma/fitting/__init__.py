"""From pixels to the best model, with its standard errors."""
