"""What do a chain's joints weigh? PyTorch learns it from shapes, through a nonconvex solve.

It needs the extra `cvxprox[torch]`.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import torch

from cvxprox.torch import Layer

start = np.column_stack([np.linspace(0.7, 2.8, 4), [-0.6, -1.1, -1.1, -0.6]])
joints, weights, span = cp.Variable((4, 2), value=start), cp.Parameter(4), cp.Parameter()
chain = cp.vstack([np.zeros((1, 2)), joints, cp.reshape(cp.hstack([span, 0]), (1, 2), order="F")])
links = cp.sum(cp.diff(chain) ** 2, axis=1) == 1
hang = Layer(cp.Problem(cp.Minimize(weights @ joints[:, 1]), [links]), [weights, span], [joints])

spans, truth = torch.tensor([3.0, 3.5, 4.0]).double(), torch.tensor([0.1, 0.5, 0.15, 0.25]).double()
(seen,) = hang(truth, spans)

scores = torch.zeros(4, dtype=torch.float64, requires_grad=True)
optimiser, guesses = torch.optim.LBFGS([scores], max_iter=25, line_search_fn="strong_wolfe"), []


def misfit():
    optimiser.zero_grad()
    guesses.append(scores.softmax(0).detach().numpy())
    loss = 100 * (hang(scores.softmax(0), spans)[0] - seen).square().sum()
    loss.backward()
    return loss


optimiser.step(misfit)
print("learned shares of the weight:", guesses[-1].round(3))

figure, (shapes, shares) = plt.subplots(1, 2, figsize=(8, 3.2))
(even,) = hang(torch.full_like(truth, 0.25), spans)
for width, *both in zip(spans.tolist(), even, seen, strict=True):
    lines = [
        shapes.plot(*np.vstack([[0, 0], shape, [width, 0]]).T, "o-", color=color, markersize=3)[0]
        for shape, color in zip(both, ["0.8", "black"], strict=True)
    ]
shapes.legend(lines, ["First guess", "Seen"], frameon=False, loc="upper center", ncols=2)
shapes.set(xlabel="Position", ylabel="Height", ylim=(-2, 0.5), aspect="equal")
shares.plot(guesses, label=[f"Joint {k}" for k in range(1, 5)])
shares.hlines(truth, 0, len(guesses) - 1, color="0.75", linestyle=":")
shares.set(xlabel="Evaluation", ylabel="Share of the weight")
shares.legend(frameon=False, ncols=2, loc="center right", bbox_to_anchor=(1, 0.62))
figure.tight_layout()
figure.savefig("learned_costs.png")
print("wrote learned_costs.png")
