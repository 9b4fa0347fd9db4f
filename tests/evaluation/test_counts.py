"""Ranges for counted chances, against truths from which logs are drawn."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import adprun

pytestmark = pytest.mark.filterwarnings("ignore::adprun.Note")
TITLES = ["state", "action", "next_state", "reward"]


def logged(chances, rewards, noise, steps, rng):
    rows = []
    state = 0
    for _ in range(steps):
        action = int(rng.random() < 0.3)
        following = rng.choice(len(rewards), p=chances[action, state])
        rows.append((state, action, following, rewards[state, action] + noise * rng.normal()))
        state = following
    return pd.DataFrame(rows, columns=TITLES)


def test_one_counted_coin_has_the_range_of_its_beta_law():
    rows = [("a", "go", "won", 1)] * 12 + [("a", "go", "lost", 0)] * 28
    env = adprun.from_frame(pd.DataFrame(rows, columns=TITLES), criterion="total")
    data = adprun.evaluate(env, adprun.solve(env)).data
    ends = stats.beta(12, 28).ppf([0.025, 0.975])
    assert [data["value_low"], data["value_high"]] == pytest.approx(ends, abs=0.04)
    assert (data["observations"], data["gap_high"]) == (40, pytest.approx(0, abs=1e-6))


def test_thin_decisions_and_untried_actions_are_named():
    rows = [("a", "stay", "a", 1)] * 50 + [("a", "move", "b", 0)] * 30 + [("a", "move", "a", 0)] * 9
    rows += [("b", "move", "a", 0.5)] * 3
    env = adprun.from_frame(pd.DataFrame(rows, columns=TITLES), discount=0.9)
    score = adprun.evaluate(env, adprun.solve(env))
    assert score.data["untried"] == [{"state": "b", "actions": ["stay"]}]
    assert [tuple(each.values()) for each in score.data["decisions"]] == [
        ("b", "move", 3, 1.0),
        ("a", "stay", 50, pytest.approx(1, abs=0.02)),
    ]
    assert "move in state b, on 3" in repr(score)


def test_known_chances_have_no_data():
    env = adprun.from_arrays([[[0.5, 0.5], [0.5, 0.5]]], [[1], [0]])
    assert adprun.evaluate(env, adprun.solve(env)).data is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "noise"),
    [
        ({"discount": 0.9}, 0),
        ({"criterion": "average"}, 3),
        ({"criterion": "finite", "horizon": 5}, 3),
    ],
)
def test_the_range_holds_the_true_value(settings, noise):
    rng = np.random.default_rng(0)
    chances = rng.dirichlet(np.ones(4), (2, 4))
    rewards = 5 + rng.normal(size=(4, 2))
    truth = adprun.from_arrays(chances, rewards, **settings)
    held = 0
    widths = []
    for _ in range(15):
        env = adprun.from_frame(logged(chances, rewards, noise, 150, rng), counts=True, **settings)
        solution = adprun.solve(env)
        data = adprun.evaluate(env, solution).data
        value = adprun.evaluate(truth, solution).value
        held += data["value_low"] <= value <= data["value_high"]
        widths.append((data["value_high"] - data["value_low"]) / value)
    assert held >= 13
    assert np.mean(widths) < 0.5
