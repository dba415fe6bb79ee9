"""NetCDF and HDF5, unpacked by the CF conventions or by those of weather radar."""

from jaxtex.io.readers.hdf5.variables import read_hdf5, read_netcdf_3
