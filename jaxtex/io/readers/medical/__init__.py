"""DICOM, NIfTI and NRRD, through the `medical` extra."""

from jaxtex.io.readers.medical.dicom import BARE_SIGNATURE, SIGNATURE, read_dicom
from jaxtex.io.readers.medical.folders import is_dicom_folder, read_dicom_folder
from jaxtex.io.readers.medical.volumes import read_nifti, read_nrrd
