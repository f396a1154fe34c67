"""Writes a result for ImageJ, for NIfTI viewers and for DICOM viewers."""

import nkm_gpu as nkm

result = nkm.Result.load("result.h5")
result.save_tiff("basis.tif")
result.save_nifti("vmi70.nii.gz", vmi=70)
result.save_dicom("vmi70", vmi=70, overwrite=True)
