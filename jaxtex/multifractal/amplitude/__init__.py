"""The estimator "auto": c2 from the local amplitude of the texture."""
