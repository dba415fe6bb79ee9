"""Files in and out."""

from jaxtex.io.reading import read_image
from jaxtex.io.saving import load, save
