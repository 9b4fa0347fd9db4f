"""Event models against the same models stated another way."""

import warnings
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import adprun
from adprun.core.monitor import Monitor
from adprun.features.choice import choose_features
from adprun.models.events.laws import EventLaw
from adprun.models.model import Model
from tests import events
from tests.helpers import EXACT_METHODS, scored, slow_if

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("kind", "criterion"), [slow_if(k % 2, *case) for k, case in enumerate(events.CASES)]
)
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from(EXACT_METHODS))
def test_an_event_model_agrees_with_a_plain_class(kind, criterion, instance, method):
    env, twin = events.pair(kind, criterion, instance, "min" if kind is events.Varying else "max")
    solution, score = scored(env, method)
    assert solution.estimate == pytest.approx(adprun.solve(twin).estimate, abs=2e-6)
    assert score.value == pytest.approx(solution.estimate, abs=2e-6)
    assert adprun.evaluate(twin, solution.act).value == pytest.approx(score.value, abs=2e-6)


@pytest.mark.parametrize(
    ("kind", "criterion"), [c for c in events.CASES if c[1] in ("discounted", "finite")]
)
@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_the_simulator_and_the_backup_agree_with_the_table(kind, criterion, instance):
    env = events.pair(kind, criterion, instance, "min" if kind is events.Varying else "max")[0]
    solution, exact = scored(env, "fixed", policy="random")
    simulated = adprun.evaluate(env, solution, "monte_carlo", paths=20_000)
    assert abs(simulated.value - exact.value) <= 2.2 * simulated.value_error
    model = solution._model
    values = np.random.default_rng(instance).normal(size=len(model.space))
    worth, out = model.table.mdp.action_values(values, 0.9), np.empty_like(values)
    model.backup.optimal(0.9, np.zeros(len(values), np.int32))(values, out, 0.0)
    np.testing.assert_allclose(
        out, np.maximum.reduceat(worth, model.space.first_pair[:-1]), atol=1e-12
    )


def test_look_ahead_is_exact_with_a_models_own_features():
    model = Model(events.Independent(instance=3, discount=0.9))
    features, live = choose_features(model, None), ~model.space.terminal[model.table.mdp.owner]
    matrix = features.at(model.states)
    np.testing.assert_array_equal(matrix[:2], [[1, 0, 0], [1, 0, 0.5]])
    expected = (model.table.mdp.transitions @ matrix)[live]
    np.testing.assert_allclose(features.ahead(model.states).expected, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("algo", "options", "within"),
    [
        ("alp", {"features": "one_hot"}, 1e-9),
        ("lspi", {"features": "one_hot", "samples": 20_000, "iterations": 6}, 0.01),
        ("mg_lstd", {"features": "one_hot", "trajectories": 20}, 1),
        ("pg_regenerative", {"features": "one_hot", "epochs": 500_000}, 0.05),
        ("tune", {"effort": 0.01}, np.inf),
    ],
)
def test_methods_keep_to_the_allowed_actions(algo, options, within):
    assert (
        0 <= scored(events.Independent(instance=3, discount=0.9), algo, **options)[1].gap <= within
    )


@pytest.mark.parametrize("algo", ["samw", "rpafa"])
@pytest.mark.parametrize("kind", [events.Independent, events.Staged])
def test_the_actor_critics_know_stages_and_terminal_rewards(kind, algo):
    twin = events.pair(kind, "finite", 3)[1]
    twin.other.final[:] *= 20
    assert scored(twin, algo, max_iterations=4_000)[1].gap < 0.02


def test_the_original_samw_knows_them_too():
    moves = np.array([[[1.0, 0], [0, 1]], [[0, 1], [0, 1]]])
    options = {
        "criterion": "finite",
        "layout": "action_first",
        "start": 0,
        "terminal_reward": [0, 9],
    }
    waiting = adprun.from_arrays(moves, [[1, 0], [0, 0]], horizon=2, **options)
    staged = adprun.from_arrays(
        [moves] * 2, [[[1, 5], [0, 0]], [[1, 0], [0, 0]]], staged=True, **options
    )
    assert [scored(env, "samw_meta")[1].value for env in (waiting, staged)] == [10, 14]
    assert adprun.solve(staged).values.tolist() == [[14, 9], [9, 9]]
    assert adprun.solve(staged).policy.rules[:, 0].tolist() == [1, 1]


class Walk(adprun.EventModel):
    """Endless, unless it has a wall."""

    wall: int = 10**15
    size: int = 10**6
    total: float = 1.0

    def check(self):
        self.pay = np.zeros(self.size)

    def start(self):
        return [0]

    def actions(self):
        return ["stay", "go"]

    def events(self):
        return range(2)

    def chance(self, state, action, event):
        return 0.5 * (self.total if state[0] == 2_000 else 1)

    def transition(self, state, action, event):
        state[0] = min(self.wall, state[0] + action * event)
        return action + self.pay[state[0] % 10**6]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"total": 0.9}, "chances in state 2000, action 'stay' sum to 0.9.*0: 0.45, 1: 0.45"),
        (
            {"size": 3_000},
            r"state 2999, action 'go', event 1: index 3000.*test_events.py, line \d+",
        ),
        ({}, r"escapes to infinity.*state \d+, action 'go', event 1"),
    ],
)
def test_a_fault_is_reported_with_its_state_action_and_event(options, message):
    with pytest.raises(adprun.InputError, match=message):
        adprun.solve(Walk(**options))
    if options:
        with pytest.raises(adprun.InputError, match=r"state \d+, action"):
            adprun.evaluate(Walk(criterion="average", **options), lambda state: "go", max_states=0)


def test_a_finite_horizon_lists_only_what_it_can_reach():
    solution = adprun.solve(Walk(criterion="finite", horizon=4, size=5))
    assert solution.estimate == 4
    assert np.isfinite(solution.values).sum(axis=1).tolist() == [1, 2, 3, 4]
    assert adprun.solve(Walk(criterion="finite", horizon=4, wall=9)).values.shape == (4, 10)


def test_only_the_first_stages_values_are_kept_if_all_are_too_many():
    model = Model(Walk(criterion="finite", horizon=50, wall=9), most_values=100)
    solution = adprun.algos.exact.Exact(tolerance=1e-6, max_iterations=99).run(model, 0, Monitor())
    assert (solution.estimate, solution.values.shape, solution.policy.rules.nbytes) == (
        50,
        (1, 10),
        500,
    )


class Priced(adprun.EventModel):
    prices: dict = {0: 1.0, 1: 3.0}
    top: int = 3

    def start(self):
        return 0

    def actions(self):
        return range(2)

    def events(self):
        return stats.bernoulli(0.5)

    def transition(self, state, action, event):
        state[0] = min(self.top, state[0] + event)
        return float(Fraction(self.prices[action]))

    def alowed(self, state, action):
        return action == 0

    @adprun.rule
    def dear(self, state):
        return max(self.prices, key=self.prices.get)


def test_a_small_model_that_cannot_be_compiled_runs_with_a_warning(monkeypatch):
    reason = r"test_events.py, line \d+: `return float.*Fraction cannot be compiled"
    with warnings.catch_warnings(action="ignore"):
        env, large = Priced(discount=0.5), Priced(top=10**9)
    with pytest.warns(adprun.Note, match=reason):
        solution, score = scored(env, "fixed")
    assert (score.value, solution.act((0,))) == (pytest.approx(6), 1)
    monkeypatch.setattr("adprun.models.events.forms.UNCOMPILED_OUTCOMES", 100)
    with pytest.raises(adprun.InputError, match=f"(?s)too large.*{reason}"):
        adprun.solve(large)


def test_a_misspelt_hook_is_pointed_out():
    with pytest.warns(adprun.Note, match="alowed plays no part.*Did you mean allowed"):
        Priced()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"events": lambda self: [0.5, 0.4]}, "sum to 0.9"),
        ({"events": lambda self: stats.multinomial(2, [0.5, 0.5])}, "one law of a number"),
        ({"events": lambda self: range(2)}, "needs chance"),
        ({"events": lambda self, stage: [1]}, "takes a stage, so it needs env.criterion=finite"),
        ({"start": lambda self: [0.5]}, "whole numbers"),
        ({"actions": lambda self, state: [0]}, "takes no state"),
        ({"transition": None}, "must define transition"),
        (
            {"transition": lambda self, state, action, event: state},
            "in place and return the reward",
        ),
        (
            {"transition": lambda self, state, a, e: state.__setitem__(0, 0.5)},
            "writes 0.5 into the state",
        ),
        (
            {"transition": lambda self, state, a, e: np.random.random()},
            "put the randomness in events",
        ),
    ],
)
def test_a_wrong_statement_is_named(changes, message):
    with pytest.raises(adprun.InputError, match=message):
        adprun.solve(type("Wrong", (Priced,), changes)())


@pytest.mark.parametrize(
    "law", [stats.poisson(4), stats.geom(0.1), stats.skellam(2, 3), stats.binom(5, 0.3, loc=-1)]
)
def test_a_scipy_law_keeps_its_mean(law):
    cut = EventLaw.of([law], fixed=True)
    assert cut.listed.chances @ cut.listed.values[:, 0] == pytest.approx(law.mean(), abs=1e-9)
    with warnings.catch_warnings(record=True, action="always") as notes:
        cut.note_cuts()
    assert len(notes) == (law.support()[1] == np.inf)
