"""RTK's geometry XML, with projections in a MetaImage.

RTK turns about y. Its (x, y, z) is our (x, z, -y), which is a rotation and no mirror.
"""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from nkm_gpu.errors import InputError, frozen_array
from nkm_gpu.geometry.vectors import simplest_beam
from nkm_gpu.importers.files import decoding, read_lines
from nkm_gpu.importers.metaimage import open_metaimage
from nkm_gpu.importers.projections.recording import ORDER, Recording
from nkm_gpu.storage.atomic import PathLike
from nkm_gpu.values import Floats

TO_OUR_FRAME = np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]])
CM_PER_MM = 0.1


def _view(matrix: Floats, middle: Floats, steps: Floats) -> Floats:
    """The source or direction, center, column and row from the matrix that maps a point to its (u, v) in mm."""
    linear, shift = matrix[:, :3], matrix[:, 3]
    if not linear[2].any():
        across, up = linear[:2]
        to_world = np.linalg.pinv(linear[:2])
        return np.array([-np.cross(across, up), to_world @ (middle - shift[:2]), *(steps @ to_world.T)])
    # The last row is the unit normal toward the source, and the first is scaled by the detector's distance.
    inverse, distance = np.linalg.inv(linear), np.linalg.norm(np.cross(linear[0], linear[2]))
    source, to_world = -inverse @ shift, -distance * inverse
    return np.array([source, source + to_world @ [*middle, 1], *(steps @ to_world[:, :2].T)])


def read_rtk(projections: Path, geometry: PathLike) -> Recording:
    from xml.etree import ElementTree

    if projections.suffix.lower() not in (".mha", ".mhd"):
        raise InputError("RTK's geometry goes with projections in .mha or .mhd, which place their own pixels.")
    image = open_metaimage(projections)
    with decoding(geometry):
        root = ElementTree.fromstring("\n".join(read_lines(geometry)).strip())
        matrices = np.array([(view.findtext("Matrix") or "").split() for view in root.iter("Projection")], np.float64)
        if root.tag != "RTKThreeDCircularGeometry" or matrices.shape[1:] != (12,):
            raise InputError("this is not an RTK geometry with a Matrix for each Projection.")
        if len(image.origin) != 3 or image.data.shape[0] != len(matrices):
            raise InputError(f"it has {len(matrices)} projections, but {projections} has shape {image.data.shape}.")
        rows, columns = image.data.shape[1:3]
        steps = image.steps[:2, :2]
        middle = image.origin[:2] + np.array([columns - 1, rows - 1]) / 2 @ steps
        frames = np.array(
            [_view(matrix, middle, steps) for matrix in frozen_array("Matrix", matrices).reshape(-1, 3, 4)]
        )
        radius = float(root.findtext(".//RadiusCylindricalDetector") or 0)
        if radius and not math.isclose(radius, float(root.findtext(".//SourceToDetectorDistance") or 0), rel_tol=1e-4):
            raise InputError("its cylindrical detector is not centered on the source, which is not supported.")
        beam, flips = simplest_beam(
            CM_PER_MM * frames @ TO_OUR_FRAME.T,
            rows,
            columns,
            divergent=bool(matrices[0, 8:11].any()),
            curved=bool(radius),
        )
    return Recording(data=image.data, axes=ORDER, flips=flips, beam=beam)
