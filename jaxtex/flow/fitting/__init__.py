"""Find the flow and its smoothing."""
