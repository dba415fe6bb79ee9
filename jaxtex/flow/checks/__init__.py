"""Say where a fitted flow can be trusted, and how far."""
