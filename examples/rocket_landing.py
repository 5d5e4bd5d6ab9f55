"""Lands a rocket on the least fuel, in SI units, from a straight line as the first guess.

Drag, the falling mass, the free time and the engine's least thrust all make the model nonconvex.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxprox
from cvxprox import atoms

n, gravity, exhaust, drag = 400, 9.81, 2800.0, 4.0
least, most = 2.5e5, 8e5  # thrust
start, entry, wet = np.array([-900.0, 2500.0]), np.array([120.0, -200.0]), 3e4

guess = np.linspace([*start, *entry, wet], [0, 0, 0, 0, wet], n + 1)
state = cp.Variable((n + 1, 5), value=guess)
position, velocity, mass = state[:, :2], state[:, 2:4], state[:, 4]
thrust = cp.Variable(n, bounds=[least, most], value=np.full(n, 5e5))
tilt = cp.Variable(n, bounds=[-0.6, 0.6], value=np.zeros(n))
duration = cp.Variable(bounds=[5, 100], value=25.0)


def rate(state, thrust, tilt):
    velocity, mass = state[2:4], state[4]
    force = thrust * cp.hstack([cp.nlp.sin(tilt), cp.nlp.cos(tilt)])
    force -= drag * cp.sqrt(cp.sum_squares(velocity) + 1) * velocity
    return cp.hstack([velocity, force / mass - np.array([0, gravity]), -thrust / exhaust])


constraints = [
    state[1:] == atoms.flow(rate, state[:-1], thrust, tilt, duration=duration / n),
    position[:, 1] >= 0,
    mass >= 2.2e4,
    position[0] == start,
    arrival := velocity[0] == entry,
    mass[0] == wet,
    position[n] == 0,
    velocity[n] == 0,
]
problem = cp.Problem(cp.Minimize(wet - mass[n]), constraints)
result = cvxprox.solve(problem)

print(f"{result.status}: {result.value:.0f} kg of fuel in {duration.value:.1f} s")
print(f"each m/s of faster descent at the start costs {-result.shadow_price(arrival)[1]:.1f} kg")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), width_ratios=(1, 2))
x, y, some = *position.value.T, slice(0, n, 20)
push = thrust.value * np.array([np.sin(tilt.value), np.cos(tilt.value)])
left.plot(x, y)
left.quiver(x[some], y[some], *-push[:, some], color="C1", angles="xy", scale=7e6, width=0.01)
left.set(xlabel="Range (m)", ylabel="Height (m)", xlim=(-1100, 400), ylim=(-400, 2900))
right.stairs(
    thrust.value / 1e3,
    np.linspace(0, duration.value, n + 1),
    baseline=None,
    color="C1",
    linewidth=1.5,
)
right.set(xlabel="Time (s)", ylabel="Thrust (kN)", ylim=(0, 850))
figure.tight_layout()
figure.savefig("rocket_landing.png")
print("wrote rocket_landing.png")
