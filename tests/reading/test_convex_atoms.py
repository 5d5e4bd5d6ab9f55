"""Every DCP atom, cone and attribute, against a plain CVXPY solve."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.atoms.quantum_rel_entr import quantum_rel_entr
from cvxpy.transforms.partial_optimize import partial_optimize
from models import cases

import cvxprox

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")


def names():
    random = np.random.default_rng(0)

    def complex_(*shape):
        return random.normal(size=shape) + 1j * random.normal(size=shape)

    root, G = random.normal(size=(3, 3)), complex_(2, 2)
    u, v = cp.Variable(3), cp.Variable(3)
    return SimpleNamespace(
        cp=cp,
        np=np,
        sp=sp,
        s=cp.Variable(),
        t=cp.Variable(nonneg=True),
        x=cp.Variable(3),
        y=cp.Variable(3),
        c=cp.Variable((3, 1)),
        X=cp.Variable((2, 3)),
        Y=cp.Variable((2, 3)),
        Z=cp.Variable((3, 3)),
        T=cp.Variable((2, 2, 2)),
        S=cp.Variable((3, 3), symmetric=True),
        E=cp.Variable((2, 2), symmetric=True),
        F=cp.Variable((2, 2), symmetric=True),
        z=cp.Variable(2, complex=True),
        i=cp.Variable(2, imag=True),
        C=cp.Variable((2, 2), complex=True),
        H=cp.Variable((2, 2), hermitian=True),
        u=u,
        ball=cp.suppfunc(v, [cp.norm(v) <= 1, v[0] >= 0.1]),
        a=np.array([0.5, -1.0, 2.0]),
        A=random.normal(size=(2, 3)),
        Q=root @ root.T + np.eye(3),
        I=np.eye(3),
        g=complex_(2),
        G=G,
        K=G @ G.conj().T + np.eye(2),
        k=cp.Parameter(nonneg=True, value=1.5),
        w=cp.Parameter(3, value=[1.0, -2.0, 0.5]),
        P=cp.Parameter((3, 3), PSD=True, value=root @ root.T),
        h=cp.Parameter(2, complex=True, value=complex_(2)),
        M=cp.Parameter((2, 2), hermitian=True, value=G + G.conj().T),
    )


def pull(variables):
    """A strongly convex term, which makes the solution unique and its duals nonzero."""
    random, total = np.random.default_rng(1), 0
    for variable in variables:
        target = 1 + random.normal(size=variable.shape)
        if variable.is_complex():
            target = target + 1j * random.normal(size=variable.shape)
        total += cp.sum_squares(variable - target)
    return total


def assert_same(ours, theirs, tol):
    assert isinstance(ours, list) == isinstance(theirs, list)
    if isinstance(theirs, list):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair, tol)
    elif theirs is None:
        assert ours is None
    else:
        assert sp.issparse(ours) == sp.issparse(theirs)
        ours, theirs = (v.toarray() if sp.issparse(v) else v for v in (ours, theirs))
        assert np.shape(ours) == np.shape(theirs)
        assert np.iscomplexobj(ours) == np.iscomplexobj(theirs)
        assert abs(ours - theirs).max() <= tol * max(1, np.abs(theirs).max())


def assert_agrees(problem, **options):
    result = cvxprox.solve(problem, **options)
    assert (result.status, result.guarantee) == (cp.OPTIMAL, "global"), result.message
    values = [variable.value for variable in problem.variables()]
    duals = [constraint.dual_value for constraint in problem.constraints]
    for variable in problem.variables():
        variable.value = None  # which CVXPY's own sum_largest needs
    try:
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    except cp.SolverError:
        problem.solve(solver=cp.SCS, eps=1e-9)
    # A quadrature is in the cones alone, and CVXPY's value is noise where a matrix is singular.
    is_approximate = {quantum_rel_entr, cp.von_neumann_entr} & set(problem.objective.atoms())
    value = problem.value if is_approximate else problem.solution.opt_val
    assert result.value == pytest.approx(value, rel=1e-6, abs=1e-6)
    assert_same(values, [variable.value for variable in problem.variables()], 1e-3)
    for dual, constraint in zip(duals, problem.constraints, strict=True):
        theirs = constraint.dual_value
        if isinstance(constraint, cp.constraints.Inequality) and not constraint.shape:
            theirs = np.asarray(theirs).item()  # some of CVXPY's cones leave it in an array
        assert_same(dual, theirs, 2e-3)
        assert isinstance(dual, float) or not isinstance(theirs, float)


ATOMS = cases("""
    cp.abs(X); cp.pos(X); cp.neg(x); cp.scalene(x, 2, 3); cp.maximum(X, x, 0.1); cp.minimum(x, s)
    cp.max(X); cp.max(X, axis=0); cp.min(X, axis=1, keepdims=True); cp.max(T, axis=(0, 2))
    cp.ptp(x); cp.cummax(X, axis=1); cp.norm1(X, axis=0); cp.norm(X, 1); cp.norm(X, "inf")
    cp.norm_inf(x); cp.norm(x); cp.norm(X, "fro"); cp.norm(X, 2, axis=0); cp.norm(X, 2, axis=1)
    cp.norm(x) ** 2; cp.norm(x, 3); cp.pnorm(x, 1.7, approx=False); cp.pnorm(x, 0.5)
    cp.pnorm(x, -1); cp.norm(s); cp.mixed_norm(X, 2, 1); cp.tv(x); cp.tv(Z); cp.sum_largest(X, 2)
    cp.sum_smallest(x, 1.5); cp.sum_largest(Z, 2, axis=0); cp.dotsort(x, a); cp.cvar(x, 0.5)
    cp.std(x); cp.var(x); cp.exp(X); cp.log(x); cp.log1p(x); cp.entr(x); cp.logistic(x); cp.xexp(t)
    cp.sqrt(x); x**2; x**3; x**4; x**1.5; x**0.3; x**-2; x**-0.5; cp.power(x, 2.7, approx=False)
    cp.inv_pos(x); 2**x; cp.huber(x, 0.5); cp.kl_div(x, y); cp.rel_entr(x, s)
    cp.rel_entr(x, abs(a)); cp.log_sum_exp(x); cp.log_sum_exp(X, axis=1); cp.log_normcdf(x)
    cp.loggamma(x); cp.sum_squares(X, axis=0); cp.quad_over_lin(x, s)
    cp.quad_over_lin(X, s, axis=1); cp.quad_over_lin(x, 2); cp.quad_form(x, Q); cp.quad_form(x, -Q)
    cp.quad_form(x, sp.csc_array(Q)); cp.quad_form(x, np.outer(a, a)); x @ Q @ x; cp.geo_mean(x)
    cp.geo_mean(x, [1, 2, 3]); cp.geo_mean(x, approx=False); cp.geo_mean(X, axis=1)
    cp.harmonic_mean(x); cp.inv_prod(x); cp.matrix_frac(x, S); cp.matrix_frac(X.T, S); cp.tr_inv(S)
    cp.matrix_frac(x, Q); cp.lambda_max(S); cp.lambda_min(Z); cp.lambda_sum_largest(S, 2)
    cp.lambda_sum_smallest(S, 2); cp.sigma_max(X); cp.normNuc(X); cp.log_det(S)
    cp.von_neumann_entr(E); cp.quantum_rel_entr(E, F, (2, 2)); cp.perspective(cp.sum_squares(x), t)
    ball(x); cp.perspective(cp.exp(s), t); cp.perspective(cp.log(s), t); cp.square(cp.pos(x))
    cp.exp(cp.norm(x)); cp.log(cp.min(x)); cp.norm(cp.square(x)); cp.sqrt(cp.sqrt(x))
    cp.abs(x) ** 3; cp.sum_largest(cp.exp(x), 2); cp.inv_pos(cp.sqrt(x)); cp.huber(cp.abs(x))
    cp.cumsum(cp.abs(x)); cp.geo_mean(cp.sqrt(x)); cp.quad_over_lin(cp.abs(x), cp.sqrt(s))
    cp.diag(cp.square(x)); cp.multiply(a**2, cp.abs(x)); cp.square(x) / -2; cp.kron(I, cp.abs(X))
    abs(A) @ cp.square(x); k * cp.norm(x - w); k * cp.sum_squares(x); cp.quad_form(x, P)
    cp.huber(x, k); cp.quad_over_lin(x, k); cp.abs(x) / k; cp.exp(w) @ cp.abs(x); cp.dotsort(x, w)
    k * k * cp.exp(x); cp.perspective(k * cp.sum_squares(x - w), t); cp.matrix_frac(x, P + I)
    cp.lambda_max(S + P); cp.abs(z); cp.norm(z - g); cp.norm1(G @ z); cp.norm_inf(z - h)
    cp.sum_squares(C); cp.abs(i + 1); cp.quad_form(z, K); cp.lambda_max(H); cp.normNuc(C)
    cp.sigma_max(C); cp.matrix_frac(z, K); cp.log_det(H); cp.abs(cp.trace(M @ H))
    cp.norm(G @ x[:2] - g); cp.lambda_sum_largest(H, 1)
    cp.perspective(cp.lambda_max(S) + cp.sum_squares(S), t); cp.matrix_frac(x[:2], C)
""")


@pytest.mark.parametrize("text", ATOMS)
def test_atom_in_the_objective(text):
    atom = eval(text, vars(names()))
    if atom.is_convex():
        assert_agrees(cp.Problem(cp.Minimize(cp.sum(atom) + pull(atom.variables()))))
    else:
        assert_agrees(cp.Problem(cp.Maximize(cp.sum(atom) - pull(atom.variables()))))


@pytest.mark.parametrize("text", ATOMS)
def test_atom_in_a_constraint(text):
    atom = eval(text, vars(names()))
    level = cp.Variable(atom.shape)
    for variable in atom.variables():  # a start, and outside many a domain
        variable.value = variable.project(-np.ones(variable.shape))
    sign = 1 if atom.is_convex() else -1
    objective = cp.Minimize(sign * cp.sum(level) + pull(atom.variables()))
    assert_agrees(cp.Problem(objective, [atom <= level if sign > 0 else atom >= level]))


CONSTRAINTS = cases("""
    s <= -1; s == 3; x <= 0; X >= 2; X == A; c <= 0; c[:1] == 4; x[:1] >= 4; T <= 0; X <= a; s >= A
    cp.NonNeg(x - 2); cp.NonPos(X); cp.Zero(X - A); cp.NonNeg(cp.log(x) - 1); x[[0, 2]] == w[:2]
    cp.SOC(s - 1, x); cp.SOC(x - 1, X); cp.SOC(x[:2] - 1, X, axis=1); cp.SOC(s - 2, c)
    cp.SOC(s - 2, t); cp.SOC(s - 2, c.T, axis=1); cp.SOC(x[:1] - 2, y); cp.SOC(cp.Constant(0.5), x)
    cp.ExpCone(s, t, x[0]); cp.ExpCone(x, y, u); cp.ExpCone(X, Y, Z[:2])
    cp.ExpCone(x, np.ones(3), y); cp.PowCone3D(s, t, x[0] + 3, 0.3)
    cp.PowCone3D(x, y, u + 3, [0.2, 0.5, 0.9]); cp.PowCone3D(X, Y, Z[:2] + 3, 0.4)
    cp.PowCone3D(x, y, u + 3, k / 2); cp.PowConeND(x, s + 3, np.array([0.2, 0.3, 0.5]))
    cp.PowConeND(x[:2], s + 3, np.array([0.2, 0.8])); cp.PowConeND(X, x + 3, np.full((2, 3), 0.5))
    cp.PowConeND(X, x[:2] + 3, np.full((2, 3), 1 / 3), axis=1); S >> Q; S << I; Z >> 0
    Z + Z.T << -I; cp.PSD(T - 2); S[:1, :1] >> 5; cp.diag(x) >> P; cp.bmat([[E, X], [X.T, S]]) >> 0
    cp.RelEntrConeQuad(x, y, u - 2, 3, 3); z == g; cp.sum(z) == 1j; G @ z == h; cp.real(z) <= -1
    cp.imag(C) == 0; cp.abs(z) <= 0.1; i == 1j; H >> K; H << M; C >> K; cp.trace(H) == 9
    cp.real(cp.trace(K @ H)) >= 30; x[:2] + i == g; cp.SOC(s - 2, z); C.H @ g == h; cp.Zero(z - g)
""")


@pytest.mark.parametrize("text", CONSTRAINTS)
def test_duals_have_the_shapes_and_signs_of_cvxpy(text):
    constraint = eval(text, vars(names()))
    assert_agrees(cp.Problem(cp.Minimize(pull(constraint.variables())), [constraint]))


VARIABLES = cases("""
    4, nonneg=True; 4, nonpos=True; 4, pos=True; 4, neg=True; (), bounds=[2, 3]
    (2, 3), bounds=[0, 1]; 3, bounds=[a, None]; 3, bounds=[None, a]
    3, bounds=[a, a + [0, 1, np.inf]]; 3, bounds=[w, k + 2]; (2, 3), bounds=[A, A + 1]
    3, bounds=[-1, 1], nonneg=True; (3, 3), symmetric=True; (3, 3), PSD=True; (3, 3), NSD=True
    (3, 3), diag=True; (2, 2, 2), PSD=True; (2, 2, 2), symmetric=True; (1, 1), PSD=True
    (2, 3), sparsity=([1, 0, 1], [0, 2, 2]); (2, 2), hermitian=True; 1, complex=True
    (2, 2), imag=True; (3, 3), symmetric=True, nonneg=True; (3, 3), diag=True, nonpos=True
    (2, 2), complex=True, PSD=True; (2, 3), sparsity=([1, 0, 1], [0, 2, 2]), nonpos=True
    (3, 3), symmetric=True, bounds=[0, 1]; (2, 3), sparsity=([1, 0], [0, 2]), bounds=[-0.1, 0.1]
    (1, 1), hermitian=True; 3, bounds=[2 * w, None]
""")


@pytest.mark.parametrize("text", VARIABLES)
def test_variable_attributes(text):
    variable = eval(f"cp.Variable({text})", vars(names()))
    problem = cp.Problem(cp.Minimize(pull([variable])))
    assert_agrees(problem)
    assert cvxprox.solve(problem).value == pytest.approx(problem.objective.value)


def test_operator_relative_entropy_cone():
    T, x, y = cp.Variable((2, 2), symmetric=True), np.array([1.0, 2.0]), np.array([2.0, 1.5])
    cone = cp.OpRelEntrConeQuad(cp.Constant(np.diag(x)), cp.Constant(np.diag(y)), T, 3, 3)
    result = cvxprox.solve(cp.Problem(cp.Minimize(cp.trace(T)), [cone]))
    assert result.status == cp.OPTIMAL
    assert result.value == pytest.approx(x @ np.log(x / y), abs=1e-6)


def test_a_complex_variable_whose_imaginary_part_does_not_matter():
    z = cp.Variable(2, complex=True, value=np.array([1j, 2]))
    floor = cp.real(z) >= 1
    assert cvxprox.solve(cp.Problem(cp.Minimize(cp.sum(cp.real(z))), [floor])).status == cp.OPTIMAL
    assert np.real(z.value) == pytest.approx([1, 1])
    assert floor.dual_value == pytest.approx([1, 1])


def test_a_complex_start():
    X = cp.Variable((2, 2), hermitian=True, value=np.array([[2, 1j], [-1j, 2]]))
    result = cvxprox.solve(cp.Problem(cp.Maximize(cp.log_det(X)), [cp.real(cp.trace(X)) <= 6]))
    assert result.value == pytest.approx(2 * np.log(3))


def test_indicator():
    x = cp.Variable(3)
    inside = cp.transforms.indicator([cp.norm(x) <= 1, x[0] == 0.2])
    assert_agrees(cp.Problem(cp.Minimize(pull([x]) + inside), [x[1] <= 0.1]))


@pytest.mark.parametrize("sign", [1, -1])
def test_partial_optimize(sign):
    x, y = cp.Variable(3), cp.Variable(3)
    objective = cp.Minimize(cp.norm1(x - y)) if sign > 0 else cp.Maximize(-cp.norm1(x - y))
    inner = partial_optimize(cp.Problem(objective, [y <= 0]), opt_vars=[y])
    result = cvxprox.solve(cp.Problem(cp.Minimize(sign * inner + cp.sum_squares(x - [2, -1, 0.2]))))
    assert result.status == cp.OPTIMAL
    assert x.value == pytest.approx([1.5, -1, 0], abs=1e-7)


@pytest.mark.parametrize("text", ["cp.SOC(x - 1, X)", "S >> Q", "cp.ExpCone(x, y, u)", "X >= 2"])
def test_scs(text):
    constraint = eval(text, vars(names()))
    assert_agrees(cp.Problem(cp.Minimize(pull(constraint.variables())), [constraint]), solver="SCS")


@pytest.mark.parametrize("solver", [cp.HIGHS, cp.OSQP])
def test_a_solver_without_curved_cones(solver):
    x = cp.Variable(3)
    constraints = [cp.sum(x) == 1, x >= 0.1]
    assert_agrees(cp.Problem(cp.Minimize(pull([x]) + cp.max(x)), constraints), solver=solver)
