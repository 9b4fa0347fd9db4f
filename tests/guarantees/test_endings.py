"""A dead end is no free way out."""

import math
import warnings

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import adprun
from adprun.envs.swing import Swing
from tests.helpers import EXACT_METHODS


class Maze(adprun.PlainEnvironment):
    """Random moves among a few states, of which 4 is the end and 5 allows nothing."""

    moves: list = [None]
    rewards: list = [None]

    def start(self):
        return 0

    def ended(self, state):
        return state == 4

    def actions(self, state):
        return [] if state == 5 else [0, 1]

    def outcomes(self, state, action):
        return [(0.5, to, self.rewards[state][action]) for to in self.moves[state][action]]

    def uses(self, state, action):
        return {"room": 0}


class Alone(adprun.Fleet):
    member: Maze

    def members(self):
        return [self.member]

    def at_most(self):
        return {"room": 1}


@given(st.integers(0, 10**6), st.sampled_from(EXACT_METHODS), st.sampled_from([None, 1, 3]))
def test_no_exact_method_risks_one(seed, method, horizon):
    rng = np.random.default_rng(seed)
    moves, rewards = rng.integers(6, size=(4, 2, 2)), rng.integers(-5, 3, size=(4, 2))
    values = np.zeros(6)
    for _ in range(horizon or 200):
        values = np.append((rewards + 0.8 * values[moves].mean(axis=2)).max(axis=1), [0, -np.inf])
    objective = {"criterion": "finite" if horizon else "discounted", "horizon": horizon}
    maze = Maze(moves=moves.tolist(), rewards=rewards.tolist(), discount=0.8, **objective)
    for env in (maze, Alone(member=maze, discount=0.8, **objective)):
        if np.isinf(values[0]):
            with pytest.raises(adprun.InputError, match="no policy is sure to avoid a dead end"):
                adprun.solve(env, method)
        else:
            score = adprun.evaluate(env, adprun.solve(env, method))
            assert (score.value, score.optimum) == pytest.approx((values[0],) * 2, abs=1e-6)


class Loan(adprun.EventModel):
    """Interest is due until it is repaid. With a debt of 3 nothing is allowed."""

    sense = "min"
    discount: float = 0.9

    def start(self):
        return [1]

    def actions(self):
        return adprun.Choices([-1, 1])

    def allowed(self, state, borrowed):
        return 0 < state[0] < 3

    def events(self):
        return [0.5, 0.5]

    def transition(self, state, borrowed, event):
        return [state[0] + borrowed], 10.0 if borrowed < 0 else 1.0 + event


class Repaid(Loan):
    def ended(self, state):
        return state[0] == 0


def notes_of(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = work()
    return found, " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("method", ["exact", "monte_carlo"])
def test_a_model_without_ended_is_as_it_was_and_is_told(method):
    score, notes = notes_of(lambda: adprun.evaluate(Loan(), lambda state: 1, method))
    assert score.value == pytest.approx(2.85, abs=0.05)
    assert "can reach state 3, which allows no action" in notes
    _, notes = notes_of(lambda: adprun.evaluate(Loan(), lambda state: 3 - 2 * state[0], method))
    assert "allows no action" not in notes


@pytest.mark.parametrize("method", ["exact", "monte_carlo"])
def test_a_policy_that_risks_one_has_no_value(method):
    score = adprun.evaluate(Repaid(), lambda state: 1, method)
    assert (score.value, score.gap) == (None, None) and "dead end" in score.unresolved
    assert score.optimum == pytest.approx(10)


@pytest.mark.parametrize("criterion", ["discounted", "total", "average"])
def test_a_dead_end_is_worth_an_infinite_cost(criterion):
    solution = adprun.solve(Repaid(criterion=criterion))
    values = solution.to_frame().set_index("state").value
    assert solution.act([2]) == -1 and values[(0,)] == 0 and values[(3,)] == np.inf
    with pytest.raises(adprun.InputError, match="dead end"):
        adprun.evaluate(Repaid(criterion=criterion), solution, start=[3])


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["lspi", "alp", "samw", "rollout_pi", "value_network"])
def test_no_learner_is_offered_one_where_the_states_can_be_listed(algo):
    settings = {"effort": 0.01} if algo in ("rollout_pi", "value_network") else {}
    assert adprun.evaluate(Repaid(), adprun.solve(Repaid(), algo, **settings)).value is not None


def test_a_helper_of_that_name_keeps_its_meaning():
    class OfANumber(Loan):
        def ended(self, debt):
            return debt == 0

        def allowed(self, state, borrowed):
            return not self.ended(state[0]) and state[0] < 3

    class OfTheReward(Loan):
        def ended(self, state):
            return state[0] == 2

        def transition(self, state, borrowed, event):
            return [state[0] + borrowed], 10.0 if borrowed < 0 else 1.0 + 0.5 * self.ended(state)

    class ASetting(Loan):
        ended: int = 2

    class InTheGate(Repaid):
        def allowed(self, state, borrowed):
            return not self.ended(state) and state[0] < 3

    found = [adprun.solve(kind()).estimate for kind in (OfANumber, ASetting, InTheGate)]
    assert found == pytest.approx([2.85, 2.85, 10])
    with pytest.warns(adprun.Note, match="taken for a helper of transition"):
        assert adprun.solve(OfTheReward()).estimate == pytest.approx(2.35)


def test_a_subclass_of_ours_may_have_ends_of_its_own():
    class Short(Swing):
        def allowed(self, state, action, stage):
            return state[0] > 0 and stage < 2

    settings = {"rights": 5, "persistence": 0.1, "volatility": 0.5, "strike": 0, "horizon": 4}
    assert not adprun.Model(Short(**settings)).forms.has_dead_ends


class Store(adprun.EventModel):
    """It must hold 6 units from day 12 on."""

    criterion = "finite"
    horizon = 20

    def start(self):
        return [0]

    def world(self):
        return 0.0

    def actions(self):
        return adprun.Choices([-2, -1, 0, 1])

    def allowed(self, state, bought, stage):
        return 6 * (stage >= 12) <= state[0] + bought <= 10

    def events(self):
        return scipy.stats.norm(0, 0.05)

    def evolve(self, world, shock):
        return 0.8 * world + shock

    def transition(self, state, bought, world):
        return [state[0] + bought], -bought * 20 * math.exp(world)


class KeptStore(Store):
    def ended(self, state):
        return False


def on_a_grid(keeps_floor):
    worlds, levels = np.linspace(-0.5, 0.5, 401), np.arange(11)
    moves = scipy.stats.norm.pdf(worlds, 0.8 * worlds[:, None], 0.05)
    moves /= moves.sum(axis=1, keepdims=True)
    values = np.zeros((11, len(worlds)))
    for stage in reversed(range(20)):
        ahead, values = values @ moves.T, np.full(values.shape, -1e9)
        for level in levels:
            for bought in (-2, -1, 0, 1):
                if Store().allowed([level], bought, stage):
                    worth = ahead[level + bought] - bought * 20 * np.exp(worlds)
                    values[level] = np.maximum(values[level], worth)
        values[(values == -1e9) & (not keeps_floor)] = 0.0
    return values[0, len(worlds) // 2]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Store, KeptStore])
def test_a_floor_on_the_stock_in_a_world(kind):
    env, truth = kind(), on_a_grid(kind is KeptStore)
    solution = adprun.solve(env, "auto", effort=0.1)
    score, notes = notes_of(lambda: adprun.evaluate(env, solution, bound_effort=0.1))
    assert (score.value, score.bound) == pytest.approx((truth, truth), abs=0.02)
    assert ("allows no action" in notes) == (kind is Store)
