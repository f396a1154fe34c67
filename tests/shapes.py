"""Scans of ellipsoids by exact chords, which share no code with the package's projectors."""

import dataclasses
import functools

import numpy as np

import nkm_gpu as nkm
from tests import reference

LONG = 1e6


def rod(x, y, radius, **densities):
    """A shape is its center, its half axes and the densities that it adds."""
    return (x, y, 0), (radius, radius, LONG), densities


def ball(x, y, z, radius, **densities):
    return (x, y, z), (radius,) * 3, densities


BODY = [((0, 0, 0), (9, 7, LONG), {"water": 1}), rod(4, 2, 1.6, bone=0.6), rod(-4, -2.5, 1.8, water=-0.7)]
PHANTOM = [rod(1.2, -0.8, 8, water=1), rod(4, 1, 1.4, water=-1, Al=2.7), rod(-2.5, -3, 1.1, water=-1, Al=2.7)]


def turn(views, degrees=360, start=0.0):
    return np.radians((np.arange(views) + start) * degrees / views)


def paths(shapes, beam):
    """g/cm2 by material, in the beam's shape."""
    points, directions = reference.rays(beam)
    found = {}
    for center, axes, densities in shapes:
        p, q = (points - center) / axes, directions / axes
        speed = (q * q).sum(-1)
        closest = p - ((p * q).sum(-1) / speed)[:, None] * q
        chord = 2 * np.sqrt(np.maximum(1 - (closest**2).sum(-1), 0) / speed).reshape(beam.shape)
        for name, density in densities.items():
            found[name] = found.get(name, 0) + density * chord
    return found


def scan_of(shapes, beams, spectra, photons=1e6, seed=0, slices=0):
    """With Poisson noise unless `photons` is None. Zero counts read as infinity."""
    beams = beams if isinstance(beams, list) else [beams] * len(spectra)
    random, channels = np.random.default_rng(seed), []
    for beam, spectrum in zip(beams, spectra, strict=True):
        lengths = paths(shapes, beam)
        weights, attenuation = reference.tables(spectrum, [nkm.Material.named(name) for name in lengths])
        views = np.stack(list(lengths.values()), axis=-1)
        passed = np.array([(np.exp(-view @ attenuation) * weights).sum(axis=-1) for view in views])
        passed = np.repeat(passed[:, None], slices, axis=1) if slices else passed
        with np.errstate(divide="ignore"):
            sinogram = -np.log(passed if photons is None else random.poisson(passed * photons) / photons)
        channels.append(nkm.Channel(sinogram, spectrum, beam, photons))
    return nkm.Scan(channels)


def helix(angles, columns, pitch, rows, feed, distance=50, middle=None):
    """The source rises by `feed` cm in each turn, and is level with the origin at the `middle` angle."""
    frames = nkm.ConeBeam(angles % (2 * np.pi), columns, pitch, distance, 1.8 * distance, rows=rows).frames()[:, :4]
    frames[:, 2] *= pitch
    frames[:, :2, 2] += feed * (angles - (middle or angles.mean()))[:, None] / (2 * np.pi)
    sizes = {"DetectorColCount": columns, "DetectorRowCount": rows}
    return nkm.from_astra({"type": "cone_vec", "Vectors": frames.reshape(-1, 12), **sizes})


def told(scan, **changes):
    """The same data, described otherwise. Each change is a list with an entry for each channel."""
    return nkm.Scan(
        dataclasses.replace(channel, **{name: values[index] for name, values in changes.items()})
        for index, channel in enumerate(scan.channels)
    )


def hu_errors(result, shapes, energy=70, margin=0.6):
    """The VMI's error, and for each shape the pixels that lie in it and in no later one, away from all edges."""
    x, y, z = result.grid.coordinates()
    place = np.stack(np.meshgrid(z, y, x, indexing="ij")[::-1], axis=-1).reshape(*result.grid.shape, 3)
    truth, regions = np.zeros(result.grid.shape), []
    for center, axes, densities in shapes:
        inside, core, near = (
            ((place - center) / np.maximum(np.add(axes, grow), 1e-9)) ** 2 for grow in (0, -margin, margin)
        )
        truth += (inside.sum(-1) < 1) * sum(
            nkm.Material.named(name).at(energy) * rho for name, rho in densities.items()
        )
        regions = [region & (near.sum(-1) > 1) for region in regions] + [(core.sum(-1) < 1) & (min(axes) > margin)]
    return 1000 * (result.vmi(energy) - truth) / nkm.Material.named("water").at(energy), regions


def water_rms(result, shapes, radius=np.inf):
    """HU RMS in the plain part of the first shape, for each slice."""
    errors, regions = hu_errors(result, shapes)
    kept = regions[0] & (np.hypot(*np.meshgrid(*result.grid.coordinates()[:2])) < radius)
    return np.sqrt((errors**2 * kept).sum(axis=(-2, -1)) / np.maximum(kept.sum(axis=(-2, -1)), 1))


@functools.cache
def _tube(kvp, copper):
    return nkm.Spectrum.tube(kvp, {"Al": 2.5, "Cu": copper} if copper else None, bin_width=4)


def light_tubes():
    """80 and 140 kVp on few bins, for speed."""
    return [_tube(80, 0), _tube(140, 0.5)]
