"""The one exception for bad input, and the checks that every layer shares."""

from __future__ import annotations

import difflib
import importlib
import logging
import math
import numbers
import reprlib
from collections.abc import Iterable
from types import ModuleType
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

LARGEST_NUMBER = 1e18


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     nkm.Grid(0, 0.1)
    ... except nkm.InputError as error:
    ...     print(error)
    A grid's size must be ...
    """


def suggestion(word: object, known: Iterable[str]) -> str:
    """A sentence naming the closest known word, or nothing."""
    close = difflib.get_close_matches(str(word)[:200].lower(), list(known), n=1)
    return f" Did you mean '{close[0]}'?" if close else ""


def one_of(name: str, value: object, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.{suggestion(str(value), choices)}")
    return value


def number(name: str, value: object, *, above: float | None = None, least: float | None = None) -> float:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value != value or abs(value) == math.inf:
        raise InputError(f"{name} must be a finite number, not {reprlib.repr(value)}.")
    if not -LARGEST_NUMBER <= cast(float, value) <= LARGEST_NUMBER:
        raise InputError(f"{name} must be under {LARGEST_NUMBER:g} in size. Check its unit.")
    result = float(value)
    if above is not None and result <= above:
        raise InputError(f"{name} must be greater than {above:g}, not {result:g}.")
    if least is not None and result < least:
        raise InputError(f"{name} must be at least {least:g}, not {result:g}.")
    return result


def length(name: str, value: object) -> float:
    """A positive size in cm, whose square and its inverse still fit in float32."""
    size = number(name, value, above=0)
    if not 1e-9 <= size <= 1e9:
        raise InputError(f"{name} must be from 1e-9 to 1e9 cm, not {size:g}. Check its unit.")
    return size


def whole(name: str, value: object, *, least: int = 1, most: int = 2**31 - 1) -> int:
    result = number(name, value)
    if not result.is_integer() or not least <= result <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most}, not {value!r}.")
    return int(result)


def real_array(name: str, value: object) -> NDArray[Any]:
    """`value` as an array of real numbers, without a copy where it already is one. A NumPy mask becomes NaN."""
    try:
        has_masks = isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value))
        array = np.ma.stack(cast(Any, value)) if has_masks else np.asanyarray(value)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}.")
    if np.ma.is_masked(array):
        return np.ma.filled(array.astype(np.result_type(array.dtype, np.float32)), np.nan)
    return np.asarray(array)


def frozen_array(name: str, value: object, *dimensions: int) -> NDArray[np.float64]:
    """A finite, non-empty, read-only float64 copy."""
    array = np.array(real_array(name, value), dtype=np.float64, order="C")
    if (dimensions and array.ndim not in dimensions) or array.size == 0:
        wanted = " or ".join(map(str, dimensions)) or "any number of"
        raise InputError(f"{name} must be a non-empty array of {wanted} dimension(s), not one of shape {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity. Remove or replace those values.")
    array.flags.writeable = False
    return array


def how_to_install(extra: str) -> str:
    return f"pip install '.[{extra}]' in the nkm-gpu checkout, or with its wheel's file name in place of the dot"


def optional_module(name: str, purpose: str, remedy: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(f"{purpose} needs the module {name}, which cannot be imported ({error}). {remedy}") from None


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_ | numbers.Integral):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def warn_idle(name: str, reason: str) -> None:
    """For an option that was given, but that cannot act in this call."""
    logging.getLogger("nkm_gpu").warning("%s has no effect here: %s.", name, reason)
