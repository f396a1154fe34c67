"""Every public function, with each argument in turn replaced by a bad value, either works or raises InputError."""

import inspect

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.cli.parity import bell_spectra
from nkm_gpu.jobs.config import Config, read_config
from nkm_gpu.jobs.simulation import simulate_config
from tests.helpers import NAMES, small_scan

BAD = [
    None,
    "nonsense",
    "",
    b"x",
    -1,
    0,
    1e300,
    10**400,
    float("nan"),
    1j,
    True,
    [],
    [[1, 2], [3]],
    ["a", 1],
    {"a": "b"},
    object(),
    np.ones((2, 0)),
    np.array([1e308, -1e308]),
    np.array(["a"]),
    len,
]


def calls():
    """Each function with good arguments."""
    scan, truth, grid = small_scan(6, matched=True, views=12, photons=1e5)
    spectra, beam, water = bell_spectra(), scan.channels[0].geometry, nkm.Material.named("water")
    paths = np.reshape(np.meshgrid([0.0, 5, 10], [0, 1, 3]), (2, -1))
    data, result = nkm.forward_model(paths, spectra, NAMES), nkm.reconstruct(scan, NAMES, grid, max_epochs=1)
    calibration, detector = nkm.calibrate_steps(data, paths, spectra, NAMES), nkm.Detector.energy_integrating()
    scan.save("scan.h5"), result.save("result.h5"), np.save("p.npy", scan.channels[0].sinogram)
    np.savetxt("table.txt", [[40, 0.27], [60, 0.21], [80, 0.18]])
    one = {"max_epochs": 1}
    return {
        nkm.Spectrum: ([40, 60], [1, 1]),
        nkm.Spectrum.tube: (80,),
        nkm.Spectrum.read: ("table.txt",),
        spectra[0].filtered: ("Al", 1),
        nkm.Material: ("m", [40, 60], [2, 1]),
        nkm.Material.named: ("water",),
        nkm.Material.mixture: ("m", {"H": 1}),
        nkm.Material.read: ("table.txt",),
        water.at: (60,),
        water.transmission: (60, 1),
        nkm.Detector: ([1, 200], [1, 1]),
        nkm.Detector.scintillator: (("CsI", 1),),
        nkm.Detector.photon_counting: ([30, 60],),
        detector.spectra: (spectra[0],),
        detector.efficiency: (spectra[0],),
        nkm.ParallelBeam: ([0, 1], 4, 1),
        nkm.FanBeam: ([0, 1], 4, 1, 20, 40),
        nkm.ConeBeam: ([0, 1], 4, 1, 20, 40, {"rows": 2}),
        nkm.Grid: (4, 1),
        nkm.from_astra: ({"GridRowCount": 4, "GridColCount": 4},),
        nkm.forbild: (4,),
        nkm.Channel: (scan.channels[0].sinogram, spectra[0], beam),
        nkm.Scan: (scan.channels,),
        scan.save: ("s.h5",),
        nkm.Scan.load: ("scan.h5",),
        scan.without_scatter: (0.001,),
        nkm.simulate: (truth, grid, NAMES, spectra, beam),
        nkm.decompose: (data, spectra, NAMES),
        nkm.forward_model: (paths, spectra, NAMES),
        nkm.cramer_rao_bound: (paths, spectra, NAMES, 1e5),
        nkm.reconstruct: (scan, NAMES, grid, one),
        nkm.Reconstructor: (scan, NAMES, grid),
        nkm.Projector: (beam, grid),
        nkm.reconstruct_file: ("scan.h5", "r.h5", NAMES, grid, one | {"overwrite": True}),
        nkm.reconstruct_batch: (["scan.h5"], "out", NAMES, grid, one | {"workers": 1}),
        nkm.read_projections: ("p.npy",),
        nkm.import_scan: (["p.npy"], spectra[:1], {"pitch": 1, "angles": "0:180"}),
        nkm.find_axis: (scan.channels[0].sinogram, beam.angles),
        nkm.align: (scan,),
        nkm.calibrate: (scan,),
        nkm.calibrate_steps: (data, paths, spectra, NAMES),
        calibration.apply: (scan,),
        calibration.correct: (data,),
        calibration.save: ("c.h5",),
        nkm.Calibration.load: ("c.h5",),
        result.vmi: (70,),
        result.concentration: ("bone",),
        result.virtual_non_contrast: (70, {"agent": "bone"}),
        result.save: ("r2.h5",),
        result.save_tiff: ("r.tif",),
        result.save_dicom: ("series", 70),
        nkm.Result.load: ("result.h5",),
        nkm.Decomposition.load: ("result.h5",),
        nkm.check: (spectra, NAMES),
        nkm.solve_system: ([lambda x: x[0] - 1], [lambda x: [1]], [0]),
        nkm.Finding: ({"code": "a", "cause": "b", "size": 1, "unit": "c"},),
        nkm.diagnostics.gamma_b: (spectra, NAMES),
        nkm.diagnostics.gamma_bound: (spectra, NAMES),
        nkm.diagnostics.empirical_gamma: (spectra, NAMES, paths),
        nkm.diagnostics.kappa_f: (spectra, NAMES, paths),
        nkm.diagnostics.sign_condition: (spectra, NAMES),
        nkm.diagnostics.strictly_convex: (spectra, NAMES),
        nkm.diagnostics.level_set_curvature: (spectra, NAMES, paths),
        nkm.diagnostics.guaranteed_rate: (0.1, 1.5, 0.5),
        nkm.diagnostics.system_kappa_f: (scan, NAMES, grid, truth),
    }


# Containers of results, which nobody is asked to build.
NOT_CALLED = {
    "InputError",
    "Status",
    "Progress",
    "Outcome",
    "Result",
    "Decomposition",
    "Calibration",
    "diagnostics",
    "Report",
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_only_input_errors_escape(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table, random, escaped = calls(), np.random.default_rng(0), []
    assert {*nkm.__all__, *nkm.diagnostics.__all__} - {function.__name__ for function in table} <= NOT_CALLED
    for function, good in table.items():
        has_options = isinstance(good[-1], dict) and function not in (nkm.Material.mixture, nkm.from_astra)
        positional, options = (good[:-1], good[-1]) if has_options else (good, {})
        parameters = list(inspect.signature(function).parameters.values())
        # A scheduler's address would be connected to.
        for place, parameter in enumerate(p for p in parameters if p.kind != p.VAR_KEYWORD and p.name != "scheduler"):
            for index in random.permutation(len(BAD))[: len(BAD) if len(parameters) < 20 else 8]:
                # What a caller's own function raises is the caller's.
                if BAD[index] is len and parameter.name in ("callback", "prior"):
                    continue
                given, keywords = list(positional), dict(options)
                if place < len(given):
                    given[place] = BAD[index]
                else:
                    keywords[parameter.name] = BAD[index]
                try:
                    function(*given, **keywords)
                except nkm.InputError:
                    pass
                except Exception as error:
                    escaped.append(f"{function.__qualname__}({parameter.name}={str(BAD[index])[:12]}): {error!r:.90}")
    assert not escaped, "\n".join(escaped)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("theta", {"theta": 1e-3}),
        ("noise", {"noise": 0.1, "regularization": 0}),
        ("max_epochs", {"max_epochs": 3, "inversion": "fbp"}),
        ("callback", {"callback": print, "inversion": "fbp"}),
    ],
)
def test_an_option_that_cannot_act_is_reported(name, options, caplog):
    nkm.reconstruct(small_scan(6, matched=True)[0], **options)
    assert f"{name} has no effect" in caplog.text


def test_config_keys_that_do_not_apply_are_reported(tmp_path, caplog):
    text = (
        "simulate: {size: 8, sources: [{spectrum: {kvp: 80, column: 2}, detector: {type: energy-integrating, "
        "thresholds: [20]}, "
        "geometry: {type: parallel, views: 4, columns: 4, pitch: 1, rows: 5, arc_deg: %d}}]}"
    )
    (path := tmp_path / "config.yaml").write_text(text % 90)
    simulate_config(read_config(path, Config)[0])
    assert all(f"'{key}' does not apply" in caplog.text for key in ("column", "thresholds", "rows"))
    path.write_text(text % 0)
    with pytest.raises(nkm.InputError, match="arc_deg must not be 0"):
        simulate_config(read_config(path, Config)[0])
