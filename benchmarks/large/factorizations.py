"""Low-rank and bilinear models of size n, from random starts."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy import multiply


def _start(random: np.random.Generator, *shape: int, upper: float = np.inf) -> cp.Variable:
    return cp.Variable(shape, bounds=[0, upper], value=random.uniform(0.1, 0.9, shape))


def topics(n: int) -> cp.Problem:
    """Four topics, each a distribution over n words, and their weights in 2n documents."""
    random = np.random.default_rng(1)
    counts = random.gamma(2, size=(2 * n, 4)) @ random.dirichlet(np.full(n, 0.3), 4)
    counts *= 1 + 0.1 * random.normal(size=counts.shape)
    weights, words = _start(random, 2 * n, 4), _start(random, 4, n)
    misfit = cp.sum_squares(weights @ words - counts)
    return cp.Problem(cp.Minimize(misfit), [cp.sum(words, axis=1) == 1])


def ratings(n: int) -> cp.Problem:
    """Rank 4 from ten ratings by each of n users, of n / 5 films."""
    random, films = np.random.default_rng(2), n // 5
    user, film = np.arange(n).repeat(10), random.integers(films, size=10 * n)
    seen = np.sum(random.random((n, 4))[user] * random.random((films, 4))[film], axis=1)
    tastes, traits = (cp.Variable((k, 4), value=random.random((k, 4))) for k in (n, films))
    misfit = cp.sum_squares(cp.sum(multiply(tastes[user], traits[film]), axis=1) - seen)
    size = cp.sum_squares(tastes) + cp.sum_squares(traits)
    return cp.Problem(cp.Minimize(misfit + 0.1 * size))


def tensor(n: int) -> cp.Problem:
    """Nonnegative rank 3 factors of a cube of side n, from 30 n of its entries."""
    random = np.random.default_rng(3)
    where = random.integers(n, size=(3, 30 * n))
    seen = np.prod([random.random((n, 3))[index] for index in where], axis=0).sum(axis=1)
    a, b, c = factors = [_start(random, n, 3) for _ in where]
    fitted = cp.sum(multiply(multiply(a[where[0]], b[where[1]]), c[where[2]]), axis=1)
    size = sum(cp.sum_squares(factor) for factor in factors)
    return cp.Problem(cp.Minimize(cp.sum_squares(fitted - seen) + 0.01 * size))


def pooling(n: int) -> cp.Problem:
    """Blends 3n feeds in n pools into 2n products, each with a limit on its sulphur."""
    random = np.random.default_rng(4)

    def links(ends: np.ndarray, count: int) -> sp.csr_array:
        return sp.eye_array(count, format="csr")[ends].T

    feed, filled = random.integers(3 * n, size=5 * n), np.arange(n).repeat(5)
    drained, product = np.arange(n).repeat(4), random.integers(2 * n, size=4 * n)
    sulphur, limits = random.uniform(0.5, 4, 3 * n), random.uniform(1.5, 3, 2 * n)
    inflow, outflow = _start(random, 5 * n, upper=100), _start(random, 4 * n, upper=100)
    quality = cp.Variable(n, bounds=[0.5, 4], value=np.full(n, 2.0))
    into, out_of, made = links(filled, n), links(drained, n), links(product, 2 * n)
    constraints = [
        into @ inflow == out_of @ outflow,
        into @ multiply(sulphur[feed], inflow) == multiply(quality, out_of @ outflow),
        made @ multiply(quality[drained], outflow) <= multiply(limits, made @ outflow),
        links(feed, 3 * n) @ inflow <= 60,
        made @ outflow <= 80,
    ]
    profit = (20 - 3 * limits)[product] @ outflow - (18 - 3.5 * sulphur)[feed] @ inflow
    return cp.Problem(cp.Maximize(profit), constraints)


def neural_network(n: int) -> cp.Problem:
    """One hidden layer of eight units, fitted to n samples of five features."""
    random = np.random.default_rng(5)
    features = random.normal(size=(n, 5))
    labels = np.sin(features[:, 0]) + features[:, 1] * features[:, 2] / 2
    inner = cp.Variable((5, 8), value=random.normal(size=(5, 8)) / 2)
    outer = cp.Variable(8, value=random.normal(size=8) / 2)
    misfit = cp.sum_squares(cp.nlp.tanh(features @ inner + 0.5) @ outer - labels) / n
    size = cp.sum_squares(inner) + cp.sum_squares(outer)
    return cp.Problem(cp.Minimize(misfit + 1e-3 * size))


MODELS = {
    topics: (25, 80),
    ratings: (200, 1500),
    tensor: (30, 150),
    pooling: (30, 300),
    neural_network: (200, 2000),
}
