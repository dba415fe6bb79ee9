"""TIFF from cameras and microscopes. GeoTIFF is handed on to GDAL, and an AFM's TIFF to its own reader."""

from jaxtex.io.readers.tiff.pages import page_image
from jaxtex.io.readers.tiff.series import has_plain_pages, is_geotiff, read_tiff, refusing_lost_pages
