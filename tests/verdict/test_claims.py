"""A sample of the benchmarks' random models, over all atoms, attributes and cones, in any units."""

from dataclasses import replace

import cvxpy as cp
import pytest

import cvxprox
from benchmarks.random_models import judge
from benchmarks.random_models.draw import draw

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("first", range(0, 60, 20))
def test_no_claim_is_wrong(first):
    verdicts = {seed: judge.trial(seed) for seed in range(first, first + 20)}
    assert not {seed: verdict.fault for seed, verdict in verdicts.items() if verdict.fault}
    assert sum(verdict.status == cp.OPTIMAL for verdict in verdicts.values()) >= 10


HARD = {
    528: "small residuals in the smooth model, with a long Newton step",
    5630: "a smooth model that stops at a singular matrix",
    7776: "an atom that is minus infinity a rounding error outside its domain",
    20173: "the apex of kl_div, whose curvature is no measure of the objective",
}


@pytest.mark.parametrize("seed", HARD, ids=HARD.get)
def test_a_hard_model_is_solved(seed, monkeypatch):
    monkeypatch.setitem(judge.LIMITS, "time_limit", 60.0)
    verdict = judge.trial(seed)
    assert (verdict.status, verdict.fault) == (cp.OPTIMAL, None)


def test_a_generalised_eigenvalue_that_is_zero_over_zero_is_not_believed():
    """Both matrices become singular. The infimum is 0.22009, and CVXPY's value there is noise."""
    problem = draw(6918, 0).problem
    result = cvxprox.solve(problem)
    if result.status == cp.OPTIMAL:
        assert problem.objective.value == pytest.approx(-0.22009, abs=1e-4)
    else:
        assert "gen_lambda_max" in result.message


@pytest.mark.parametrize("seed", [4162, 5364, 7706])
def test_the_judge_copes_with_what_cvxpy_cannot_evaluate(seed):
    """A real atom of complex type, a perspective of scale zero, and arguments in a list."""
    assert judge.trial(seed).fault is None


@pytest.mark.parametrize("slip", ["value", "point", "status"])
def test_the_judge_finds_a_planted_slip(slip):
    drawn = next(d for seed in range(20) if (d := draw(seed, 0)).kind == "convex")
    result = cvxprox.solve(drawn.problem)
    if slip == "value":
        result = replace(result, value=result.value + 1)
    elif slip == "status":
        result = replace(result, status=cp.INFEASIBLE)
    else:  # the solution of another model, with its true value
        target = drawn.target.value
        drawn.target.value = -target
        cvxprox.solve(drawn.problem)
        drawn.target.value = target
        result = replace(result, value=drawn.problem.objective.value)
    assert judge.fault(drawn, drawn, result)
