"""Model predictive control holds an exothermic reactor at an unstable steady state.

The measured state is a Parameter, so each sample solves the same problem again, from the last
solution and its multipliers. Halfway through, the feed gets hotter than the controller believes.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import cvxprox
from cvxprox import atoms

horizon, samples, period, target = 40, 120, 3.0, 350.0  # steps, steps, s, K


def rate(state, coolant, feed=350.0, exp=cp.exp):
    """In mol/m^3 and K, each second."""
    concentration, temperature = state[0], state[1]
    reaction = 1.2e9 * exp(-8750 / temperature) * concentration
    heating = (feed - temperature) / 60 + 0.209 * reaction + 0.0349 * (coolant - temperature)
    return [(1000 - concentration) / 60 - reaction, heating]


measured = cp.Parameter(2, value=[877.0, 324.5])
state = cp.Variable((horizon + 1, 2), value=np.tile(measured.value, (horizon + 1, 1)))
coolant = cp.Variable(horizon, bounds=[280, 330], value=np.full(horizon, 300.0))
temperature = state[:, 1]

constraints = [
    state[0] == measured,
    state[1:] == atoms.flow(rate, state[:-1], coolant, duration=period),
    temperature[1:] <= 400,
]
cost = cp.sum_squares(temperature - target) + 0.1 * cp.sum_squares(cp.diff(coolant))
problem = cp.Problem(cp.Minimize(cost), constraints)

results, log = [], []
for sample in range(samples):
    results.append(cvxprox.solve(problem))
    action, feed = coolant.value[0], 350.0 + 10 * (sample >= samples / 2)
    log.append([measured.value[1], action])
    inputs = action, feed, np.exp
    plant = solve_ivp(lambda _, x, *u: rate(x, *u), (0, period), measured.value, args=inputs)
    measured.value = plant.y[:, -1]

milliseconds = np.array([1e3 * result.seconds for result in results])
print(f"first solve {milliseconds[0]:.0f} ms, later ones {np.median(milliseconds):.1f} ms")
print(f"last temperature {measured.value[1]:.1f} K")

figure, axes = plt.subplots(figsize=(7, 3.2))
axes.step(period * np.arange(samples), log, where="post", label=["Reactor", "Coolant"])
axes.axhline(target, color="0.7", linestyle=":")
axes.set(xlabel="Time (s)", ylabel="Temperature (K)")
axes.legend(frameon=False, loc="center right")
figure.tight_layout()
figure.savefig("predictive_control.png")
print("wrote predictive_control.png")
