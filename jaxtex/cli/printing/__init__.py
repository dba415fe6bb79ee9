"""Tables on standard output, and messages on standard error."""
