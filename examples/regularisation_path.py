"""Which of 1,000 features explain 150 observations? The lasso's path, by warm starts.

Each solve is a few semismooth Newton steps, and unused coefficients are exactly zero.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxprox

random = np.random.default_rng(0)
features = random.normal(size=(150, 1000))
truth = np.concatenate([[3, -2.5, 2, 1.5, -1], np.zeros(995)])
observed = features @ truth + random.normal(size=150)

coefficients, weight = cp.Variable(1000), cp.Parameter(nonneg=True)
misfit = cp.sum_squares(features @ coefficients - observed) / 300
problem = cp.Problem(cp.Minimize(misfit + weight * cp.norm1(coefficients)))

weights = np.geomspace(4, 0.08, 25)
results = cvxprox.sweep(problem, {weight: weights})
path = np.array([result.primal(coefficients) for result in results])
print("features in use:", np.count_nonzero(path, axis=1))

figure, axes = plt.subplots(figsize=(6, 3.2))
axes.semilogx(weights, path[:, 5:][:, path[:, 5:].any(axis=0)], color="0.75", linewidth=0.8)
axes.semilogx(weights, path[:, :5])
axes.set(
    xlabel="Weight of the penalty",
    ylabel="Coefficient",
    title="The five true features, and the rest",
)
axes.invert_xaxis()
figure.tight_layout()
figure.savefig("regularisation_path.png")
print("wrote regularisation_path.png")
