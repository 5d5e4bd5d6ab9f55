"""How large should a greenhouse's heat pump be? One block for each winter that may come.

The size is shared, and each winter chooses its own heating. The pump's efficiency falls with its
load, so the blocks are not convex. Pass `executor=` to spread them over a pool or a cluster.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxprox

WINTERS = 12


def winter(k):
    random = np.random.default_rng(k)
    need = random.uniform(30, 70) * (
        1 + 0.4 * np.sin(np.linspace(0, np.pi, 10))
    )  # kW, by fortnight
    size = cp.Variable(bounds=[5, 200], value=50.0)
    pumped = cp.Variable(10, nonneg=True, value=np.full(10, 20.0), name="pumped")
    electricity = cp.multiply(pumped, 0.25 + 0.1 * pumped / size)
    cost = (
        1.2 * size
        + cp.sum(electricity)
        + 0.06 * cp.sum((need - pumped) ** 1.5 + 8 * (need - pumped))
    )
    problem = cp.Problem(cp.Minimize(cost), [pumped <= size, pumped <= need - 1])
    return cvxprox.Block(problem, shared={"size": size}, weight=1 / WINTERS)


results = {
    "Newton steps": cvxprox.Decomposition(winter, range(WINTERS)).solve(),
    "Progressive hedging": cvxprox.Decomposition(winter, range(WINTERS)).solve(
        cvxprox.ProgressiveHedging(step=10.0), max_iter=40
    ),
}
for name, result in results.items():
    print(
        f"{name}: {result.status} after {result.iterations} rounds, {result.primal('size'):.2f} kW"
    )

figure, axes = plt.subplots(figsize=(6, 3.2))
for name, result in results.items():
    axes.semilogy([max(record.residuals.largest, 1e-16) for record in result.history], label=name)
axes.set(xlabel="Round", ylabel="Largest residual")
axes.legend(frameon=False)
figure.tight_layout()
figure.savefig("scenarios.png")
print("wrote scenarios.png")
