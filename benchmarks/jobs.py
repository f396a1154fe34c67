"""The side-by-side jobs. Ours always go through the public API, with set-up and validation in the time."""

from __future__ import annotations

import functools
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import nkm_gpu as nkm
from benchmarks import baselines
from benchmarks.report import race, relative_error
from benchmarks.scenes import EXACTLY, MATERIALS, pair, paper_scan

EPOCHS, GOAL = 12, 1e-6
# NumPy Newton takes this share of the rays, since its rate does not depend on their number.
NEWTON_SHARE = 10


class Line(NamedTuple):
    job: str
    ours: str
    baseline: str
    ratio: float
    accurate: bool

    def cells(self) -> list[str]:
        return [self.job, self.ours, self.baseline, f"{self.ratio:.3g}" if self.accurate else "WRONG RESULT"]


def random_rays(views: int, spectra: list[nkm.Spectrum], materials: Any = MATERIALS) -> tuple[np.ndarray, np.ndarray]:
    """Paths up to 30 g/cm2 of water, 8 of bone and 0.1 of a contrast agent, in random order, and their data."""
    paths = np.random.default_rng(0).random((len(materials), views, baselines.NUMPY_BLOCK))
    paths *= np.array([30, 8, 0.1])[: len(materials), None, None]
    return paths, nkm.forward_model(paths, spectra, materials, device="cpu")


def _decompose(
    data: np.ndarray, spectra: Any, materials: Any = MATERIALS, threads: int = 1, device: str = "cpu"
) -> Any:
    return functools.partial(nkm.decompose, data, spectra, materials, threads=threads, device=device)


def _rate(paths: np.ndarray, seconds: float, found: np.ndarray) -> str:
    return f"{paths[0].size / seconds / 1e6:.3g} M rays/s, RE {relative_error(found, paths):.0e}"


def look_up(scale: float) -> Iterator[Line]:
    paths, data = random_rays(int(39_063 * scale), pair("I"))
    data = data.astype(np.float32)
    table = baselines.table_look_up(data.reshape(2, -1), pair("I"))
    (ours, basis), (theirs, found) = race(_decompose(data, pair("I")), table, rounds=7)
    accurate = relative_error(basis.sinograms, paths) <= 2e-6 and basis.converged.all()
    baseline = f"C look-up: {_rate(paths, theirs, found.reshape(paths.shape))}"
    yield Line(
        "`decompose`, float32, 20 M rays, 1 thread",
        _rate(paths, ours, basis.sinograms),
        baseline,
        theirs / ours,
        accurate,
    )


def newton(scale: float) -> Iterator[Line]:
    thickness = 20 * np.linspace(-1, 1, baselines.NUMPY_BLOCK) ** 2
    bowtie = [nkm.Spectrum(s.energies, [s.filtered("Al", mm).weights for mm in thickness]) for s in pair("I")]
    bins = nkm.Detector.photon_counting([25, 50, 62, 78], resolution=7).spectra(nkm.Spectrum.tube(140))
    cases = {
        "2 M rays": (pair("I"), MATERIALS),
        "a spectrum for each column": (bowtie, MATERIALS),
        "4 bins, 3 materials": (bins, (*MATERIALS, "gadolinium")),
    }
    for name, (spectra, materials) in cases.items():
        paths, data = random_rays(int(3907 * scale), spectra, materials)
        part = len(paths[0]) // NEWTON_SHARE
        (ours, basis), (theirs, found) = race(
            _decompose(data, spectra, materials),
            functools.partial(baselines.numpy_newton, data[:, :part], spectra, materials),
        )
        yield Line(
            f"`decompose`, float64, {name}, 1 thread",
            _rate(paths, ours, basis.sinograms),
            f"5 NumPy Newton steps: {_rate(paths[:, :part], theirs, found)}",
            theirs / part / (ours / len(paths[0])),
            relative_error(basis.sinograms, paths) <= 1e-10,
        )


def _test_2(scale: float, **options: Any) -> Any:
    return paper_scan(128 if scale == 1 else 32, **options)


def _epochs(scene: Any, epochs: int = EPOCHS, **options: Any) -> Callable[[], nkm.Result]:
    chosen = EXACTLY | {"max_epochs": epochs, "tolerance": 0, "device": "cpu"} | options
    return functools.partial(nkm.reconstruct, scene.scan, MATERIALS, scene.grid, **chosen)


def art(scale: float) -> Iterator[Line]:
    scene = _test_2(scale)
    (ours, result), (theirs, image) = race(_epochs(scene, threads=2), baselines.astra_art(scene), rounds=5)
    error = relative_error(result.images, scene.truth)
    yield Line(
        "an epoch of Test 2, float64, 2 threads",
        f"{ours / EPOCHS:.3f} s, RE {error:.0e} after {EPOCHS}",
        f"ASTRA's ART: {theirs:.2f} s, RE {relative_error(image, scene.truth[0]):.0e} after 1",
        theirs / ours * EPOCHS,
        error < 1e-9,
    )


def time_to_goal(scale: float) -> Iterator[Line]:
    scene, job = _test_2(scale), f"Test 2 to RE {GOAL:.0e}"

    def until_goal(**options: Any) -> Callable[[], nkm.Result]:
        return _epochs(
            scene, 400, callback=lambda progress: relative_error(progress.images, scene.truth) <= GOAL, **options
        )

    ((ours, result),), ((plain, slow),) = (
        race(until_goal()),
        race(until_goal(solver="plain", strategy="random"), rounds=1),
    )
    mine, reached = f"{ours:.2f} s, {len(result.history)} epochs", result.stop_reason == "callback"
    yield Line(job, mine, f"plain random NKM: {plain:.1f} s, {len(slow.history)} epochs", plain / ours, reached)
    started, errors = time.perf_counter(), []
    for images in itertools.islice(baselines.afire(scene), 200):
        errors.append(relative_error(images, scene.truth))
        if not GOAL < errors[-1] < 10:
            break
    seconds = time.perf_counter() - started
    outcome = f"{len(errors)} iterations" + (
        "" if errors[-1] <= GOAL else f", stopped with RE {min(errors):.0e} at best"
    )
    yield Line(job, mine, f"AFIRE-style: {seconds:.1f} s, {outcome}", seconds / ours, reached)


def threads(scale: float) -> Iterator[Line]:
    data, scene = random_rays(int(3907 * scale), pair("I"))[1], _test_2(scale)
    (two, both), (one, single) = race(_decompose(data, pair("I"), threads=2), _decompose(data, pair("I")), rounds=5)
    same = np.array_equal(both.sinograms, single.sinograms)
    yield Line("`decompose`, float64, 2 threads", f"{two:.2f} s", f"1 thread: {one:.2f} s", one / two, same)
    (two, both), (one, single) = race(_epochs(scene, threads=2), _epochs(scene, threads=1), rounds=5)
    same = np.array_equal(both.images, single.images)
    yield Line(f"Test 2, {EPOCHS} epochs, 2 threads", f"{two:.2f} s", f"1 thread: {one:.2f} s", one / two, same)


def stack(scale: float) -> Iterator[Line]:
    scene, many = _test_2(scale), _test_2(scale, slices=16)
    for precision in ("float32", "float64"):
        (together, result), (alone, _) = race(
            _epochs(many, 6, precision=precision), _epochs(scene, 6, precision=precision)
        )
        job, accurate = (
            f"a slice of 16, Test 2, 6 epochs, {precision}",
            relative_error(result.images, many.truth) < 1e-4,
        )
        yield Line(job, f"{together / 16:.2f} s", f"alone: {alone:.2f} s", alone / together * 16, accurate)


def gpu(scale: float) -> Iterator[Line]:
    from nkm_gpu.backends import cuda

    if cuda.probe(0):
        return
    name, scene = cuda.describe_devices()[0], _test_2(scale)
    paths, data = random_rays(int(39_063 * scale), pair("I"))
    jobs = [_decompose(data.astype(np.float32), pair("I"), threads=None, device=device) for device in ("cuda", "cpu")]
    (ours, basis), (theirs, _) = race(*jobs)
    accurate = relative_error(basis.sinograms, paths) <= 2e-6
    yield Line(
        f"`decompose`, float32, on {name}",
        _rate(paths, ours, basis.sinograms),
        f"CPU: {theirs:.2f} s",
        theirs / ours,
        accurate,
    )
    (ours, result), (theirs, _) = race(
        *(_epochs(scene, device=device, precision="float32") for device in ("cuda", "cpu"))
    )
    accurate = relative_error(result.images, scene.truth) < 1e-4
    yield Line(f"Test 2, float32, on {name}", f"{ours:.2f} s", f"CPU: {theirs:.2f} s", theirs / ours, accurate)


JOBS = (look_up, newton, art, time_to_goal, threads, stack, gpu)
