"""Finds the rotation axis of each scan, and fits the scanner's spectra to the phantom."""

import nkm_gpu as nkm

nkm.align(nkm.Scan.load("specimen.h5")).save("aligned.h5")
calibration = nkm.calibrate(nkm.align(nkm.Scan.load("phantom.h5")), phantom=["water", "Al"])
calibration.save("calibration.h5")
print(calibration)
