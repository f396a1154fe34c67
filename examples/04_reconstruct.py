"""Reconstructs the specimen with the calibration, and lists what was found."""

import nkm_gpu as nkm

calibration = nkm.Calibration.load("calibration.h5")
result = nkm.reconstruct(nkm.Scan.load("aligned.h5"), ["water", "bone"], calibration=calibration)
result.save("result.h5")
for finding in result.findings:
    print(finding.severity, finding.code, finding)
print(f"Water reads {result.vmi(70, unit='HU')[..., 60:80, 40:60].mean():.0f} HU.")
