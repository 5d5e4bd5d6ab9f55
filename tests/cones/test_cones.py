"""Projections against Moreau's theorem, and faces against the derivative of the projection."""

import numpy as np
import pytest

from cvxprox._cones import Exponential, PowerCone, Rows, SecondOrder, Semidefinite
from cvxprox._cones.semidefinite import triangle
from cvxprox._linalg.roots import increasing_root

KINDS = {
    "second order 2": (SecondOrder, 2),
    "second order 5": (SecondOrder, 5),
    "semidefinite 1": (Semidefinite, 1),
    "semidefinite 3": (Semidefinite, 6),
    "exponential": (Exponential, 3),
    "power": (PowerCone, 3),
}
every_kind = pytest.mark.parametrize("name", KINDS)


@pytest.fixture(autouse=True)
def quiet_numerics():
    with np.errstate(all="ignore"):
        yield


def cones(name, count):
    kind, size = KINDS[name]
    alpha = [np.random.default_rng(0).uniform(0.02, 0.98, count)] if kind is PowerCone else []
    return kind(np.arange(count * size), np.full(count, size), *alpha), size


def contains(cone, points, slack):
    """Whether each row is in its cone once it is moved inwards by `slack`, from the definition."""
    if isinstance(cone, SecondOrder):
        return np.linalg.norm(points[:, 1:], axis=1) <= points[:, 0] + slack
    if isinstance(cone, Semidefinite):
        row, col, weight = triangle(int(cone.orders[0]))
        matrices = np.zeros((len(points), *2 * [cone.orders[0]]))
        matrices[:, row, col] = matrices[:, col, row] = points / weight
        return np.linalg.eigvalsh(matrices)[:, 0] >= -slack
    a, b, c = points.T
    if isinstance(cone, Exponential):
        return (b + slack > 0) & (a - slack <= (b + slack) * np.log((c + slack) / (b + slack)))
    return (a + slack) ** cone.alpha * (b + slack) ** (1 - cone.alpha) >= abs(c) - slack


def assert_moreau(cone, t, tol):
    scale = abs(t).max(axis=1, keepdims=True)
    y = cone.multiplier(t.ravel()).reshape(t.shape) / scale
    s = t / scale + y
    assert contains(cone, s, tol).all()
    assert contains(cone, (cone.dual_map() @ y.ravel()).reshape(t.shape), 50 * tol).all()
    assert abs((s * y).sum(axis=1)).max() <= tol


@every_kind
@pytest.mark.parametrize("scale", [1e-100, 1e-8, 1.0, 1e8, 1e100])
def test_moreau_decomposition(name, scale):
    cone, size = cones(name, 2000)
    assert_moreau(cone, scale * np.random.default_rng(1).normal(size=(2000, size)), 1e-12)


@every_kind
@pytest.mark.parametrize("orders", [3, 8, 20])
def test_entries_of_very_different_sizes(name, orders):
    cone, size = cones(name, 5000)
    random = np.random.default_rng(2)
    t = random.normal(size=(5000, size)) * 10 ** random.uniform(-orders, orders, (5000, size))
    assert_moreau(cone, t, 1e-11)


@every_kind
def test_points_with_zeros_and_ties(name):
    size = KINDS[name][1]
    t = np.indices([3] * size).reshape(size, -1).T - 1.0
    t = t[t.any(axis=1)]
    assert_moreau(cones(name, len(t))[0], t, 1e-12)
    assert not cones(name, 1)[0].multiplier(np.zeros(size)).any()


@every_kind
@pytest.mark.parametrize("share", [1e-12, 1e-6, 1e6, 1e12])
def test_a_known_decomposition_is_recovered(name, share):
    cone, size = cones(name, 1000)
    t = np.random.default_rng(3).normal(size=1000 * size)
    y = cone.multiplier(t)
    assert abs(cone.multiplier(t + y - share * y) - share * y).max() <= 1e-12 * max(1, share)


@every_kind
def test_the_face_is_the_derivative_of_the_projection(name):
    cone, size = cones(name, 60)
    rows, (v, move) = (
        Rows(np.zeros(60 * size, bool), [cone]),
        np.random.default_rng(4).normal(size=(2, 60 * size)),
    )
    directions, inverse_penalty = rows.face(v)
    R = directions.to_scipy().toarray()
    predicted = R.T @ np.linalg.solve(R @ R.T + np.diag(inverse_penalty), R @ move)
    measured = (rows.project(v + 1e-6 * move) - rows.project(v - 1e-6 * move)) / 2e-6
    assert predicted == pytest.approx(measured, abs=1e-5)


@every_kind
def test_faces_are_finite_at_any_scale(name):
    cone, size = cones(name, 3000)
    random = np.random.default_rng(5)
    t = random.integers(-1, 2, 3000 * size) * 10 ** random.uniform(-15, 15, 3000 * size)
    face = cone.face(t)
    assert np.isfinite(face.values).all()
    assert (face.inverse_penalty >= 0).all()
    assert np.isfinite(face.inverse_penalty).all()


def test_rows_of_mixed_kinds():
    rows = Rows(np.arange(6) == 0, [SecondOrder(np.arange(3, 6), np.array([3]))])
    v = np.array([-2.0, -1.0, 4.0, 0.0, 3.0, 4.0])
    assert rows.project(v) == pytest.approx([-2, 0, 4, 2.5, 1.5, 2])
    assert rows.uniform(abs(v)) == pytest.approx([2, 1, 4, 4, 4, 4])


def test_roots_inside_and_outside_their_brackets():
    targets, edge = np.array([-1e3, -8.0, 0.0, 1e-9, 27.0, 1e3]), np.full(6, 5.0)
    roots = increasing_root(lambda u: (u**3 - targets, 3 * u**2), -edge, edge, 0 * edge)
    assert roots == pytest.approx([-5, -2, 0, 1e-3, 3, 5], abs=1e-9)


@pytest.mark.parametrize(
    ("kind", "sizes"), [(SecondOrder, [2, 3, 4, 7, 34]), (Semidefinite, [6, 1, 10, 6])]
)
class TestSymmetricCones:
    @pytest.fixture(autouse=True)
    def points(self, kind, sizes):
        random = np.random.default_rng(0)
        self.cone = cone = kind(np.arange(sum(sizes)), np.array(sizes))
        self.s, self.y = (cone.mapped(random.normal(size=sum(sizes)), np.exp) for _ in range(2))
        self.ds = 9 * random.normal(size=sum(sizes))

    def scaling(self, s, y):
        row, col, values, inverse_penalty = self.cone.scaling(s, y)
        rotation = np.zeros((len(s), len(s)))
        rotation[row, col] = values
        assert rotation @ rotation.T == pytest.approx(np.eye(len(s)), abs=1e-12)
        return rotation.T @ (inverse_penalty[:, None] * rotation)

    def test_the_scaling_takes_y_to_s_and_their_inverses_back(self):
        scaling = self.scaling(self.s, self.y)
        of_s, of_y = (self.cone.mapped(v, np.reciprocal) for v in (self.s, self.y))
        assert scaling @ self.y == pytest.approx(self.s)
        assert scaling @ of_s == pytest.approx(of_y)

    def test_on_the_central_path_it_is_the_inverse_of_the_barriers_hessian(self):
        slope = lambda t: -self.cone.mapped(self.s + t * self.ds, np.reciprocal)  # noqa: E731
        change = (slope(1e-7) - slope(-1e-7)) / 2e-7
        assert self.scaling(self.s, -slope(0)) @ change == pytest.approx(self.ds, rel=1e-4)

    def test_it_needs_no_direction_at_the_axis(self):
        axis = self.cone.inward()
        assert self.scaling(3 * axis, axis) == pytest.approx(3 * np.eye(len(axis)))

    def test_the_decline_leads_to_the_boundary(self):
        end = self.cone.decline(self.s, self.ds)[self.cone.owner] * self.s + self.ds
        assert self.cone.least(end) == pytest.approx(0, abs=1e-10)


def test_the_scaling_of_a_long_cone_is_sparse():
    cone = SecondOrder(np.arange(1025), np.array([1025]))
    assert len(cone.scaling(cone.inward(), cone.inward()).values) == 10 * 1024 + 2 * 1025
