"""Every option reaches functions, configs and flags from its one declaration."""

import inspect

import pytest

import nkm_gpu as nkm
from nkm_gpu.cli.options import FLAGS
from nkm_gpu.data.options import declared
from nkm_gpu.data.settings import Settings
from nkm_gpu.jobs.config import Config
from nkm_gpu.jobs.settings import FileSettings
from tests.helpers import small_scan


@pytest.mark.parametrize("name", declared(FileSettings))
def test_an_option_is_everywhere(name):
    functions = [nkm.reconstruct_file, nkm.reconstruct_batch]
    functions += [nkm.reconstruct, nkm.Reconstructor] if name in declared(Settings) else []
    for function in functions:
        assert inspect.signature(function).parameters[name].default == declared(FileSettings)[name][1].default
    assert name in Config.model_fields and name in FLAGS


def test_an_unknown_option_gets_a_suggestion():
    with pytest.raises(nkm.InputError, match="Did you mean 'max_epochs'"):
        nkm.reconstruct(small_scan(4)[0], max_epoch=3)
