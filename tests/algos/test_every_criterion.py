"""The linear methods under average reward and finite horizons, and on a user's own features."""

from pathlib import Path

import numpy as np
import pytest

import adprun
from tests.events import Staged, pair
from tests.helpers import run, scored

pytestmark = pytest.mark.slow


def random_table(actions=3, **settings):
    rng = np.random.default_rng(1)
    rewards = rng.random((8, actions)) + np.arange(8)[:, None]
    return adprun.from_arrays(rng.dirichlet(np.full(8, 0.2), (actions, 8)), rewards, **settings)


@pytest.mark.parametrize("algo", ["lspi", "pg_regenerative", "pg_every_step", "pg_two_timescale"])
def test_average_reward(algo):
    env = random_table(criterion="average")
    assert scored(env, algo)[1].gap < 0.01 < scored(env, "fixed", policy="myopic")[1].gap


def test_lspi_finds_the_bias_without_a_constant_feature():
    """With one action, since the weights that are kept may be those of an earlier policy."""
    env = random_table(actions=1, criterion="average")
    Path("most.py").write_text("import numpy as np\ndef states(x): return np.eye(8)[:, 1:]\n")
    weights = adprun.solve(
        env, "lspi", features="most.states", lengths=[1], iterations=4
    ).parameters["weights"]
    assert weights == pytest.approx(adprun.solve(env).bias[1:], abs=0.15)


def test_lspi_is_exact_over_a_horizon_with_a_feature_for_each_state():
    final = 20.0 * np.arange(8)[::-1]
    table = random_table(criterion="finite", horizon=4, discount=0.8, terminal_reward=final)
    for env in table, pair(Staged, "finite", 1)[1], pair(Staged, "finite", 2, "min")[1]:
        assert scored(env, "lspi", features="one_hot", iterations=2, trial_paths=5000)[1].gap < 1e-5


class Harvest(adprun.EventModel):
    """Selling out ends the path, and is paid at the horizon too. The values are affine."""

    criterion = "finite"
    horizon = 5
    discount = 0.9

    def start(self):
        return [[stock] for stock in range(20, 25)]

    def actions(self):
        return ["keep", "sell"]

    def events(self):
        return [0.5, 0.5]

    def transition(self, state, sell, growth, stage):
        state[0] += growth - sell
        return sell * (3.0, 1.0, 4.0, 3.0, 5.0)[stage]

    def terminal_reward(self, state):
        return 5.0 * state[0]


def test_lspi_weighs_a_terminal_reward_on_a_simulator():
    solution, score = scored(Harvest(), "lspi", features="affine", iterations=1)
    sells = [price > 5 * 0.9 ** (5 - stage) for stage, price in enumerate((3, 1, 4, 3, 5))]
    assert [solution.act(22, stage) == "sell" for stage in range(5)] == sells
    assert score.gap == 0


FEATURES = """
import numpy as np

def squares(states):
    return np.column_stack((states, states**2))

def as_list(states):
    return np.column_stack([states, states**2])
"""


def test_a_users_features_on_a_model_too_large_to_list():
    Path("own.py").write_text(FEATURES)
    large = ["env=bdp", "env.resources=5000", "env.discount=0.9", "eval.paths=200"]
    large += ["eval.baselines=false", "eval.bound=none", "eval.checkpoints=0"]
    budget = ["algo=lspi", "algo.iterations=2", "algo.samples=5000"]
    first = run(*large, *budget, "algo.features=own.squares", folder="first")
    assert len(first["parameters"]["weights"]) == 1 + 2 * 3
    assert run(*large, "algo=saved", "algo.path=first")["value"] == first["value"]
    with pytest.raises(adprun.InputError, match=r"own\.py, line 8.*a tuple"):
        run(*large, *budget, "algo.features=own.as_list", folder="refused")
