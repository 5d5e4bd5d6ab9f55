"""The tape's values against CVXPY, and its derivatives against finite differences."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from models import cases

from cvxprox import atoms
from cvxprox._linalg.sparse import Sparse
from cvxprox._reading.nonsmooth import nonlinear
from cvxprox._reading.reader import Mode, Reader, given_values
from cvxprox._reading.survey import Survey
from cvxprox._reading.variables import Placement
from cvxprox._tape import builder as building
from cvxprox._tape.builder import Builder
from cvxprox._tape.forms import dense, flat, stack
from cvxprox._tape.tape import Tape, Trace

STEP = 1e-6


class Taped:
    """An expression on a tape, with every atom evaluated pointwise."""

    def __init__(self, expression):
        self.builder, survey = Builder(), Survey([expression])
        reader = Reader(self.builder, survey, Mode.POINTWISE, False, nonlinear)
        placements = [Placement(reader, variable) for variable in survey.variables]
        form, builder = reader.read(expression), self.builder
        self.tape = Tape(builder.slots, np.concatenate(builder.coordinates), builder.nodes, form)
        self.given = np.eye(1, builder.slots)[0]
        for slots, parameter in builder.givens:
            self.given[slots] = given_values(parameter, [])
        self.z = np.zeros(builder.n)
        for placement in placements:
            placement.assign(self.z, placement.variable.value)

    def trace(self, z):
        return Trace(self.tape, self.given, z)

    def jacobian(self, z):
        return Sparse(self.tape.outputs.pattern, self.trace(z).jacobian).to_scipy().toarray()


def differences(function, z):
    moves = STEP * np.eye(len(z))
    return np.column_stack([function(z + d) - function(z - d) for d in moves]) / (2 * STEP)


def leaves():
    """Lower-case vectors and capital matrices. Those named p, q, G, P and R are positive."""
    random = np.random.default_rng(0)

    def signed(shape):
        return random.uniform(0.2, 0.9, shape) * random.choice([-1, 1], shape)

    def variable(value, **attributes):
        return cp.Variable(np.shape(value), value=value, **attributes)

    root = signed((3, 3))
    sparse = cp.Parameter((2, 3), sparsity=([0, 1, 1], [2, 0, 1]))
    sparse.value_sparse = sp.coo_array(([2.0, -1.0, 3.0], ([0, 1, 1], [2, 0, 1])), shape=(2, 3))
    return SimpleNamespace(
        s=variable(signed(())),
        x=variable(np.array([0.3, -0.7, 0.55])),
        y=variable(signed(3)),
        p=variable(abs(signed(3))),
        q=variable(abs(signed(()))),
        c=variable(signed((2, 1))),
        X=variable(signed((2, 3))),
        Y=variable(signed((3, 2))),
        Z=variable(signed((3, 3))),
        F=variable(signed((4, 4))),
        P=variable(abs(signed((2, 3)))),
        R=variable(abs(signed((3, 3))) / 4),
        S=variable(root @ root.T + np.eye(3), symmetric=True),
        D=variable(np.diag(signed(3)), diag=True),
        T=variable(signed((2, 3, 2))),
        U=variable(signed((2, 2, 3))),
        a=signed(3),
        A=signed((2, 3)),
        Q=root + root.T,
        B=sp.csr_array([[0, 2, 0], [-1, 0, 3]]),
        k=cp.Parameter(nonneg=True, value=1.5),
        w=cp.Parameter(3, value=signed(3)),
        W=cp.Parameter((2, 3), value=signed((2, 3))),
        H=cp.Parameter((3, 3), symmetric=True, value=root + root.T),
        V=sparse,
        G=variable(abs(signed((3, 3))) / 4, pos=True),
    )


AFFINE = cases("""
    -x; x + s; X + x; X + c; c + x; T + 1; T + Y; 2 * X; X / 4; X / A; X / a; x - y + a; s + A; x[1]
    x[-1]; x[::-1]; x[[2, 0, 2]]; x[a > 0]; X[1]; X[:, 1:]; X[[0, 1], [2, 1]]; X[A > 0]; X[:, None]
    x[:, None]; x[None, :]; T[..., 0]; T[1, :, ::-1]; X[[1, 0]]; X[:, [2, 2]]; Z[::-2]; X.T
    cp.transpose(T); cp.transpose(T, (1, 2, 0)); cp.swapaxes(T, 0, 1); cp.moveaxis(T, [0], [2])
    cp.reshape(X, (3, 2), order="C"); cp.reshape(X, (3, 2), order="F"); cp.vec(X, order="C")
    cp.reshape(T, (4, -1), order="C"); cp.squeeze(c); X.flatten(order="F"); cp.deep_flatten([X, s])
    cp.hstack([x, s, 1]); cp.hstack([X, c]); cp.vstack([X, x, a]); cp.vstack([s, 2])
    cp.hstack([T, T]); cp.concatenate([X, c], axis=1); cp.concatenate([X, Y], axis=None)
    cp.stack([x, y], axis=1); cp.bmat([[X, c], [Z, Y[:, :1]]]); cp.broadcast_to(x, (2, 2, 3))
    cp.broadcast_to(c, (2, 3)); cp.diag(x); cp.diag(x, 1); cp.diag(x, -2); cp.diag(Z); cp.diag(Z, 1)
    cp.diag(Z, -1); cp.diag(c); cp.upper_tri(F); cp.vec_to_upper_tri(x)
    cp.vec_to_upper_tri(x, strict=True); cp.trace(Z); cp.trace(A @ Y); cp.trace(X @ Y); cp.sum(X)
    cp.sum(s); cp.sum(X, axis=0); cp.sum(X, axis=-1); cp.sum(X, axis=1, keepdims=True)
    cp.sum(T, axis=1); cp.sum(T, axis=(0, 2)); cp.mean(X, axis=0)
    cp.sum(T, axis=(2, 0), keepdims=True); cp.cumsum(x); cp.cumsum(X, axis=0); cp.cumsum(X, axis=1)
    cp.cumsum(X, axis=None); cp.cumsum(T, axis=-1); cp.diff(x); cp.diff(Z, k=2, axis=1); A @ x
    x @ A.T; a @ x; A @ Y; Y @ A; a @ Y; X @ a; B @ x; B @ Y; Y @ B; x @ B.T; X + B
    cp.multiply(B, X); cp.multiply(a, X); cp.multiply(A, x); cp.multiply(c, a); cp.multiply(s, A)
    T @ A; A @ T; T @ a[:2]; a @ T; np.ones((2, 1, 3)) @ Y; cp.kron(A, Y); cp.kron(X, Q)
    cp.kron(B, Y); cp.convolve(a[:2], x); cp.outer(a, x); cp.vdot(A, X)
    cp.einsum("ij,jk->ik", A, Y); cp.real(x); cp.einsum("iji->j", T); cp.partial_trace(F, (2, 2), 1)
    cp.partial_transpose(F, (2, 2), 0); cp.conj(X); cp.imag(x) + x; cp.psd_wrap(Z)
    cp.symmetric_wrap(Z); S @ a; Q @ D; D + Z; 0 * x
""")
PRODUCTS = cases("""
    s * s; s * X; x @ y; x @ x; X @ x; x @ Y; X @ Y; Z @ Z @ Z; X.T @ X; S @ S; D @ Z; Z @ D @ x
    T @ U; T @ X; X @ T; U @ x; x @ T; cp.multiply(x, y); cp.multiply(X, x); cp.multiply(c, x)
    cp.outer(x, y); cp.vdot(X, P); cp.diag(x) @ Z; (A @ x) @ (X @ y); cp.einsum("ij,j->i", X, x)
    x / y; x / s; s / x; 1 / x; a / x; A / x; X / x; x / X; X / c; 2 / s; (x @ y) / (s - 2); a / s
    cp.quad_form(x, Q); cp.quad_form(A @ x + 1, Q[:2, :2]); cp.quad_form(x, sp.csc_array(Q))
    cp.quad_form(a, S); cp.quad_form(cp.exp(x), Q); x @ Q @ x; x @ Z @ y; cp.quad_form(c, Q[1:, 1:])
    cp.prod(x); cp.prod(X); cp.prod(X, axis=0); cp.prod(X, axis=1, keepdims=True); cp.prod(s)
    cp.prod(T, axis=1); cp.cumprod(x); cp.cumprod(F, axis=1); cp.cumprod(X, axis=0)
""")
SMOOTH = cases("""
    cp.exp(X); cp.log(P); cp.log1p(X); cp.entr(P); cp.logistic(30 * X); cp.xexp(P); cp.sqrt(P)
    cp.nlp.sin(X); cp.nlp.cos(T); cp.nlp.tan(X); cp.nlp.sinh(X); cp.nlp.tanh(X); cp.nlp.asinh(X)
    cp.nlp.atanh(X); cp.nlp.normcdf(X); cp.square(X); x**0 + x; x**1; x**3; x**4; x**5; p**-1; x**-2
    x**-3; p**1.5; p**0.3; p**-0.7; cp.power(p, np.pi, approx=False); 2**x; cp.inv_pos(P)
    cp.huber(X, 0.5); cp.huber(3 * x); cp.kl_div(P, p); cp.kl_div(q, p); cp.rel_entr(P, q)
    cp.rel_entr(p, abs(a)); cp.kl_div(abs(a), p); cp.sum_squares(X); cp.sum_squares(X, axis=0)
    cp.sum_squares(X, axis=1, keepdims=True); cp.quad_over_lin(X, q); cp.quad_over_lin(a, q)
    cp.quad_over_lin(X, q, axis=1); cp.quad_over_lin(x, 3); cp.log_sum_exp(X); cp.var(x); cp.std(X)
    cp.log_sum_exp(X, axis=0); cp.log_sum_exp(T, axis=(0, 1), keepdims=True); cp.one_minus_pos(p)
    cp.geo_mean(p); cp.geo_mean(p, [1, 2, 3]); cp.geo_mean(p, [1, 0, 3]); cp.geo_mean(P, axis=1)
    cp.geo_mean(P); cp.harmonic_mean(p); cp.inv_prod(p); cp.pnorm(p, 0.5); cp.pnorm(p, -2)
    cp.diff_pos(p + 1, p / 2); cp.log_normcdf(x); cp.loggamma(3 * p); cp.exp(cp.nlp.sin(X @ Y)) @ X
    cp.log(1 + cp.sum_squares(cp.nlp.tanh(A @ x))) / cp.exp(s)
    cp.sqrt(cp.sum(cp.exp(X), axis=0)) @ cp.nlp.cos(x * s); cp.cumsum(cp.exp(x)) ** 2
""")
KINKED = cases("""
    cp.abs(X); cp.abs(X @ x); cp.pos(X); cp.neg(X); cp.scalene(x, 2, 3); cp.maximum(X, x, 0.1)
    cp.minimum(c, x); cp.max(X); cp.max(X, axis=0); cp.min(X, axis=1, keepdims=True)
    cp.ptp(X, axis=0); cp.max(T, axis=(0, 2)); cp.cummax(F, axis=1); cp.cummax(x); cp.norm1(X)
    cp.norm(X, 1, axis=0); cp.norm(X, 1); cp.norm(X, "inf"); cp.norm_inf(X); cp.norm_inf(X, axis=1)
    cp.norm(x); cp.norm(s); cp.norm(X, "fro"); cp.norm(X, 2, axis=0)
    cp.norm(X, 2, axis=1, keepdims=True); cp.norm(x) ** 2; cp.norm(x, 3); cp.norm(x, 1.5)
    cp.pnorm(X, 4); cp.mixed_norm(X, 2, 1); cp.tv(x); cp.tv(Z); cp.sum_largest(X, 2)
    cp.sum_largest(x, 1.5); cp.sum_smallest(X, 4); cp.sum_largest(Z, 2, axis=1); cp.dotsort(X, a)
    cp.cvar(x, 0.5); cp.dist_ratio(x, a, -a); cp.abs(cp.abs(x) - 0.5)
    cp.norm(cp.maximum(X @ x, cp.exp(s) - 1)) * cp.min(y); cp.abs(cp.exp(x)); cp.abs(-cp.exp(x))
""")
MATRIX = cases("""
    cp.lambda_max(S); cp.lambda_min(S); cp.lambda_sum_largest(S, 2); cp.lambda_sum_smallest(S, 2)
    cp.lambda_max(Y @ Y.T + Q); cp.sigma_max(X); cp.normNuc(X); cp.normNuc(X @ Y)
    cp.von_neumann_entr(S); cp.condition_number(S); cp.gen_lambda_max(Z + Z.T, S)
    cp.pf_eigenvalue(R)
""")
DEFINITE = cases("""
    cp.log_det(S); cp.tr_inv(S); cp.matrix_frac(x, S); cp.matrix_frac(Y, S); cp.matrix_frac(a, S)
    cp.matrix_frac(x, cp.Constant(Q @ Q)); cp.matrix_frac(Y, H @ H); cp.matrix_frac(w, k * S)
    cp.log_det(S + (Z + Z.T) / 8); cp.log_det(cp.diag(p)); cp.log_det(Y @ Y.T + q * np.eye(3))
    cp.matrix_frac(x - s, q * Q @ Q + cp.exp(s) * np.eye(3)); cp.matrix_frac(S @ x, S)
    cp.tr_inv(cp.exp(-abs(Q - np.diag(Q.diagonal())) / q) + 3 * np.eye(3))
    cp.hstack([cp.matrix_frac(A.T, S), cp.log_det(S), cp.matrix_frac(Y, S), cp.tr_inv(S)]) * s
    cp.log_det(S) * cp.log_det(S[:2, :2]) + cp.matrix_frac(cp.exp(x), S) / cp.matrix_frac(y, S)
    cp.log_det(cp.kron(np.eye(8), S) + cp.diag(cp.vec(cp.vstack([P] * 4), order="F")))
""")
POSITIVE = cases("""
    cp.gmatmul(A, G); cp.gmatmul(W, G); cp.eye_minus_inv(G); cp.pf_eigenvalue(G)
    cp.pf_eigenvalue(G @ G.T + 1) * cp.eye_minus_inv(G[:2, 1:] * cp.exp(s) / 3)
""")
OWN = cases("""
    atoms.loggamma(3 * P); atoms.erf(X); atoms.atan(4 * X); atoms.asin(X); atoms.acos(X)
    atoms.cosh(3 * T); atoms.atan2(X, x); atoms.atan2(s, a); atoms.atan2(a, x); atoms.power(P, x)
    atoms.power(q, q); atoms.power(abs(a), s); atoms.power(p, a); atoms.power(p, w)
    atoms.power(np.array([0, 1, 2]) / q, 2 + s); atoms.signed_power(X, 1.852)
    atoms.signed_power(x, 0.54); atoms.signed_power(X, p); atoms.signed_power(x, k)
    atoms.erf(atoms.power(p, y) @ atoms.atan2(x, y)) * atoms.cosh(s)
""")
CODE = cases("""
    atoms.function(np.linalg.det, Z); atoms.function(lambda m, v: np.sin(m @ v), X, x + y)
    atoms.function(np.linalg.solve, S, a) * s; atoms.function(np.outer, w, cp.exp(x))
    atoms.function(np.hypot, X, x, elementwise=True); atoms.function(np.sin, s, elementwise=True)
    atoms.function(np.sin, X, jacobian=np.cos, elementwise=True)
    atoms.function(np.sin, x, jacobian=lambda v: np.diag(np.cos(v))) @ atoms.function(np.exp, y)
""")
PARAMETRIC = cases("""
    k * x + w; W @ x; x @ W.T; cp.multiply(w, X); x / k; x / w; w / x; k * k * s; cp.exp(w) @ x
    V @ x; cp.multiply(V, X); cp.power(p, k); cp.huber(3 * x, k); cp.quad_form(x, H); H @ H @ x
    cp.quad_over_lin(x, k); cp.maximum(x, w); cp.norm(w) * x; cp.kron(W, Y); cp.convolve(w, x)
    cp.dotsort(x, w); cp.rel_entr(p, k); cp.norm(W @ x - k); cp.lambda_max(H) * s; cp.sum(W) * x
""")


def built(text):
    return eval(text, {"cp": cp, "np": np, "sp": sp, "atoms": atoms}, vars(leaves()))


@pytest.mark.filterwarnings("ignore:Reading from a sparse CVXPY expression")
@pytest.mark.parametrize(
    "text",
    AFFINE + PRODUCTS + SMOOTH + KINKED + MATRIX + DEFINITE + POSITIVE + OWN + CODE + PARAMETRIC,
)
def test_value_jacobian_and_hessian(text):
    expression = built(text)
    taped, tol = Taped(expression), 2e-3 if text in MATRIX + CODE else 1e-6
    z = taped.z
    trace = taped.trace(z)
    assert trace.outputs == pytest.approx(flat(expression.value), rel=1e-10, abs=1e-12)
    slopes = differences(lambda z: taped.trace(z).outputs, z)
    assert taped.jacobian(z) == pytest.approx(slopes, rel=1e-6, abs=1e-7)
    weights = np.random.default_rng(1).normal(size=expression.size)
    curvature = differences(lambda z: weights @ taped.jacobian(z), z)
    hessian = trace.hessian(weights).to_scipy().toarray()
    assert hessian == pytest.approx(curvature, rel=tol, abs=tol)


@pytest.mark.parametrize("text", [text for text in OWN + CODE if "/" not in text])
def test_cvxpy_has_the_gradients_of_our_atoms(text):
    expression = built(text)
    variables = Survey([expression]).variables
    if any(variable.is_symmetric() and variable.ndim for variable in variables):
        variables = variables[-1:]
    gradient = np.vstack([np.atleast_2d(dense(expression.grad[v])) for v in variables])
    jacobian = (taped := Taped(expression)).jacobian(taped.z)
    assert pytest.approx(jacobian[:, -len(gradient) :], rel=1e-6, abs=1e-7) == gradient.T


@pytest.mark.parametrize("text", ["cp.log_sum_exp(2000 * x)", "cp.logistic(2000 * x)"])
def test_large_arguments_do_not_overflow(text):
    expression = built(text)
    taped = Taped(expression)
    assert taped.trace(taped.z).outputs == pytest.approx(flat(expression.value))
    assert np.isfinite(taped.jacobian(taped.z)).all()


@pytest.mark.parametrize(
    "function",
    [
        lambda x: cp.exp(cp.sum(x) / 20),
        lambda x: cp.sum(x) * cp.sum(cp.nlp.sin(x)),
        lambda x: x / cp.sum(x),
        lambda x: cp.square(x - cp.mean(x)),
        lambda x: cp.nlp.sin(cp.cumsum(x)),
        lambda x: cp.log_sum_exp(x) * x,
    ],
)
def test_wide_rows_are_lifted_and_keep_their_derivatives(function, monkeypatch):
    monkeypatch.setattr(building, "_MOST_ENTRIES", 50)
    x = cp.Variable(20, value=np.random.default_rng(0).uniform(0.5, 1, 20))
    expression = function(x)
    taped = Taped(expression)
    builder, z = taped.builder, taped.z
    assert builder.n > 20
    assert taped.trace(z).outputs == pytest.approx(flat(expression.value))
    # The rows that define the stand-ins give their derivatives, by the implicit function theorem.
    rows = stack([block.form for block in builder.blocks if block.equality])
    ties = Tape(builder.slots, taped.tape.coordinates, builder.nodes, rows)
    defined = (
        Sparse(ties.outputs.pattern, Trace(ties, taped.given, z).jacobian).to_scipy().toarray()
    )
    tangent = np.vstack([np.eye(20), -np.linalg.solve(defined[:, 20:], defined[:, :20])])
    slopes = differences(lambda z: taped.trace(z).outputs, z)[:, :20]
    assert taped.jacobian(z) @ tangent == pytest.approx(slopes, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: cp.square(cp.sum(x) - 1),
        lambda x: cp.sum_squares(x - cp.mean(x)),
        lambda x: cp.log_sum_exp(x),
        lambda x: cp.norm(x),
        lambda x: cp.sum(x / cp.sum(x)),
        lambda x: cp.sum_squares(cp.cumsum(x)),
        lambda x: cp.sum(cp.diag(x[:100]) @ cp.diag(x[100:200])),
    ],
)
def test_a_dense_row_leaves_the_hessian_sparse(function):
    x = cp.Variable(3000, value=np.ones(3000))
    assert len(Taped(function(x)).tape.curvature.pattern) < 10 * x.size
