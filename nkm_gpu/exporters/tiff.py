"""Results as ImageJ TIFF files."""

from __future__ import annotations

import numpy as np

from nkm_gpu.backends.arrays import to_host
from nkm_gpu.data.result import Result
from nkm_gpu.storage.atomic import PathLike, replacing


def write_tiff(path: PathLike, result: Result, vmi: float | None, overwrite: bool) -> None:
    import tifffile

    grid = result.grid
    channels = to_host(result.images if vmi is None else result.vmi(vmi, unit="HU")).astype(np.float32)
    stack = channels.reshape(-1, *grid.extent[::-1]).swapaxes(0, 1)
    labels = [f"{material.name} (g/cm3)" for material in result.materials] if vmi is None else [f"{vmi:g} keV (HU)"]
    metadata = {"axes": "ZCYX", "unit": "cm", "spacing": grid.slice_thickness, "Labels": labels * len(stack)}
    with replacing(path, overwrite) as temporary:
        resolution = (1 / grid.pixel_size,) * 2
        tifffile.imwrite(
            temporary, stack, imagej=True, resolution=resolution, resolutionunit="CENTIMETER", metadata=metadata
        )
