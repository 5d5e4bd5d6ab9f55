"""Optimal control problems on n intervals, by the trapezoidal rule, from naive starts."""

import cvxpy as cp
import numpy as np
from cvxpy import multiply

cos, sin = cp.nlp.cos, cp.nlp.sin


def path(
    n: int, first: float, last: float, lower: float = -np.inf, upper: float = np.inf
) -> cp.Variable:
    """A variable that starts as a straight line."""
    return cp.Variable(n + 1, bounds=[lower, upper], value=np.linspace(first, last, n + 1))


def motion(
    span: float | cp.Expression, *laws: tuple[cp.Variable, cp.Expression]
) -> list[cp.Constraint]:
    """Each state follows its rate over a time `span`."""
    half_step = span / (2 * (laws[0][0].size - 1))
    return [cp.diff(state) == half_step * (rate[:-1] + rate[1:]) for state, rate in laws]


def pinned(index: int, *values: tuple[cp.Variable, float]) -> list[cp.Constraint]:
    return [state[index] == value for state, value in values]


def orbit_raising(n: int) -> cp.Problem:
    """The highest circular orbit in a given time (Bryson and Ho, 1975). The radius is 1.525."""
    radius, climb, speed = path(n, 1, 1.5, 0.1), path(n, 0, 0), path(n, 1, 0.8)
    angle, span = path(n, 0, 5), 3.32
    push = 0.1405 / (1 - 0.0749 * np.linspace(0, span, n + 1))
    laws = motion(
        span,
        (radius, climb),
        (climb, speed**2 / radius - 1 / radius**2 + multiply(push, sin(angle))),
        (speed, -multiply(climb, speed) / radius + multiply(push, cos(angle))),
    )
    ends = pinned(0, (radius, 1), (climb, 0), (speed, 1))
    ends += [climb[n] == 0, speed[n] ** 2 * radius[n] == 1]
    return cp.Problem(cp.Maximize(radius[n]), laws + ends)


def moon_landing(n: int) -> cp.Problem:
    """A soft landing on the least fuel, with a free time and a bang-bang thrust (Meditch, 1964)."""
    height, speed, mass = path(n, 1, 0, 0), path(n, -0.783, 0), path(n, 1, 0.5, 0.1, 1)
    thrust, span = path(n, 0.5, 0.5, 0, 1.227), cp.Variable(bounds=[0.1, 10], value=1.0)
    laws = motion(span, (height, speed), (speed, thrust / mass - 1), (mass, -thrust / 2.349))
    ends = pinned(0, (height, 1), (speed, -0.783), (mass, 1)) + pinned(n, (height, 0), (speed, 0))
    return cp.Problem(cp.Maximize(mass[n]), laws + ends)


def catalyst_mixing(n: int) -> cp.Problem:
    """A bang-singular-bang mix of two catalysts along a reactor (Gunn and Thomas, 1965)."""
    first, second, share = path(n, 1, 1), path(n, 0, 0), path(n, 0, 0, 0, 1)
    exchange = multiply(share, 10 * second - first)
    laws = motion(1.0, (first, exchange), (second, -exchange - multiply(1 - share, second)))
    return cp.Problem(
        cp.Maximize(1 - first[n] - second[n]), laws + pinned(0, (first, 1), (second, 0))
    )


def van_der_pol(n: int) -> cp.Problem:
    """Brings the oscillator to rest, under a bound on its state."""
    position, speed, force = path(n, 1, 0), path(n, 0, 0, -0.4), path(n, 0, 0, -0.3, 1)
    rate = multiply(1 - position**2, speed) - position + force
    laws = motion(5.0, (position, speed), (speed, rate))
    cost = 5 / n * sum(cp.sum_squares(part) for part in (position, speed, force))
    return cp.Problem(cp.Minimize(cost), laws + pinned(0, (position, 1), (speed, 0)))


def hang_glider(n: int) -> cp.Problem:
    """The longest flight through a thermal, in SI units (Bulirsch and others, 1993): 1,248 m."""
    x, y = path(n, 0, 1250, 0), path(n, 1000, 900)
    vx, vy = path(n, 13.23, 13.23, 0), path(n, -1.288, -1.288)
    lift, span = path(n, 0.7, 0.7, 0, 1.4), cp.Variable(bounds=[10, 200], value=100.0)
    off_centre = (x / 100 - 2.5) ** 2
    sink = vy - 2.5 * multiply(1 - off_centre, cp.exp(-off_centre))
    pressure = 0.5 * 1.13 * 14 / 100 * cp.sqrt(vx**2 + sink**2)
    drag = 0.034 + 0.069662 * lift**2
    laws = motion(
        span,
        (x, vx),
        (y, vy),
        (vx, multiply(pressure, -multiply(lift, sink) - multiply(drag, vx))),
        (vy, multiply(pressure, multiply(lift, vx) - multiply(drag, sink)) - 9.81),
    )
    ends = pinned(0, (x, 0), (y, 1000), (vx, 13.23), (vy, -1.288))
    ends += pinned(n, (y, 900), (vx, 13.23), (vy, -1.288))
    return cp.Problem(cp.Maximize(x[n]), laws + ends)


def slalom(n: int) -> cp.Problem:
    """The quickest drive of a car between round obstacles, from a path that runs through them."""
    x, y, heading, speed = path(n, 0, 10), path(n, 0, 0), path(n, 0, 0), path(n, 1, 1, 0, 3)
    turn, push = path(n, 0, 0, -1, 1), path(n, 0, 0, -1, 1)
    span = cp.Variable(bounds=[1, 60], value=10.0)
    laws = motion(
        span,
        (x, multiply(speed, cos(heading))),
        (y, multiply(speed, sin(heading))),
        (heading, multiply(speed, turn)),
        (speed, push),
    )
    clear = [(x - a) ** 2 + (y - b) ** 2 >= 0.8**2 for a, b in [(2.5, 0.3), (5, -0.4), (7.5, 0.3)]]
    ends = pinned(0, (x, 0), (y, 0), (heading, 0), (speed, 0)) + pinned(
        n, (x, 10), (y, 0), (speed, 0)
    )
    return cp.Problem(cp.Minimize(span), laws + clear + ends)


def reaction_rates(n: int) -> cp.Problem:
    """Fits three rate constants of a cracking reaction to twenty noisy samples."""
    oil, gas, rates = path(n, 1, 0), path(n, 0, 0), cp.Variable(3, nonneg=True, value=np.ones(3))
    laws = motion(
        1.0,
        (oil, -(rates[0] + rates[2]) * oil**2),
        (gas, rates[0] * oil**2 - rates[1] * gas),
    )
    seen = np.arange(1, 21) * (n // 20)
    times, noise = seen / n, 0.01 * np.random.default_rng(0).normal(size=(2, 20))
    misfit = cp.sum_squares(oil[seen] - 1 / (1 + 13 * times) - noise[0])
    misfit += cp.sum_squares(gas[seen] - 7 * times * np.exp(-8 * times) - noise[1])
    return cp.Problem(cp.Minimize(misfit), laws + pinned(0, (oil, 1), (gas, 0)))


MODELS = dict.fromkeys(
    [
        orbit_raising,
        moon_landing,
        catalyst_mixing,
        van_der_pol,
        hang_glider,
        slalom,
        reaction_rates,
    ],
    (300, 3000),
)
