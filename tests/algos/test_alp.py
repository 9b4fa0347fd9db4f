import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import adprun
from adprun.numerics.linear_programs import ProgramError, minimise
from tests.helpers import (
    EXAMPLE_6_3,
    EXAMPLE_6_5,
    TEN_PRICES,
    every_policy_value,
    scored,
    small_models,
)


def queue(**settings):
    return adprun.environment("queue", **settings)


def test_the_counterexample():
    solution, score = scored(queue(), "alp")
    assert solution.estimate == pytest.approx(90.312987, abs=1e-4)
    assert solution.parameters["objective"] == pytest.approx(90.312987, abs=1e-4)
    assert solution.parameters["weights"] == pytest.approx(
        [-18.7189, 196.0645, 44.2742, -1.30598], rel=1e-3
    )
    assert score.value == pytest.approx(9842.2387, abs=1e-4)
    assert solution.parameters["proved"]


def test_the_papers_second_phase():
    solution, score = scored(queue(), "alp_two_phase", search=False)
    assert solution.parameters["weights"] == pytest.approx(
        [-106.5432, 122.1305, 41.4227, -0.37837], rel=1e-3
    )
    assert score.value == pytest.approx(96.1125, abs=1e-4)
    assert scored(queue(), "alp_two_phase", search=False, rho=0.8)[1].value == pytest.approx(
        9842.24, abs=0.01
    )


@pytest.mark.parametrize("buffer", [100, 200, 1000])
def test_the_search_mends_what_the_recipe_breaks(buffer):
    assert scored(queue(buffer=buffer), "alp_two_phase")[1].gap < 0.01
    assert (scored(queue(buffer=buffer), "alp_two_phase", search=False)[1].gap > 100) == (
        buffer > 100
    )


def test_reweighting_improves_on_poor_weights():
    solution, score = scored(
        queue(), "alp_two_phase", search=False, relevance="stationary", rho=0.8
    )
    assert solution.parameters["reweightings"] > 0
    assert score.value < scored(queue(), "alp_two_phase", search=False, rho=0.8)[1].value


@pytest.mark.slow
def test_a_very_long_queue():
    solution, score = scored(queue(buffer=10_000), "alp")
    assert solution.estimate == pytest.approx(90.312987, abs=1e-4)
    assert score.optimum == pytest.approx(92.019031, abs=1e-5)


@pytest.mark.parametrize("criterion", ["discounted", "average"])
@pytest.mark.parametrize("name", ["queue", "bdp", "flow_control"])
def test_a_feature_for_each_state_gives_the_exact_solution(name, criterion):
    solution, score = scored(
        adprun.environment(name, criterion=criterion), "alp", features="one_hot"
    )
    assert solution.estimate == pytest.approx(score.optimum, rel=1e-6)
    assert score.gap < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "features", "objective"),
    [
        ({}, "affine", 897.3920),
        ({}, "quadratic", 864.6325),
        (EXAMPLE_6_5, "affine", 186.2971),
        (EXAMPLE_6_5, "quadratic", 171.2486),
        (EXAMPLE_6_3, "affine", 12934.3599),
        (EXAMPLE_6_3, "quadratic", 11866.9497),
    ],
)
def test_pricing_objectives(settings, features, objective):
    solution = adprun.solve(adprun.environment("bdp", **settings), "alp", features=features)
    assert solution.parameters["objective"] == pytest.approx(objective, abs=1e-3)


@pytest.mark.parametrize("criterion", ["discounted", "average"])
def test_generation_from_a_single_state_reaches_the_full_programs_objective(criterion):
    env = adprun.environment("bdp", resources=15, criterion=criterion)
    whole, grown = (
        adprun.solve(env, "alp", features="quadratic", constraints=way, samples=1)
        for way in ("all", "generate")
    )
    assert grown.parameters["objective"] == pytest.approx(whole.parameters["objective"], rel=1e-8)
    assert grown.parameters["constraints"] <= whole.parameters["constraints"]


@pytest.mark.slow
def test_sampled_constraints_prove_nothing():
    with pytest.warns(adprun.Note, match="not a proved bound"):
        solution = adprun.solve(adprun.environment("bdp", **TEN_PRICES), "alp", samples=300)
    assert (solution.parameters["proved"], solution.parameters["constraint_method"]) == (
        False,
        "sample",
    )


def test_too_few_samples_are_explained():
    with pytest.raises(adprun.InputError, match="unbounded: sample more constraints"):
        adprun.solve(
            adprun.environment("bdp", **TEN_PRICES), "alp", features="quadratic", samples=1
        )


def test_another_solver_agrees_and_an_unknown_one_is_refused():
    assert adprun.solve(queue(), "alp", solver="clarabel").estimate == pytest.approx(
        90.312987, abs=1e-4
    )
    with pytest.raises(adprun.InputError, match=r"algo\.solver must be"):
        adprun.solve(queue(), "alp", solver="nonesuch")


@given(small_models(), st.sampled_from(["max", "min"]), st.sampled_from(["discounted", "average"]))
def test_the_bound_holds(arrays, sense, criterion):
    env = adprun.from_arrays(*arrays, criterion=criterion, sense=sense, layout="ass", discount=0.9)
    best = getattr(every_policy_value(*arrays, criterion), sense)(axis=0).mean()
    slack = adprun.solve(env, "alp", features="affine").estimate - best
    assert slack * (1 if sense == "max" else -1) >= -1e-9
    assert np.isfinite(slack)


@pytest.mark.parametrize("criterion", ["discounted", "average"])
def test_the_bound_is_widened_by_what_the_solver_violates(criterion, monkeypatch):
    def sloppy(*arguments):
        point, prices = minimise(*arguments)
        return 0.9 * point, prices

    monkeypatch.setattr("adprun.algos.alp.constraints.minimise", sloppy)
    solution, score = scored(
        adprun.environment("bdp", criterion=criterion), "alp", features="one_hot"
    )
    assert solution.parameters["objective"] < score.optimum <= solution.estimate


@pytest.mark.parametrize(
    ("lower", "status"), [([1.0, 0.0], "infeasible"), ([0.0, -1.0], "unbounded")]
)
def test_a_solver_that_cannot_tell_infeasible_from_unbounded(monkeypatch, lower, status):
    import cvxpy

    def vague(problem):
        is_open = problem._status in ("infeasible", "unbounded")
        return "infeasible_or_unbounded" if is_open else problem._status

    monkeypatch.setattr(cvxpy.Problem, "status", property(vague))
    with pytest.raises(ProgramError, match=f"is {status}"):
        minimise(np.array([0.0, 1.0]), np.array([[1.0, 0], [-1, 0]]), np.array(lower), "highs")
