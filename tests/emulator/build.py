"""Compiles CUDA source against the shim, once for each content."""

import ctypes
import functools
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path

SHIM = Path(__file__).with_name("cuda_shim.h")
CACHE = Path(__file__).resolve().parents[2] / "build" / "emulator"
SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-O0"]


def sanitized():
    return "libasan" in os.environ.get("LD_PRELOAD", "")


def sanitizer_environment():
    """For a Python process whose kernels run under ASan and UBSan."""
    found = [
        subprocess.check_output(["g++", f"-print-file-name={name}.so"], text=True).strip()
        for name in ("libasan", "libstdc++")
    ]
    return os.environ | {
        "LD_PRELOAD": " ".join(found),
        "ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0",
    }


def built(text, flags, suffix):
    """A file in the cache. Several processes may make it at once."""
    path = CACHE / f"{hashlib.sha256(repr((text, flags)).encode()).hexdigest()[:20]}{suffix}"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            environment = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
            (source := Path(folder) / "source").write_text(text.replace("#pragma once", ""))
            subprocess.run(["g++", *flags, source, "-o", f"{folder}/output"], check=True, env=environment)
            os.replace(f"{folder}/output", path)
    return path


@functools.cache
def kernel(code, expression):
    flags = ["-std=c++17", "-fPIC", "-fvisibility=hidden", "-w", *(SANITIZE if sanitized() else ["-O1"])]
    # Precompiled, since parsing the standard headers would take as long as most kernels.
    shim = built(SHIM.read_text(), [*flags, "-x", "c++-header"], ".h.gch").with_suffix("")
    text = f"{code}\nEXPORT_KERNEL({expression})\n"
    return ctypes.CDLL(str(built(text, [*flags, "-shared", "-include", str(shim), "-x", "c++"], ".so"))).run
