"""The likelihood of a model: exact, by lag products, or by the paper's whitening."""
