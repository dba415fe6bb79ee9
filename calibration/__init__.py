"""Learn from simulations what instruments do to c2 and H. `make calibrate` rebuilds the arrays that the wheel ships."""
