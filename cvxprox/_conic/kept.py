"""Clarabel and SCS between subproblems of one shape: their set-up, and SCS's last iterate."""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from .. import _cvxpy
from .._kkt.quadratic import Quadratic
from .._linalg.sparse import Array
from .settings import silenced

_INTERRUPTED = -5  # SCS catches Ctrl-C itself


class Data(NamedTuple):
    """Minimise x'Px / 2 + cost'x subject to right - Ax in the cones."""

    matrices: tuple[Any, Any]  # the upper triangle of P, and A
    cost: Array
    right: Array
    cones: dict[str, Any]


class Kept(ABC):
    def __init__(self) -> None:
        self.qp: Quadratic | None = None  # from which the matrices were made
        self.matrices: Any = None
        self._solver: Any = None

    @abstractmethod
    def solve(self, data: Data, options: dict[str, Any], reuses: bool) -> tuple[Any, Array, Array]:
        """The status, x and y. It `reuses` a set-up even if that was scaled for other numbers."""


class KeptClarabel(Kept):
    def solve(self, data: Data, options: dict[str, Any], reuses: bool) -> tuple[Any, Array, Array]:
        import clarabel

        (hessian, jacobian), old, self.matrices = data.matrices, self.matrices, data.matrices
        settings, solver = _cvxpy.clarabel_settings(options), self._solver
        if reuses and solver and solver.is_data_update_allowed() and _are_alike(data.matrices, old):
            changed = {} if data.matrices is old else {"P": hessian.data, "A": jacobian.data}
            changed = {name: values for name, values in changed.items() if len(values)}
            solver.update(q=data.cost, b=data.right, settings=settings, **changed)
        else:
            cones = _cvxpy.clarabel_cones(data.cones)
            solver = clarabel.DefaultSolver(
                hessian, data.cost, jacobian, data.right, cones, settings
            )
        self._solver = solver if reuses else None
        answer = solver.solve()
        return str(answer.status), np.array(answer.x), np.array(answer.z)


class KeptScs(Kept):
    _last: dict[str, Array] | None = None
    _options: dict[str, Any] | None = None

    def solve(self, data: Data, options: dict[str, Any], reuses: bool) -> tuple[Any, Array, Array]:
        import scs

        options = _cvxpy.scs_options({"verbose": False} | options)
        lasting = {name: value for name, value in options.items() if name != "time_limit_secs"}
        with nullcontext() if options["verbose"] else silenced():
            if data.matrices is self.matrices and lasting == self._options and self._solver:
                self._solver.update(b=data.right, c=data.cost)
            else:
                (hessian, jacobian), self._solver = data.matrices, None
                numbers = {"P": hessian, "A": jacobian, "b": data.right, "c": data.cost}
                self._solver = scs.SCS(numbers, _cvxpy.scs_cones(data.cones), **options)
            self.matrices, self._options = data.matrices, lasting
            is_warm = self._last is not None and len(self._last["x"]) == len(data.cost)
            answer = self._solver.solve(is_warm, **(self._last or {} if is_warm else {}))
        status = answer["info"]["status_val"]
        if status == _INTERRUPTED:
            raise KeyboardInterrupt
        self._last = {name: answer[name] for name in "xys"} if status == scs.SOLVED else None
        return status, answer["x"], answer["y"]


def _are_alike(matrices: tuple[Any, Any], others: tuple[Any, Any]) -> bool:
    return matrices is others or all(
        np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)
        for a, b in zip(matrices, others, strict=True)
    )
