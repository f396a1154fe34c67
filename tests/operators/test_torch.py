import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import nkm_gpu as nkm
import nkm_gpu.torch as nkm_torch
from tests import reference
from tests.shapes import turn

ENERGIES, NAMES = np.arange(30.0, 130, 12), ["water", "bone"]
SPECTRA = [nkm.Spectrum(ENERGIES, np.exp(-(((ENERGIES - mean) / 30) ** 2))) for mean in (45, 100, 70)]
PATHS = np.array([[3.0, 10, 0.5], [1, 0.2, 2]])


def test_the_projector_has_gradients_of_both_orders():
    a = nkm_torch.Projector(nkm.FanBeam(turn(5), 7, 1.5, 30, 50), nkm.Grid(4, 1))
    images, values = torch.rand(2, 4, 4, dtype=torch.float64, requires_grad=True), torch.rand(5, 7).double()
    assert (
        gradcheck(a, images) and gradcheck(a.T, values.requires_grad_()) and gradgradcheck(lambda x: a(x) ** 2, images)
    )
    assert a(images.float()).dtype == torch.float32


def test_the_model_is_the_reference_with_gradients_to_paths_and_spectra():
    model, paths = nkm_torch.ForwardModel(SPECTRA, NAMES), torch.tensor(PATHS, requires_grad=True)
    weights = model.weights.clone().requires_grad_()
    expected = reference.readings(SPECTRA, [nkm.Material.named(name) for name in NAMES], PATHS)[0]
    np.testing.assert_allclose(model(paths).detach(), expected, rtol=1e-10)
    np.testing.assert_allclose(model(paths, 3 * weights).detach(), expected, rtol=1e-10)
    assert gradcheck(model, paths) and gradcheck(model, (paths, weights), eps=1e-7)


@pytest.mark.parametrize("channels", [2, 3])
def test_decompose_has_implicit_gradients(channels):
    module = nkm_torch.Decompose(SPECTRA[:channels], NAMES)
    # With three channels a misfit remains, so the model's curvature counts too.
    readings = torch.tensor(nkm.forward_model(PATHS, SPECTRA[:channels], NAMES) + [[0.01], [0], [0.05]][:channels])
    assert gradcheck(module, (readings.requires_grad_(), module.weights.clone().requires_grad_()), atol=1e-4)


def test_an_unsolved_ray_passes_no_gradient(caplog):
    readings = torch.tensor([[2.9, np.nan], [2.4, 1]], requires_grad=True)
    nkm_torch.Decompose(SPECTRA[:2], NAMES)(readings).sum().backward()
    assert readings.grad[:, 0].all() and not readings.grad[:, 1].any() and "not solved" in caplog.text


def test_only_those_who_ask_import_it():
    assert (
        subprocess.run([sys.executable, "-c", "import sys, nkm_gpu; sys.exit('torch' in sys.modules)"]).returncode == 0
    )


def modules_and_inputs():
    readings = nkm.forward_model(PATHS, SPECTRA[:2], NAMES)
    yield nkm_torch.Projector(nkm.FanBeam(turn(5), 7, 1.5, 30, 50), nkm.Grid(4, 1)), np.arange(16.0).reshape(4, 4)
    yield nkm_torch.ForwardModel(SPECTRA, NAMES), PATHS
    yield nkm_torch.Decompose(SPECTRA[:2], NAMES), readings


def test_second_derivatives_are_right():
    for module, values in modules_and_inputs():
        assert gradgradcheck(module, torch.tensor(values, requires_grad=True), atol=1e-4)


@pytest.mark.slow
def test_the_modules_work_under_compile_autocast_and_vmap():
    for module, values in modules_and_inputs():
        given = torch.tensor(values, dtype=torch.float32, requires_grad=True)
        expected, compiled = module(given), torch.compile(module, backend="aot_eager")(given)
        torch.testing.assert_close(compiled, expected)
        torch.testing.assert_close(*(torch.autograd.grad(each.sum(), given) for each in (compiled, expected)))
        with torch.autocast("cpu"):
            torch.testing.assert_close(module(given), expected)
        torch.testing.assert_close(torch.vmap(module)(torch.stack([1.1 * given, given]))[1], expected)
