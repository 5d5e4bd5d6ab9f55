"""Model predictive control holds an exothermic reactor at an unstable steady state.

The measured state is a Parameter, so each sample solves the same problem again, from the last
solution and its multipliers. Halfway through, the feed gets hotter than the controller believes.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import cvxprox

horizon, samples, period, target = 40, 120, 3.0, 350.0  # steps, steps, s, K


def rates(concentration, temperature, coolant, feed=350.0, exp=np.exp, times=np.multiply):
    """In mol/m^3 and K, each second."""
    reaction = times(1.2e9 * exp(-8750 / temperature), concentration)
    heating = (feed - temperature) / 60 + 0.209 * reaction + 0.0349 * (coolant - temperature)
    return (1000 - concentration) / 60 - reaction, heating


measured = cp.Parameter(2, value=[877.0, 324.5])
concentration = cp.Variable(horizon + 1, nonneg=True, value=np.full(horizon + 1, 877.0))
temperature = cp.Variable(horizon + 1, bounds=[280, 400], value=np.full(horizon + 1, 324.5))
coolant = cp.Variable(horizon, bounds=[280, 330], value=np.full(horizon, 300.0))

states = concentration, temperature
midpoints = [(state[1:] + state[:-1]) / 2 for state in states]
slopes = rates(*midpoints, coolant, exp=cp.exp, times=cp.multiply)
constraints = [cp.diff(x) == period * slope for x, slope in zip(states, slopes, strict=True)]
constraints += [concentration[0] == measured[0], temperature[0] == measured[1]]
cost = cp.sum_squares(temperature - target) + 0.1 * cp.sum_squares(cp.diff(coolant))
problem = cp.Problem(cp.Minimize(cost), constraints)

results, log = [], []
for sample in range(samples):
    results.append(cvxprox.solve(problem))
    action, feed = coolant.value[0], 350.0 + 10 * (sample >= samples / 2)
    log.append([measured.value[1], action])
    plant = solve_ivp(
        lambda _, x, *inputs: rates(*x, *inputs), (0, period), measured.value, args=(action, feed)
    )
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
