"""Derivatives of solutions, against closed forms and against solving again on either side."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from models import cases, parsed, solve, solved

import cvxprox
from benchmarks.random_models.derivatives import trial

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

MODELS = cases("""
    Min(cp.sum_squares(A @ x - a)), cp.sum(x) == r
    Min(a @ x), cp.abs(x) <= r + b, cp.sum(x) >= -1
    Max(a @ x), cp.quad_form(x, P) <= r
    Min(cp.quad_form(x, P) - a @ x + r * cp.norm1(x))
    Min(cp.norm(A @ x - a) + r * cp.norm(x - b)), x[0] <= 0
    Min(cp.sum_squares(x - a)), cp.SOC(r + x[0], A @ x)
    Min(cp.sum_squares(x - a)), cp.ExpCone(x[0] + r, x[1], x[2])
    Min(cp.sum_squares(x - a)), cp.PowCone3D(x[0] + 1, x[1] + 2, x[2] + 9, r / 2)
    Min(a @ x - r * cp.sum(cp.entr(x))), cp.sum(x) == 1
    Min(cp.sum(cp.logistic(A @ x - a)) + cp.sum_squares(x) + r * cp.norm1(x) / 3)
    Min(cp.sum(cp.huber(x - 3 * a, r)) + cp.sum_squares(A @ x))
    Min(cp.sum_squares(X - A)), X >> r * np.eye(3)
    Min(cp.lambda_max(X) + r * cp.sum_squares(X - A))
    Max(cp.log_det(X + P) - cp.trace(X)), X[0, 1] == r
    Min(cp.sum_squares(boxed - a))
    Min(cp.sum_squares(x - cp.exp(a)) + cp.norm(b) * cp.max(x) / r)
    Min(cp.sum_squares(x - a) + cp.sum(cp.nlp.sin(r * x))), cp.prod(x) == r
    Min(cp.sum_squares(x - a) - r * cp.norm1(x)), cp.sum_squares(x) <= 4
    Min(cp.sum_squares(x - a)), cp.max(A @ x) == r
    Min(cp.sum_squares(x - 3 * b) + cp.sum(x**r))
    Min(cp.sum_squares(x - 3 * b) + cp.sum(x**two))
    Min(cp.sum_squares(x - a) + cp.sum(x**1.5)), cp.sum(x) <= r
    Min(cp.sum_squares(x - a) + cp.dotsort(x, b))
    Min(cp.matrix_frac(x - a, P + cp.diag(x**2)) + cp.sum_squares(x) - cp.log_det(P + X @ X) + cp.sum_squares(X - A))
    Min(cp.matrix_frac(a, P + cp.diag(x**2)) + cp.sum_squares(x - b))
    Min(cp.norm(x - a) / (r + x[0])), x >= 0, x <= 1
    Min(b @ positive**-1 + r * cp.prod(positive)), cp.sum(positive) <= 3 * r
    Min(cp.sum(positive**two) + cp.max(b / positive)), cp.prod(positive) >= r
    Min(cp.pf_eigenvalue(cp.outer(positive, b) + r) + cp.sum(positive**-1))
    Min(cp.sum(cp.eye_minus_inv(cp.outer(positive, b) / 20)) + r / cp.prod(positive))
    Min(cp.sum(atoms.loggamma(x + r) + atoms.power(x, b) + atoms.atan2(x, b) + (x - 3) ** 2))
    Min(cp.sum_squares(x - a)), atoms.signed_power(x, 1.85) @ b == atoms.erf(r)
    Min(cp.sum_squares(x - a) + atoms.function(lambda u, v: np.cosh(u @ v), x, b))
    Min(cp.sum_squares(x - atoms.function(np.tanh, a))), atoms.function(np.exp, r * x) <= 2
""")  # noqa: E501


def leaves():
    random = np.random.default_rng(1)
    half, b = random.normal(size=(3, 3)), cp.Parameter(3, pos=True, value=[0.5, 0.8, 1.3])
    return {
        "atoms": cvxprox.atoms,
        "x": cp.Variable(3, value=np.array([0.9, 0.6, 1.2])),
        "X": cp.Variable((3, 3), symmetric=True, value=np.eye(3)),
        "positive": cp.Variable(3, pos=True),
        "boxed": cp.Variable(3, bounds=[-b, b]),
        "a": cp.Parameter(3, value=[1.5, -1.0, 0.4]),
        "b": b,
        "r": cp.Parameter(pos=True, value=0.7),
        "two": cp.Parameter(value=2.0),
        "A": cp.Parameter((3, 3), value=random.normal(size=(3, 3))),
        "P": cp.Parameter((3, 3), PSD=True, value=half @ half.T + np.eye(3)),
    }


def random_changes(parameters):
    random = np.random.default_rng(0)
    changes = {p: random.normal(size=p.shape) for p in parameters}
    return {p: c + c.T if p.is_symmetric() else c for p, c in changes.items()}


def flattened(*arrays):
    return np.concatenate([np.ravel(a) for x in arrays for a in (x if type(x) is list else [x])])


def slope(problem, changes, observe, step=1e-5):
    """Of what `observe` takes from a Result. The Parameters are left changed."""
    before, seen = {p: p.value for p in changes}, []
    for t in (step, -step):
        for parameter, change in changes.items():
            parameter.value = before[parameter] + t * change
        result = cvxprox.solve(problem, tol=1e-11)
        assert result.residuals.largest <= 1e-10
        seen.append(observe(result))
    return (seen[0] - seen[1]) / (2 * step)


def along(result, of, changes):
    """The product of the Jacobians with the changes."""

    def product(jacobian, change):
        parts = jacobian if type(jacobian) is list else [jacobian]
        return flattened(*(np.tensordot(part, change, change.ndim) for part in parts))

    return sum(product(result.sensitivity(of, p), np.asarray(c)) for p, c in changes.items())


def check(problem, result, parameters):
    """Every kind of derivative agrees with solving again, after the Parameters have moved on."""
    variables, changes = problem.variables(), random_changes(parameters)
    objectives = [problem.objective] if isinstance(problem, cp.Problem) else []

    def observe(other):
        duals = map(other.dual, problem.constraints)
        return flattened(*map(other.primal, variables), *duals, *[other.value] * len(objectives))

    expected = slope(problem, changes, observe)
    found = [along(result, of, changes) for of in (*variables, *problem.constraints, *objectives)]
    assert flattened(*found) == pytest.approx(expected, rel=1e-5, abs=1e-5)
    assert abs(expected).max() > 1e-2

    moves, weights = result.forward(changes), random_changes(variables)
    assert flattened(*(moves[v] for v in variables)) == pytest.approx(
        flattened(*found[: len(variables)]), abs=1e-8
    )
    gradients = result.backward(weights)
    assert sum(np.vdot(gradients[p], c) for p, c in changes.items()) == pytest.approx(
        sum(np.vdot(moves[v], w) for v, w in weights.items()), abs=1e-8
    )


@pytest.mark.parametrize("text", MODELS)
def test_derivatives_agree_with_solving_again(text):
    problem = parsed(text, leaves())
    check(problem, cvxprox.solve(problem), problem.parameters())


@pytest.mark.parametrize(
    "method",
    [
        cvxprox.ProximalPoint(step=10.0),
        cvxprox.MethodOfMultipliers(step=10.0),
        cvxprox.ProximalMultipliers(step=10.0),
        cvxprox.InertialDC(step=10.0),
        cvxprox.ProximalPoint(cvxprox.distances.KullbackLeibler(), step=10.0),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_rough_solution_by_any_method_has_exact_derivatives(method):
    x, a = cp.Variable(3, nonneg=True), cp.Parameter(3, value=[1.0, 0.6, -2.0])
    result = solved(cp.Minimize(cp.sum_squares(x - a)), cp.sum(x) == 1, algorithm=method, tol=1e-4)
    expected = np.array([[1, -1, 0], [-1, 1, 0], [0, 0, 0]]) / 2
    assert result.sensitivity(x, a) == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("kind", ["expression", "function", "with Jacobian"])
def test_variational_inequality(kind):
    names = leaves()
    x, a, r, P = (names[name] for name in "xarP")
    M, push = np.array([[1.0, 2, 0], [-2, 1, 1], [0, -1, 2]]), cp.Parameter(value=0.3)
    F = M @ x + push * cp.exp(x) - a
    options = {}
    if kind != "expression":
        F = lambda u: M @ u + push.value * np.exp(u) - a.value  # noqa: E731
    if kind == "with Jacobian":
        options["jacobian"] = lambda u: M + np.diag(push.value * np.exp(u))
    constraints = [cp.quad_form(x, P) <= r / 4, push * x[0] <= 9, a @ x <= 9]
    problem = cvxprox.VariationalInequality(F, x, constraints, convex=cp.abs(x[2]), **options)
    check(problem, problem.solve(), [a, r, P, push])


def test_game_with_a_kink_and_a_shared_constraint():
    costs, limit = cp.Parameter(2, value=[1.0, 2.0]), cp.Parameter(value=4.0)
    u, v = cp.Variable(nonneg=True), cp.Variable(2, nonneg=True)
    price = 10 - u - cp.sum(v)
    first = cp.Maximize((price - costs[0]) * u - cp.abs(u - v[0]) / 4)
    second = cp.Maximize(price * cp.sum(v) - costs[1] * cp.sum(cp.exp(v / 2)) - v[1] / 2)
    players = [(cp.Problem(first), u), (cp.Problem(second), v)]
    game = cvxprox.nash(players, shared=[u + cp.sum(v) <= limit])
    check(game, game.solve(), [costs, limit])


def test_a_parameter_that_only_the_function_reads():
    x, shift = cp.Variable(2), cp.Parameter(2, value=[1.0, 2.0])
    M = np.array([[2.0, 1.0], [-1.0, 1.0]])
    problem = cvxprox.VariationalInequality(lambda u: M @ u - shift.value, x)
    assert problem.solve().sensitivity(x, shift) == pytest.approx(np.linalg.inv(M))
    first, _ = cvxprox.sweep(problem, {shift: [[1.0, 0.0], [0.0, 1.0]]})
    assert first.backward({x: [1, 0]})[shift] == pytest.approx(np.linalg.inv(M)[0])
    result, shift.value = problem.solve(), [5.0, 5.0]
    with pytest.raises(cvxprox.ModelError, match="returns other values"):
        result.sensitivity(x, shift)


@pytest.mark.parametrize(("value", "unit"), [(0.0, 1), (5e-17, 1), (1e-9, 1), (1e-9, 1e-9)])
def test_a_differenced_parameter_that_is_all_but_zero(value, unit):
    x, shift = cp.Variable(), cp.Parameter(value=value)
    problem = cvxprox.VariationalInequality(lambda u: u - np.exp(shift.value / unit), x)
    expected = np.exp(value / unit) / unit
    assert problem.solve().sensitivity(x, shift) == pytest.approx(expected, rel=1e-5)


def test_a_parameter_that_only_an_atoms_function_reads():
    x, rate = cp.Variable(value=1.0), cp.Parameter(value=2.0)
    cost = cp.Minimize(cvxprox.atoms.function(lambda u: np.exp(u) - rate.value * u, x))
    assert solved(cost).sensitivity(x, rate) == pytest.approx(0.5, rel=1e-5)
    result, rate.value = solved(cost), 3.0
    with pytest.raises(cvxprox.ModelError, match="returns other values"):
        result.sensitivity(x, rate)


def test_a_callback_parameter_passes_on_the_derivative():
    x, p = cp.Variable(), cp.Parameter(value=2.0)
    cube = cp.CallbackParam(lambda: p.value**3)
    result = solved(cp.Minimize((x - cube - p) ** 2))
    p.value = 7.0
    assert result.backward({x: 1.0}) == {cube: pytest.approx(1), p: pytest.approx(13)}
    assert result.sensitivity(x - cube, p) == pytest.approx(1)
    assert p.value == 7.0


def test_a_callback_that_has_changed_is_not_read_again():
    x, state = cp.Variable(2), {"target": 3.0}
    P, target = (
        cp.Parameter((2, 2), PSD=True, value=np.eye(2)),
        cp.CallbackParam(lambda: state["target"]),
    )
    result = solved(cp.Minimize(cp.sum_squares(x - target)), cp.quad_form(x, P) <= 1)
    state["target"] = 0.0
    with pytest.raises(cvxprox.ModelError, match="returns other values"):
        result.sensitivity(x, P)


def test_any_expression_of_variables_and_parameters():
    x, a, p = cp.Variable(2), cp.Parameter(2, value=[3.0, 4.0]), cp.Parameter(value=1.5)
    result = solved(cp.Minimize(cp.sum_squares(x - p * a)))  # x = p a
    a.value, p.value = [0.0, 0.0], 9.0
    assert result.sensitivity(cp.norm(x), a) == pytest.approx([0.9, 1.2])
    assert result.sensitivity(a @ x, p) == pytest.approx(25)
    assert result.sensitivity(a @ x, a) == pytest.approx([9, 12])
    assert result.sensitivity(x[0] ** p, p) == pytest.approx(4.5**1.5 * (np.log(4.5) + 1))
    assert result.backward({cp.square(x): [1, 0]})[p] == pytest.approx(27)
    jacobian = result.sensitivity(cp.outer(x, np.arange(3)), a)
    assert jacobian == pytest.approx(1.5 * np.einsum("ik,j->ijk", np.eye(2), np.arange(3)))


def test_complex_variables_and_parameters():
    z, c = cp.Variable(2, complex=True), cp.Parameter(2, complex=True, value=[3 + 0j, 4j])
    radius = cp.Parameter(value=2.0)
    ball = cp.norm(z) <= radius
    result = solved(cp.Minimize(cp.sum_squares(z - c)), ball)
    u, change, weights = c.value / 5, np.array([1 + 2j, -1j]), np.array([2j, 1 - 1j])

    def projection(d):
        return 2 / 5 * (d - u * np.vdot(u, d).real)

    assert result.sensitivity(z, radius) == pytest.approx(u)
    assert result.sensitivity(ball, radius) == pytest.approx(-2)
    assert result.forward({c: change})[z] == pytest.approx(projection(change))
    assert result.backward({z: weights})[c] == pytest.approx(projection(weights))
    with pytest.raises(cvxprox.ModelError, match="holomorphic"):
        result.sensitivity(z, c)


def test_a_sparse_parameter_has_a_sparse_gradient():
    n = 3000
    places = (np.arange(n), np.arange(n))
    A, x, diagonal = cp.Parameter((n, n), sparsity=places), cp.Variable(n), np.linspace(1, 2, n)
    A.value_sparse = sp.coo_array((diagonal, places))
    result = solved(cp.Minimize(cp.sum_squares(A @ x - 1)))
    gradient = result.backward({x: 1.0})[A]
    assert gradient.nnz == n
    assert gradient.diagonal() == pytest.approx(-(diagonal**-2))
    assert result.forward({A: sp.eye_array(n)})[x] == pytest.approx(-(diagonal**-2))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("is_convex", [True, False])
def test_units_do_not_matter(seed, is_convex):
    random = np.random.default_rng(seed)
    size, (of_a, of_row, of_cost) = 10 ** random.uniform(-6, 6, 3), 10 ** random.uniform(-6, 6, 3)
    x, a = cp.Variable(3, value=size), cp.Parameter(3, value=of_a * np.array([3.0, 4.0, -1.0]))
    u = x / size
    row = of_row * cp.sum_squares(u)
    ball = row <= of_row if is_convex else row == of_row
    result = solved(cp.Minimize(of_cost * cp.sum_squares(u - a / of_a)), ball, x[2] >= 0)
    expected = np.array([[16, -12, 0], [-12, 9, 0], [0, 0, 0]]) / 125
    assert result.sensitivity(x, a) * of_a / size[:, None] == pytest.approx(expected, abs=1e-8)
    dual = result.sensitivity(ball, a) * of_a * of_row / of_cost
    assert dual == pytest.approx([0.6, 0.8, 0], abs=1e-8)


def test_redundant_constraints_leave_the_solution_its_derivative():
    x, total = cp.Variable(2), cp.Parameter(value=1.0)
    once, twice = cp.sum(x) == total, 2 * cp.sum(x) <= 2 * total
    result = solved(cp.Minimize(cp.sum_squares(x - 3)), once, twice, cp.sum(x) == total)
    assert result.sensitivity(x, total) == pytest.approx([0.5, 0.5])
    with pytest.warns(RuntimeWarning, match="dual of .* is not unique"):
        assert np.isnan(result.sensitivity(once, total))


def test_transport_has_a_derivative_only_along_balanced_changes():
    plan, supply = cp.Variable((2, 2)), cp.Parameter(2, "supply", value=[1.0, 3.0])
    rows = (plan.sum(axis=1) == supply).set_label("rows")
    result = solved(cp.Minimize(cp.sum_squares(plan)), rows, plan.sum(axis=0) == 2)
    assert result.forward({supply: [2, -2]})[plan] == pytest.approx(np.array([[1, 1], [-1, -1]]))
    with pytest.warns(RuntimeWarning, match="by supply: the active rows of rows.* are redundant"):
        result.sensitivity(plan, supply)


def test_a_weakly_active_constraint_is_named_if_the_change_moves_it():
    x, a = cp.Variable(3, "x", nonneg=True), cp.Parameter(3, value=[1.0, 0.0, -1.0])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - a)))
    result = cvxprox.solve(problem)
    assert result.forward({a: [1, 0, 1]})[x] == pytest.approx([1, 0, 0])
    assert result.sensitivity(problem.objective, a) == pytest.approx([0, 0, -2])
    for ask in (lambda: result.sensitivity(x, a), lambda: result.backward({x: 1})):
        with pytest.warns(
            RuntimeWarning, match=r"bound on x\[1\] is active with a multiplier of"
        ) as caught:
            ask()
        assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Min(cp.sum_squares(x - 1) + 2 * p * cp.norm1(x))", "a kink of norm1"),
        ("Min(cp.sum_squares(x - [0.6, 0.8])), cp.norm(x) <= p", "multiplier of zero"),
        ("Min(cp.sum_squares(x - 3)), x[0] <= p, x[0] <= 1", "redundant|multiplier of zero"),
        ("Min(cp.sum_squares(x - cp.abs(p - 1)))", "at a kink"),
        ("Min(cp.sum_squares(x - 3)), p * x[0] == x[0]", "cancel only for these values"),
    ],
)
def test_a_kink_of_the_solution_is_reported(text, cause):
    x, p = cp.Variable(2), cp.Parameter(nonneg=True, value=1.0)
    result = cvxprox.solve(parsed(text, {"x": x, "p": p}))
    with pytest.warns(RuntimeWarning, match=cause):
        result.sensitivity(x, p)


def test_a_kink_of_the_value_or_of_an_expression_is_reported():
    x, p = cp.Variable(2), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Maximize(x[0] - cp.square(x[1] - p)), [x[0] <= p, x[0] <= 1])
    with pytest.warns(RuntimeWarning, match="redundant"):
        cvxprox.solve(problem).sensitivity(problem.objective, p)
    result = solved(cp.Minimize(cp.sum_squares(x - cp.hstack([p, 1]))))
    assert result.sensitivity(cp.abs(x[1] - 1) + x[0], p) == pytest.approx(1)
    with pytest.warns(RuntimeWarning, match="at a kink"):
        result.sensitivity(cp.max(x), p)


@pytest.mark.parametrize(
    "text",
    cases("""
        cp.norm_inf(x) <= 10; cp.norm(x - 1) <= 10; cp.sum_largest(x, 1) <= 10
        cp.abs(x[0]) == t; cp.log_sum_exp(x) <= 10; x <= np.inf
    """),
)
def test_constraints_that_do_nothing_raise_no_doubt(text):
    x, a = cp.Variable(2), cp.Parameter(2, value=[1.0, 1.0])
    problem = parsed(f"Min(cp.sum_squares(x - a)), {text}", {"x": x, "a": a, "t": cp.Variable()})
    result = cvxprox.solve(problem)
    assert result.sensitivity(x, a) == pytest.approx(np.eye(2))
    assert all(np.isfinite(change).all() for change in result.forward({a: 1}).values())


def test_a_weight_of_zero_has_its_one_sided_derivative():
    x, weight = cp.Variable(2), cp.Parameter(nonneg=True, value=0.0)
    result = solved(cp.Minimize(cp.sum_squares(x - [3, -2]) / 2 + weight * cp.norm1(x)))
    assert result.sensitivity(x, weight) == pytest.approx([-1, 1])


@pytest.mark.parametrize("mix", [cp.sum, cp.prod])
def test_a_flat_direction_is_named_and_gets_no_number(mix):
    x, a = cp.Variable(3, "x", value=np.ones(3)), cp.Parameter(2, value=[2.0, 3.0])
    result = solved(cp.Minimize((mix(x[:2]) - a[0]) ** 2 + (x[2] - a[1]) ** 2))
    assert result.sensitivity(mix(x[:2]), a) == pytest.approx([1, 0])
    assert result.backward({x: [0, 0, 1]})[a] == pytest.approx([0, 1])
    with pytest.warns(RuntimeWarning, match=r"flat along x\[0\], x\[1\],"):
        jacobian = result.sensitivity(x, a)
    assert np.isnan(jacobian[:2]).all() and jacobian[2] == pytest.approx([0, 1])
    with pytest.raises(cvxprox.ModelError, match=r"flat along x\[0\], x\[1\]\."):
        result.backward({x: [1, 0, 0]})


@pytest.mark.parametrize("tol", [1e-6, 1e-9, 1e-12])
def test_a_minimum_without_curvature_is_reported(tol):
    x, p = cp.Variable(2, value=np.array([1.0, 3.0])), cp.Parameter(value=0.0)
    cost = cp.sum(x) ** 4 + (x[0] - x[1] - 1) ** 2 - p * x[0]  # the sum goes as the cube root of p
    with pytest.warns(RuntimeWarning, match="degenerate|flat"):
        solve(cp.Minimize(cost), tol=tol).sensitivity(x, p)


def test_weak_curvature_is_not_taken_for_none():
    x, a = cp.Variable(2), cp.Parameter(2, value=[1.0, 2.0])
    M = np.array([[1.0, 1.0], [1.0, 1.0001]])
    result = solved(cp.Minimize(cp.sum_squares(M @ x - M @ a)))
    assert result.sensitivity(x, a) == pytest.approx(np.eye(2), abs=1e-5)


def test_curvature_that_the_model_does_not_know_is_reported():
    """The real form of a complex matrix has each singular value twice."""
    Z, a = cp.Variable((2, 2), complex=True), cp.Parameter(value=3.0)
    result = solved(cp.Minimize(cp.sum_squares(Z - a * np.diag([1, 0.5j])) - cp.sigma_max(Z)))
    with pytest.warns(RuntimeWarning, match="no known curvature"):
        result.sensitivity(Z, a)


def test_constraints_that_touch_are_reported_and_repeated_ones_are_not():
    x, a = cp.Variable(2, value=np.ones(2)), cp.Parameter(2, value=[0.0, -1.0])
    cost = cp.Minimize(cp.sum_squares(x - a))
    bend = cp.nlp.sin(x[0]) ** 2
    twice = solved(cost, x[1] == bend, (2 + x[0] ** 2) * (x[1] - bend) == 0)
    assert twice.sensitivity(x, a) == pytest.approx(np.diag([1 / 3, 0]))
    x.value = np.ones(2)
    with pytest.warns(RuntimeWarning, match="degenerate"):
        solved(cost, x[1] >= bend, x[1] >= 3 * bend).sensitivity(x, a)


def test_only_a_solution_in_this_process_has_derivatives():
    x, p = cp.Variable(value=3.0), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(cp.exp(x) - p * x + cp.nlp.sin(x) / 9))
    with pytest.raises(cvxprox.ModelError, match="the status is user_limit"):
        cvxprox.solve(problem, max_iter=1).forward({p: 1})
    result = cvxprox.solve(problem, starts=2)
    assert result.sensitivity(x, p) > 0
    with ThreadPoolExecutor(1) as pool:
        (remote,) = cvxprox.sweep(problem, {p: [2.0]}, executor=pool)
    for other in (remote, pickle.loads(pickle.dumps(result))):
        with pytest.raises(cvxprox.ModelError, match="Solve the problem again"):
            other.sensitivity(x, p)
    with pytest.raises(cvxprox.ModelError, match="the status is infeasible"):
        solve(cp.Minimize(x), x >= p, x <= 0).backward({x: 1})


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        ("sensitivity(x, x)", "not a cp.Parameter"),
        ("sensitivity(x, cp.Parameter(value=1))", "not in the solved problem"),
        ("sensitivity(cp.Variable(), a)", "not a variable of the problem"),
        ("sensitivity(x >= 0, a)", "not a constraint of the solved problem"),
        ("sensitivity('x', a)", "not a variable or an expression"),
        ("forward([a])", "Pass a dict"),
        ("forward({a: [1, 2]})", r"in the shape \(3,\)"),
        ("forward({a: np.nan})", "must be finite"),
        ("forward({a: 1j})", "and real"),
        ("forward({P: np.tri(3)})", "has to have its structure"),
        ("backward({x: 'heavy'})", "must be finite"),
    ],
)
def test_bad_questions(call, complaint):
    names = leaves()
    result = cvxprox.solve(parsed("Min(cp.quad_form(x, P) - a @ x)", names))
    with pytest.raises(cvxprox.ModelError, match=complaint):
        eval(f"result.{call}", {"cp": cp, "np": np, "result": result} | names)


def test_drawn_models_in_random_units():
    findings = {seed: trial(seed) for seed in range(12)}
    assert not {seed: f.detail for seed, f in findings.items() if f.outcome == "wrong"}
    assert [f.outcome for f in findings.values()].count("right") >= 5
