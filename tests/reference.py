"""Plain NumPy versions of the mathematics, sharing no code with the package."""

import numpy as np
from scipy.special import logsumexp, softmax


def tables(spectrum, materials):
    used = np.atleast_2d(spectrum.weights).max(axis=0) > 1e-20
    return spectrum.weights[..., used], np.array([material.at(spectrum.energies[used]) for material in materials])


def reading(weights, attenuation, paths):
    """-ln(I/I0) and its gradient for paths of (materials, ...)."""
    with np.errstate(divide="ignore"):
        exponents = np.log(weights) - np.moveaxis(paths, 0, -1) @ attenuation
    return -logsumexp(exponents, axis=-1), np.moveaxis(softmax(exponents, axis=-1) @ attenuation.T, -1, 0)


def readings(spectra, materials, paths):
    values, gradients = zip(*(reading(*tables(spectrum, materials), paths) for spectrum in spectra), strict=True)
    return np.array(values), np.array(gradients)


def rays(beam):
    """A point on each ray and its direction, from the conventions in the docs."""
    if hasattr(beam, "vectors"):
        origin, center, column, row = beam.vectors.reshape(-1, 4, 1, 1, 3).swapaxes(0, 1)
        across, up = (np.arange(count) - (count - 1) / 2 for count in (beam.columns, beam.rows))
        points = center + across[:, None] * column + up[:, None, None] * row
        directions = points - origin if beam.divergent else origin + 0 * points
        return points.reshape(-1, 3), (directions / np.linalg.norm(directions, axis=-1, keepdims=True)).reshape(-1, 3)
    t = beam.angles[:, None, None, None]
    along, toward_source = (
        np.concatenate([np.cos(t), np.sin(t), 0 * t], -1),
        np.concatenate([np.sin(t), -np.cos(t), 0 * t], -1),
    )
    s = ((np.arange(beam.columns) - (beam.columns - 1) / 2) * beam.pitch + beam.offset)[:, None]
    if not beam.divergent:
        points, directions = s * along, toward_source + 0 * s
    else:
        far = beam.source_to_detector
        sideways, ahead = (far * np.sin(s / far), far * np.cos(s / far)) if beam.curved else (s, far)
        directions = sideways * along - ahead * toward_source
        if beam.rows:
            heights = ((np.arange(beam.rows) - (beam.rows - 1) / 2) * beam.row_pitch + beam.row_offset)[:, None, None]
            cos, sin = np.cos(beam.roll), np.sin(beam.roll)
            level, up = sideways * cos - heights * sin, sideways * sin + heights * cos
            directions = level * along + up * np.array([0, 0, 1]) - ahead * toward_source
        rise = getattr(beam, "table_feed", 0) * t / (2 * np.pi) * np.array([0, 0, 1])
        points = beam.source_to_axis * toward_source + rise + 0 * directions
    return points.reshape(-1, 3), (directions / np.linalg.norm(directions, axis=-1, keepdims=True)).reshape(-1, 3)


def chords(points, directions, low, high):
    """The length of each ray inside each box, by clipping."""
    safe = np.where(directions == 0, 1e-300, directions)[:, None]
    with np.errstate(over="ignore"):
        a, b = (low - points[:, None]) / safe, (high - points[:, None]) / safe
    return np.maximum(0, np.maximum(a, b).min(axis=-1) - np.minimum(a, b).max(axis=-1))


def matrix(beam, grid):
    depth, height, width = (1, *grid.shape)[-3:]
    k, i, j = np.indices((depth, height, width)).reshape(3, -1)
    size = np.array([grid.pixel_size, grid.pixel_size, grid.slice_thickness])
    centers = np.stack([j - (width - 1) / 2, (height - 1) / 2 - i, k - (depth - 1) / 2], axis=1) * size + grid.center
    return chords(*rays(beam), centers - size / 2, centers + size / 2)


class System:
    """All equations of a small scan, with the paper's sign: F = H - g is measured minus predicted."""

    def __init__(self, scan, materials, grid):
        self.blocks = [(matrix(c.geometry, grid), *tables(c.spectrum, materials)) for c in scan.channels]
        self.rows = np.vstack([block[0] for block in self.blocks])
        self.data = np.concatenate([channel.sinogram.ravel() for channel in scan.channels])

    def evaluate(self, images):
        values, gradients = zip(*(reading(s, b, images @ rows.T) for rows, s, b in self.blocks), strict=True)
        return (self.data - np.concatenate(values)) * self.rows.any(axis=1), np.hstack(gradients)

    def step(self, images, row):
        residuals, gradients = self.evaluate(images)
        direction = np.outer(gradients[:, row], self.rows[row])
        return images + residuals[row] / (direction**2).sum() * direction


def without_overshoots(images, shares, background, axes, largest=0.1, fading=0.25):
    """Images are (materials, ...), and `axes` count without the first."""
    images = images.copy()
    for axis in axes:
        level = np.moveaxis(np.tensordot(shares, images, 1), axis, -1)
        steps = np.diff(level, prepend=level[..., :1], append=level[..., -1:])
        jump = steps[..., 1:-1]
        backs = -np.sign(jump) * np.stack([steps[..., :-2], steps[..., 2:]]) / np.maximum(np.abs(jump), 1e-300)
        moved = jump * np.interp(backs, [0, largest, fading], [0, largest, 0]).max(axis=0)
        target = np.moveaxis(images[background], axis, -1)
        target[..., :-1] += moved
        target[..., 1:] -= moved
    return images


def non_paralysable(readings, shares, loss):
    """What a counter's bins, (bins, ...), read if it loses this share of the pulses in air and sums none."""
    rate = np.average(np.exp(-readings), axis=0, weights=shares)
    return readings + np.log(1 - loss + loss * rate)


def with_scatter(transmissions, cell_size, width, amplitude):
    """For (views, rows, columns), summed over every pair of cells."""
    rows, columns = (
        pitch
        * np.exp(-0.5 * (pitch * np.subtract.outer(*[np.arange(count)] * 2) / width) ** 2)
        / (width * np.sqrt(2 * np.pi))
        for pitch, count in zip(cell_size, transmissions.shape[1:], strict=True)
    )
    return transmissions + amplitude * rows @ (-transmissions * np.log(transmissions)) @ columns
