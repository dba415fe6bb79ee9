"""Files in and out."""

from jaxtex.io.pairs import read_pairs
from jaxtex.io.reading import read_image
from jaxtex.io.saving import load, save
