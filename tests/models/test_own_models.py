import numpy as np
import pytest

import adprun
from tests.helpers import scored


class Walk(adprun.PlainEnvironment):
    """Pay 1 a step to get from 0 to `length`; hurrying costs 1.5 and never slips."""

    sense = "min"
    length: int = 6
    slip: float = 0.5
    step_slip: float = 0.5
    step_cost: float = 1.0

    def start(self):
        return 0

    def actions(self, place):
        return ["stroll", "hurry"] if place < self.length else []

    def outcomes(self, place, action):
        if action == "hurry":
            return [(1, place + 1, 1.5)]
        return [(0.5, place + 1, 1), (self.slip, place, 1)]


def step(params, state, action, rng, out):
    slips = action == 0 and adprun.uniform(rng) < params[1]
    out[0] = state[0] + (0 if slips else 1)
    return 1.5 if action else params[2]


def action_count(params, state):
    return 2 if state[0] < params[0] else 0


class FastWalk(Walk):
    def simulator(self):
        return adprun.Simulator(
            step=step,
            action_count=action_count,
            action_names=["stroll", "hurry"],
            starts=[[0]],
            params=(self.length, self.step_slip, self.step_cost),
        )


def test_a_plain_class_gets_exact_and_simulation_methods():
    assert adprun.solve(Walk(criterion="total")).estimate == pytest.approx(9)
    assert scored(Walk(), "lspi", features="quadratic", iterations=3)[1].gap == 0


def test_a_compiled_step_lifts_the_size_limit(monkeypatch):
    monkeypatch.setattr(Walk, "max_outcomes", 1_000)
    with pytest.raises(adprun.InputError, match="more than 1,000 outcomes"):
        adprun.solve(Walk(length=10**9), "fixed")
    solution, score = scored(FastWalk(length=10**9), "alp", features="affine", samples=50)
    assert (score.evaluation, solution.parameters["proved"]) == ("monte_carlo", False)
    assert score.value == pytest.approx(1 / 0.05, abs=1e-5)


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (Walk(slip=0.7), "state '0', action 'stroll' sum to 1.2"),
        (FastWalk(step_slip=0.2), "state 0, action 'stroll', the step reached . with frequency"),
        (FastWalk(step_cost=1.1), "state 0, action 'stroll', the step's mean reward is 1.1"),
    ],
)
def test_the_checker_names_the_state_and_action(env, message):
    with pytest.raises(adprun.InputError, match=message):
        adprun.solve(env)


def test_an_error_in_the_users_code_names_the_state_and_action(monkeypatch):
    monkeypatch.setattr(
        Walk, "outcomes", lambda self, place, action: [(1, place + 1, 1 / (3 - place))]
    )
    with pytest.raises(adprun.InputError, match="state 3, action 'stroll': division by zero"):
        adprun.solve(Walk())


def distance(states):
    return np.column_stack([np.ones(len(states)), 0.95 ** (6 - states[:, 0])])


def test_a_users_own_features(monkeypatch):
    monkeypatch.setattr(np, "walk_features", distance, raising=False)
    solution, score = scored(Walk(), "alp", features="numpy.walk_features")
    assert solution.estimate == pytest.approx(score.optimum)
