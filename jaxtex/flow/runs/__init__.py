"""Many pairs of one experiment: their background, their filter, their statistics, and their steady flow."""
