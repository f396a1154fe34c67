"""Units as other people spell them."""

from __future__ import annotations

import math

from nkm_gpu.errors import InputError

_FACTORS = {
    "energy": {"kev": 1.0, "ev": 1e-3, "mev": 1e3},
    "angle": {
        "rad": 1.0,
        "radian": 1.0,
        "deg": math.pi / 180,
        "degree": math.pi / 180,
        "°": math.pi / 180,
        "mrad": 1e-3,
    },
    "length": {
        "cm": 1.0,
        "mm": 0.1,
        "m": 100.0,
        "um": 1e-4,
        "\u00b5m": 1e-4,
        "\u03bcm": 1e-4,
        "micron": 1e-4,
        "nm": 1e-7,
        "inch": 2.54,
        "inche": 2.54,
    },
}


SPELT_OUT = {
    "meter": "m",
    "metre": "m",
    "centi": "c",
    "milli": "m",
    "microm": "um",
    "nano": "n",
    "kilo": "k",
    "mega": "m",
    "electronvolt": "ev",
}


def factor(quantity: str, unit: str) -> float:
    """What turns `unit` into keV, radians or cm. It may be spelt out, as in "micrometers"."""
    known = _FACTORS[quantity]
    key = str(unit).strip().lower().removesuffix("s")
    for word, symbol in SPELT_OUT.items():
        key = key.replace(word, symbol)
    if key not in known:
        raise InputError(f"{unit!r} is not a unit of {quantity}. Use one of {', '.join(list(known)[:4])}.")
    return known[key]
