"""Images in text, as programs, instruments and spreadsheets write them."""

from jaxtex.io.readers.text.cells import decode
from jaxtex.io.readers.text.gis import needs_tolerant_reading
from jaxtex.io.readers.text.grids import read_text
