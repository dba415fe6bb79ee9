"""carma."""
