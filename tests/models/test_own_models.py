import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pytest

import adprun
from adprun.features.choice import choose_features
from adprun.models.model import Model
from tests.helpers import scored

pytestmark = pytest.mark.slow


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
        return ["stroll", "accelerated"] if place < self.length else []

    def outcomes(self, place, action):
        if action == "accelerated":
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
            action_names=["stroll", "accelerated"],
            starts=[[0]],
            params=(self.length, self.step_slip, self.step_cost),
        )


def test_a_plain_class_gets_exact_and_simulation_methods():
    assert adprun.solve(Walk(criterion="total")).estimate == pytest.approx(9)
    assert scored(Walk(), "lspi", features="quadratic", iterations=3)[1].gap == 0


def test_a_compiled_step_lifts_the_size_limit_without_listing(monkeypatch):
    with pytest.raises(adprun.InputError, match=r"env.max_gigabytes=0.001 allows"):
        adprun.solve(Walk(length=10**9, max_gigabytes=0.001), "fixed")
    monkeypatch.setattr("adprun.models.exploring.Explorer.table", pytest.fail)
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


def test_features_of_one_state_at_a_time_are_refused_plainly(monkeypatch):
    monkeypatch.setattr(np, "walk_features", lambda state: [1.0, sum(state)], raising=False)
    with pytest.raises(adprun.InputError, match="many states at once"):
        adprun.solve(Walk(), "alp", features="numpy.walk_features")


def halves(params, state, action, rng, out):
    out[0] = state[0] + 0.5
    return 1.0


def own_dice(params, state, action, rng, out):
    out[0] = state[0] + (np.random.random() < 0.5)
    return 1.0


def mean_reward(params, state, action, rng, out):
    return 1.5 if action else params[3]


def marginals(params, state, action, values, chances):
    values[0, 0], values[0, 1], values[0, 2] = state[0], state[0] + 1, 0
    stays = 0.0 if action else params[4]
    chances[0, 0], chances[0, 1], chances[0, 2] = stays, 1 - stays, 0.0
    return 1.5 if action else 1.0


def explore(params, rng, out):
    out[0] = int(adprun.uniform(rng) * (params[0] + params[5]))


class FullWalk(FastWalk):
    own_step: Any = None
    claimed_cost: float = 1.0
    claimed_slip: float = 0.5
    overshoot: int = 1

    def simulator(self):
        plain = super().simulator()
        params = (*plain.params, self.claimed_cost, self.claimed_slip, self.overshoot)
        extras = {"mean_reward": mean_reward, "marginals": marginals, "explore": explore}
        return replace(plain, step=self.own_step or step, params=params, **extras)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"own_step": halves}, "writes a fraction into the state.*line"),
        ({"own_step": own_dice}, r"np\.random.*adprun\.uniform"),
        ({"claimed_cost": 2}, "mean reward is 1, but mean_reward gives 2"),
        ({"claimed_slip": 0.1}, "in coordinate 0 with frequency .*, but marginals gives"),
        ({"overshoot": 2}, "explore drew 7, which is not a state"),
        ({"length": 10**9, "step_slip": 0.2, "claimed_slip": 0.2}, r"but outcomes\(\) gives"),
    ],
)
def test_the_checker_covers_every_part_of_a_simulator(settings, message):
    with pytest.raises(adprun.InputError, match=message):
        adprun.solve(FullWalk(**settings), "fixed")


def test_marginals_respect_terminal_states():
    walk = Model(FullWalk())
    features = choose_features(walk, "quadratic")
    expected = walk.table.mdp.transitions[:-1] @ features.at(walk.states)
    np.testing.assert_allclose(features.ahead(walk.states).expected, expected, atol=1e-12)


class ShuffledWalk(Walk):
    def actions(self, place):
        return super().actions(place)[:: -1 if place % 2 else 1]


def test_softmax_weights_follow_an_actions_name():
    env = ShuffledWalk(criterion="total", length=12)
    assert scored(env, "pg_regenerative", features="affine", epochs=300_000)[1].gap < 0.01


def test_settings_are_frozen_once_an_environment_is_in_use():
    env = adprun.environment("bdp")
    env.resources = 3
    first = adprun.solve(env).estimate
    with pytest.raises(adprun.InputError, match=r"env\.resources cannot change"):
        env.resources = 4
    twin = copy.deepcopy(env)
    twin.resources = 4
    assert adprun.solve(twin).estimate == pytest.approx(826.147211) != first
    env.prices[0] = 9
    with pytest.raises(adprun.InputError, match=r"env\.prices cannot change"):
        adprun.solve(env)
