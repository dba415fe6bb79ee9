"""What jaxtex raises and warns with."""

FURTHER_LINE = "\n  "  # begins each line of a warning but the first


class InputError(ValueError):
    """An image, file or option cannot be used. The message names the cause."""


class StatusWarning(UserWarning):
    """Some items of a result have a non-zero `status`."""
