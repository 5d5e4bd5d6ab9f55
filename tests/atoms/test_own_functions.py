"""cvxprox.atoms.function: the user's NumPy code inside a model."""

import pickle
from concurrent.futures import ProcessPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from models import solve, solved
from scipy import integrate, interpolate, optimize, special

import cvxprox
from cvxprox._tape.differences import differentiate
from cvxprox.atoms import function

ROSENBROCK = {
    "jacobian": optimize.rosen_der,
    "hessian": lambda x, weight: weight * optimize.rosen_hess(x),
}


@pytest.mark.parametrize(
    ("given", "words"),
    [([], " The derivatives"), (["jacobian"], "second derivatives"), ([*ROSENBROCK], None)],
)
def test_missing_derivatives_are_approximated_and_the_message_says_so(given, words):
    x = cp.Variable(3, value=[-1.2, 1, 0.5])
    result = solved(cp.Minimize(function(optimize.rosen, x, **{k: ROSENBROCK[k] for k in given})))
    assert x.value == pytest.approx(np.ones(3))
    assert (
        f"{words} of rosen were approx" in result.message if words else result.guarantee == "local"
    )
    assert ("approximated" in result.message) == bool(words)


@pytest.mark.parametrize(("unit", "start"), [(1e-12, 0), (1e-12, 1), (1, 0), (1e6, 0), (1e12, 1)])
@pytest.mark.parametrize("is_given", [False, True])
def test_a_function_may_hide_any_unit(unit, start, is_given):
    def slope(t):
        return (t / unit - 2) / np.hypot(1, t / unit - 2) / unit

    x, jacobian = cp.Variable(value=start * unit), slope if is_given else None
    solved(cp.Minimize(function(lambda t: np.hypot(1, t / unit - 2), x, jacobian=jacobian)))
    assert x.value / unit == pytest.approx(2)


@pytest.mark.parametrize(
    ("f", "slope", "room", "error"),
    [
        (np.exp, 1.0, (np.inf, np.inf), 1e-11),
        (np.exp, 1.0, (0.0, np.inf), 1e-10),
        (np.exp, 1.0, (1e-5, 0.0), 1e-8),
        (lambda t: np.tanh(1e8 * t), 1e8, (np.inf, np.inf), 1e-9),
        (lambda t: np.exp(1e-13 * t), 1e-13, (np.inf, np.inf), 1e-4),
        (lambda t: np.where(t >= 0, np.exp(t), np.nan), 1.0, (np.inf, np.inf), 1e-9),
        (lambda t: np.abs(t - 1e-5), -1.0, (np.inf, np.inf), 1e-9),
        (lambda t: np.exp(t + 0.3).astype(np.float32), np.exp(0.3), (np.inf, np.inf), 1e-3),
    ],
)
def test_a_slope_at_zero(f, slope, room, error):
    def along(t):
        assert -room[0] <= t <= room[1]
        return f(np.atleast_1d(t)).astype(float)

    with np.errstate(all="ignore"):
        found = differentiate(along, along(0.0), np.array(1.0), *map(np.array, room))
    assert found.slope == pytest.approx([slope], rel=error, abs=0)


def test_a_simulator_is_fitted():
    times = np.linspace(0, 4, 9)

    def simulate(rates):
        decay = lambda y, t: [-rates[0] * y[0], rates[0] * y[0] - rates[1] * y[1]]  # noqa: E731
        return integrate.odeint(decay, [1, 0], times, rtol=1e-11, atol=1e-13)

    rates = cp.Variable(2, nonneg=True)
    solved(cp.Minimize(cp.sum_squares(function(simulate, rates) - simulate([2, 0.4]))), tol=1e-6)
    assert rates.value == pytest.approx([2, 0.4], rel=1e-5)


def test_a_table_is_not_read_outside_the_bounds():
    grid = np.linspace(300, 400, 11)
    table = interpolate.interp1d(grid, (grid / 100) ** 2, "cubic")  # which raises outside
    t = cp.Variable(3, value=np.full(3, 350.0))
    heat = function(table, t, elementwise=True)
    solved(cp.Minimize(cp.sum(heat) - t @ [0, 0.072, 1]), t >= 300, t <= 400, heat <= 16)
    assert t.value == pytest.approx([300, 360, 400])


def test_an_elementwise_function_costs_the_same_calls_at_any_size():
    calls, x = [], cp.Variable(2000, value=np.full(2000, 3.5))
    waves = function(lambda t: calls.append(1) or special.j0(t), x, elementwise=True)
    solved(cp.Minimize(cp.sum(waves)))
    assert x.value == pytest.approx(np.full(2000, special.jn_zeros(1, 1)[0]))
    assert len(calls) < 200


@pytest.mark.parametrize("whole", [False, True])
def test_derivatives_come_whole_or_by_argument(whole):
    """The sum of the entries of c * (x - t)**2 + t**2, whose constant needs no derivative."""

    def jacobian(x, c, t):
        parts = (np.diag(2 * c * (x - t)), np.zeros(2), 2 * c * (t - x) + 2 * t)
        return np.column_stack(parts) if whole else (parts[0], None, parts[2])

    def hessian(x, c, t, w):
        own, mixed, last = np.diag(2 * c * w), -2 * c * w, (2 * c + 2) * w.sum()
        if not whole:
            return (own, None, mixed), (None, None, None), (mixed, None, last)
        return np.block([[own, np.zeros((2, 1)), mixed[:, None]], [np.zeros(4)], [mixed, 0, last]])

    x, t = cp.Variable(2), cp.Variable()
    f = function(
        lambda x, c, t: c * (x - t) ** 2 + t**2, x, 3, t, jacobian=jacobian, hessian=hessian
    )
    assert solved(cp.Minimize(cp.sum(f)), x == [2, 6]).guarantee == "local"
    assert t.value == pytest.approx(3)


def test_a_wrong_jacobian_is_not_called_optimal():
    x = cp.Variable(value=3.0)
    result = solve(cp.Minimize(function(np.square, x, jacobian=lambda t: 2 * t - 2)))
    assert result.status == cp.USER_LIMIT
    assert "`jacobian` of square disagrees" in result.message


def test_a_long_step_does_not_leap_into_a_shallower_valley():
    x = cp.Variable(2, value=[3.0, 1.0])
    solved(cp.Minimize(function(lambda v: special.j0(v[0]) + (v[1] - v[0]) ** 2, x)))
    assert x.value == pytest.approx(np.full(2, special.jn_zeros(1, 1)[0]))


def test_a_nan_shortens_the_step():
    x = cp.Variable(value=30.0)
    solved(cp.Minimize(function(lambda t: t - 0.01 * np.log(t), x)))
    assert x.value == pytest.approx(0.01)


@pytest.mark.parametrize("kind", [ValueError, ZeroDivisionError, np.linalg.LinAlgError])
def test_an_exception_reaches_the_user_whenever_it_comes(kind):
    def attempt(fatal):
        errors, calls = [], []

        def f(t):
            calls.append(t)
            if len(calls) > fatal:
                errors.append(kind("from the simulator"))
                raise errors[-1]
            return (t - 1) ** 2

        try:
            solve(cp.Minimize(function(f, cp.Variable(value=3.0), shape=())))
        except kind as error:
            return error is errors[0]
        return len(calls)

    total = attempt(np.inf)
    assert all(attempt(fatal) is True for fatal in (0, 1, 7, total // 2, total - 1))


def shifted_wave(x, shift):
    return special.j0(x - shift)


@pytest.mark.parametrize("elementwise", [False, True])
def test_a_solution_has_derivatives_in_the_parameters_of_a_function(elementwise):
    x, shift = cp.Variable(value=4.0), cp.Parameter(value=0.1)
    result = solved(cp.Minimize(function(shifted_wave, x, 3 * shift, elementwise=elementwise)))
    assert result.sensitivity(x, shift) == pytest.approx(3, rel=1e-5)


def test_it_pickles_and_runs_on_an_executor():
    x, shift = cp.Variable(value=4.0), cp.Parameter(value=0.0)
    problem = cp.Problem(cp.Minimize(function(shifted_wave, x, shift) + cvxprox.atoms.erf(shift)))
    assert cvxprox.solve(pickle.loads(pickle.dumps(problem))).value == pytest.approx(-0.402759396)
    with ProcessPoolExecutor(1) as pool:
        results = cvxprox.sweep(problem, {shift: [0.0, 0.2, 0.4]}, executor=pool)
    assert [r.primal(x) for r in results] == pytest.approx(3.83170597 + np.array([0, 0.2, 0.4]))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda x: function(3.0, x), "`f` must be a function"),
        (lambda x: function(np.sum), "at least one argument"),
        (lambda x: function(np.sum, x, hessian=np.eye(2)), "`hessian` must be a function"),
        (lambda x: function(np.sum, x, shape=2), r"returned the shape \(\)"),
        (lambda x: function(lambda v: None, x), "returned NoneType"),
        (lambda x: function(np.fft.fft, x), "complex numbers"),
        (lambda x: function(np.sum, x, jacobian=lambda v: np.ones(3)), r"Return \(2,\)"),
    ],
)
def test_bad_input_is_named(make, words):
    x = cp.Variable(2, value=[1.0, 2.0])
    with pytest.raises(cvxprox.ModelError, match=words):
        solve(cp.Minimize(cp.sum(make(x))))
    assert x.value == pytest.approx([1, 2])


def test_a_fit_through_noisy_values_takes_few_calls():
    times, calls = np.linspace(0, 3, 25), []

    def noisy(p):
        calls.append(p)
        exact = p[0] * np.exp(-p[1] * times) + p[2]
        return exact * (1 + 1e-9 * np.sin(1e13 * exact))

    data = 5 * np.exp(-2 * times) + 1 + np.random.default_rng(0).normal(size=25) / 20
    known = optimize.curve_fit(lambda t, a, k, c: a * np.exp(-k * t) + c, times, data, [5, 2, 1])[0]
    p = cp.Variable(3, value=[1.0, 0.5, 0.3])
    solved(cp.Minimize(cp.sum_squares(function(noisy, p) - data)), tol=1e-5)
    assert p.value == pytest.approx(known, rel=1e-4) and len(calls) <= 1000


def test_a_kink_is_named_with_what_to_write_instead():
    x = cp.Variable(value=2.5)
    table = function(lambda t: np.interp(t, [0, 1, 2, 3], [4, 1, 3, 7]), x)
    result = solve(cp.Minimize(table), max_iter=15)
    assert result.status != cp.OPTIMAL and x.value == pytest.approx(1, abs=1e-3)
    assert "atoms.interp" in result.message and "cp.maximum" in result.message
    assert "kink" not in solve(cp.Minimize(function(np.cosh, x - 3)), max_iter=1).message
