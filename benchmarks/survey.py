"""Random ordinary scans, reconstructed with the defaults and judged by their agents' values.

The data are exact chords through ellipsoids, two lines along each side of a cell, and share no code with the package's
projectors. A scan passes if its values are right and it draws no warning, or if it has a flaw that draws its own code.
Values are the mean of two runs with opposite noise.
"""

from __future__ import annotations

import argparse
import logging
import math
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter
from scipy.special import ndtr, ndtri
from scipy.stats import poisson

import nkm_gpu as nkm
from benchmarks.report import publish, table
from nkm_gpu.backends.memory import DoesNotFit
from nkm_gpu.geometry.resampling import moved, rolled, with_cells, with_offset
from nkm_gpu.jobs.file_job import decisions
from nkm_gpu.jobs.settings import JobSettings
from nkm_gpu.reports import figures
from tests.shapes import LONG, helix, hu_errors, paths, turn

# Right means: an agent within this many mg/ml and this share, water's VMI within this RMS in HU, and no checkerboard.
AGENT, SHARE, WATER, CHECKERBOARD = 0.3, 0.05, 8.0, 3.0
HARMLESS = {"masked-rays", "starved-rays"}
FLAWS = {
    "exposure": {"air-level"},
    "modulation": {"flux-drift"},
    "gains": {"rings"},
    "axis": {"axis"},
    "roll": {"axis"},
    "moved": {"channel-shift", "changed-object"},
    "scatter": {"spectra-or-scatter"},
    "filter": {"spectra-or-scatter"},
}
VERDICTS = ("pass", "silent", "misnamed", "false alarm")
SCHEMES = ("fast switching", "slow switching", "two scans", "dual source", "dual layer", "2 bins", "5 bins")
VOLUMES = ("full turn", "short scan", "offset detector", "helix", "stack")
PLANES = ("full turn", "short scan", "offset detector", "few views")
ENERGIES, AGENTS = np.arange(17.0, 140, 4), ("iodine", "gadolinium")


def _tube(kvp: float, aluminium: float, copper: float = 0.0) -> np.ndarray:
    depth = 0.27 * aluminium * nkm.Material.named("Al").at(ENERGIES) + 0.896 * copper * nkm.Material.named("Cu").at(
        ENERGIES
    )
    fluence = np.maximum(kvp - ENERGIES, 0) / ENERGIES * np.exp(-depth)
    return fluence / fluence.sum()


def _detected(scheme: str, aluminium: float) -> list[np.ndarray]:
    """Each channel's spectrum, summing to its share of the photons."""
    if scheme == "dual layer":
        front = 1 - np.exp(-0.3 * nkm.Material.named("Zn").at(ENERGIES))
        return [_tube(130, aluminium) * share for share in (front, 1 - front)]
    if "bins" in scheme:
        above = [ndtr((ENERGIES - edge) / 3) for edge in ([20, 62] if scheme == "2 bins" else [20, 34, 51, 65, 82])]
        return list(-np.diff([*above, 0 * ENERGIES], axis=0) * _tube(120, aluminium))
    return [_tube(80, aluminium) / 2, _tube(139, aluminium, 0.4) / 2]


class Scene(NamedTuple):
    title: str
    shapes: list
    materials: list[str]
    twins: list[nkm.Scan]
    grid: nkm.Grid | None
    memory_share: float | None
    measured_height: float
    """Up to which, on either side of the middle, all lines are measured."""
    flaw: str | None


class Flaw(NamedTuple):
    name: str | None
    size: float
    """From 0.3 to 1."""
    random: np.random.Generator

    @classmethod
    def drawn(cls, seed: int, scheme: str, is_cone: bool) -> Flaw:
        random, possible = np.random.default_rng([seed, 2]), {"moved": scheme == "two scans", "roll": is_cone}
        return cls(random.choice([name for name in FLAWS if possible.get(name, True)]), random.uniform(0.3, 1), random)

    def of(self, name: str) -> float:
        return self.size * (self.name == name)

    def true_beam(self, beam: nkm.FanBeam, channel: int) -> nkm.FanBeam:
        shift = np.array([2 * beam.ray_spacing * channel * self.of("moved"), 0, 0])
        beam = rolled(with_offset(beam, 3 * self.size) if self.name == "axis" else beam, 0.05 * self.of("roll"))
        return moved(beam, shift) if shift.any() else beam

    def detected(self, passed: np.ndarray, exposure: float) -> np.ndarray:
        """For (views, [rows,] columns)."""
        phases = np.linspace(0, 4 * math.pi, len(passed)).reshape(-1, *[1] * (passed.ndim - 1))
        passed = passed * (1 + 0.4 * self.of("modulation") * np.cos(phases))
        passed = passed * self.random.normal(1, 0.02 * self.of("gains"), passed.shape[1:])
        return passed * (exposure if self.name == "exposure" else 1) + 0.3 * self.of("scatter") * np.percentile(
            passed, 10
        )


def _beams(random: np.random.Generator, scheme: str, orbit: str, radius: float, is_volume: bool, channels: int) -> list:
    across = int(random.integers(56, 72)) if is_volume else 140
    views, distance = 90 if orbit == "few views" else int(1.7 * across), radius * random.uniform(4, 6)
    pitch, arc = 1.8 * 2.2 * radius / across, 180 + 46 if orbit == "short scan" else 360
    columns, offset = (int(0.66 * across), 0.17 * across * pitch) if orbit == "offset detector" else (across, pitch / 4)
    rows, row_pitch = int(random.integers(16, 24)), pitch * random.uniform(0.8, 1.4)
    feed, sectors, beams = random.uniform(0.5, 1.3) * 12 * pitch / 1.8, random.choice([10, 18, 30]), []
    turns = 26 * pitch / 1.8 / feed if orbit == "helix" else 1
    for index in range(channels):
        start = index * {"fast switching": 0.5, "dual source": views / 4}.get(scheme, 0)
        count = round(views * turns)
        angles = turn(count, arc * turns, start)
        if scheme == "slow switching":
            angles = turn(2 * count, arc * turns)
            angles = angles[np.arange(2 * count) * sectors // (2 * views) % 2 == index]
        if orbit == "helix":
            beams.append(helix(angles, columns, pitch, 12, feed, distance, middle=math.pi * turns))
        elif is_volume and orbit != "stack":
            sizes = angles % (2 * math.pi), columns, pitch, distance, 1.8 * distance, offset
            beams.append(nkm.ConeBeam(*sizes, rows=rows, row_pitch=row_pitch))
        else:
            beams.append(nkm.FanBeam(angles % (2 * math.pi), columns, pitch, distance, 1.8 * distance, offset))
    return beams


def _counted(mean: np.ndarray, quantile: np.ndarray) -> np.ndarray:
    normal = ndtri(quantile)
    counts = np.round(mean + np.sqrt(mean) * normal + (normal**2 - 1) / 6)
    counts[mean < 15] = poisson.ppf(quantile[mean < 15], mean[mean < 15])
    return counts


def scene(seed: int, is_volume: bool, is_flawed: bool = False) -> Scene:
    random = np.random.default_rng([seed, is_volume])
    scheme, orbit = random.choice(SCHEMES), random.choice(VOLUMES if is_volume else PLANES)
    orbit = "full turn" if scheme == "slow switching" and orbit not in ("helix", "stack") else orbit
    radius, agents = random.choice([1.7, 4, 8, 12, 17]), AGENTS[: 1 + (scheme == "5 bins")]
    spectra = _detected(scheme, aluminium := random.uniform(2, 7))
    beams = _beams(random, scheme, orbit, radius, is_volume, len(spectra))
    flaw = Flaw.drawn(seed, scheme, bool(beams[0].rows))
    flaw = flaw if is_flawed else flaw._replace(name=None)
    height = 6 * beams[0].ray_spacing if beams[0].rows else LONG
    length = random.choice([LONG, 1.35 * height]) if beams[0].rows else LONG
    shapes = [((0, 0, 0), (0.88 * radius, random.uniform(0.7, 0.88) * radius, length), {"water": 1})]
    for index, angle in enumerate(random.uniform(0, 7) + np.arange(4) * math.pi / 2):
        added = {agents[index % len(agents)]: random.choice([1, 2, 5, 10, 15]) / 1000}
        center, width = (
            0.36 * radius * np.array([math.cos(angle), math.sin(angle), 0]),
            random.uniform(0.15, 0.2) * radius,
        )
        axes = width, width, min(0.65 * length, random.choice([LONG, width]) if beams[0].rows else LONG)
        shapes.append((tuple(center), axes, added if index else {"water": random.choice([-0.9, -0.08, 0.4])}))

    # Photons that a ray through the middle keeps, in all channels together.
    photons, twins, lengths = 10 ** random.uniform(2.8, 4.5) * math.exp(0.34 * radius), ([], []), {}
    # Channels that one detector records at once share their exposure.
    exposures = np.exp(flaw.random.uniform(-0.8, 0.4, 1 if "bins" in scheme or scheme == "dual layer" else 2))
    true_spectra = _detected(scheme, aluminium + 6 * flaw.of("filter"))
    for index, (spectrum, true, beam) in enumerate(zip(spectra, true_spectra, beams, strict=True)):
        if (rays := flaw.true_beam(beam, index)) not in lengths:
            places = (np.arange(2 * (count or 0)) / 2 - 0.25 for count in (beam.rows, beam.columns))
            lengths[rays] = paths(shapes, with_cells(rays, *places))
        attenuation = np.array([nkm.Material.named(name).at(ENERGIES) for name in lengths[rays]], np.float32)
        depths = np.stack(list(lengths[rays].values()), -1, dtype=np.float32) @ attenuation
        by_line = np.exp(-depths) @ np.float32(true / true.sum())
        passed = by_line.reshape(beam.views, beam.rows or 1, -1, beam.columns, 2).mean(axis=(2, 4), dtype=float)
        passed = np.repeat(passed, 5, axis=1) if orbit == "stack" else passed.reshape(beam.shape)
        mean = photons * spectrum.sum() * flaw.detected(passed, exposures[index % exposures.size])
        quantile, air = random.uniform(1e-9, 1 - 1e-9, mean.shape), photons * spectrum.sum()
        for channels, each in zip(twins, (quantile, 1 - quantile), strict=True):
            with np.errstate(divide="ignore"):
                channels.append(
                    nkm.Channel(np.log(air / _counted(mean, each)), nkm.Spectrum(ENERGIES, spectrum), beam, air)
                )
    size = round(2 * radius / beams[0].ray_spacing / random.uniform(0.9, 1.2))
    grid = nkm.Grid((12, size, size) if beams[0].rows else size, 2 * radius / size) if random.random() < 0.5 else None
    memory_share = 0.8 if beams[0].rows and grid is None and random.random() < 0.4 else None
    title = f"{seed}: {scheme}, {orbit}, {2 * radius:g} cm, {photons:.0e} photons" + ", in slabs" * bool(memory_share)
    title += f", {flaw.name}" * is_flawed
    scans = [nkm.Scan(each) for each in twins]
    return Scene(title, shapes, ["water", *agents], scans, grid, memory_share, 0.7 * height, flaw.name)


def reconstructed(case: Scene, scan: nkm.Scan) -> nkm.Result:
    if case.memory_share is None:
        return nkm.reconstruct(scan, case.materials, case.grid)
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder) / "scan.h5", Path(folder) / "result.h5"
        scan.save(source)
        whole = decisions(source, JobSettings.of(case.materials, None, {})).plan.parts[0].peak.host
        try:
            nkm.reconstruct_file(source, output, case.materials, memory=case.memory_share * whole / 1e9)
        except DoesNotFit:
            # A few rows overlap too much for slabs to save that much.
            nkm.reconstruct_file(source, output, case.materials)
        return nkm.Result.load(output)


def judged(case: Scene, picture: Path | None = None) -> tuple[str, str]:
    """One of the verdicts, and the figures behind it."""
    results = [reconstructed(case, scan) for scan in case.twins]
    grid = results[0].grid
    is_measured = np.abs(grid.coordinates()[2])[:, None, None] < case.measured_height if len(grid.shape) == 3 else True
    scored = [
        hu_errors(result, case.shapes, margin=0.05 * case.shapes[0][1][0] + grid.pixel_size) for result in results
    ]
    water, *inserts = (region & is_measured for region in scored[0][1])
    readings = []
    for region, (_, _, added) in zip(inserts[1:], case.shapes[2:], strict=True):
        for name in case.materials[1:] if region.any() else ():
            true, read = (
                1000 * added.get(name, 0),
                np.mean([result.concentration(name)[region].mean() for result in results]),
            )
            readings.append((abs(read - true) / (AGENT + SHARE * true), f"{true:g} reads {read:.2f} mg/ml"))
    error = math.sqrt(np.mean(((scored[0][0] + scored[1][0]) / 2)[water] ** 2))
    # In a single run, since the mean of the two would hide it.
    signs = (-1) ** np.indices(grid.shape).sum(axis=0)
    checks = math.sqrt(np.mean(uniform_filter(np.where(water, scored[0][0], 0) * signs, 4)[water] ** 2))
    codes = {finding.code for finding in results[0].findings if finding.severity != "mended"} - HARMLESS
    if picture:
        volumes = [
            image.reshape(-1, *grid.shape[-2:])
            for image in (results[0].vmi(70, unit="HU"), results[0].concentration("iodine"))
        ]
        cuts = [[volume[len(volume) // 2], volume[:, volume.shape[1] // 2]] for volume in volumes]
        panels = [
            figures.Panel(title, cut, window)
            for pair, title, window in zip(cuts, ["HU", "iodine (mg/ml)"], [(-100, 100), (-2, 12)], strict=True)
            for cut in pair
        ]
        figures.save_panels(picture, [panels])
    text = f"{max(readings)[1]}, water {error:.1f} HU, checkerboard {checks:.1f} HU, {len(results[0].history)} epochs"
    is_right = max(readings)[0] <= 1 and error <= WATER and checks <= CHECKERBOARD
    passes = codes & FLAWS.get(case.flaw, set()) or (is_right and not codes)
    verdict = "pass" if passes else "false alarm" if is_right else "misnamed" if codes else "silent"
    return verdict, f"{case.title}: {text} {sorted(codes)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=2000, help="the first seed; lower ones were tuned on")
    parser.add_argument("--planes", type=int, default=60)
    parser.add_argument("--volumes", type=int, default=40)
    parser.add_argument("--flawed", action="store_true", help="give each scan one flaw")
    parser.add_argument("--pictures", type=Path, help="a folder for a picture of each single run")
    parser.add_argument("--write", action="store_true", help="rewrite the table in the docs")
    arguments, rows = parser.parse_args(), []
    logging.disable(logging.WARNING)
    for name, count in (("slices", arguments.planes), ("cones, helices and stacks", arguments.volumes)):
        verdicts = []
        for seed in range(arguments.first, arguments.first + count):
            picture = arguments.pictures and arguments.pictures / f"{name[:5]}-{seed}.png"
            verdict, text = judged(scene(seed, name != "slices", arguments.flawed), picture)
            verdicts.append(verdict)
            print(f"{verdict:12}{text}", flush=True)
        rows.append([name, f"{arguments.first} to {arguments.first + count - 1}", *map(verdicts.count, VERDICTS)])
    page = "troubleshooting.md" if arguments.flawed else "quality.md"
    publish(page, "survey", table(["random scans", "seeds", *VERDICTS], rows), arguments.write)


if __name__ == "__main__":
    main()
