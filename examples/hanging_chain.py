"""Which weights make a chain hang in a circular arc? Gradient descent through `backward` tells.

The chain's shape is the solution of a nonconvex problem: the least energy, with links of fixed
length. Upside down, the same loads let a circular arch stand without bending.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxprox

angles = np.radians(np.linspace(-70, 70, 15))
arc = np.column_stack([np.sin(angles), -np.cos(angles)])
length = np.linalg.norm(arc[1] - arc[0])

joints = cp.Variable((len(arc) - 2, 2), value=arc[1:-1])
weights = cp.Parameter(len(arc) - 2, pos=True, value=np.ones(len(arc) - 2))
chain = cp.vstack([arc[:1], joints, arc[-1:]])
links = cp.sum(cp.diff(chain) ** 2, axis=1) == length**2
problem = cp.Problem(cp.Minimize(weights @ joints[:, 1]), [links])

shapes, misfits, velocity = [], [], 0.0
for _ in range(150):
    result = cvxprox.solve(problem)
    shapes.append(chain.value)
    misfit = joints.value - arc[1:-1]
    misfits.append(np.linalg.norm(misfit))
    # The gradient of |misfit|^2 / 2 in the logarithms of the weights, with momentum.
    gradient = result.backward({joints: misfit})[weights] * weights.value
    velocity = 0.9 * velocity - 30 * gradient
    weights.value = weights.value * np.exp(velocity)

print(f"distance from the arc: {misfits[0]:.1e} with equal weights, {misfits[-1]:.1e} when tuned")
print("weights", (weights.value / weights.value.min()).round(2))

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), width_ratios=(2, 1))
left.plot(*arc.T, color="0.85", linewidth=7, label="Circular arc")
left.plot(*shapes[0].T, ".--", color="C1", label="Equal weights")
left.plot(*shapes[-1].T, color="C0", label="Tuned weights, by area")
left.scatter(*shapes[-1][1:-1].T, s=40 * weights.value, color="C0", zorder=3)
left.set_aspect("equal")
left.set_axis_off()
left.legend(frameon=False, loc="upper center")
right.semilogy(misfits)
right.set(xlabel="Gradient step", ylabel="Distance from the arc")
figure.tight_layout()
figure.savefig("hanging_chain.png")
print("wrote hanging_chain.png")
