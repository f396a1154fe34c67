"""Every public name explains itself, and the examples in docstrings run."""

import doctest
import inspect

import numpy as np
import pytest

import nkm_gpu as nkm
import nkm_gpu.torch

PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in (nkm, nkm.diagnostics, nkm_gpu.torch)
    for name in module.__all__
    if not inspect.ismodule(value := getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_it_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for test in doctest.DocTestFinder().find(PUBLIC[name], name, globs={"np": np, "nkm": nkm}):
        runner.run(test)
    assert runner.tries and not runner.failures
