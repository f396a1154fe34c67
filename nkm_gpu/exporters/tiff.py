"""Maps as ImageJ TIFF files."""

from __future__ import annotations

import numpy as np

from nkm_gpu.analysis.maps import Maps
from nkm_gpu.storage.atomic import PathLike, replacing


def write_tiff(path: PathLike, maps: Maps, overwrite: bool) -> None:
    import tifffile

    grid, (width, height, depth) = maps.grid, maps.grid.extent
    labels = [f"{name} ({maps.unit})" for name in maps.names]
    with replacing(path, overwrite) as temporary:
        tifffile.imwrite(
            temporary,
            (page for slab in maps.slabs() for pages in slab.swapaxes(0, 1) for page in pages),
            shape=(depth, len(labels), height, width),
            dtype=np.float32,
            imagej=True,
            resolution=(1 / grid.pixel_size,) * 2,
            resolutionunit="CENTIMETER",
            metadata={"axes": "ZCYX", "unit": "cm", "spacing": grid.slice_thickness, "Labels": labels * depth},
        )
