"""Ties a function to what its names mean now.

`build` is called again long after it was handed over. By then a loop has moved on, and the
`x` or `i` that it names would be another one.
"""

import contextlib
import functools
from collections.abc import Callable, Mapping
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, TypeAlias, cast

import cvxpy as cp

Build: TypeAlias = Callable[..., object]


class Frozen:
    """Calls a frozen copy of a function. It can be pickled if the function itself can."""

    def __init__(self, function: Build, names: Mapping[str, object] | None = None) -> None:
        self._original, self.copy = function, _frozen(function, names or {})

    def __call__(self, *arrays: object) -> cp.Expression:
        return cast(cp.Expression, self.copy(*arrays))

    def __reduce__(self) -> tuple[object, ...]:
        """The function goes by name, and the objects that it names go with the problem."""
        function = self.copy
        while isinstance(function, functools.partial):
            function = function.func
        if not isinstance(function, FunctionType) or "<" in function.__code__.co_qualname:
            return Frozen, (self.copy,)
        names = {
            name: value
            for name, value in function.__globals__.items()
            if not (name.startswith("__") or isinstance(value, ModuleType | FunctionType))
        }
        return Frozen, (self._original, names)


def _frozen(function: Any, given: Mapping[str, object]) -> Any:
    """Copy a function with its closure and globals, and the functions of its module that it names.

    Objects are not copied: only which object a name refers to is fixed.
    """
    if isinstance(function, functools.partial):
        return functools.partial(_frozen(function.func, given), *function.args, **function.keywords)
    if not isinstance(function, FunctionType):
        return function
    module = function.__globals__
    # Only the names in use are kept, or a loop would keep the problems of all its rounds alive.
    names = {
        name: value for name, value in module.items() if name.startswith("__") and name.strip("_")
    }
    copies: dict[FunctionType, FunctionType] = {}

    def copied(value: Any) -> Any:
        if not (isinstance(value, FunctionType) and value.__globals__ is module):
            return value
        if value not in copies:
            cells = tuple(CellType() for _ in value.__closure__ or ())
            copy = FunctionType(value.__code__, names, value.__name__, value.__defaults__, cells)
            copy.__kwdefaults__, copies[value] = value.__kwdefaults__, copy
            vars(copy).update(vars(value))
            for cell, original in zip(cells, value.__closure__ or (), strict=True):
                with contextlib.suppress(ValueError):  # a name that is not yet bound
                    cell.cell_contents = copied(original.cell_contents)
            for name in _names_in(value.__code__) & (module.keys() | given.keys()):
                names[name] = given[name] if name in given else copied(module[name])
        return copies[value]

    return copied(function)


def _names_in(code: CodeType) -> set[str]:
    inner = [_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return set(code.co_names).union(*inner)
