"""Finding the shapes of known materials in images. Images are (channels, z, y, x), and label 0 is air."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nkm_gpu.calibration.imaging import Imager
from nkm_gpu.errors import InputError
from nkm_gpu.geometry.grid import Grid
from nkm_gpu.values import Floats

# Pixels this near to a change of material hold a mixture.
EDGE_WIDTH = 2
# Fewer uniform pixels than this are not a part of the object.
FEWEST_PIXELS = 6
# A slope for each pixel, as a share of the range round it. A blurred edge has a third at its steepest.
STEEP = 0.08
# A region is of no named material if it is further than this from all, in units of what hardening may explain.
LARGEST_MISMATCH = 3.0
# As a share of the largest part's value.
LIKE_AIR = 0.12
# A pixel that needs a larger share of one of its neighbours is no mixture of them.
LARGEST_SHARE = 1.3


class Neighbourhood:
    """Image operations that reach across slices in a volume, and stay within each slice of a stack."""

    def __init__(self, grid: Grid) -> None:
        depth = grid.slice_thickness / grid.pixel_size if len(grid.shape) == 3 else 1e6
        self._sampling = np.array([depth, 1.0, 1.0])

    def smoothed(self, images: Floats, pixels: float) -> Floats:
        from scipy.ndimage import gaussian_filter

        return gaussian_filter(images, pixels / self._sampling, mode="nearest", axes=(-3, -2, -1))

    def distance_to(self, mask: NDArray[np.bool_]) -> Floats:
        """In pixels."""
        from scipy.ndimage import distance_transform_edt

        return distance_transform_edt(~mask, self._sampling) if mask.any() else np.full(mask.shape, 1e9)

    def interior(self, mask: NDArray[np.bool_], pixels: float = EDGE_WIDTH) -> NDArray[np.bool_]:
        return self.distance_to(~mask) > pixels


def flattened(imager: Imager, sinogram: Floats, near: Neighbourhood, marked: NDArray[np.bool_] | None = None) -> Floats:
    """An image without cupping, scaled so that the most common material, or the marked one, is 1.

    It is the mixture of the images of g and g^2 that is most nearly constant there (Kachelriess's empirical cupping
    correction), found with weights that ignore all other materials.
    """
    bases = np.array([imager.image(sinogram), imager.image(sinogram**2)])
    smooth = near.smoothed(bases, 1.5)
    body = near.interior(smooth[0] > 0.15 * np.average(smooth[0], weights=np.maximum(smooth[0], 1e-30)), 3)
    if np.count_nonzero(body) < FEWEST_PIXELS:
        raise InputError("No object was found in the scan, or only parts a few pixels thick. Scan a larger one.")
    samples = smooth[:, body].T
    seed = np.percentile(samples[:, 0], 50, method="nearest") if marked is None else np.median(smooth[0][marked])
    coefficients = np.array([1 / seed, 0])
    for width in (0.2, 0.1, 0.1, 0.05, 0.05, 0.03, 0.03):
        weights = 1 / (1 + ((samples @ coefficients - 1) / width) ** 2) ** 2
        normal = (samples.T * weights) @ samples
        # An object of one thickness does not show the curvature, which is then left at zero.
        coefficients = np.linalg.solve(normal + np.diag([0, 1e-5 * normal[1, 1]]), samples.T @ weights)
    image = np.tensordot(coefficients, bases, 1)
    return image if marked is None else image / np.median(image[marked])


def uniform_regions(images: Floats, near: Neighbourhood) -> tuple[NDArray[np.intp], Floats]:
    """The cores of an object's parts, numbered from 1, and their (regions, channels) values.

    A pixel is on an edge if it is steep for the range round it, and for the noise. So no level needs to be known.
    """
    from scipy.ndimage import binary_erosion, grey_dilation, label, maximum_filter, median, minimum_filter

    smooth = near.smoothed(images, 1.0)
    mean, window = smooth.mean(axis=0), (1, 4 * EDGE_WIDTH + 1, 4 * EDGE_WIDTH + 1)
    matter = mean > 0.3 * np.average(mean, weights=np.maximum(mean, 1e-30))
    slopes, broad = (np.hypot(*np.gradient(each, axis=(-2, -1))) for each in (mean, near.smoothed(mean, 1.5)))
    spans = maximum_filter(mean, window) - minimum_filter(mean, window)
    is_flat = slopes < np.maximum(STEEP * spans, 2.5 * np.median(slopes[matter]))
    # A faint edge has gaps in that. It stands out of the noise in a smoother image, where only its crest is taken.
    is_flat &= broad < np.maximum(0.85 * maximum_filter(broad, (1, 3, 3)), 3 * np.median(broad[matter]))
    in_plane = np.zeros((3, 3, 3), bool)
    in_plane[1, 1], in_plane[1, :, 1] = True, True
    # Parts that touch only through a narrow gap in an edge are kept apart.
    labels = is_flat * grey_dilation(label(binary_erosion(is_flat, in_plane), in_plane)[0], footprint=in_plane)
    sizes = np.bincount(labels.ravel())
    is_part = (sizes >= FEWEST_PIXELS) & (np.arange(sizes.size) > 0)
    labels = (np.cumsum(is_part) * is_part)[labels]
    return labels, np.transpose([median(each, labels, np.arange(1, is_part.sum() + 1)) for each in smooth])


def assigned(values: Floats, sizes: NDArray[np.intp], levels: Floats) -> tuple[NDArray[np.intp], float]:
    """For regions' (regions, channels) values: which of the `levels` each has, and how badly they fit.

    The first level is air's. Beam hardening and scatter shrink all contrasts against the largest part about alike, and
    more in softer channels, so those factors are sought too, and every other level must be found somewhere.
    """
    from scipy.optimize import linear_sum_assignment

    largest = values[np.argmax(sizes * (values.mean(axis=1) > 0.3 * levels[1:].mean(axis=1).min()))]
    host = levels[1 + np.abs(levels[1:] - largest).sum(axis=1).argmin()]
    found, contrasts, is_air = values / largest - 1, levels / host - 1, values.mean(axis=1) < LIKE_AIR * largest.mean()
    softness, fits = (host - host.min()) / max(np.ptp(host), 1e-12), []
    for gain, tilt in itertools.product(np.geomspace(0.35, 1.4, 24), (1, 0.85, 0.7, 0.6)):
        expected = np.where(contrasts > 0, gain * tilt**softness, 1) * contrasts
        errors, size = found[:, None] - expected, np.abs(expected).mean(axis=1)
        shared = errors.mean(axis=2)
        costs = np.hypot(shared / (0.03 + 0.12 * size), errors.std(axis=2) / (0.01 + 0.05 * size))
        costs[is_air] = np.where(np.arange(len(levels)), 10 * LARGEST_MISMATCH, 0)
        labels, (regions, materials) = costs.argmin(axis=1), linear_sum_assignment(costs[:, 1:])
        labels[regions] = np.where(is_air[regions], 0, materials + 1)
        each_found = np.minimum(costs[regions, materials + 1], 2 * LARGEST_MISMATCH).sum() + 2 * LARGEST_MISMATCH * (
            len(levels) - 1 - regions.size
        )
        labels[costs[np.arange(labels.size), labels] > LARGEST_MISMATCH] = -1
        fits.append(
            (labels, each_found + np.average(costs.min(axis=1), weights=sizes) + abs(np.log(gain)) - 2 * np.log(tilt))
        )
    return min(fits, key=lambda fit: fit[1])


def fractions(images: Floats, levels: Floats, cores: Sequence[NDArray[np.bool_]], near: Neighbourhood) -> Floats:
    """(labels, z, y, x): each label fills its core, and any other pixel is a mixture of the two nearest cores.

    Mixtures are not clipped to between 0 and 1, which would turn noise and ringing into extra mass.
    """
    first, second = np.argsort([near.distance_to(core) for core in cores], axis=0, kind="stable")[:2]
    contrast = levels[second] - levels[first]
    share = ((np.moveaxis(images, 0, -1) - levels[first]) * contrast).sum(axis=-1) / (contrast**2).sum(axis=-1)
    share[np.any(cores, axis=0)] = 0
    return np.array([(first == label) * (1 - share) + (second == label) * share for label in range(len(levels))])


def grown(
    images: Floats, levels: Floats, cores: Sequence[NDArray[np.bool_]], near: Neighbourhood
) -> list[NDArray[np.bool_]]:
    """The cores, each up to EDGE_WIDTH from its edge. Those that were found stop further from a strong edge.

    Mixed pixels follow the data, so a wide band of them would take up errors that the fit should explain.
    """
    shares = near.smoothed(fractions(images, levels, cores, near), 1.0)
    nearest = np.square(near.smoothed(images, 1.0) - levels[..., None, None, None]).sum(axis=1).argmin(axis=0)
    # A part that was too small for a core of its own is known by its value.
    owners = np.where(shares.max(axis=0) > LARGEST_SHARE, nearest, shares.argmax(axis=0))
    interiors = [near.interior(owners == label) for label in range(len(cores))]
    return [new if new.sum() >= FEWEST_PIXELS else old for new, old in zip(interiors, cores, strict=True)]
