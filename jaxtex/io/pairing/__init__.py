"""Which frames form a pair, and which mask is its own."""
