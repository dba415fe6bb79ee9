"""The estimators of Combrexelle et al. (2015): "hankel", "dft" and "regression"."""
