"""The Python classes of the kernels' arguments and their C++ structs are one and the same."""

import itertools
import subprocess

import numpy as np
import pytest

import nkm_gpu as nkm
from nkm_gpu.backends import cpu, cuda
from nkm_gpu.backends.kernels.base import Struct
from nkm_gpu.backends.kernels.headers import ROOMS, declared_in, header, header_path, room_name
from nkm_gpu.backends.kernels.packing import struct_dtype


@pytest.mark.parametrize("room", ROOMS, ids=room_name)
def test_the_headers_are_up_to_date(room):
    assert header_path(room).read_text() == header(room), "run make headers"


def test_the_compiler_lays_the_structs_out_as_numpy_does():
    lines = ["#include <stddef.h>", *(f'#include "{header_path(room)}"' for room in ROOMS), "using namespace nkm;"]
    structs = [kind for room in ROOMS for kind in declared_in(room) if issubclass(kind, Struct)]
    for kind, (real, c_real) in itertools.product(structs, [("f4", "float"), ("f8", "double")]):
        name, dtype = f"{kind.__name__}<{c_real}>", struct_dtype(kind, np.dtype(real))
        lines.append(f"static_assert(sizeof({name}) == {dtype.itemsize} && sizeof({name}) <= {cuda.ARGUMENT_BYTES});")
        for member, (member_type, offset) in dtype.fields.items():
            lines.append(f"static_assert(offsetof({name}, {member}) == {offset});")
            lines.append(f"static_assert(sizeof({name}::{member}) == {member_type.itemsize});")
    assert len(structs) > 20
    subprocess.run(
        ["g++", "-std=c++17", "-fsyntax-only", "-x", "c++", "-"], input="\n".join(lines).encode(), check=True
    )


def test_a_cpu_that_lacks_the_built_instructions_is_named(monkeypatch):
    monkeypatch.setattr(cpu._native, "instruction_sets", lambda: {"avx512": 0})
    with pytest.raises(nkm.InputError, match=r"built for .*which this CPU lacks. Install nkm-gpu again"):
        cpu._instruction_set.__wrapped__("")


def test_forcing_instructions_that_were_not_built_is_reported(monkeypatch, caplog):
    monkeypatch.setattr(cpu._native, "instruction_sets", lambda: {"avx2": 32})
    assert cpu._instruction_set.__wrapped__("generic") == "avx2" and "asks for generic" in caplog.text
