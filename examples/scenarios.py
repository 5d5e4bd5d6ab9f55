"""How large should a greenhouse's heat pump be? One block for each winter that may come.

The size is shared, and each winter chooses its own heating. The pump's efficiency falls with its
load, which the DCP rules cannot express. Pass `executor=` to spread the blocks over a cluster.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxprox

WINTERS, FORTNIGHTS = 8, 10
SEASON = 1 + 0.4 * np.sin(np.linspace(0, np.pi, FORTNIGHTS))
needs = np.random.default_rng(0).uniform(30, 70, (WINTERS, 1)) * SEASON  # kW


def winter(k):
    size = cp.Variable(bounds=[5, 200], value=50.0)
    pumped = cp.Variable(FORTNIGHTS, nonneg=True, value=np.full(FORTNIGHTS, 20.0), name="pumped")
    burnt = needs[k] - pumped
    electricity = cp.multiply(pumped, 0.25 + 0.1 * pumped / size)
    cost = 3 * size + cp.sum(electricity + 0.5 * burnt + 0.01 * cp.square(burnt))
    problem = cp.Problem(cp.Minimize(cost), [pumped <= size, burnt >= 0])
    return cvxprox.Block(problem, shared={"size": size}, weight=1 / WINTERS)


methods = {"Newton steps": None, "Progressive hedging": cvxprox.ProgressiveHedging(step=10.0)}
results = {}
for name, method in methods.items():
    result = cvxprox.Decomposition(winter, range(WINTERS)).solve(method, max_iter=25)
    results[name] = result
    print(f"{name}: {result.status}, {result.iterations} rounds, {result.primal('size'):.2f} kW")

best = results["Newton steps"]
figure, (heating, rounds) = plt.subplots(1, 2, figsize=(8, 3.2))
fortnights = np.arange(1, FORTNIGHTS + 1)
needed = heating.plot(fortnights, needs.T, color="0.8")
pumped = [heating.plot(fortnights, best.primal("pumped", block=k), "C0") for k in range(WINTERS)]
heating.legend([needed[0], pumped[0][0]], ["Needed", "Pumped"], frameon=False, ncols=2)
heating.set(xlabel="Fortnight", ylabel="Heat in each winter, kW", ylim=(0, 110))
for name, result in results.items():
    residuals = [max(record.residuals.largest, 1e-16) for record in result.history]
    rounds.semilogy(range(1, result.iterations + 1), residuals, ".-", label=name)
rounds.set(xlabel="Round", ylabel="Largest residual")
rounds.legend(frameon=False)
figure.tight_layout()
figure.savefig("scenarios.png")
print("wrote scenarios.png")
