"""The scaling exponents ζ(q) and the spectrum D(h)."""
