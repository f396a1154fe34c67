"""Plugs in scikit-image's total variation denoiser. A network would take its place in the same way."""

import numpy as np
from skimage.restoration import denoise_tv_chambolle

import nkm_gpu as nkm


def denoise(images, sigma):
    """The images are whitened: each has noise of about the same size, which sigma is in proportion to."""
    return np.stack([denoise_tv_chambolle(image, weight=sigma**2) for image in images])


result = nkm.reconstruct(nkm.Scan.load("aligned.h5"), calibration=nkm.Calibration.load("calibration.h5"), prior=denoise)
print(f"{len(result.history)} epochs; water's noise is {result.vmi(70, unit='HU')[..., 60:80, 40:60].std():.1f} HU.")
