"""A method of one's own: the accelerated proximal point method, in six lines.

A subclass of `cvxprox.Method` only yields points. Limits, history, residuals and multipliers come
from the package, so it can be compared with a built-in method on equal terms. With a fixed step the
plain method's value converges like 1 / k, and the accelerated one's like 1 / k^2.
"""

import itertools
from dataclasses import dataclass

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxprox


@dataclass
class Accelerated(cvxprox.Method):
    step: float

    def iterates(self, prox, x):
        centre = x
        for k in itertools.count(1):
            x, previous = prox(centre, self.step), x
            centre = x + (k - 1) / (k + 2) * (x - previous)
            yield x


# Nonnegative least squares with a budget, and singular values over two orders of magnitude.
rng = np.random.default_rng(0)
A = rng.normal(size=(40, 30)) * np.geomspace(1, 0.01, 30)
b = A @ rng.uniform(0, 2, 30) + 0.01 * rng.normal(size=40)
x = cp.Variable(30, nonneg=True)
budget = cp.sum(x) <= 25
problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2), [budget])
best = cvxprox.solve(problem)

results = {}
figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
for method in (cvxprox.ProximalPoint(step=0.2), Accelerated(step=0.2)):
    x.value = np.zeros(30)
    name = type(method).__name__
    results[name] = result = cvxprox.solve(problem, method, max_iter=200)
    gaps = [iteration.value - best.value for iteration in result.history]
    print(f"{name:<14} gap {gaps[-1]:.1e}, price of the budget {result.dual(budget):.6f}")
    axes.loglog(np.arange(1, len(gaps) + 1), gaps, label=name)
print(f"{'solution':<27} price of the budget {best.dual(budget):.6f}")

axes.set(xlabel="iteration", ylabel="value above the least")
axes.legend(frameon=False)
figure.savefig("own_method.png")
print("wrote own_method.png")
