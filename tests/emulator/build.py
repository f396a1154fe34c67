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


@functools.cache
def kernel(code, expression):
    text = f"{SHIM.read_text()}\n{code}\nEXPORT_KERNEL({expression})\n".replace("#pragma once", "")
    flags = ["-std=c++17", "-shared", "-fPIC", "-fvisibility=hidden", "-w", *(SANITIZE if sanitized() else ["-O1"])]
    library = CACHE / f"{hashlib.sha256(repr((text, flags)).encode()).hexdigest()[:20]}.so"
    if not library.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            environment = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
            subprocess.run(
                ["g++", *flags, "-x", "c++", "-", "-o", f"{folder}/kernel.so"],
                input=text.encode(),
                check=True,
                env=environment,
            )
            os.replace(f"{folder}/kernel.so", library)
    return ctypes.CDLL(str(library)).run
