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


def minimax_fit(size=1.0):
    random, features, signal = _design(1500 * size**0.5, 60 * size**0.5)
    misfit = features @ cp.Variable(features.shape[1]) - signal - random.random(len(signal))
    return cp.Problem(cp.Minimize(cp.norm_inf(misfit)))


def fused_lasso(size=1.0):
    random, features, signal = _design(120 * size**0.5, 800 * size**0.5)
    weights = cp.Variable(features.shape[1])
    misfit = features @ weights - signal - random.normal(size=len(signal))
    return cp.Problem(
        cp.Minimize(cp.sum_squares(misfit) + 9 * (cp.norm1(weights) + cp.tv(weights)))
    )


def multinomial_regression(size=1.0):
    random, features, _ = _design(400 * size**0.5, 40 * size**0.5)
    truth = 0.3 * random.normal(size=(features.shape[1], 4))
    labels = np.eye(4)[(features @ truth + random.gumbel(size=(len(features), 4))).argmax(axis=1)]
    weights = cp.Variable(truth.shape)
    scores = features @ weights
    loss = cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(cp.multiply(labels, scores))
    return cp.Problem(cp.Minimize(loss + 4 * cp.sum(cp.abs(weights))))


def emission_tomography(size=1.0):
    random, features, _ = _design(900 * size**0.5, 120 * size**0.5)
    paths, rates = features**2, cp.Variable(features.shape[1], nonneg=True)
    counts = 1.0 + random.poisson(paths @ np.maximum(random.normal(size=rates.size), 0))
    return cp.Problem(cp.Minimize(cp.sum(cp.kl_div(counts, paths @ rates + 1))))


def graphical_lasso(size=1.0):
    _, features, _ = _design(150 * size**0.5, 32 * size**0.5)
    precision = cp.Variable((features.shape[1],) * 2, symmetric=True)
    fit = cp.sum(cp.multiply(np.cov(features.T), precision)) - cp.log_det(precision)
    return cp.Problem(cp.Minimize(fit + 0.1 * cp.sum(cp.abs(precision))))


def robust_components(size=1.0):
    """The principal component pursuit of Candes, Li, Ma and Wright (2011)."""
    random, features, _ = _design(36 * size**0.5, 2)
    seen = features @ random.normal(size=(2, int(0.9 * len(features))))
    seen += 6 * (random.random(seen.shape) < 0.04)
    low_rank = cp.Variable(seen.shape)
    outliers = cp.sum(cp.abs(seen - low_rank)) / len(seen) ** 0.5
    return cp.Problem(cp.Minimize(cp.normNuc(low_rank) + outliers))


def isotonic_regression(size=1.0):
    count = int(20_000 * size)
    seen = np.log1p(np.arange(count)) + np.random.default_rng(7).normal(size=count)
    levels = cp.Variable(count)
    return cp.Problem(cp.Minimize(cp.sum_squares(levels - seen)), [cp.diff(levels) >= 0])


MODELS = (
    elastic_net,
    square_root_lasso,
    quantile_regression,
    poisson_regression,
    nonnegative_least_squares,
    value_at_risk,
    mean_variance,
    largest_cut,
    minimax_fit,
    fused_lasso,
    multinomial_regression,
    emission_tomography,
    graphical_lasso,
    robust_components,
    isotonic_regression,
)
