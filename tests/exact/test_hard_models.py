"""Models whose numbers span many orders of magnitude, or whose values are infinite."""

import math
import warnings
from fractions import Fraction

import numpy as np
import pytest
from gymnasium.envs.toy_text.frozen_lake import generate_random_map
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import adprun
from adprun.core.monitor import Monitor
from adprun.exact.valuation import SWEEPS_BEFORE_SOLVING, policy_values
from tests import fractions
from tests.helpers import DATA, EXACT_METHODS, run, scored

HARD = DATA / "hard"
TOTAL = {"criterion": "total"}


@pytest.mark.parametrize("method", EXACT_METHODS)
@pytest.mark.parametrize(
    ("name", "options", "answer"),
    [
        ("bound_violated.csv", TOTAL | {"start": 0}, 999.951),
        ("penalty_state.csv", {"start": "a"}, 40),
        ("penalty_state_lp.csv", {"start": "a"}, 40),
        ("tiny_rewards.csv", {"start": 0}, 0.95**2 * 1e-8 / (1 - 0.95**3)),
        ("ruin_dropped.npz", {"discount": 0.9, "start": 0}, 10),
        ("ruin_state.npz", {"discount": 0.9, "start": 0}, -10),
        ("ruin_state.npz", {"criterion": "average", "start": 0}, -1),
        ("ruin_state.npz", {"criterion": "finite", "horizon": 4, "start": 0}, -4),
        ("dead_end.csv", TOTAL | {"start": "start"}, -2),
        ("two_arms_100.csv", TOTAL | {"start": 100}, 0.7),
        ("rare_exit.csv", TOTAL, 1 / 3),
        ("rare_average.csv", {"criterion": "average"}, 0),
    ],
)
def test_hard_answers(method, name, options, answer):
    solution, score = scored(adprun.environment("tabular", path=HARD / name, **options), method)
    assert solution.stop == "converged"
    for value, error in (
        (solution.estimate, solution.estimate_error),
        (score.value, score.value_error),
    ):
        assert abs(value - answer) <= error + 1e-13 * abs(answer)
        assert error <= max(1e-6 * abs(answer), 1e-20)
    assert score.gap == 0


def test_infinite_values_belong_to_states():
    pit = adprun.environment("tabular", path=HARD / "dead_end.csv", start="start", **TOTAL)
    assert adprun.solve(pit).values.tolist() == [pytest.approx(-2), -math.inf, 0]
    ruin = {"path": HARD / "ruin_state.npz", "discount": 0.9}
    for algo in ("exact", "lspi", "alp"):
        score = scored(adprun.environment("tabular", start=0, **ruin), algo)[1]
        assert score.values.tolist() == [pytest.approx(-10), -math.inf]
    with pytest.raises(adprun.InputError, match="from state '1' is -inf"):
        adprun.solve(adprun.environment("tabular", **ruin))


class Cliff(adprun.PlainEnvironment):
    sense = "min"
    fall: str = "inf"

    def start(self):
        return "top"

    def actions(self, state):
        return ["edge", "path"] if state == "top" else []

    def outcomes(self, state, action):
        return (
            [(1, "home", 5)]
            if action == "path"
            else [(0.999, "home", 1), (0.001, "home", float(self.fall))]
        )


def test_an_action_that_may_cost_infinity_is_worth_that():
    assert adprun.solve(Cliff()).estimate == pytest.approx(5)
    with pytest.warns(adprun.Note, match="infinite"):
        assert scored(Cliff(), "fixed", policy="random")[1].value is None
    with pytest.raises(adprun.InputError, match="action 'edge', -inf cannot be a cost"):
        adprun.solve(Cliff(fall="-inf"))


@pytest.mark.parametrize(("name", "answer"), [("lake24", 1), ("lake20", 0.9999338219)])
def test_slippery_lakes(name, answer):
    result = run("env=gym", "env.criterion=total", (HARD / f"{name}.txt").read_text())
    assert (result["value"], result["gap"]) == (pytest.approx(answer, abs=1e-9), 0)


@pytest.mark.parametrize(("side", "seed"), [(20, 0), (24, 1), (32, 2)])
def test_random_lakes(side, seed):
    lake = adprun.environment("gym", kwargs={"desc": generate_random_map(side, 0.9, seed)}, **TOTAL)
    solution, score = scored(lake, "exact")
    assert (solution.stop, score.gap) == ("converged", 0)
    assert solution.error <= 1e-6


@pytest.mark.parametrize("criterion", ["discounted", "average"])
@pytest.mark.parametrize("unit", [1e-10, 1e10])
def test_units_change_no_gap_and_no_policy(criterion, unit):
    def outcome(unit):
        prices = unit * np.array([0.9, 1.0, 1.1])
        env = adprun.environment("bdp", resources=20, prices=prices, criterion=criterion)
        best, score = scored(env, "exact")
        return (
            best.policy.rules.tolist(),
            score.gap,
            scored(env, "fixed", policy="always_c3")[1].gap,
        )

    rules, gap, poor = outcome(1)
    assert outcome(unit) == (rules, gap, pytest.approx(poor, rel=1e-5))
    assert (gap, poor > 0.8) == (0, True)


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["discounted", "average", "finite"])
def test_an_avoidable_penalty_costs_a_large_model_nothing(criterion):
    rng, states = np.random.default_rng(0), 3_000
    rows = np.repeat(np.arange(states), 3)
    shape, chances = (states + 1,) * 2, np.tile([0.6, 0.3, 0.1], states)
    moves = [
        sparse.csr_array((chances, (rows, rng.integers(0, states, len(rows)))), shape) for _ in "ab"
    ]
    fall = sparse.csr_array((np.ones(states + 1), (range(states + 1), [states] * states + [0])))
    reward = rng.random((states + 1, 3))
    reward[-1] = -1e20
    options = {"criterion": criterion, "horizon": 20, "start": 0}
    mild = adprun.solve(adprun.from_arrays(moves, reward[:, :2], **options))
    solution, score = scored(
        adprun.from_arrays([*moves, fall], reward.clip(None, [1, 1, -9]), **options), "exact"
    )
    assert solution.estimate == pytest.approx(mild.estimate, abs=2e-6)
    assert (solution.stop, score.gap) == ("converged", 0)


def check_against_fractions(seed, criterion, method):
    arrays = fractions.wild_model(seed, criterion)
    rows = fractions.exact_rows(*arrays)
    best, restless = fractions.optimal_values(rows, criterion)
    options = {
        "discounted": {"discount": fractions.DISCOUNT},
        "finite": {"horizon": fractions.HORIZON},
    }
    env = adprun.from_arrays(
        *arrays, criterion=criterion, layout="action_first", start=0, **options.get(criterion, {})
    )
    with warnings.catch_warnings(record=True, action="always") as notes:
        try:
            solution = adprun.solve(env, method)
        except adprun.InputError:
            solution = None
    if any("cancel exactly" in str(note.message) for note in notes) and not any(restless):
        return None  # the rewards on some cycle cancel to rounding, though not exactly
    if solution is None:
        assert restless[0] or not math.isfinite(best[0])
        return None
    own = fractions.rule_values(rows, solution.policy.rules, criterion)
    score = adprun.evaluate(env, solution)

    def holds(value, error, truth):
        return value == truth or error == math.inf or abs(Fraction(value) - truth) <= error

    for value, *truths in zip(np.atleast_2d(solution.values)[0], best, own, strict=True):
        assert math.isnan(value) or all(holds(value, solution.error, truth) for truth in truths)
    assert all(holds(solution.estimate, solution.estimate_error, v[0]) for v in (best, own))
    assert score.value is None or holds(score.value, score.value_error, own[0])
    assert score.gap != 0 or best[0] - own[0] <= 1e-5 * abs(best[0]) + 1e-24
    return solution.stop


@pytest.mark.parametrize("criterion", ["discounted", "average", "finite", "total"])
@settings(max_examples=100)
@given(st.integers(0, 10**6), st.sampled_from(EXACT_METHODS))
def test_no_proved_bound_is_violated(criterion, seed, method):
    check_against_fractions(seed, criterion, method)


class Ring(adprun.EventModel):
    """It moves on half the time, and pays at one place, so it mixes very slowly."""

    discount: float = 0.999
    places: int = 1_200

    def start(self):
        return [0]

    def actions(self):
        return [0]

    def events(self):
        return [0.5, 0.5]

    def transition(self, state, action, moves):
        return [(state[0] + moves) % self.places], 1.0 * (state[0] == 0)


@pytest.mark.parametrize("has_table", [True, False])
def test_a_policy_that_mixes_slowly_is_solved_for_if_it_has_a_table(has_table, monkeypatch):
    model = adprun.Model(Ring())
    monkeypatch.setattr(adprun.Model, "can_tabulate", lambda model: has_table)
    monitor = Monitor()
    found = policy_values(model, np.zeros((1, Ring.places), int), monitor=monitor)

    stay = 1 / (1 - Ring.discount / 2)
    lap = (stay * Ring.discount / 2) ** Ring.places
    value, error = found.at(model.space.start)
    assert abs(value - stay / (1 - lap)) <= error + 1e-12 < 2e-6
    assert (monitor.ticks <= SWEEPS_BEFORE_SOLVING) == has_table
