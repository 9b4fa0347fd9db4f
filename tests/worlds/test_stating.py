"""Stating a world, and all that is done with its policies apart from bounding them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import adprun
from adprun.compiling.streams import stream
from adprun.worlds.inputs import chosen_inputs
from adprun.worlds.paths import world_paths
from examples.battery import Battery
from tests.helpers import run, sweep

pytestmark = pytest.mark.slow


QUICK = ("env=examples.battery.Battery", "env.discount=0.96", "eval.bound_effort=0.02")


def careful(state, world):
    return 1 if world[0] < 40 and state[0] < 10 else -1 if world[0] > 60 and state[0] else 0


def changed(**methods):
    return type("Draft", (Battery,), methods)


def rebinding(self, world, shock):
    world = world + shock


def writing(self, state, bought, world):
    world[0] += bought
    return 0.0


def drawing(self, world, shock):
    world[0] += np.random.normal()


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"start": lambda self: [0, 49.5]}, r"(?s)whole numbers.*def grid.*def world"),
        ({"world": lambda self: stats.norm()}, r"world\(\) must give a finite number"),
        ({"evolve": None}, r"needs both world\(\) and evolve\(\)"),
        ({"evolve": lambda self, world: world}, r"evolve must take \(self, world, event\)"),
        ({"evolve": rebinding}, "assigning to the world's name moves nothing"),
        ({"evolve": lambda self, world, shock: [1, 2]}, "a world is 1 finite number"),
        ({"evolve": lambda self, world, shock: np.log(-world)}, "a world is 1 finite number"),
        ({"evolve": drawing}, "random"),
        ({"transition": writing}, r"with the world \[50\].*only evolve the world"),
        ({"events": lambda self: stats.multivariate_t([0, 0])}, "only joint law"),
        ({"chance": lambda self, state, action, event: 1.0}, r"cannot have chance\(\)"),
    ],
)
def test_a_slip_is_named(methods, message):
    with pytest.raises(adprun.InputError, match=message):
        adprun.Model(changed(**methods)())


def test_what_does_not_fit_is_refused():
    with pytest.raises(adprun.InputError, match="must be finite or discounted, not average"):
        Battery(criterion="average")
    for algo in ("exact", "lspi"):
        with pytest.raises(adprun.InputError, match=r"cannot deal with a world.*value_network"):
            adprun.solve(Battery(), algo)


def test_a_run_is_reported_stored_and_used():
    result = run(*QUICK, "algo.effort=0.05", "report=true")
    assert (result["algo"], result["bound_method"]) == ("auto", "information relaxation")
    (bands,) = (other for other in result["comparisons"] if other["name"] == "bands")
    assert bands["lead"] > bands["lead_error"] and result["gap_at_most"] < bands["gap_at_most"]
    assert all(Path(f"run/{name}.png").is_file() for name in ("policy", "path", "profit"))
    solution = adprun.load("run")
    assert [solution.act([5], world=[price]) for price in (15, 90)] == [1, -1]
    assert solution.act(0, world=90.0) == 0
    for world in (None, [1, 2], [np.nan]):
        with pytest.raises(adprun.InputError, match=r"needs world=.*1 finite number"):
            solution.act([5], world=world)
    again = run(*QUICK, "algo=saved", "algo.path=run", "eval.baselines=false", folder="again")
    assert abs(again["value"] - result["value"]) < 2 * (
        again["value_error"] + result["value_error"]
    )
    stored = dict(np.load("run/policy.npz"))
    np.savez("run/policy.npz", **stored | {"plain": np.array([7])})
    with pytest.raises(adprun.InputError, match="other coordinates"):
        adprun.load("run")


def test_a_sweep_tunes_a_rule():
    rows = sweep(
        *QUICK[:1],
        "env.discount=0.95,0.98",
        "algo=tune",
        "algo.effort=0.02",
        "eval.bound=none",
        "eval.baselines=false",
    )
    assert float(rows[0]["value"]) < float(rows[1]["value"])
    found = json.loads(Path("sweep", rows[1]["folder"], "result.json").read_text())["parameters"]
    assert 25 < found["low"] < 45 < found["high"] < 70


def test_paths_are_the_models_own_and_can_be_replayed():
    env = Battery()
    drawn = adprun.simulate(env, careful, steps=60, paths=2)
    assert list(drawn.action) == list(map(careful, drawn.state, drawn.world))
    prices = np.array(list(drawn.world))[:, 0]
    assert list(drawn.reward) == pytest.approx(
        -prices * drawn.action * np.where(drawn.action > 0, 1, 0.85)
    )
    history = pd.DataFrame({"path": drawn.path.map("ab".__getitem__), "price": prices})
    for recorded in (history, prices.reshape(2, 60), prices.reshape(2, 60, 1)):
        replayed = adprun.simulate(env, careful, world=recorded)  # whose events are not known
        pd.testing.assert_frame_equal(replayed, drawn.drop(columns="event"))
    one = adprun.simulate(env, careful, world=pd.Series([30, 35, 70.0]))
    assert list(one.reward) == [-30, -35, 59.5]
    shocked = adprun.simulate(env, careful, events=[-20, 0])
    assert list(shocked.world) == [(50,), (30,)] and list(shocked.action) == [0, 1]
    with pytest.raises(adprun.InputError, match="no finite number at stage 1"):
        adprun.simulate(env, careful, world=[50, np.nan])


def test_an_infeasible_action_is_reported_with_its_world():
    with pytest.raises(adprun.InputError, match=r"state 0 with the world \[50\].*action -1"):
        adprun.simulate(Battery(), lambda state: -1, steps=2)


@pytest.mark.parametrize(("volatility", "plain"), [(0.2, []), ([0.1, 0.2, 0.3], [0, 1, 2])])
def test_assets_that_the_rewards_cannot_tell_apart_are_ranked(volatility, plain):
    model = adprun.Model(adprun.environment("max_call", assets=3, volatility=volatility))
    states, times = world_paths(model, 4_000, 6, stream(0, "test"))[5], np.full(4_000, 5)
    inputs = chosen_inputs(model, np.array([[0], [1]]), states, times)
    assert (inputs.alike.tolist(), inputs.plain.tolist()) == ([0, 1, 2], plain)
    prices, readings = model.simulator.world.numbers(states), inputs.readings(model, states, times)
    payoff = (prices.max(axis=1) - 100).clip(0)
    due = np.column_stack([prices[:, plain], -np.sort(-prices), payoff])
    np.testing.assert_array_equal(readings, due)
