"""The elementwise atoms of cvxprox.atoms. Their derivatives are in test_derivatives.py."""

import math
import pickle

import cvxpy as cp
import numpy as np
import pytest
from models import solve, solved
from scipy import optimize, special

import cvxprox
from cvxprox import atoms

VALUES = {
    atoms.loggamma: math.lgamma,
    atoms.erf: math.erf,
    atoms.atan: math.atan,
    atoms.asin: math.asin,
    atoms.acos: math.acos,
    atoms.cosh: math.cosh,
    atoms.atan2: math.atan2,
    atoms.power: math.pow,
    atoms.signed_power: math.pow,
}


@pytest.mark.parametrize("atom", VALUES)
def test_values_survive_copies_and_pickles(atom):
    x, more = cp.Variable(value=0.3), [1.7] * (atom.__init__.__code__.co_argcount - 2)
    expression = atom(x, *more)
    for same in (expression, expression.tree_copy(), pickle.loads(pickle.dumps(expression))):
        assert same.value == pytest.approx(VALUES[atom](0.3, *more), rel=1e-14)
        assert str(same).startswith(atom.__name__)


CLAIMANTS = [atoms.loggamma, atoms.erf, atoms.atan, atoms.asin, atoms.acos, atoms.cosh]
CLAIMANTS += [lambda x, p=p: atoms.power(x, p) for p in (-1.5, 0.5, 2.5)]
CLAIMANTS += [lambda x, b=b: atoms.power(b, x) for b in (0.5, 3.0)]
CLAIMANTS += [lambda x, p=p: atoms.signed_power(x, p) for p in (0.5, 2.5)]
CLAIMANTS += [lambda x: atoms.atan2(x, -0.5)]


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("atom", CLAIMANTS)
def test_signs_slopes_and_curvatures_hold(atom):
    claims = 0
    for low, high in ((-0.99, 0.99), (0.01, 0.99), (-0.99, -0.01)):
        x = cp.Variable(40, nonneg=low > 0, nonpos=high < 0, value=np.linspace(low, high, 40))
        expression = atom(x)
        values = expression.value[np.isfinite(expression.value)]
        position = int(expression.args[0] is not x)
        for order, at_least, at_most in (
            (0, expression.is_nonneg(), expression.is_nonpos()),
            (1, expression.is_incr(position), expression.is_decr(position)),
            (2, expression.is_convex(), expression.is_concave()),
        ):
            assert not at_least or (np.diff(values, order) >= 0).all()
            assert not at_most or (np.diff(values, order) <= 0).all()
            claims += at_least + at_most
    assert claims


def test_a_gamma_distribution_by_its_likelihood():
    data = np.random.default_rng(0).gamma(2.5, 3.0, 200)
    shape, rate = cp.Variable(pos=True), cp.Variable(pos=True)
    terms = shape * cp.log(rate) - atoms.loggamma(shape) + (shape - 1) * np.log(data) - rate * data
    solved(cp.Maximize(cp.sum(terms)))
    gap = np.log(data.mean()) - np.log(data).mean()
    expected = optimize.brentq(lambda k: np.log(k) - special.digamma(k) - gap, 0.1, 100)
    assert shape.value == pytest.approx(expected)


def test_a_convex_model_without_cones_has_a_global_guarantee():
    x = cp.Variable()
    result = solved(cp.Minimize(atoms.loggamma(x) + cp.pos(x - 5)))
    assert (x.value, result.guarantee) == (pytest.approx(1.461632144968), "global")
    assert solved(cp.Minimize(atoms.loggamma(x) + x**3)).guarantee != "global"
    with pytest.raises(cp.SolverError, match='method="cvxprox"'):
        cp.Problem(cp.Minimize(atoms.loggamma(x))).solve()


def test_cosh_has_cones():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(atoms.cosh(cp.norm(x)) - x @ [3, 4]))
    least = math.hypot(1, 5) - 5 * math.asinh(5)
    assert problem.solve() == pytest.approx(least)
    result = cvxprox.solve(problem)
    assert (result.value, result.guarantee) == (pytest.approx(least), "global")


@pytest.mark.parametrize("p", [1.852, 0.54])
def test_flows_in_pipes_may_have_either_direction(p):
    flow, heads = cp.Variable(3), np.array([30.0, 20.0, 5.0])
    junction = cp.Variable()
    drops = heads - junction
    law = atoms.signed_power(flow, p) == drops if p > 1 else flow == atoms.signed_power(drops, p)
    solved(cp.Minimize(0), law, cp.sum(flow) == 0)
    total = lambda h: (np.sign(heads - h) * abs(heads - h) ** 0.54).sum()  # noqa: E731
    assert junction.value == pytest.approx(optimize.brentq(total, 5, 30), rel=1e-4)


def test_a_product_with_a_sign_points_to_signed_power():
    q = cp.Variable()
    with pytest.raises(cvxprox.ModelError, match="signed_power"):
        solve(cp.Minimize(0), cp.sign(q) * cp.abs(q) ** 1.852 == 2)


def test_a_dose_of_zero_may_have_a_fitted_exponent():
    dose = np.array([0, 0.5, 1, 2, 4, 8])
    half, slope = cp.Variable(pos=True), cp.Variable(pos=True)
    response = 1 / (1 + atoms.power(dose / half, slope))
    solved(cp.Minimize(cp.sum_squares(response - 1 / (1 + (dose / 1.5) ** 2.2))))
    assert [half.value, slope.value] == pytest.approx([1.5, 2.2])


@pytest.mark.parametrize(("atom", "value"), [(atoms.asin, -np.pi / 2), (atoms.acos, 0.0)])
def test_a_solution_may_be_on_the_edge_of_an_arc(atom, value):
    result = solved(cp.Minimize(atom(cp.Variable(value=5.0))))
    assert result.value == pytest.approx(value, abs=1e-4)


def test_a_position_from_bearings():
    place, beacons = cp.Variable(2), np.array([[-3.0, 0], [0, -4], [-1, 5]])
    bearings = np.arctan2(*(np.array([2.0, 1.0]) - beacons).T[::-1])
    seen = atoms.atan2(place[1] - beacons[:, 1], place[0] - beacons[:, 0])
    solved(cp.Minimize(cp.sum_squares(seen - bearings)))
    assert place.value == pytest.approx([2, 1])


def test_a_variational_inequality_takes_them_in_its_map_and_its_set():
    x = cp.Variable(2)
    problem = cvxprox.VariationalInequality(atoms.atan(x - 9), x, [atoms.loggamma(x) <= np.log(6)])
    assert problem.solve().status == cp.OPTIMAL
    assert x.value == pytest.approx([4, 4])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: atoms.erf(cp.Variable(complex=True)), "must be real"),
        (lambda: atoms.power(-2.0, cp.Variable()), "negative"),
        (lambda: atoms.signed_power(cp.Variable(), 0), "not positive"),
    ],
)
def test_bad_arguments_are_named(make, words):
    with pytest.raises(cvxprox.ModelError, match=words):
        make()
