"""From amplitudes to c2, c1 and the flags."""
