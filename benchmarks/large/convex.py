"""Large convex models from statistics and finance. `size` is a factor on the amount of data."""

import cvxpy as cp
import numpy as np


def _design(rows, columns):
    random = np.random.default_rng(7)
    features = random.normal(size=(int(rows), int(columns))) + 0.3 * random.normal(
        size=(int(rows), 1)
    )
    truth = random.normal(size=int(columns)) * (random.random(int(columns)) < 15 / columns)
    return random, features, features @ truth


def elastic_net(size=1.0):
    random, features, signal = _design(200 * size**0.5, 1000 * size**0.5)
    weights, intercept = cp.Variable(features.shape[1]), cp.Variable()
    misfit = features @ weights + intercept - signal - random.normal(size=len(signal))
    penalty = 0.1 * cp.norm1(weights) + 0.01 * cp.sum_squares(weights)
    return cp.Problem(cp.Minimize(cp.sum_squares(misfit) / len(signal) + penalty))


def square_root_lasso(size=1.0):
    random, features, signal = _design(200 * size**0.5, 1000 * size**0.5)
    weights = cp.Variable(features.shape[1])
    misfit = features @ weights - signal - random.normal(size=len(signal))
    return cp.Problem(cp.Minimize(cp.norm(misfit) + 2 * cp.norm1(weights)))


def quantile_regression(size=1.0):
    random, features, signal = _design(2000 * size**0.5, 60 * size**0.5)
    misfit = signal + random.standard_t(3, len(signal)) - features @ cp.Variable(features.shape[1])
    return cp.Problem(cp.Minimize(cp.sum(cp.maximum(0.9 * misfit, -0.1 * misfit))))


def poisson_regression(size=1.0):
    random, features, signal = _design(1500 * size**0.5, 100 * size**0.5)
    counts, weights = random.poisson(np.exp(signal / 6)), cp.Variable(features.shape[1])
    rates = features @ weights
    return cp.Problem(cp.Minimize(cp.sum(cp.exp(rates)) - counts @ rates + 20 * cp.norm1(weights)))


def nonnegative_least_squares(size=1.0):
    random, features, signal = _design(400 * size**0.5, 300 * size**0.5)
    weights = cp.Variable(features.shape[1], nonneg=True)
    target = signal + random.normal(size=len(signal))
    return cp.Problem(cp.Minimize(cp.sum_squares(features @ weights - target)))


def value_at_risk(size=1.0):
    """The conditional value at risk of Rockafellar and Uryasev (2000)."""
    random, features, _ = _design(2000 * size**0.5, 100 * size**0.5)
    returns = 0.02 * features + 0.002 * random.random(features.shape[1])
    shares, level = cp.Variable(features.shape[1], nonneg=True), cp.Variable()
    risk = level + cp.sum(cp.pos(-returns @ shares - level)) / (0.05 * len(returns))
    return cp.Problem(cp.Minimize(risk), [cp.sum(shares) == 1, shares <= 0.1])


def mean_variance(size=1.0):
    random, features, _ = _design(600 * size**0.5, 400 * size**0.5)
    shares = cp.Variable(features.shape[1], nonneg=True)
    risk = cp.quad_form(shares, np.cov(features.T), assume_PSD=True)
    gain = 0.1 * random.random(features.shape[1]) @ shares
    return cp.Problem(cp.Maximize(gain - risk), [cp.sum(shares) == 1])


def largest_cut(size=1.0):
    """The semidefinite relaxation of Goemans and Williamson (1995)."""
    order = int(50 * size**0.5)
    edges = np.triu(np.random.default_rng(7).random((order, order)) < 0.2, 1) + 0.0
    gram = cp.Variable((order, order), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(edges, gram))), [cp.diag(gram) == 1])


MODELS = (
    elastic_net,
    square_root_lasso,
    quantile_regression,
    poisson_regression,
    nonnegative_least_squares,
    value_at_risk,
    mean_variance,
    largest_cut,
)
