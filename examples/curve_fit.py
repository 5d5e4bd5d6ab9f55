"""Two overlapping spectral lines on a background, fitted in SI units, with error bars.

The fit is an ordinary sum of squares. `standard_errors` takes any expression of the variables, so
the same call gives the errors of the fitted values, of the lines' distance and of the whole curve.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxprox

wavelength = np.linspace(588.2e-9, 590.4e-9, 60)  # around the sodium doublet
true = {"height": [3e-8, 1.6e-8], "centre": [589.0e-9, 589.6e-9], "width": 2e-10, "floor": 4e-9}


def spectrum(height, centre, width, floor, exp):
    return floor + sum(
        height[k] * exp(-(((wavelength - centre[k]) / width) ** 2) / 2) for k in (0, 1)
    )


power = spectrum(**true, exp=np.exp)
sigma = 1e-9 + 0.06 * power
power += sigma * np.random.default_rng(0).normal(size=len(power))

guess = {"height": [2e-8, 2e-8], "centre": [588.9e-9, 589.7e-9], "width": 3e-10, "floor": 1e-9}
fitted = {name: cp.Variable(np.shape(v), name, value=np.array(v)) for name, v in guess.items()}
curve = spectrum(**fitted, exp=cp.exp)
result = cvxprox.solve(cp.Problem(cp.Minimize(cp.sum_squares((curve - power) / sigma))))

print(f"{result.status}, chi-squared {result.value:.1f} for {len(power) - 6} degrees of freedom")
for name, quantity in (fitted | {"splitting": cp.diff(fitted["centre"])}).items():
    errors = result.standard_errors(quantity, absolute=True)
    for value, error in zip(np.ravel(quantity.value), np.ravel(errors), strict=True):
        print(f"{name:>10} {value:.5e} +- {error:.1e}")

band = 2 * result.standard_errors(curve, absolute=True)
figure, axes = plt.subplots(figsize=(7, 3.6), layout="constrained")
x, low, high = 1e9 * wavelength, 1e9 * (curve.value - band), 1e9 * (curve.value + band)
axes.errorbar(x, 1e9 * power, 1e9 * sigma, fmt=".", color="0.35", linewidth=0.8, label="Measured")
axes.plot(x, 1e9 * curve.value, label="Fitted")
axes.fill_between(x, low, high, alpha=0.3, label="Two standard errors")
axes.set(xlabel="Wavelength (nm)", ylabel="Power (nW)")
axes.legend(frameon=False)
figure.savefig("curve_fit.png")
print("wrote curve_fit.png")
