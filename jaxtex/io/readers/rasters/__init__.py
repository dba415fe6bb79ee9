"""GeoTIFF and the other rasters that GDAL reads."""

from jaxtex.io.readers.rasters.layers import ESRI_NODATA, read_raster
from jaxtex.io.readers.rasters.placing import placed
from jaxtex.io.readers.rasters.sidecars import is_described_by_a_sidecar, read_picture
