"""Optimal transport by Kullback-Leibler steps, beside Sinkhorn's answer.

From the product of the marginals, k steps of length c end at the entropic plan for the weight
1 / (k c), which is what Sinkhorn's iteration computes. More steps sharpen the plan towards the
solution of the linear program, and its multipliers are the Kantorovich potentials.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import logsumexp

import cvxprox
from cvxprox.distances import KullbackLeibler

grid = np.linspace(0, 1, 32)
source = np.exp(-(((grid - 0.2) / 0.1) ** 2)) + np.exp(-(((grid - 0.6) / 0.12) ** 2)) / 2
target = np.exp(-(((grid - 0.6) / 0.22) ** 2))
source, target = source / source.sum(), target / target.sum()
cost = np.subtract.outer(grid, grid) ** 2

plan = cp.Variable(cost.shape, nonneg=True)
marginals = [cp.sum(plan, axis=1) == source, cp.sum(plan, axis=0) == target]
problem = cp.Problem(cp.Minimize(cp.vdot(cost, plan)), marginals)


def proximal(step, **options):
    plan.value = np.outer(source, target)
    return cvxprox.solve(problem, cvxprox.ProximalPoint(KullbackLeibler(), step), **options)


def sinkhorn(weight, sweeps=1000):
    """In logarithms, so that nothing underflows."""
    kernel, g = -cost / weight, np.zeros(len(target))
    for _ in range(sweeps):
        f = np.log(source) - logsumexp(kernel + g, axis=1)
        g = np.log(target) - logsumexp(kernel + f[:, None], axis=0)
    return np.exp(kernel + f[:, None] + g)


stepped, entropic = proximal(step=10, max_iter=8).primal(plan), sinkhorn(weight=1 / 80)
print(f"8 steps of 10 against Sinkhorn: relative error {abs(stepped / entropic - 1).max():.0e}")
print(f"the smallest mass in that plan: {stepped.min():.0e}")

result = proximal(step=lambda k: 10 * 2.0**k)
print(f"doubling steps: {result.status} after {result.iterations}, at the cost {result.value:.8f}")
print(f"Sinkhorn's plan costs {np.vdot(cost, entropic):.8f}")

plans = {"Sinkhorn, weight 1/80": entropic, "8 steps of 10": stepped, "To the end": plan.value}
figure, panels = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained", sharey=True)
for axes, (title, masses) in zip(panels, plans.items(), strict=True):
    axes.imshow(masses, cmap="Blues", origin="lower", extent=(0, 1, 0, 1))
    axes.set(title=title, xlabel="to")
panels[0].set_ylabel("from")
figure.savefig("optimal_transport.png")
print("wrote optimal_transport.png")
