"""The sampler and `to_gym`, against the tables of the same models."""

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st

import adprun
from adprun.simulation.sampling import score_stream
from tests.helpers import slow_if


class Stall(adprun.EventModel):
    """It sells out early at times, is paid for leftovers, and cannot restock when nearly full."""

    sense = "min"
    criterion = "finite"
    horizon: int = 4
    discount: float = 0.8

    def start(self):
        return {(1,): 0.5, (2,): 0.5}

    def actions(self):
        return adprun.Choices([0, 1, 2])

    def ended(self, state):
        return state[0] == 0

    def allowed(self, state, order):
        return state[0] > 0 and state[0] + order <= 3

    def events(self):
        return [0.3, 0.5, 0.2]

    def transition(self, state, order, demand, stage):
        return [max(0, state[0] + order - demand)], order * (1 + stage) - 3.0 * demand

    def terminal_reward(self, state):
        return 5.0 - state[0]


class Weather(adprun.PlainEnvironment):
    """Its states are names, and its table has a layer for each stage."""

    criterion = "finite"
    horizon: int = 3

    def start(self):
        return "dry"

    def actions(self, state):
        return ["hide", "walk"] if state == "dry" else ["walk", "swim"]

    def outcomes(self, state, action, stage):
        wet = 0.2 * (stage + 1) + 0.1 * (action == "walk")
        return [(wet, "wet", len(action) + stage), (1 - wet, "dry", -2.0 * (action == "hide"))]


def first_returns(model, choose, count=20_000):
    """Each path's discounted return, up to its first end."""
    paths = model.sampler(0, count)
    totals, weights = np.zeros(count), np.ones(count)
    while weights.any():
        rewards, _, ended = paths.step(choose(paths.allowed))
        totals += weights * rewards
        weights *= model.criterion.discount * ~ended
    return model.signed(totals)


def last_allowed(allowed):
    return allowed.shape[1] - 1 - allowed[:, ::-1].argmax(axis=1)


def rising(states, stages, actions):
    return np.tile(np.arange(actions), (len(states), 1))


ENDING = [
    slow_if(False, Weather()),
    slow_if(False, Stall()),
    slow_if(True, adprun.environment("parking", spaces=6, p_free=0.3)),
    slow_if(True, adprun.environment("fab")),
]


@pytest.mark.parametrize("env", ENDING, ids=lambda env: type(env).__name__)
def test_a_paths_rewards_sum_to_the_policys_exact_value(env):
    model = adprun.Model(env)
    returns = first_returns(model, last_allowed)
    policy = adprun.ScorePolicy(rising, actions=model.sampler(0).actions)
    value = adprun.evaluate(env, policy, "exact").value
    assert abs(returns.mean() - value) < 4 * returns.std() / len(returns) ** 0.5 + 1e-9


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_steps_follow_a_random_tables_rows(seed):
    rng = np.random.default_rng(seed)
    chances = rng.dirichlet(np.ones(4), (3, 4)) * (rng.random((3, 4, 1)) < 0.7)
    chances[1] = rng.dirichlet(np.ones(4), 4)
    rewards = rng.normal(size=(4, 3))
    paths = adprun.Model(adprun.from_arrays(chances, rewards, discount=0.9)).sampler(seed, 4_000)
    states = np.arange(4.0)[:, None]
    assert (paths.allowed_in(states) == chances.any(axis=2).T[:, : paths.actions]).all()
    assert paths.index(states).tolist() == [0, 1, 2, 3]
    paths.reset([2])
    paid, successors, ended = paths.step(np.ones(4_000, int))
    assert np.allclose(paid, rewards[2, 1]) and not ended.any() and paths.samples == 4_000
    shares = np.bincount(paths.index(successors), minlength=4) / 4_000
    assert np.abs(shares - chances[1, 2]).max() < 0.04
    assert paths.restarted.mean() == pytest.approx(1 / 50, abs=0.012)
    assert (paths.states == successors)[~paths.restarted].all()


def test_a_layered_tables_state_has_one_row_and_one_number_at_every_stage():
    paths = adprun.Model(Weather()).sampler(0, 200)
    numbers = set()
    for stage in range(3):
        assert (paths.stages == stage).all()
        assert (paths.allowed_in(paths.states, paths.stages) == paths.allowed).all()
        numbers |= set(paths.index(paths.states).tolist())
        _, successors, ended = paths.step(last_allowed(paths.allowed))
    assert numbers == {0, 1} and paths.state_count == 2 and ended.all()
    assert not paths.allowed_in(successors, 3).any()


def test_slips_are_refused_with_the_state_and_leave_the_paths_as_they_were():
    paths = adprun.Model(Stall()).sampler(0, 2)
    paths.reset([[1], [3]], stages=[0, 2])
    for actions, message in [
        ([0, 2], "state 3 at stage 2, on path 1, action number 2, 2, is not feasible"),
        ([-1, 0], "state 1 at stage 0, on path 0, there is no action -1"),
        ([0.5, 0], "whole number"),
        ([[0], [0]], r"shape \(2, 1\)"),
    ]:
        with pytest.raises(adprun.InputError, match=message):
            paths.step(actions)
    for states, message in [([0], "allows no action"), ([1.5], "whole"), ([[1, 2]], "shape")]:
        with pytest.raises(adprun.InputError, match=message):
            paths.reset(states)
    with pytest.raises(adprun.InputError, match="does not list"):
        paths.index([[9]])
    assert paths.states.tolist() == [[1], [3]] and paths.samples == 0


def test_a_seed_fixes_the_paths_and_never_gives_the_scores_stream():
    model = adprun.Model(Weather())
    one, same, other = (model.sampler(seed, 50) for seed in (3, 3, 4))
    draws = [each.step(np.ones(50, int))[1].tolist() for each in (one, same, other)]
    assert draws[0] == draws[1] != draws[2]
    assert all(model.sampler(seed)._rng != score_stream(seed) for seed in range(5))


@pytest.mark.slow
def test_a_world_is_shown_as_numbers_after_the_level():
    env = adprun.environment("swing", rights=2, horizon=5)
    paths = adprun.Model(env).sampler(0, 5_000)
    _, successors, _ = paths.step(np.zeros(5_000, int))
    logs = np.log(successors[:, 1]) if successors[:, 1].min() > 0 else successors[:, 1]
    assert logs.std() == pytest.approx(0.5, rel=0.05)
    assert (paths.reset(successors, stages=1) == successors).all()
    assert np.isfinite(paths.features(successors)).all()
    with pytest.raises(adprun.InputError, match="can be listed"):
        paths.index(successors)


def test_the_default_features_are_quadratic_in_many_states():
    found = adprun.Model(adprun.from_arrays([np.eye(100)], np.ones(100), discount=0.5)).sampler(0)
    assert found.features([[7], [3]]).tolist() == [[1, 7, 49], [1, 3, 9]]


GYMS = [
    slow_if(False, Stall()),
    slow_if(True, Weather()),
    slow_if(True, adprun.environment("queue")),
    slow_if(True, adprun.environment("swing", rights=2, horizon=5)),
]


@pytest.mark.parametrize("env", GYMS, ids=lambda env: type(env).__name__)
def test_gymnasium_accepts_the_environment(env):
    check_env(adprun.to_gym(env), skip_render_check=True)


class Eager:
    """An agent that knows nothing of masks, and orders the most in the first two stages."""

    def predict(self, observations, state=None, episode_start=None, deterministic=False):
        assert deterministic and observations.dtype == np.float32
        return np.where(observations[:, -1] < 2, 2, 0), None


def test_an_agent_is_scored_as_it_behaves_in_the_gym():
    game = adprun.to_gym(Stall())
    game.reset(seed=0)
    returns, replaced = np.zeros(5_000), 0
    for episode in range(len(returns)):
        (observation, _), weight, has_ended = game.reset(), 1.0, False
        while not has_ended:
            (action,), _ = Eager().predict(observation[None], deterministic=True)
            allowed = game.action_masks()
            observation, reward, has_ended, is_cut, info = game.step(action)
            assert allowed[info.get("action_taken", action)] and not is_cut
            replaced += "action_taken" in info
            returns[episode] -= weight * reward
            weight *= 0.8
    by_hand = adprun.evaluate(Stall(), lambda state, stage: min(2, 3 - state[0]) * (stage < 2))
    assert adprun.evaluate(Stall(), Eager()).value == pytest.approx(by_hand.value)
    assert abs(returns.mean() - by_hand.value) < 4 * returns.std() / 5_000**0.5 and replaced
    with pytest.raises(adprun.InputError, match="call reset"):
        game.step(0)


@pytest.mark.slow
def test_an_episode_with_no_horizon_is_cut():
    game = adprun.to_gym(adprun.environment("queue", criterion="discounted", discount=0.9))
    game.reset(seed=0)
    assert [game.step(0)[3] for _ in range(50)] == [False] * 49 + [True]
