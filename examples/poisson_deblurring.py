"""Deblurs an image of photon counts by proximal steps in Burg's entropy.

The model is the Poisson likelihood plus total variation. Burg's entropy keeps every pixel positive
on the way, so the logarithms in the likelihood are always defined.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import cvxprox
from cvxprox.distances import Burg

n = 20
row, column = np.indices((n, n))
truth = 2 + 60.0 * (np.hypot(row - 6, column - 6) < 3.6)
truth[12:17, 8:17] = 35
truth[3:9, 14:16] = 90

smear = sp.diags_array([0.1, 0.25, 0.3, 0.25, 0.1], offsets=range(-2, 3), shape=(n, n))
counts = np.random.default_rng(0).poisson(smear @ truth @ smear.T)

image = cp.Variable((n, n), nonneg=True, value=np.full((n, n), counts.mean()))
misfit = cp.sum(cp.kl_div(counts, smear @ image @ smear.T))
variation = cp.sum(cp.abs(cp.diff(image, axis=0))) + cp.sum(cp.abs(cp.diff(image, axis=1)))
problem = cp.Problem(cp.Minimize(misfit + 0.03 * variation))

result = cvxprox.solve(problem, cvxprox.ProximalPoint(Burg()))
print(result)

pictures = {"Truth": truth, "Counts": counts, "Restored": image.value}
errors = {name: np.linalg.norm(p - truth) / np.linalg.norm(truth) for name, p in pictures.items()}
print(f"relative error: {errors['Counts']:.2f} before, {errors['Restored']:.2f} after")

figure, panels = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
for axes, (title, picture) in zip(panels, pictures.items(), strict=True):
    axes.imshow(picture, cmap="magma", vmin=0, vmax=truth.max())
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("poisson_deblurring.png")
print("wrote poisson_deblurring.png")
