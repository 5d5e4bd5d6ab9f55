"""Proximal-point methods for CVXPY models, convex or not, with checked multipliers.

Importing the package lets any problem be solved with `problem.solve(method="cvxprox")`. The public
names are those in `__all__`; every module whose name begins with an underscore is private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

import cvxpy as _cp

from ._moved import register_old_modules as _register_old_modules
from ._version import __version__

if _TYPE_CHECKING:
    from . import atoms, distances
    from ._decomposition.block import Block
    from ._decomposition.model import Decomposition
    from ._errors import ModelError
    from ._methods import (
        InertialDC,
        InteriorProximal,
        Method,
        MethodOfMultipliers,
        ProximalMultipliers,
        ProximalPoint,
        Relative,
        RescaledProximal,
        Summable,
    )
    from ._methods.hedging import ProgressiveHedging
    from ._problems.nash import nash
    from ._problems.resolvent import resolvent, yosida
    from ._problems.variational import VariationalInequality
    from ._results.plots import compare
    from ._results.record import Iteration
    from ._results.result import Result
    from ._run.recover_duals import recover_duals
    from ._run.solve import solve
    from ._run.sweep import sweep
    from ._verdict.residuals import Residuals

__all__ = [
    "Block",
    "Decomposition",
    "InertialDC",
    "InteriorProximal",
    "Iteration",
    "Method",
    "MethodOfMultipliers",
    "ModelError",
    "ProgressiveHedging",
    "ProximalMultipliers",
    "ProximalPoint",
    "Relative",
    "RescaledProximal",
    "Residuals",
    "Result",
    "Summable",
    "VariationalInequality",
    "__version__",
    "atoms",
    "compare",
    "distances",
    "nash",
    "recover_duals",
    "resolvent",
    "solve",
    "sweep",
    "yosida",
]

_HOMES = (
    "._errors",
    "._verdict.residuals",
    "._methods",
    "._results.result",
    "._results.record",
    "._run.solve",
    "._problems.variational",
    "._problems.nash",
    "._problems.resolvent",
    "._run.recover_duals",
    "._run.sweep",
    "._results.plots",
    "._decomposition.model",
)


def _solve_method(problem: _cp.Problem, *args: _Any, **options: _Any) -> float:
    return _import_module("._run.solve", __name__).solve(problem, *args, **options).value


_cp.Problem.register_solve("cvxprox", _solve_method)
_register_old_modules()

if not _TYPE_CHECKING:

    def __getattr__(name: str) -> _Any:
        """Loads the solver when it is first used, so that the import costs next to nothing."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        if name in ("atoms", "distances"):
            return _import_module(f".{name}", __name__)
        modules = (_import_module(home, __name__) for home in _HOMES)
        return globals().setdefault(name, next(vars(m)[name] for m in modules if name in vars(m)))

    def __dir__() -> list[str]:
        return list(__all__)
