"""Lets a pickled `Result` find its classes under the names that an earlier release gave them."""

from __future__ import annotations

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

_METHODS = "_methods"
_MOVED = {
    "_result": {
        "Result": "_results.result",
        "Iteration": "_results.record",
        "Solution": "_results.record",
    },
    "_kkt": {"Residuals": "_verdict.residuals"},
    "_algorithms": {},
    "_algorithms.inertial_dc": {"InertialDC": _METHODS},
    "_algorithms.inexact": {"Relative": _METHODS, "Summable": _METHODS},
    "_algorithms.interior": {"InteriorProximal": _METHODS},
    "_algorithms.multipliers": {"MethodOfMultipliers": _METHODS, "ProximalMultipliers": _METHODS},
    "_algorithms.proximal_point": {"ProximalPoint": _METHODS},
    "_algorithms.rescaled": {"RescaledProximal": _METHODS},
}


def moved(module: str, name: str) -> Any:
    """Loads a class from its present home."""
    home = _MOVED[module.partition(".")[2]].get(name)
    if home is None:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return getattr(import_module(f".{home}", __package__), name)


def register_old_modules() -> None:
    """Stands in for the modules that are gone. One that still exists calls `moved` itself."""
    for name in (f"{__package__}.{old}" for old in _MOVED if old != "_kkt"):
        sys.modules[name] = ModuleType(name)
        vars(sys.modules[name])["__getattr__"] = partial(moved, name)
