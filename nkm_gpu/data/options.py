"""How a table of options is declared: a TypedDict whose every entry is annotated with an `Option`."""

from __future__ import annotations

import functools
import inspect
import textwrap
import typing
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar, cast

from nkm_gpu.errors import InputError, number, one_of, suggestion

# Takes an option's name and a value, and returns the value as it will be used.
Check = Callable[[str, object], object]
Options = TypeVar("Options", bound=Mapping[str, object])
Function = TypeVar("Function", bound=Callable[..., object])


@dataclass(frozen=True)
class Option:
    default: object
    check: Check
    help: str


def choice(choices: Iterable[str]) -> Check:
    return lambda name, value: one_of(name, value, choices)


def at_least(least: float) -> Check:
    return lambda name, value: number(name, value, least=least)


def above(bound: float) -> Check:
    return lambda name, value: number(name, value, above=bound)


@functools.cache
def declared(table: type) -> dict[str, tuple[Any, Option]]:
    """Each option's type and declaration."""
    hints = typing.get_type_hints(table, include_extras=True)
    return {name: typing.get_args(hint) for name, hint in hints.items()}


def with_defaults(table: type[Options], given: Mapping[str, object]) -> Options:
    """Every option of `table`, checked. None stands for an option's default."""
    options = declared(table)
    for name in given.keys() - options.keys():
        raise InputError(f"There is no option {name!r}.{suggestion(name, options)}")
    values = {
        name: option.default if given.get(name) is None else option.check(name, given[name])
        for name, (_, option) in options.items()
    }
    return cast(Options, values)


def only(table: type[Options], given: Mapping[str, object]) -> Options:
    """The part of a wider table that belongs to `table`."""
    return cast(Options, {name: given[name] for name in declared(table)})


def spelled_out(table: type) -> Callable[[Function], Function]:
    """Lists a function's `**options` in its signature, and at `{options}` in its docstring."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        parameters = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
        described = []
        for name, (kind, option) in declared(table).items():
            parameters.append(
                inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=option.default, annotation=kind)
            )
            described += [name, *textwrap.wrap(option.help, 112, initial_indent="    ", subsequent_indent="    ")]
        vars(function)["__signature__"] = signature.replace(parameters=parameters)
        function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("{options}", "\n".join(described))
        return function

    return decorate
