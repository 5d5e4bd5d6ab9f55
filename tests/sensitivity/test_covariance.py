"""Covariances of fits, against SciPy's `curve_fit`, NIST's certified values and closed forms."""

import cvxpy as cp
import numpy as np
import pytest
from models import cases, parsed, solved
from scipy.optimize import curve_fit
from scipy.special import expit

import cvxprox

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

RANDOM = np.random.default_rng(0)
T = np.linspace(0, 4, 25)
SIGMA = 0.05 + 0.02 * T
Y = 2 * np.exp(-0.7 * T) + 0.5 + SIGMA * RANDOM.normal(size=25)
A = RANDOM.normal(size=(25, 3))


def ordinary(matrix, data):
    """The covariance of linear least squares."""
    _, (squares,), rank, _ = np.linalg.lstsq(matrix, data)
    return squares / (len(data) - rank) * np.linalg.inv(matrix.T @ matrix)


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("units", [(1, 1, 1), (1e-9, 1e5, 1e-7), (1e7, 1e-6, 1e8)])
def test_a_weighted_curve_fit(absolute, units):
    best, expected = curve_fit(
        lambda t, a, k, c: a * np.exp(-k * t) + c,
        T,
        Y,
        sigma=SIGMA,
        absolute_sigma=absolute,
        ftol=1e-14,
    )
    b, units = cp.Variable(3, value=np.array(units)), np.array(units)
    curve = b[0] / units[0] * cp.exp(-b[1] / units[1] * T) + b[2] / units[2]
    result = solved(cp.Minimize(cp.sum_squares((curve - Y) / SIGMA)))
    covariance = result.covariance(b, absolute=absolute) / np.outer(units, units)
    assert covariance == pytest.approx(expected, rel=1e-4)
    errors = result.standard_errors(b, absolute=absolute) / units
    assert errors == pytest.approx(np.sqrt(covariance.diagonal()))
    decay = np.exp(-best[1] * T)
    slopes = np.column_stack([decay, -best[0] * T * decay, np.ones(25)])
    band = slopes @ expected @ slopes.T
    assert result.covariance(curve, absolute=absolute) == pytest.approx(band, abs=1e-7)
    assert result.standard_errors(curve, absolute=absolute) ** 2 == pytest.approx(
        band.diagonal(), rel=1e-4
    )


@pytest.mark.parametrize("unit", [1, 1e-7, 1e7])
def test_a_fit_of_the_users_own_function(unit):
    def decay(t, a, k):
        return a * np.exp(-k * t)

    b = cp.Variable(2, value=np.array([1.0, unit]))
    curve = cvxprox.atoms.function(lambda v: decay(T / unit, *v), b)
    result = solved(cp.Minimize(cp.sum_squares(curve - Y)))
    expected = np.sqrt(curve_fit(decay, T, Y, ftol=1e-14)[1].diagonal()) * [1, unit]
    assert result.standard_errors(b) == pytest.approx(expected, rel=1e-5)


def test_a_certified_regression():
    """DanWood, from NIST's Statistical Reference Datasets."""
    x = np.array([1.309, 1.471, 1.490, 1.565, 1.611, 1.680])
    y = np.array([2.138, 3.421, 3.597, 4.340, 4.882, 5.660])
    b = cp.Variable(2, value=np.array([1.0, 5.0]))
    result = solved(cp.Minimize(cp.sum_squares(b[0] * cp.exp(b[1] * np.log(x)) - y)))
    assert result.standard_errors(b) == pytest.approx([1.8281973860e-2, 5.1726610913e-2], rel=1e-8)


def test_a_nearly_perfect_fit_has_the_errors_of_its_tiny_noise():
    """Three decays, as in Lanczos's example, given to 12 digits."""
    t, true = np.linspace(0, 1.15, 24), np.array([0.1, 0.9, 1.6, 1.0, 3.0, 5.0])
    decays = np.exp(-np.outer(t, true[3:]))
    noise = 1e-12 * np.random.default_rng(0).normal(size=24)
    b = cp.Variable(6, value=true * [5, 0.8, 2, 0.7, 1.2, 1.3])
    misfit = cp.exp(-cp.outer(t, b[3:])) @ b[:3] - (decays @ true[:3] + noise)
    result = solved(cp.Minimize(cp.sum_squares(misfit)))
    assert result.value <= 1e-21
    slopes = np.hstack([decays, -np.outer(t, true[:3]) * decays])
    expected = np.sqrt(ordinary(slopes, noise).diagonal())
    assert np.sort(result.standard_errors(b)) == pytest.approx(np.sort(expected), rel=1e-2, abs=0)


@pytest.mark.parametrize(
    "text",
    cases("""
        Min(cp.sum_squares(r)); Min(cp.sum_squares(r) / 50); Max(-3 * cp.sum(r**2))
        Min(cp.norm(r)); Min(cp.norm(r) ** 2); Min(cp.sqrt(cp.mean(cp.square(r)))); Min(r @ r)
        Min(cp.sum_squares(r[:5]) + cp.sum(cp.multiply(r, r)[5:])); Min(sum(e**2 for e in r))
        Min(weight * cp.quad_form(r, np.eye(25))); Min(cp.norm(r.reshape((5, 5), "F"), "fro"))
        Min(cp.sum(cp.sum_squares(r.reshape((5, 5), "F"), axis=1)))
        Min(cp.sum_squares(e)), e == r; Min(cp.sum_squares(r)), cp.norm1(x) <= 99, x <= 99
    """),
)
def test_every_spelling_of_a_sum_of_squares(text):
    x, weight = cp.Variable(3), cp.Parameter(pos=True, value=2.0)
    names = {"x": x, "r": A @ x - Y, "e": cp.Variable(25), "weight": weight}
    result = cvxprox.solve(parsed(text, names))
    assert result.covariance(x) == pytest.approx(ordinary(A, Y), rel=1e-6)


def test_correlated_residuals_and_ones_without_weight():
    x, root = cp.Variable(3), np.eye(25) + np.eye(25, k=1) / 2
    result = solved(cp.Minimize(cp.quad_form(A @ x - Y, root.T @ root)))
    assert result.covariance(x) == pytest.approx(ordinary(root @ A, root @ Y))
    used = cp.Parameter(25, nonneg=True, value=1.0 * (T > 1))
    result = solved(cp.Minimize(used @ cp.square(A @ x - Y)))
    used.value = np.ones(25)
    assert result.covariance(x) == pytest.approx(ordinary(A[T > 1], Y[T > 1]))


@pytest.mark.parametrize("copies", [1, 2])
def test_on_the_face_of_constraints(copies):
    x = cp.Variable(3)
    constraints = [c for _ in range(copies) for c in (x[0] + x[1] == 1, x[2] >= 2)]
    result = solved(cp.Minimize(cp.sum_squares(A @ x - Y)), *constraints)
    along = np.array([[1.0], [-1.0], [0.0]])
    expected = along @ ordinary(A @ along, Y - A @ [1, 0, 2]) @ along.T
    assert result.covariance(x) == pytest.approx(expected, abs=1e-12)
    assert result.standard_errors(x)[2] == result.standard_errors(x[0] + x[1]) == 0


@pytest.mark.parametrize("ball", [lambda x: cp.norm(x) <= 0.01, lambda x: x @ x == 1e-4])
def test_on_the_tangent_plane_of_a_sphere(ball):
    x = cp.Variable(3)
    result = solved(cp.Minimize(cp.sum_squares(A @ x - Y)), ball(x))
    plane = np.linalg.svd(x.value[None])[2][1:].T
    expected = plane @ np.linalg.inv(plane.T @ A.T @ A @ plane) @ plane.T * result.value / 23
    assert result.covariance(x) == pytest.approx(expected)


@pytest.mark.parametrize("sign", [1, -1])
def test_logistic_regression(sign):
    x, labels = cp.Variable(3), 1.0 * (Y > 1)
    loss = cp.sum(cp.logistic(A @ x)) - labels @ A @ x
    result = solved(cp.Minimize(loss) if sign > 0 else cp.Maximize(-loss))
    chance = expit(A @ x.value)
    assert result.covariance(x) == pytest.approx(np.linalg.inv(A.T * (chance - chance**2) @ A))


def test_multinomial_probabilities():
    counts, p = np.array([5.0, 15.0, 30.0]), cp.Variable(3)
    result = solved(cp.Maximize(counts @ cp.log(p)), cp.sum(p) == 1)
    shares = counts / 50
    assert result.covariance(p) == pytest.approx((np.diag(shares) - np.outer(shares, shares)) / 50)


def test_a_covariance_matrix_by_maximum_likelihood():
    S, sample = cp.Variable((3, 3), symmetric=True, value=np.eye(3)), A.T @ A / 25
    result = solved(cp.Minimize(25 / 2 * cp.log_det(S) + cp.matrix_frac(A.T, S) / 2))
    wishart = (sample**2 + np.outer(sample.diagonal(), sample.diagonal())) / 25
    assert result.standard_errors(S) == pytest.approx(np.sqrt(wishart))
    assert result.covariance(S).shape == (3, 3, 3, 3)


@pytest.mark.parametrize("is_likelihood", [False, True])
def test_what_the_data_do_not_determine_is_named(is_likelihood):
    b = cp.Variable(3, "b", value=np.ones(3))
    squares = cp.sum_squares(b[0] * b[1] * T + b[2] - Y)
    result = solved(cp.Minimize(squares / 2 + 7 if is_likelihood else squares))
    with pytest.warns(RuntimeWarning, match=r"do not determine b\[0\], b\[1\],"):
        errors = result.standard_errors(b)
    line = np.column_stack([T, np.ones(25)])
    expected = np.linalg.inv(line.T @ line) if is_likelihood else ordinary(line, Y)
    assert errors == pytest.approx([np.inf, np.inf, expected[1, 1] ** 0.5])
    assert result.covariance(cp.hstack([b[0] * b[1], b[2]])) == pytest.approx(expected)


@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm])
def test_a_fit_without_spare_data_needs_absolute_errors(loss):
    x = cp.Variable(3)
    result = solved(cp.Minimize(loss(A[:3] @ x - Y[:3])))
    with pytest.warns(RuntimeWarning, match="no more residuals than"):
        assert np.isinf(result.standard_errors(x)).all()
    assert result.covariance(x, absolute=True) == pytest.approx(np.linalg.inv(A[:3].T @ A[:3]))


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("Min(cp.norm1(A @ x - Y))", "no Hessian, as the fit is at a kink of norm1"),
        ("Min(cp.sum_squares(A @ x - Y) + 99 * cp.norm(x))", "no Hessian"),
        ("Min(cp.sum_squares(A @ x - A @ [0, 1, 1])), x >= 0", "multiplier of zero"),
    ],
)
def test_doubtful_errors_come_with_a_warning(text, doubt):
    x = cp.Variable(3)
    result = cvxprox.solve(parsed(text, {"x": x, "A": A, "Y": Y}))
    with pytest.warns(RuntimeWarning, match=doubt):
        result.standard_errors(x)


def test_an_equilibrium_has_no_covariance():
    x = cp.Variable(2)
    with pytest.raises(cvxprox.ModelError, match="fits no data"):
        cvxprox.VariationalInequality(x - 1, x).solve().covariance(x)
