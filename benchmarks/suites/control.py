"""Predictive control in closed loop, beside CasADi's IPOPT with a shifted and warm start."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np

import cvxprox
from benchmarks.options import Options
from benchmarks.report import Row, duration, number, print_note, print_table, ratio
from cvxprox import atoms

SAMPLES = 60
AGREEMENT = 1e-4  # of the two loops' inputs, against their limit

Controller = Callable[[np.ndarray], np.ndarray]  # from a state to the next input, or NaN


@dataclass(frozen=True)
class Plant:
    """It is brought to rest at zero, with inputs of at most `limit`."""

    rate: Callable[[Any, Any, Any], list[Any]]  # of a state, an input, and where sin and cos are
    first: tuple[float, ...]
    inputs: int
    limit: float
    period: float
    horizon: int

    def advanced(self, x: Any, u: Any, module: Any, stack: Callable[[list[Any]], Any]) -> Any:
        """After one step of the classical Runge-Kutta method."""
        slopes = [stack(self.rate(x, u, module))]
        for share in (0.5, 0.5, 1.0):
            slopes.append(stack(self.rate(x + share * self.period * slopes[-1], u, module)))
        return x + self.period / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])


def oscillator(x: Any, u: Any, _: Any) -> list[Any]:
    """Van der Pol's."""
    return [x[1], (1 - x[0] ** 2) * x[1] - x[0] + u[0]]


def crane(x: Any, u: Any, module: Any) -> list[Any]:
    """A trolley that is given its acceleration, with a load on a rope of 2 m."""
    return [x[1], u[0], x[3], -(9.81 * module.sin(x[2]) + u[0] * module.cos(x[2])) / 2]


def drone(x: Any, u: Any, module: Any) -> list[Any]:
    """In a vertical plane. The inputs are the two rotors' thrusts beyond those of hovering."""
    lift = 9.81 + u[0] + u[1]
    forces = [-lift * module.sin(x[2]), lift * module.cos(x[2]) - 9.81, 4 * (u[0] - u[1])]
    return [x[3], x[4], x[5], *forces]


PLANTS = {
    "oscillator": Plant(oscillator, (2.0, 0.0), 1, 1.0, 0.1, 40),
    "crane": Plant(crane, (-4.0, 0.0, 0.0, 0.0), 1, 1.0, 0.1, 50),
    "drone": Plant(drone, (3.0, -2.0, 0.5, 0.0, 0.0, 0.0), 2, 2.0, 0.05, 40),
}


def with_cvxprox(plant: Plant) -> Controller:
    measured, n = cp.Parameter(len(plant.first)), plant.horizon
    x = cp.Variable((n + 1, measured.size), value=np.tile(plant.first, (n + 1, 1)))
    u = cp.Variable((n, plant.inputs), bounds=[-plant.limit, plant.limit])
    u.value = np.zeros(u.shape)
    reached = atoms.flow(lambda x, u: plant.rate(x, u, cp.nlp), x[:-1], u, duration=plant.period)
    cost = cp.sum_squares(x) + cp.sum_squares(u) / 10
    problem = cp.Problem(cp.Minimize(cost), [x[0] == measured, x[1:] == reached])

    def step(state: np.ndarray) -> np.ndarray:
        measured.value = state
        if cvxprox.solve(problem).status != cp.OPTIMAL:
            return np.full(plant.inputs, np.nan)
        action = u.value[0]
        x.value, u.value = _shifted(x.value), _shifted(u.value)
        return action

    return step


def with_casadi(plant: Plant) -> Controller:
    import casadi

    size, n = len(plant.first), plant.horizon
    stages, measured = casadi.SX.sym("stages", size + plant.inputs, n + 1), casadi.SX.sym("p", size)
    x, u = stages[:size, :], stages[size:, :]
    reached = [plant.advanced(x[:, k], u[:, k], casadi, casadi.vcat) for k in range(n)]
    model = {
        "x": casadi.vec(stages),
        "p": measured,
        "f": casadi.sumsqr(x) + casadi.sumsqr(u) / 10,
        "g": casadi.vec(x - casadi.horzcat(measured, *reached)),
    }
    settings = {"print_level": 0, "sb": "yes", "warm_start_init_point": "yes", "mu_init": 1e-4}
    solver = casadi.nlpsol("mpc", "ipopt", model, {"ipopt": settings, "print_time": False})
    most = np.tile([np.inf] * size + [plant.limit] * plant.inputs, n + 1)
    start = {"x0": np.tile([*plant.first, *np.zeros(plant.inputs)], n + 1)}

    def step(state: np.ndarray) -> np.ndarray:
        found = solver(p=state, lbx=-most, ubx=most, lbg=0, ubg=0, **start)
        by_stage = {key: found[key].full().reshape(n + 1, -1) for key in ("x", "lam_x", "lam_g")}
        start.update({f"{key}0": _shifted(rows).ravel() for key, rows in by_stage.items()})
        return by_stage["x"][0, size:] * (1 if solver.stats()["success"] else np.nan)

    return step


def _shifted(rows: np.ndarray) -> np.ndarray:
    return np.concatenate([rows[1:], rows[-1:]])


def closed_loop(plant: Plant, make: Callable[[Plant], Controller]) -> SimpleNamespace:
    """The first time includes building the model. A disturbance moves each state."""
    random, state = np.random.default_rng(0), np.array(plant.first)
    actions, seconds, began = [], [], time.process_time()
    controller = make(plant)
    for _ in range(SAMPLES):
        actions.append(controller(state))
        seconds.append(time.process_time() - began)
        state = plant.advanced(state, np.nan_to_num(actions[-1]), np, np.array)
        state, began = state + random.normal(0, 0.005, len(state)), time.process_time()
    return SimpleNamespace(
        first=seconds[0], step=statistics.median(seconds[1:]), actions=np.array(actions)
    )


def run(options: Options) -> None:
    makers = {"cvxprox": with_cvxprox, "CasADi": with_casadi}
    makers = {name: make for name, make in makers.items() if options.can_use(name, name.lower())}
    for make in makers.values():  # loads what each imports late
        make(PLANTS["oscillator"])(np.ones(2))
    rows = []
    for name, plant in PLANTS.items():
        loops = {solver: closed_loop(plant, make) for solver, make in makers.items()}
        row: Row = {"Plant": name}
        for solver, loop in loops.items():
            row[f"{solver}, first"] = duration(loop.first)
            row[f"{solver}, step"] = duration(loop.step)
        if len(loops) == 2:
            ours, theirs = loops.values()
            difference = abs(ours.actions - theirs.actions).max() / plant.limit
            row["Inputs differ by"] = number(difference, ".0e")
            if difference <= AGREEMENT:
                row["Step ratio"] = ratio(ours.step / theirs.step)
        rows.append(row)
    print_table(rows)
    print_note("CPU time to the first input, building included, and the median of the later steps.")
