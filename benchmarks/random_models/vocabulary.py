"""What random models are made of. Each entry is a function of a `Drawer` of affine arguments."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

# Each takes the generator of random numbers, and gives a shape, attributes and a value with them.
VARIABLES = {
    "scalar": lambda r: ((), {}, r.normal()),
    "vector": lambda r: ((3,), {}, r.normal(size=3)),
    "matrix": lambda r: ((2, 2), {}, r.normal(size=(2, 2))),
    "array": lambda r: ((2, 1, 2), {}, r.normal(size=(2, 1, 2))),
    "nonneg": lambda r: ((3,), {"nonneg": True}, r.uniform(0.2, 2, 3)),
    "nonpos": lambda r: ((2,), {"nonpos": True}, -r.uniform(0.2, 2, 2)),
    "pos": lambda r: ((2,), {"pos": True}, r.uniform(0.2, 2, 2)),
    "neg": lambda r: ((), {"neg": True}, -r.uniform(0.2, 2)),
    "bounds": lambda r: ((3,), {"bounds": [-1.0, np.array([1, np.inf, 2])]}, r.uniform(-1, 1, 3)),
    "symmetric": lambda r: ((2, 2), {"symmetric": True}, definite(r, 2) - np.eye(2)),
    "PSD": lambda r: ((3, 3), {"PSD": True}, definite(r, 3)),
    "NSD": lambda r: ((2, 2), {"NSD": True}, -definite(r, 2)),
    "diag": lambda r: ((2, 2), {"diag": True}, np.diag(r.normal(size=2))),
    "sparsity": lambda r: ((2, 2), {"sparsity": ([0, 1], [1, 0])}, np.eye(2)[::-1] * r.normal()),
}
COMPLEX_VARIABLES = {
    "complex": lambda r: ((2,), {"complex": True}, r.normal(size=2) + 1j * r.normal(size=2)),
    "complex scalar": lambda r: ((), {"complex": True}, r.normal() + 1j * r.normal()),
    "imag": lambda r: ((2,), {"imag": True}, 1j * r.normal(size=2)),
    "hermitian": lambda r: ((2, 2), {"hermitian": True}, definite(r, 2, True) - np.eye(2)),
}


def definite(random, order, is_complex=False):
    root = random.normal(size=(order, order))
    root = root + 1j * random.normal(size=(order, order)) if is_complex else root
    return root @ root.conj().T / order + 0.3 * np.eye(order)


def square(v):
    return cp.reshape(v, (2, 2), order="F")


# From a vector of four entries to an array of two or more.
AFFINE = {
    "index": lambda v, r: v[::-1][:3],
    "fancy index": lambda v, r: v[[3, 0, 0, 1]],
    "mask": lambda v, r: square(v)[np.array([[True, False], [True, True]])],
    "sparse product": lambda v, r: sp.csr_array(np.triu(r.normal(size=(4, 4)))) @ v,
    "right product": lambda v, r: square(v).T @ r.normal(size=(2, 3)),
    "multiply": lambda v, r: cp.multiply(r.normal(size=(1, 2)), square(v)),
    "divide": lambda v, r: v / r.uniform(0.5, 2, 4),
    "cumsum": lambda v, r: cp.cumsum(square(v), axis=int(r.integers(2))),
    "diff": lambda v, r: cp.diff(v),
    "diag": lambda v, r: cp.diag(cp.diag(square(v)), int(r.integers(-1, 2))),
    "trace": lambda v, r: cp.trace(square(v)) + v[:2],
    "sum": lambda v, r: cp.sum(square(v), axis=int(r.integers(2)), keepdims=True),
    "mean": lambda v, r: v - cp.mean(v),
    "kron": lambda v, r: cp.kron(r.normal(size=(1, 2)), square(v)),
    "right kron": lambda v, r: cp.kron(square(v), r.normal(size=(2, 1))),
    "convolve": lambda v, r: cp.convolve(r.normal(size=2), v),
    "outer": lambda v, r: cp.outer(v[:2], r.normal(size=2)) + square(v),
    "vdot": lambda v, r: cp.vdot(r.normal(size=4), v) - v,
    "bmat": lambda v, r: cp.bmat([[square(v), np.eye(2)], [-square(v).T, square(v)]]),
    "stack": lambda v, r: cp.stack([v[:2], v[2:]], axis=1),
    "concatenate": lambda v, r: cp.concatenate([square(v), square(v).T], axis=1),
    "broadcast": lambda v, r: cp.broadcast_to(v, (2, 4)),
    "triangles": lambda v, r: cp.upper_tri(cp.vec_to_upper_tri(v[:3], strict=True)),
    "axes": lambda v, r: cp.squeeze(cp.moveaxis(cp.reshape(v, (2, 1, 2), order="C"), [0], [2])),
    "einsum": lambda v, r: cp.einsum("ij,jk->ki", square(v), r.normal(size=(2, 2))),
    "partial trace": lambda v, r: cp.partial_trace(cp.outer(v, r.normal(size=4)), (2, 2), 1),
    "partial transpose": lambda v, r: cp.partial_transpose(cp.diag(v[:3], 1), (2, 2), 0),
}


def _perspective(d):
    x, s = d.copy_of(d.any(2)), d.copy_of(d.positive(()), nonneg=True)
    return cp.perspective(cp.sum_squares(x) + cp.norm1(x), s)


def _support(d):
    x = cp.Variable(2)
    return cp.suppfunc(x, [cp.norm(x - 0.5) <= 1])(d.any(2))


def _partial(d):
    x, y = d.copy_of(d.any(2)), cp.Variable(2)
    inner = cp.Problem(cp.Minimize(cp.norm1(x - y) + cp.sum_squares(y)), [y >= 0.5])
    return cp.transforms.partial_optimize.partial_optimize(inner, [y], solver=cp.CLARABEL)


# Convex or concave.
ATOMS = {
    "abs": lambda d: cp.abs(d.any(3)),
    "entr": lambda d: cp.entr(d.positive(3)),
    "exp": lambda d: cp.exp(d.any(2)),
    "huber": lambda d: cp.huber(d.any(3), d.data(0.7, nonneg=True)),
    "inv_pos": lambda d: cp.inv_pos(d.positive(2)),
    "kl_div": lambda d: cp.kl_div(d.positive(2), d.positive(2)),
    "log": lambda d: cp.log(d.positive(2)),
    "log1p": lambda d: cp.log1p(d.positive(2) - 0.9),
    "log_normcdf": lambda d: cp.log_normcdf(d.any(2)),
    "loggamma": lambda d: cp.loggamma(d.positive(2)),
    "logistic": lambda d: cp.logistic(d.any(2)),
    "maximum": lambda d: cp.maximum(d.any(2), d.any(()), 0.2),
    "minimum": lambda d: cp.minimum(d.any((2, 2)), d.any((2, 2))),
    "neg": lambda d: cp.neg(d.any(3)),
    "pos": lambda d: cp.pos(d.any(3)),
    "power": lambda d: cp.power(d.positive(3), d.choice(-2, -0.5, 0.3, 1.5, 2.5, 3, 6)),
    "exact power": lambda d: cp.power(d.positive(2), d.choice(-1.3, 0.7, np.pi), approx=False),
    "even power": lambda d: d.any(2) ** d.choice(2, 4),
    "rel_entr": lambda d: cp.rel_entr(d.positive(2), d.positive(())),
    "scalene": lambda d: cp.scalene(d.any(2), 2, 0.5),
    "sqrt": lambda d: cp.sqrt(d.positive(2)),
    "xexp": lambda d: cp.xexp(cp.pos(d.any(2))),
    "cummax": lambda d: cp.cummax(d.any((2, 2)), axis=d.choice(0, 1)),
    "cvar": lambda d: cp.cvar(d.any(4), 0.6),
    "dotsort": lambda d: cp.dotsort(d.any(3), d.random.normal(size=2)),
    "geo_mean": lambda d: cp.geo_mean(d.positive(3), d.choice(None, [1, 2, 1], [1, 0, 2])),
    "harmonic_mean": lambda d: cp.harmonic_mean(d.positive(3)),
    "inv_prod": lambda d: cp.inv_prod(d.positive(2)),
    "log_sum_exp": lambda d: cp.log_sum_exp(d.any((2, 2)), axis=d.axis()),
    "max": lambda d: cp.max(d.any((2, 2)), axis=d.axis()),
    "min": lambda d: cp.min(d.any((2, 2)), axis=d.axis()),
    "mixed_norm": lambda d: cp.mixed_norm(d.any((2, 2)), 2, 1),
    "norm": lambda d: cp.norm(d.any((2, 3)), d.choice(1, 2, "inf"), axis=d.choice(0, 1)),
    "matrix norm": lambda d: cp.norm(d.any((2, 3)), d.choice(1, 2, "inf", "fro", "nuc")),
    "pnorm": lambda d: cp.pnorm(d.any(d.choice(1, 3)), d.choice(1.5, 2, 3)),
    "concave pnorm": lambda d: cp.pnorm(d.positive(2), d.choice(-1, 0.5)),
    "ptp": lambda d: cp.ptp(d.any(3)),
    "quad_form": lambda d: cp.quad_form(d.any(2), d.choice(1, -1) * definite(d.random, 2)),
    "quad_over_lin": lambda d: cp.quad_over_lin(d.any(2), d.positive(())),
    "std": lambda d: cp.std(d.any(3)),
    "sum_largest": lambda d: cp.sum_largest(d.any(4), d.choice(1, 2, 2.5)),
    "sum_smallest": lambda d: cp.sum_smallest(d.any(3), 2),
    "sum_squares": lambda d: cp.sum_squares(d.any((2, 2)), axis=d.axis()),
    "tv": lambda d: cp.tv(d.any(d.choice(3, (2, 2)))),
    "var": lambda d: cp.var(d.any(3)),
    "lambda_max": lambda d: cp.lambda_max(d.definite(3)),
    "lambda_min": lambda d: cp.lambda_min(d.definite(2)),
    "lambda_sum_largest": lambda d: cp.lambda_sum_largest(d.definite(3), 2),
    "lambda_sum_smallest": lambda d: cp.lambda_sum_smallest(d.definite(3), 2),
    "log_det": lambda d: cp.log_det(d.definite(2)),
    "matrix_frac": lambda d: cp.matrix_frac(d.any(2), d.definite(2)),
    "tr_inv": lambda d: cp.tr_inv(d.definite(2)),
    "von_neumann_entr": lambda d: cp.von_neumann_entr(d.declared_definite(2)),
    "quantum_rel_entr": lambda d: cp.quantum_rel_entr(
        d.declared_definite(2), definite(d.random, 2)
    ),
}
# These have a meaning only where the DCP rules allow them.
CONVEX_ONLY = {"perspective": _perspective, "suppfunc": _support, "partial_optimize": _partial}
COMPLEX_ATOMS = {
    "complex abs": lambda d: cp.abs(d.complex(2)),
    "complex norm": lambda d: cp.norm(d.complex(2), d.choice(1, 2, 3, "inf")),
    "complex matrix norm": lambda d: cp.norm(d.complex((2, 2)), d.choice(2, "fro", "nuc")),
    "complex squares": lambda d: cp.quad_over_lin(d.complex(2), d.positive(())),
    "complex quad_form": lambda d: cp.quad_form(d.complex(2), definite(d.random, 2, True)),
    "complex matrix_frac": lambda d: cp.matrix_frac(d.complex(2), d.definite(2, True)),
    "complex lambda_max": lambda d: cp.lambda_max(d.definite(2, True)),
    "complex lambda_sum_largest": lambda d: cp.lambda_sum_largest(d.definite(3, True), 2),
    "complex log_det": lambda d: cp.log_det(d.definite(2, True)),
    "complex entropy": lambda d: cp.von_neumann_entr(d.declared_definite(2, True)),
    "conj": lambda d: cp.abs(cp.imag(cp.conj(d.complex(2)) * (1 + 2j)) + cp.real(d.complex(2))),
}
NONCONVEX = {
    "product": lambda d: cp.multiply(d.any(2), d.any(2)),
    "matrix product": lambda d: d.any((2, 2)) @ d.any(2),
    "quotient": lambda d: d.any(2) / (cp.square(d.any(2)) + 0.5),
    "odd power": lambda d: d.any(2) ** d.choice(3, 5),
    "negative power": lambda d: (-d.positive(2)) ** d.choice(-2, -3),
    "indefinite": lambda d: cp.quad_form(d.any(2), np.array([[1.0, 2.0], [2.0, -1.0]])),
    "prod": lambda d: cp.prod(d.any((2, 2)), axis=d.axis()),
    "cumprod": lambda d: cp.cumprod(d.any(3)),
    "signed xexp": lambda d: cp.xexp(d.any(2)),
    "one_minus_pos": lambda d: cp.one_minus_pos(d.positive(2) / 3),
    "wave": lambda d: d.choice(cp.nlp.sin, cp.nlp.cos)(d.any(2)),
    "sigmoid": lambda d: d.choice(cp.nlp.tanh, cp.nlp.asinh, cp.nlp.normcdf, cp.nlp.sinh)(d.any(2)),
    "pole": lambda d: d.choice(cp.nlp.tan, cp.nlp.atanh)(d.positive(2) / 3),
}
# What may be wrapped around any term of a nonconvex model.
OUTER = (cp.abs, cp.square, cp.pos, cp.nlp.tanh, cp.huber, lambda e: cp.norm(e - 1, "inf"))
# Each is a whole objective, to be minimised.
QUASICONVEX = {
    "ratio": lambda d: cp.norm(d.any(2)) / d.copy_of(d.positive(()), nonneg=True),
    "ceil": lambda d: cp.ceil(d.any(())),
    "floor": lambda d: cp.floor(d.any(())),
    "length": lambda d: cp.length(d.any(3)),
    "dist_ratio": lambda d: cp.dist_ratio(d.positive(2), np.ones(2), np.full(2, -2.0)),
    "gen_lambda_max": lambda d: cp.gen_lambda_max(d.definite(2), d.definite(2)),
    "condition_number": lambda d: cp.condition_number(d.definite(2)),
}


def _equality(d, unit, is_complex):
    side = d.complex(1) if is_complex else d.any(d.choice((), 1))
    return unit * side == d.data(unit * side.value)


def _hermitian_trace(d, unit):
    side = cp.trace(d.definite(2, True) @ (unit * definite(d.random, 2, True)))
    return side == np.real(side.value)


def _long_power(d, unit):
    alpha = np.array([[0.2, 0.5], [0.3, 0.25], [0.5, 0.25]])
    bases, heights = unit * d.positive((3, 2)), unit * (d.positive(2) / 10 - 0.1)
    if d.choice(0, 1):
        return cp.PowConeND(bases.T, heights, alpha.T, axis=1)
    return cp.PowConeND(bases, heights, alpha)


def _second_order(d, unit, tail):
    axis = d.choice(0, 1) if tail.ndim > 1 else 0
    norms = np.linalg.norm(tail.value, axis=axis) if tail.size else 0.0
    return cp.SOC(unit * (d.positive(np.shape(norms)) / 10 + norms), unit * tail, axis)


def _exponential(d, unit):
    x, y = d.positive(2) - 1, d.positive(2) + 0.5
    z = d.positive(2) / 10 + y.value * np.exp(x.value / y.value)
    return cp.ExpCone(unit * x, unit * y, unit * z)


def _relative_entropy(d, unit):
    x, y = d.positive(2), d.positive(2)
    z = d.positive(2) / 10 + cp.rel_entr(x, y).value
    return cp.RelEntrConeQuad(unit * x, unit * y, unit * z, 3, 3)


# Each takes a unit too, and holds at the planted point.
CONES = {
    "equality": lambda d, unit: _equality(d, unit, False),
    "inequality": lambda d, unit: unit * d.positive(3) >= unit * 0.15,
    "NonNeg": lambda d, unit: cp.NonNeg(unit * d.positive(2)),
    "PSD": lambda d, unit: unit * d.definite(d.choice(1, 2, 3)) >> 0,
    "SOC": lambda d, unit: _second_order(d, unit, d.any(d.choice(1, 3, (2, 3)))),
    "ExpCone": _exponential,
    "PowCone3D": lambda d, unit: cp.PowCone3D(
        unit * d.positive(2), unit * d.positive(2), unit * (d.positive(2) / 10 - 0.1), [0.3, 0.6]
    ),
    "PowConeND": _long_power,
    "RelEntrConeQuad": _relative_entropy,
}
COMPLEX_CONES = {
    "complex equality": lambda d, unit: _equality(d, unit, True),
    "Hermitian trace": _hermitian_trace,
    "complex PSD": lambda d, unit: unit * d.definite(2, True) >> 0,
    "complex SOC": lambda d, unit: _second_order(d, unit, d.complex(d.choice(2, (2, 2)))),
}
