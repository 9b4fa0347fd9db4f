"""A small event model is listed in plain Python, and gives what the compiled route gives."""

import numpy as np
import pytest
from scipy import stats

import adprun
from adprun.api.models import model_for
from adprun.compiling import linking
from adprun.models.events import small
from tests.helpers import run, slow_if

pytestmark = pytest.mark.plain


class Shop(adprun.EventModel):
    """It closes when it is empty, and is stuck if it is ever full."""

    sense = "min"
    discount: float | None = 0.9

    def start(self):
        return {(2, 0): 0.75, (3, 1): 0.25}

    def actions(self):
        return adprun.Choices(order=range(3), hurry=[False, True])

    def ended(self, state):
        return state[0] == 0

    def allowed(self, state, action):
        return state[0] < 6 and (action.order > 0 or not action.hurry)

    def events(self):
        return stats.binom(3, 0.4)

    def transition(self, state, action, demand):
        stock = min(6, max(0, state[0] + state[1] + action.hurry * action.order - demand))
        cost = 0.3 * state[0] + action.order * (1 + action.hurry) - 3 * min(demand, state[0])
        return [stock, 0 if action.hurry else action.order], cost

    def terminal_reward(self, state):
        return 0.5 * state[0]

    @adprun.rule(level=range(5))
    def top_up(self, state, level):
        return min(2, max(0, level - state[0] - state[1])), False


class Seasonal(Shop):
    criterion = "finite"
    horizon: int = 4

    def events(self, stage):
        return stats.binom(3, 0.2 + 0.15 * stage)


class Desk(adprun.EventModel):
    sense = "min"
    criterion = "average"

    def start(self):
        return [0]

    def actions(self):
        return adprun.Choices([1.0, 2.5])

    def events(self):
        return ["arrival", "service"]

    def rate(self, state, speed, event):
        return 1.2 * (state[0] < 8) if event == "arrival" else speed * (state[0] > 0)

    def reward_rate(self, state, speed):
        return state[0] + speed**2

    def transition(self, state, speed, event):
        return [state[0] + (1 if event == "arrival" else -1)], 0.1


class Served(Desk):
    @adprun.limit(at_most=1.5)
    def waiting(self, state, speed):
        return state[0]


CASES = {
    "discounted": Shop,
    "finite": lambda: Shop(criterion="finite", horizon=5),
    "staged": Seasonal,
    "rates": Desk,
    "rates, discounted": lambda: Desk(criterion="discounted"),
    "limit": Served,
}


@pytest.mark.parametrize("case", [slow_if(case != "staged", case) for case in CASES])
def test_both_routes_give_one_table_and_one_solution(case, monkeypatch):
    plain_env, compiled_env = CASES[case](), CASES[case]()
    found = adprun.solve(plain_env)
    monkeypatch.setattr(small, "MOST_OUTCOMES", 0)
    due = adprun.solve(compiled_env)
    plain, compiled = found._model, due._model
    assert plain.is_plain and not compiled.is_plain
    for name in ("coordinates", "first_pair", "action_ids", "terminal", "dead_ends", "identities"):
        assert np.array_equal(getattr(plain.space, name), getattr(compiled.space, name)), name
    assert plain.table.mdp.reward == pytest.approx(compiled.table.mdp.reward)
    assert abs(plain.table.mdp.transitions - compiled.table.mdp.transitions).max() < 1e-14
    assert found.estimate == pytest.approx(due.estimate, abs=1e-9)
    assert found.policy.rules == pytest.approx(due.policy.rules)
    if not plain.limits:
        np.testing.assert_allclose(found.values, due.values, atol=1e-9)


@pytest.mark.parametrize("model", ["Shop", "Seasonal"])
def test_a_whole_run_compiles_nothing_of_the_models(model, monkeypatch, capsys):
    link = linking._Linker.copy

    def only_ours(linker, function, *more, **named):
        assert "events" not in function.__module__ and function.__module__ != __name__
        return link(linker, function, *more, **named)

    monkeypatch.setattr(linking._Linker, "copy", only_ours)
    result = run(f"env={__name__}.{model}")
    assert result["plain_python"] and result["gap"] == 0
    assert result["comparisons"][0]["value"] > result["value"]
    assert "route  " in capsys.readouterr().out


@pytest.mark.slow
def test_it_is_compiled_once_it_is_simulated():
    env = Shop()
    solution = adprun.solve(env)
    score = adprun.evaluate(env, solution, "monte_carlo")
    assert solution._model is model_for(env) and not solution._model.is_plain
    assert score.value == pytest.approx(solution.estimate, abs=2 * score.value_error + 1e-9)


class Wordy(Shop):
    def transition(self, state, action, demand):
        return super().transition(state, action, int(f"{demand:d}"))


def test_what_cannot_be_compiled_is_still_simulated():
    env = Wordy()
    solution = adprun.solve(env)
    assert solution.estimate == pytest.approx(adprun.solve(Shop()).estimate)
    with pytest.warns(adprun.Note, match="runs as plain Python"):
        score = adprun.evaluate(env, solution, "monte_carlo", paths=4_000)
    assert score.value == pytest.approx(solution.estimate, abs=2 * score.value_error)


class Counter(adprun.EventModel):
    criterion = "finite"
    horizon: int = 3

    def start(self):
        return [0]

    def actions(self):
        return adprun.Choices([0, 1])

    def events(self):
        return [1.0]

    def transition(self, state, add, event):
        state[0] += int(f"{add:d}")  # which cannot be compiled
        return float(add)


def test_a_model_that_cannot_be_compiled_is_listed_only_as_far_as_the_horizon():
    solution = adprun.solve(Counter())
    assert solution.estimate == 3 and len(solution._model.space) <= 10


class Tally(Counter):
    cap: int = 10**9

    def transition(self, state, add, event):
        return [min(state[0] + add, self.cap)], float(add)


@pytest.mark.parametrize(("cap", "states"), [(10**9, 10), (500, 501)])
def test_the_plain_route_heeds_the_horizon_where_only_that_keeps_the_states_few(cap, states):
    solution = adprun.solve(Tally(cap=cap))
    assert solution.estimate == 3 and solution._model.is_plain
    assert len(solution._model.space) == states
