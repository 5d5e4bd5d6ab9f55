"""What `verbose=True` prints."""

from __future__ import annotations

from collections import Counter

from .._cones import Exponential, PowerCone, SecondOrder, Semidefinite
from .._engines.shared.session import Session
from .._linalg.sparse import Array
from .._methods import Method
from .._reading.survey import KINK
from .._version import __version__
from .record import Iteration
from .result import Result
from .summary import method_name

_WIDTH = 79
_CONES = {
    SecondOrder: "second-order",
    Semidefinite: "semidefinite",
    Exponential: "exponential",
    PowerCone: "power",
}
_SMALL_COLUMNS = "".join(f"{name:>10}" for name in ("primal", "dual", "compl", "step", "|dx|"))
_COLUMNS = f"iter{'value':>17}{_SMALL_COLUMNS}{'time':>8}"


class Log:
    def __init__(self, verbose: bool) -> None:
        self._verbose = verbose
        self._session: Session | None = None

    def header(self, session: Session, algorithm: Method) -> None:
        if not self._verbose:
            return
        self._session, self._engine = session, session.engine
        model, rows = session.model, session.model.rows
        cones = Counter({_CONES[type(cone)]: len(cone.sizes) for cone in rows.cones})
        facts = {
            "model": _kind(session),
            "variables": f"{model.variables}, and {model.n - model.variables} auxiliary",
            "equalities": _rows(rows.equality, model.linear),
            "inequalities": _rows(rows.inequality, model.linear),
            "cones": ", ".join(f"{count} {name}" for name, count in cones.items()) or "none",
            "method": method_name(algorithm),
            "solver": ", then ".join(session.conic.names),
            "tolerance": f"{session.tol:g}",
        }
        print("=" * _WIDTH, f"cvxprox {__version__}".center(_WIDTH), "=" * _WIDTH, sep="\n")
        for name, fact in facts.items():
            print(f"{name:<13} {fact}")
        self.columns()

    def columns(self) -> None:
        if self._verbose:
            print("-" * _WIDTH, _COLUMNS, "-" * _WIDTH, sep="\n", flush=True)

    def iteration(self, record: Iteration) -> None:
        if self._verbose:
            if self._session and self._engine != self._session.engine:
                self._engine = self._session.engine
                print(f"     {self._engine}")
            r = record.residuals
            small = (r.primal, r.dual, r.complementarity, record.step_size, record.step_norm)
            numbers = " ".join(f"{number:9.2e}" for number in small)
            print(
                f"{record.iteration:4d} {record.value:+16.8e} {numbers} {record.seconds:6.2f}s",
                flush=True,
            )

    def summary(self, result: Result) -> None:
        if self._verbose:
            print("-" * _WIDTH, result, sep="\n", flush=True)


def _rows(which: Array, linear: Array) -> str:
    return f"{which.sum()} ({(which & ~linear).sum()} nonlinear)"


def _kind(session: Session) -> str:
    source = session.source
    if source.field:
        return "variational inequality"
    if source.is_dcp:
        return "convex (DCP)"
    if source.log_form:
        return "geometric program (DGP)"
    if source.is_dqcp:
        return "quasiconvex (DQCP)"
    return "nonconvex, " + ("nonsmooth" if source.survey.found & KINK else "smooth")
