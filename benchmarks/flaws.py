"""Seeded clean and flawed scans of analytic shapes: which flaws are mended, named or missed, and the false alarms."""

from __future__ import annotations

import argparse
import collections
import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import nkm_gpu as nkm
from benchmarks.report import DOCS, table
from nkm_gpu.reports import figures
from nkm_gpu.simulation.simulate import with_effects
from tests.shapes import LONG, ball, light_tubes, rod, scan_of, told, turn, water_rms

# Findings that only count rays.
COUNTS = {"masked-rays", "starved-rays", "unsolved-rays"}
SEEDS = 5


class Trial(NamedTuple):
    scan: nkm.Scan
    shapes: list
    options: dict[str, Any] = {}  # noqa: RUF012
    radius: float = np.inf


class Flaw(NamedTuple):
    """It is mended if the RMS error in water is under `limit` HU, and named if one of `codes` is found."""

    make: Callable[[np.random.Generator], Trial]
    codes: set[str]
    limit: float = 0.0


def body(random: np.random.Generator, *, round_: bool = False) -> list:
    """A water ellipse with a rod of bone, one of lung and one of faint contrast."""
    axes = (8.5, 8.5) if round_ else (random.uniform(8.5, 9.2), random.uniform(6.3, 7.2))
    places = np.exp(1j * (random.uniform(0, 6.3) + np.array([0, 2.1, 4.2]))) * 4.2
    (x, y), shift = (places.real, places.imag), random.uniform(-0.3, 0.3, 2)
    inserts = [rod(x[0], y[0], 1.3, bone=0.6), rod(x[1], y[1], 1.4, water=-0.7), rod(x[2], y[2], 1, water=0.05)]
    return [((*shift, 0), (*axes, LONG), {"water": 1}), *inserts]


def fan(columns: int = 128, *, angles: Any = None, offset: float = 0.0) -> nkm.FanBeam:
    return nkm.FanBeam(turn(160) if angles is None else angles, columns, 0.3, 50, 90, offset)


def cone(rows: int = 16, **options: Any) -> nkm.ConeBeam:
    return nkm.ConeBeam(turn(90), 64, 0.6, 50, 90, rows=rows, **options)


def scanned(random: np.random.Generator, shapes: list, beams: Any = None, **options: Any) -> Trial:
    """With kVp switching or matched rays, as the seed has it, unless beams are given."""
    beams = beams or [fan(), fan(angles=turn(160, start=random.integers(2) / 2))]
    return Trial(scan_of(shapes, beams, light_tubes(), seed=random.integers(1000)), shapes, **options)


def altered(random: np.random.Generator, change: Callable[[nkm.Channel], Any], shapes: list | None = None) -> Trial:
    trial = scanned(random, shapes or body(random))
    return trial._replace(scan=told(trial.scan, sinogram=[change(channel) for channel in trial.scan.channels]))


def misdescribed(random: np.random.Generator, true: nkm.FanBeam, shapes: list | None = None, **changes: Any) -> Trial:
    trial = scanned(random, shapes or body(random), true)
    return trial._replace(scan=told(trial.scan, **changes))


def moved(random: np.random.Generator) -> Trial:
    shapes = body(random)
    first, second = (scanned(random, [*shapes, rod(x, 0.3, 0.8, water=-1)], fan()).scan for x in (-0.6, 0.4))
    return Trial(nkm.Scan([first.channels[0], second.channels[1]]), shapes)


def with_rods(random: np.random.Generator, radius: float, count: int, **metal: float) -> Trial:
    rods = [rod(x, y, radius, water=-1, **metal) for x, y in [(-1.5, 0.5), (1.5, -0.6)][:count]]
    return scanned(random, body(random) + rods)


def helix_with_rods(random: np.random.Generator) -> Trial:
    circle = nkm.ConeBeam(turn(200, 720), 64, 0.6, 50, 90, rows=8)
    frames = circle.frames()[:, :4] * np.array([1, 1, circle.pitch, 1])[:, None]
    frames[:, :2, 2] += np.linspace(-2, 2, 200)[:, None]
    beam = nkm.from_astra(
        {"type": "cone_vec", "Vectors": frames.reshape(-1, 12), "DetectorColCount": 64, "DetectorRowCount": 8}
    )
    rods = [rod(x, y, 0.8, water=-1, Fe=7.9) for x, y in [(-1.5, 0.5), (1.5, -0.6)]]
    return scanned(random, body(random) + rods, beam, options={"grid": nkm.Grid((6, 64, 64), 0.33)})


def gains(random: np.random.Generator, extra: tuple = (), beam: Any = None) -> Trial:
    errors = random.normal(0, 0.015, 128)
    trial = scanned(random, [*body(random), *extra], beam)
    return trial._replace(scan=told(trial.scan, sinogram=[c.sinogram + errors for c in trial.scan.channels]))


def small_bubble(random: np.random.Generator) -> Trial:
    """Three pixels across, and in the softest of three channels alone."""
    shapes, spectra, seed = body(random), [nkm.Spectrum.tube(60, bin_width=4), *light_tubes()], random.integers(1000)
    first, later = (scan_of(shapes + more, fan(), spectra, seed=seed) for more in ([rod(0.5, 0.3, 0.25, water=-1)], []))
    return Trial(nkm.Scan([first.channels[0], *later.channels[1:]]), shapes)


def foam(random: np.random.Generator) -> list:
    places = [(x, y) for x in np.arange(-7, 7, 0.9) for y in np.arange(-7, 7, 0.9) if np.hypot(x, y) < 7]
    return [
        rod(0, 0, 8, water=1),
        *(rod(*random.normal(at, 0.03), random.uniform(0.25, 0.4), water=-1) for at in places),
    ]


def pipes(random: np.random.Generator) -> list:
    radii = random.uniform([7, 4.5, 2], [8, 5.5, 3])
    return [rod(0, 0, radius - wall, Al=density) for radius in radii for wall, density in ((0, 2.7), (0.1, -2.7))]


def dual_source(random: np.random.Generator) -> Trial:
    return scanned(random, body(random), [fan(), fan(80, angles=turn(160, start=40))])


WRONG_SPECTRA = [spectrum.filtered("Al", 5) for spectrum in light_tubes()]
ZOOM = nkm.Grid(48, 0.15, center=(1, 0.5))

FLAWS = {
    "object longer than a cone": Flaw(lambda r: scanned(r, body(r), cone()), set(), 35),
    "rows twice as tall as columns": Flaw(lambda r: scanned(r, body(r), cone(8, row_pitch=1.2)), set(), 15),
    "zoomed grid": Flaw(lambda r: scanned(r, body(r), options={"grid": ZOOM}), set(), 15),
    "zoom with pixels a third of the rays": Flaw(
        lambda r: scanned(r, body(r), options={"grid": nkm.Grid(64, 0.055)}), set(), 15
    ),
    "one slice of a cone": Flaw(
        lambda r: scanned(r, body(r), cone(), options={"grid": nkm.Grid((1, 64, 64), 0.33)}), set(), 15
    ),
    "mild truncation": Flaw(lambda r: scanned(r, body(r), fan(94), radius=5), {"truncation"}, 12),
    "strong truncation": Flaw(lambda r: scanned(r, body(r), fan(74), radius=5), {"truncation"}, 25),
    "dual source": Flaw(dual_source, {"partial-field"}, 15),
    "two steel rods": Flaw(lambda r: with_rods(r, 0.8, 2, Fe=7.9), {"metal"}, 45),
    "a titanium rod": Flaw(lambda r: with_rods(r, 0.6, 1, Ti=4.5), {"metal"}, 8),
    "steel rods in a helix": Flaw(helix_with_rods, {"metal"}, 45),
    "gains off by 1.5%": Flaw(gains, {"rings"}, 6),
    "the same, in a half turn": Flaw(
        lambda r: gains(r, beam=nkm.ParallelBeam(turn(160, 180), 128, 0.17)), {"rings"}, 6
    ),
    "air level off by 5%": Flaw(lambda r: altered(r, lambda c: c.sinogram + 0.05), {"air-level"}, 6),
    "flux drifting by 6%": Flaw(
        lambda r: altered(r, lambda c: c.sinogram + np.linspace(0, 0.06, 160)[:, None]), {"flux-drift"}, 6
    ),
    "reversed rotation": Flaw(lambda r: misdescribed(r, fan(angles=-turn(160)), geometry=[fan()] * 2), {"direction"}),
    "axis 2 to 4 columns off": Flaw(
        lambda r: misdescribed(r, fan(offset=r.uniform(0.6, 1.2)), geometry=[fan()] * 2), {"axis"}
    ),
    "an arc of 150 degrees": Flaw(lambda r: scanned(r, body(r), fan(angles=turn(100, 150))), {"short-arc"}),
    "shifted detector, short scan": Flaw(
        lambda r: scanned(r, body(r), fan(90, angles=turn(120, 220), offset=6)), {"shifted-short-scan"}
    ),
    "scatter": Flaw(lambda r: altered(r, lambda c: with_effects([c], r, scatter=0.01)[0]), {"spectra-or-scatter"}),
    "spectra too hard": Flaw(lambda r: misdescribed(r, fan(), spectrum=WRONG_SPECTRA), {"spectra-or-scatter"}),
    "the same, round object": Flaw(
        lambda r: misdescribed(r, fan(), body(r, round_=True), spectrum=WRONG_SPECTRA), {"spectra-or-scatter"}
    ),
    "a bubble that moved": Flaw(moved, {"changed-object"}),
    "a small bubble in one channel": Flaw(small_bubble, {"changed-object"}),
}
FBP = {"inversion": "fbp"}
CLEAN: dict[str, Callable[[np.random.Generator], Trial]] = {
    "body": lambda r: scanned(r, body(r)),
    "body at 2,000 photons": lambda r: Trial(scan_of(body(r), fan(), light_tubes(), 2e3, r.integers(1000)), []),
    "short scan": lambda r: scanned(r, body(r), fan(angles=turn(110, 210))),
    "shifted detector": lambda r: scanned(r, body(r), fan(90, offset=6)),
    "30 views": lambda r: scanned(r, body(r), fan(angles=turn(30))),
    "foam": lambda r: scanned(r, foam(r)),
    "small spots of fat": lambda r: scanned(
        r, [*body(r), *(rod(x, 0, 0.25, water=-1, polyethylene=0.94) for x in (-1, 1))]
    ),
    "thin pipes": lambda r: scanned(r, pipes(r)),
    "FBP on a zoomed grid": lambda r: scanned(r, body(r), fan(), options=FBP | {"grid": ZOOM}),
    "FDK of a ball": lambda r: scanned(r, [ball(*r.normal(0, 0.3, 3), 8, water=1)], cone(64), options=FBP),
}
PICTURED = [
    "strong truncation",
    "dual source",
    "two steel rods",
    "gains off by 1.5%",
    "air level off by 5%",
    "flux drifting by 6%",
    "reversed rotation",
    "axis 2 to 4 columns off",
    "an arc of 150 degrees",
    "shifted detector, short scan",
    "scatter",
    "a bubble that moved",
]


def outcome(trial: Trial) -> tuple[float, set[str]]:
    """The worst slice's RMS error in water, and the findings' codes."""
    result = nkm.reconstruct(trial.scan, **trial.options)
    error = float(np.max(water_rms(result, trial.shapes, trial.radius))) if trial.shapes else np.inf
    return error, {finding.code for finding in result.findings} - COUNTS


def gallery() -> list[list[figures.Panel]]:
    """Each artefact as it looks when nothing is mended: the bone image of a moved object, and otherwise a VMI."""
    panels = []
    for name in PICTURED:
        flaw = FLAWS[name]
        result = nkm.reconstruct(flaw.make(np.random.default_rng(0)).scan, projector="exact", check_data=False)
        shown = (result.images[1], (-1, 1)) if "moved" in name else (result.vmi(70, unit="HU"), (-160, 240))
        panels.append(figures.Panel(min(flaw.codes), *shown))
    return [panels[first : first + 4] for first in range(0, len(panels), 4)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="redraw the picture in docs/troubleshooting.md")
    parser.add_argument("--seeds", type=int, default=SEEDS)
    parser.add_argument("--only", default="", help="the scans whose names hold this")
    arguments, rows = parser.parse_args(), []
    logging.disable(logging.WARNING)
    for name, flaw in (FLAWS | {f"clean: {name}": Flaw(make, set()) for name, make in CLEAN.items()}).items():
        if arguments.only not in name:
            continue
        errors, codes = zip(
            *(outcome(flaw.make(np.random.default_rng(seed))) for seed in range(arguments.seeds)), strict=True
        )
        mended, named = np.less(errors, flaw.limit), np.array([bool(found & flaw.codes) for found in codes])
        false = collections.Counter(code for found in codes for code in found - flaw.codes)
        tally = ["", "", ""] if name not in FLAWS else [mended.sum(), named.sum(), (~mended & ~named).sum()]
        worst = f"{max(errors):.1f} (under {flaw.limit})" if flaw.limit else ""
        rows.append([name, worst, *tally, ", ".join(f"{count} `{code}`" for code, count in false.items()) or 0])
    header = ["scan", "worst HU RMS (aim)", "mended", "named", "missed", "false"]
    print(table(header, rows))
    if arguments.write:
        figures.save_panels(DOCS / "images" / "flaws.png", gallery())


if __name__ == "__main__":
    main()
