"""The versions that every result records."""

__version__ = "0.1.0"

# Raise this, and add a migration to `jaxtex.io`, when a saved result changes meaning.
FORMAT_VERSION = 1

# Raise this, and add a migration to `carma.classes.classifier_file`, when a saved classifier changes meaning.
CLASSIFIER_FORMAT_VERSION = 2
