"""Lands a rocket on the least fuel, in SI units, from a straight line as the first guess.

Drag, the falling mass, the free time and the engine's least thrust all make the model nonconvex.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxprox

n, gravity, exhaust, drag = 400, 9.81, 2800.0, 4.0
least, most = 2.5e5, 8e5  # thrust
start, entry, wet = np.array([-900.0, 2500.0]), np.array([120.0, -200.0]), 3e4

position = cp.Variable((n + 1, 2), value=np.linspace(start, [0, 0], n + 1))
velocity = cp.Variable((n + 1, 2), value=np.linspace(entry, [0, 0], n + 1))
mass = cp.Variable(n + 1, bounds=[2.2e4, wet], value=np.full(n + 1, wet))
thrust = cp.Variable(n + 1, bounds=[least, most], value=np.full(n + 1, 5e5))
tilt = cp.Variable(n + 1, bounds=[-0.6, 0.6], value=np.zeros(n + 1))
duration = cp.Variable(bounds=[5, 100], value=25.0)


def follows(state, rate):
    """The trapezoidal rule."""
    return state[1:] - state[:-1] == duration / (2 * n) * (rate[1:] + rate[:-1])


speed = cp.sqrt(cp.sum(velocity**2, axis=1) + 1)
forces = [
    cp.multiply(thrust, direction) - drag * cp.multiply(speed, velocity[:, k])
    for k, direction in enumerate([cp.nlp.sin(tilt), cp.nlp.cos(tilt)])
]
constraints = [
    follows(position, velocity),
    follows(velocity[:, 0], forces[0] / mass),
    follows(velocity[:, 1], forces[1] / mass - gravity),
    follows(mass, -thrust / exhaust),
    position[:, 1] >= 0,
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
x, y, some = *position.value.T, slice(None, None, 20)
push = thrust.value * np.array([np.sin(tilt.value), np.cos(tilt.value)])
left.plot(x, y)
left.quiver(x[some], y[some], *-push[:, some], color="C1", angles="xy", scale=7e6, width=0.01)
left.set(xlabel="Range (m)", ylabel="Height (m)", xlim=(-1100, 400), ylim=(-400, 2900))
right.plot(np.linspace(0, duration.value, n + 1), thrust.value / 1e3, color="C1")
right.set(xlabel="Time (s)", ylabel="Thrust (kN)", ylim=(0, 850))
figure.tight_layout()
figure.savefig("rocket_landing.png")
print("wrote rocket_landing.png")
