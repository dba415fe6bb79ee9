"""One steady flow, fitted to all the pairs of a run at once."""
