"""A model means what it means to CVXPY. Each right value is worked out by hand."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from models import solve, solved
from numpy.testing import assert_allclose

import cvxprox

pytestmark = pytest.mark.filterwarnings("ignore:(Reading|Writing).*sparse")


def pickled(thing):
    return pickle.loads(pickle.dumps(thing))


def complex_normal(seed, *shape):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return real + 1j * imaginary


class TestIds:
    @pytest.mark.parametrize("curved", [False, True])
    def test_a_pickled_constraint_is_on_the_same_variable(self, curved):
        x = cp.Variable(2, nonneg=True)
        floor = pickled(x[0] * x[1] >= 1 if curved else x >= 1)
        result = solved(cp.Minimize(cp.sum_squares(x)), floor)
        (twin,) = floor.variables()
        assert_allclose([x.value, twin.value, result.primal(twin)], 1)

    @pytest.mark.parametrize("first", [0, 1])
    def test_a_plain_variable_has_the_attributes_of_its_id(self, first):
        x = cp.Variable(2, bounds=[1, 2])
        both = [x, cp.Variable(2, var_id=x.id)]
        assert solved(cp.Minimize(both[first][0] - both[1 - first][1])).value == pytest.approx(-1)

    def test_one_id_for_two_shapes_is_refused(self):
        x = cp.Variable(2)
        with pytest.raises(cvxprox.ModelError, match="one id"):
            solve(cp.Minimize(cp.norm(x)), cp.Variable(3, var_id=x.id) >= 1)

    def test_a_pickled_parameter_follows_its_original(self):
        x, level = cp.Variable(), cp.Parameter(value=1.0)
        problem = cp.Problem(cp.Minimize((x - level) ** 2), [pickled(x >= 2 * level)])
        for level.value in (1.0, 3.0):
            assert cvxprox.solve(problem).value == pytest.approx(level.value**2)
        results = cvxprox.sweep(problem, {level: [2.0, 4.0]})
        assert [result.value for result in results] == pytest.approx([4, 16])

    def test_a_variational_inequality_with_a_pickled_constraint(self):
        x = cp.Variable(2)
        cvxprox.VariationalInequality(x, x, [pickled(x >= 1)]).solve()
        assert_allclose(x.value, 1)

    @pytest.mark.parametrize("kind", [{}, {"complex": True}])
    def test_constraints_of_one_id_each_have_their_dual(self, kind):
        x, y = cp.Variable(**kind), cp.Variable(**kind)
        first = x == 1
        second = first.tree_copy({id(x): y})
        result = solved(cp.Minimize(cp.abs(x) ** 2 + 2 * cp.abs(y) ** 2), first, second)
        assert result.value == pytest.approx(3)
        assert_allclose([result.dual(first), result.dual(second)], [-2, -4], atol=1e-6)

    def test_a_deep_copy_is_another_variable(self):
        x = cp.Variable()
        assert solved(cp.Minimize(x**2), copy.deepcopy(x >= 1)).value == pytest.approx(0)


class TestSignsAndCurvatures:
    @pytest.mark.parametrize("p", [-3, -5, 3])
    @pytest.mark.parametrize(
        "size", [cp.abs, cp.norm1, cp.norm_inf, cp.norm, cp.neg, lambda e: cp.maximum(e, -e)]
    )
    def test_an_odd_power_can_be_negative(self, p, size):
        x, y = cp.Variable(value=-3.0), cp.Variable(value=1.0)
        pull = (x + (1 if p < 0 else 5)) ** 2 + (x * y) ** 2
        solved(cp.Minimize(pull), size(x**p) <= 3.0**p, x <= -0.5)
        assert x.value == pytest.approx(-3)

    def test_an_exponent_changes_its_parity(self):
        x, p = cp.Variable(value=-1.0), cp.Parameter()
        problem = cp.Problem(cp.Minimize(cp.abs(x**p) + (x + 2) ** 2))
        for p.value, best in ((2.0, -1), (3.0, (1 - 13**0.5) / 3), (2.0, -1)):
            assert cvxprox.solve(problem).status == cp.OPTIMAL
            assert x.value == pytest.approx(best)

    def test_an_odd_power_of_a_parameter_changes_its_sign(self):
        x, k = cp.Variable(bounds=[-1, 2], value=0.5), cp.Parameter()
        problem = cp.Problem(cp.Minimize(k**3 * cp.abs(x)))
        for k.value, best in ((1.0, 0), (-2.0, -16), (1.0, 0)):
            x.value = 0.5
            assert cvxprox.solve(problem).value == pytest.approx(best, abs=1e-7)

    def test_xexp_is_not_monotone_below_zero(self):
        x = cp.Variable(bounds=[-5, -0.5], value=-0.6)
        assert solved(cp.Maximize(cp.xexp(x))).guarantee != "global"
        solved(cp.Minimize(cp.xexp(x)))
        assert x.value == pytest.approx(-1)

    def test_a_small_indefinite_matrix_is_not_semidefinite(self):
        x = cp.Variable(2, bounds=[-1, 1])
        result = solved(cp.Minimize(1e12 * cp.quad_form(x, np.diag([1e-12, -1e-12]))))
        assert result.value == pytest.approx(-1)

    def test_dotsort_with_a_negative_weight(self):
        x = cp.Variable(3, bounds=[1, 2])
        assert solved(cp.Minimize(cp.dotsort(cp.abs(x - 3), [2, -1]))).value == pytest.approx(1)

    def test_the_indicator_of_a_nonconvex_set(self):
        x = cp.Variable(value=2.0)
        result = solved(cp.Minimize((x - 0.1) ** 2 + cp.transforms.indicator([cp.abs(x) >= 1])))
        assert x.value == pytest.approx(1) and result.guarantee != "global"


class TestDomains:
    def test_one_minus_pos(self):
        x = cp.Variable(pos=True)
        result = solved(cp.Maximize(x), cp.one_minus_pos(x) ** 2 >= 0.25, x <= 3)
        assert result.value == pytest.approx(0.5)

    @pytest.mark.parametrize("wave", [0, 1])
    @pytest.mark.parametrize(
        "drop",
        [lambda e: 0 * e, lambda e: e**0 - 1, cp.imag, lambda e: cp.sum(e + np.zeros(0))],
        ids=["factor", "exponent", "imag", "empty"],
    )
    def test_a_term_whose_value_does_not_matter(self, drop, wave):
        x, y = cp.Variable(), cp.Variable(value=3.0)
        rest = cp.nlp.cos(y) + 1 if wave else y**2
        assert solved(cp.Minimize(x**2 + drop((x - 1) ** 1.5) + rest)).value == pytest.approx(1)

    @pytest.mark.parametrize("seed", range(5))
    @pytest.mark.parametrize("mixed", [False, True])
    @pytest.mark.parametrize("atom", [lambda u: u**1.5, lambda u: u**2.5], ids=["1.5", "2.5"])
    def test_an_answer_on_an_edge_is_inside(self, atom, mixed, seed):
        random, x = np.random.default_rng(seed), cp.Variable(5)
        u = (np.eye(5) + mixed * random.normal(size=(5, 5)) / 4) @ x + mixed * 0.3
        problem = cp.Problem(cp.Minimize(cp.sum(atom(u)) + random.normal(size=5) @ u))
        result = cvxprox.solve(problem)
        assert result.status == cp.OPTIMAL
        assert result.value == pytest.approx(problem.objective.value, rel=1e-12)

    def test_a_matrix_fraction_at_a_singular_matrix(self):
        S, x = cp.Variable((3, 3), symmetric=True), cp.Variable(3)
        problem = cp.Problem(cp.Minimize(cp.matrix_frac(x, S) + cp.trace(S)), [x == [1, 2, 2]])
        result = cvxprox.solve(problem)
        assert result.status == cp.OPTIMAL
        assert [result.value, problem.objective.value] == pytest.approx([6, 6], rel=2e-6)


class TestRoundingAndEmptiness:
    @pytest.mark.parametrize("seed", range(3))
    @pytest.mark.parametrize("given", [np.asarray, sp.csr_array, "parameter"])
    def test_the_imaginary_part_of_a_hermitian_trace(self, given, seed):
        G, T = complex_normal(seed, 2, 4, 4)
        K, T, H = G @ G.conj().T + np.eye(4), T + T.conj().T, cp.Variable((4, 4), hermitian=True)
        data = cp.Parameter((4, 4), complex=True, value=K) if given == "parameter" else given(K)
        result = solved(cp.Minimize(cp.sum_squares(H - T)), cp.trace(H @ data) == 1)
        distance = (np.trace(K @ T).real - 1) / np.linalg.norm(K)
        assert result.value == pytest.approx(distance**2)

    @pytest.mark.parametrize("as_parameters", [False, True])
    def test_terms_that_cancel_are_no_constraint(self, as_parameters):
        x = cp.Variable()
        a, b, c = (cp.Parameter(value=v) if as_parameters else v for v in (0.1, 0.2, 0.3))
        solved(cp.Minimize((x - 1) ** 2), a * x + b * x == c * x)
        assert x.value == pytest.approx(1)

    def test_terms_that_cancel_for_some_values_of_a_parameter(self):
        x, c = cp.Variable(), cp.Parameter()
        problem = cp.Problem(cp.Minimize((x - 1) ** 2), [0.1 * x + 0.2 * x == c * x])
        for c.value, best in ((0.4, 0), (0.3, 1), (0.2, 0)):
            assert cvxprox.solve(problem).primal(x) == pytest.approx(best, abs=1e-8)

    def test_large_constants_that_cancel_leave_their_constraint(self):
        x, c = cp.Variable(), cp.Parameter(value=1e17)
        problem = cp.Problem(cp.Minimize((x - 1) ** 2), [c - c + c * x / 1e17 == 0])
        assert cvxprox.solve(problem).primal(x) == pytest.approx(0, abs=1e-8)

    @pytest.mark.parametrize("seed", range(3))
    @pytest.mark.parametrize("order", [2, 12])
    @pytest.mark.parametrize("as_parameter", [False, True])
    def test_the_imaginary_part_of_a_hermitian_form(self, as_parameter, order, seed):
        u, H = complex_normal(seed, order), cp.Variable((order, order), hermitian=True)
        v = cp.Parameter(order, complex=True, value=u) if as_parameter else cp.Constant(u)
        T = complex_normal(9, order, order)
        T += T.conj().T
        result = solved(cp.Minimize(cp.sum_squares(H - T)), v.conj() @ H @ v == 1)
        assert result.value == pytest.approx(abs((u.conj() @ T @ u - 1) / (u.conj() @ u)) ** 2)

    def test_a_product_that_is_zero_but_for_rounding(self):
        random, x = np.random.default_rng(0), cp.Variable(2)
        basis = np.linalg.qr(random.normal(size=(4, 4)))[0]
        solved(cp.Minimize(cp.sum_squares(x - 1)), basis[:, :2].T @ (basis[:, 2:] @ x) == 0)
        assert_allclose(x.value, 1)

    def test_a_small_row_is_still_a_constraint(self):
        x = cp.Variable()
        solved(cp.Minimize((x - 1) ** 2), 1e-17 * x == 0)
        assert x.value == pytest.approx(0, abs=1e-8)

    @pytest.mark.parametrize(
        ("cone", "least"),
        [
            (lambda t, x: cp.SOC(t - 3, x[2:]), 3),
            (lambda t, x: cp.norm(x[2:]) <= t - 3, 3),
            (lambda t, x: cp.SOC(t, x[:1] * 0 + 2), 2),
            (lambda t, x: cp.reshape(t - 2, (1, 1), order="F") >> 0, 2),
            (lambda t, x: cp.PowConeND(cp.hstack([t]), x[0] * 0 - 2, np.ones(1)), 2),
            (lambda t, x: cp.ExpCone(x[2:], x[2:], x[2:]), 0),
        ],
    )
    def test_cones_of_no_entry_or_one(self, cone, least):
        t, x = cp.Variable(), cp.Variable(2)
        solved(cp.Minimize(t**2 + cp.sum_squares(x)), cone(t, x))
        assert t.value == pytest.approx(least, abs=1e-7)


class TestComplexModels:
    TARGET = np.array([[1j, 2], [3j, 4]])

    @pytest.mark.parametrize(
        ("attributes", "distance"),
        [
            ({"complex": True, "diag": True}, 13),
            ({"complex": True, "sparsity": ([0], [1])}, 26),
            ({"complex": True, "symmetric": True}, 6.5),
            ({"imag": True}, 20),
            ({"hermitian": True}, 7.5),
            ({"complex": True, "PSD": True}, 7.5 + (7.25**0.5 - 2) ** 2),
            ({"nonneg": True}, 10),
            ({"bounds": [0, 1]}, 20),
        ],
    )
    def test_attributes(self, attributes, distance):
        Z = cp.Variable((2, 2), **attributes)
        assert solved(cp.Minimize(cp.sum_squares(Z - self.TARGET))).value == pytest.approx(distance)

    @pytest.mark.parametrize("kind", ["complex", "imag", "hermitian"])
    def test_a_parameter_changes(self, kind):
        Z, P = cp.Variable((2, 2), complex=True), cp.Parameter((2, 2), **{kind: True})
        problem = cp.Problem(cp.Minimize(cp.sum_squares(Z - P)))
        for seed in range(2):
            P.value = P.project(complex_normal(seed, 2, 2))
            cvxprox.solve(problem)
            assert_allclose(Z.value, P.value, atol=1e-7)

    def test_a_bound_that_is_a_parameter(self):
        top = cp.Parameter()
        x = cp.Variable(bounds=[0, top])
        problem = cp.Problem(cp.Minimize(cp.abs(x - (5 + 4j))))
        for top.value in (2.0, 5.0):
            assert cvxprox.solve(problem).value == pytest.approx(np.hypot(5 - top.value, 4))

    def test_the_dual_of_a_second_order_cone(self):
        t, z = cp.Variable(), cp.Variable(2, complex=True)
        cone = cp.SOC(t, z)
        solved(cp.Minimize(t), cone, z == np.array([3j, 4]))
        assert_allclose(np.hstack([np.ravel(d) for d in cone.dual_value]), [1, -0.6j, -0.8], 1e-6)

    def test_the_dual_of_a_semidefinite_cone(self):
        H, cost = cp.Variable((2, 2), hermitian=True), np.array([[2, 1j], [-1j, 2]])
        cone = H >> np.eye(2)
        solved(cp.Minimize(cp.real(cp.trace(cost @ H))), cone)
        assert_allclose(cone.dual_value, cost, atol=1e-6)


@pytest.mark.parametrize("left", range(4))
@pytest.mark.parametrize("right", range(4))
def test_the_price_of_an_equality_is_that_of_its_right_side(left, right):
    x, y = cp.Variable(2), cp.Variable(2)
    sides = [lambda v: np.ones(2) @ v, lambda v: 2 * v[0], cp.sum, lambda v: v[0] + 1]
    cost = cp.Minimize(cp.sum_squares(x - 3) + cp.sum_squares(y))
    balance = sides[left](x) == sides[right](y)
    price = solved(cost, balance).shadow_price(balance)
    up, down = (solved(cost, sides[left](x) - sides[right](y) == h).value for h in (0.1, -0.1))
    assert price == pytest.approx((up - down) / 0.2)


@pytest.mark.parametrize(
    "cone",
    [
        lambda X: cp.SOC(X[0, 0], X[1]),
        lambda X: cp.SOC(X[0], X[1:]),
        lambda X: cp.SOC(X[:, 0], X[:, 1:], axis=1),
        lambda X: cp.ExpCone(X[0], X[1], X[2]),
        lambda X: cp.PowCone3D(X[0], X[1], X[2], 0.3),
        lambda X: cp.PowConeND(X[:2], X[2], np.full((2, 3), 0.5)),
        lambda X: cp.PowConeND(X[:2, 0], X[2, 0], np.full(2, 0.5)),
        lambda X: cp.RelEntrConeQuad(X[0], X[1], X[2], 2, 2),
        lambda X: X >> 0,
    ],
)
def test_a_solution_can_be_unpacked(cone):
    X = cp.Variable((3, 3))
    target = np.random.default_rng(1).normal(size=(3, 3))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target)), [cone(X)])
    result = cvxprox.solve(problem)
    holders = problem.constraints[0].dual_variables
    duals, X.value = [holder.value for holder in holders], None
    for holder in holders:
        holder.save_value(None)
    problem.unpack(problem.solution)
    assert_allclose(X.value, result.primal(X))
    for holder, dual in zip(holders, duals, strict=True):
        assert np.array_equal(np.ravel(holder.value), np.ravel(dual))
