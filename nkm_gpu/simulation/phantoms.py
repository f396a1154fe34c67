"""Test objects as basis images."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.errors import whole

FORBILD_WIDTH = 25.6
FORBILD_BONE = 1.8


class Ellipse(NamedTuple):
    """In cm and degrees. A clip (d, psi) keeps what lies under d along direction psi from the center."""

    x: float
    y: float
    a: float
    b: float
    angle: float
    density: float
    clips: tuple[tuple[float, float], ...] = ()


# The 2D FORBILD head of Yu, Noo and others (2012), with the parameters that ODL 1.0 uses. Densities add.
HEAD = (
    Ellipse(-4.7, 4.3, 1.79989, 1.79989, 0, 0.01),
    Ellipse(4.7, 4.3, 1.79989, 1.79989, 0, 0.01),
    Ellipse(-1.08, -9, 0.4, 0.4, 0, 0.0025),
    Ellipse(1.08, -9, 0.4, 0.4, 0, -0.0025),
    Ellipse(0, 0, 9.6, 12, 0, 1.8),
    Ellipse(0, 8.4, 1.8, 3, 0, -1.05),
    Ellipse(1.9, 5.4, 0.41633, 1.17425, -31.07698, 0.75),
    Ellipse(-1.9, 5.4, 0.41633, 1.17425, 31.07698, 0.75),
    Ellipse(-4.3, 6.8, 1.8, 0.24, -30, 0.75),
    Ellipse(4.3, 6.8, 1.8, 0.24, 30, 0.75),
    Ellipse(0, -3.6, 1.8, 3.6, 0, -0.005),
    Ellipse(6.39395, -6.39395, 1.2, 0.42, 58.1, 0.005),
    Ellipse(0, 3.6, 2, 2, 0, 0.75, ((1.2, 0), (1.2, 180), (0.27884, 90), (0.27884, 270))),
    Ellipse(0, 9.6, 1.8, 3, 0, 1.8, ((0.60687, 90), (0.60687, 270), (0.2, 0), (0.2, 180))),
    Ellipse(0, 0, 9, 11.4, 0, 0.75, ((-2.605, 15), (-2.605, 165), (-10.71177, 90))),
    Ellipse(0, -14.294530834373, 0.443194085309, 3.892760834373, 0, 0.75, ((-3.582760834373, 270),)),
    Ellipse(0, 0, 9, 11.4, 0, -0.75, ((8.8874, 0),)),
    Ellipse(9.1, 0, 4.2, 1.8, 0, 0.75, ((-0.2126, 0),)),
)


def _ear_cavities() -> Iterator[Ellipse]:
    for row in range(-3, 4):
        for place in range((9, 8, 8, 6)[abs(row)]):
            yield Ellipse(8.8 - 0.2 * (row % 2) - 0.4 * place, row * 0.2 * math.sqrt(3), 0.15, 0.15, 0, -1.8)


def render(ellipses: tuple[Ellipse, ...], size: int, width: float) -> NDArray[np.float64]:
    """The summed densities at the centers of size x size pixels over `width` cm, row 0 at the top."""
    centers = (np.arange(size) - (size - 1) / 2) * width / size
    image = np.zeros((size, size))
    for shape in ellipses:
        reach = max(shape.a, shape.b)
        rows, columns = (np.flatnonzero(np.abs(centers - at) <= reach) for at in (-shape.y, shape.x))
        x, y = centers[columns] - shape.x, -centers[rows, None] - shape.y
        cos, sin = math.cos(math.radians(shape.angle)), math.sin(math.radians(shape.angle))
        inside = ((x * cos + y * sin) / shape.a) ** 2 + ((y * cos - x * sin) / shape.b) ** 2 <= 1
        for distance, direction in shape.clips:
            inside &= x * math.cos(math.radians(direction)) + y * math.sin(math.radians(direction)) < distance
        image[np.ix_(rows, columns)] += shape.density * inside
    return image


def forbild(size: int = 128, *, oversample: int = 1) -> NDArray[np.float64]:
    """The FORBILD head as water and bone images, (2, size, size) in g/cm3; life size on a 25.6 cm grid.

    Bone keeps its density of 1.8 and every other tissue counts as water. Each pixel is the mean of
    `oversample` x `oversample` samples.

    Examples
    --------
    >>> nkm.forbild(64).shape
    (2, 64, 64)
    """
    size, oversample = whole("size", size, most=8192), whole("oversample", oversample, most=8192 // int(size))
    density = render((*HEAD, *_ear_cavities()), size * oversample, FORBILD_WIDTH).round(6) + 0.0
    bone = density > (FORBILD_BONE + 1.06) / 2
    return np.stack([density * ~bone, density * bone]).reshape(2, size, oversample, size, oversample).mean(axis=(2, 4))
