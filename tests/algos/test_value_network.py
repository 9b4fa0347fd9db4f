"""The value network: its parts against plain arithmetic, and the whole against exact optima."""

import re
import signal
import subprocess
import sys
import time
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import adprun
from adprun.algos import value_network
from adprun.api.models import model_for, policy_on
from adprun.compiling.cache import LoopCache
from adprun.compiling.linking import specialise
from adprun.compiling.streams import stream
from adprun.models.events import scenarios
from adprun.models.events.laws import Component
from adprun.numerics import network
from adprun.policies.values import NetworkValues
from adprun.simulation.stability import runs_away
from examples.shelf import Shelf
from tests.helpers import ROOT, run

pytestmark = pytest.mark.slow


MANUAL = {}
PAGE = ROOT / "docs/reference/stored-policies.md"
exec(re.search(r"```py\n(.*?)```", PAGE.read_text(), re.S)[1], MANUAL)


def by_the_manual(net, readings):
    return MANUAL["value"]({**net._asdict(), "offsets": [0.0]}, readings)


def surface(rows):
    return 500 + 40 * np.sin(rows[:, 0] / 400) + 25 * (rows[:, 1] == 2) * np.sign(rows[:, 0] - 900)


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(0)
    rows = np.column_stack([rng.integers(0, 3_000, 4_000), rng.integers(0, 4, 4_000)]).astype(float)
    trainer, draws = network.Trainer(rows, rng), stream(0, "test")
    for rate in np.linspace(5e-3, 1e-4, 20):
        trainer.fit(rows, surface(rows), 60, rate, draws)
    return trainer, rows


def test_it_fits_a_wide_coordinate_and_a_jump(fitted):
    trainer, rows = fitted
    errors = np.abs(trainer.network().at(rows) - surface(rows))
    assert np.median(errors) < 0.02 * surface(rows).std()


def test_the_output_is_the_manuals_between_and_beyond_the_knots(fitted):
    net, rows = fitted[0].network(), [[17.5, 2], [-9e4, 0], [2_999, 1.25], [9e4, 40], [4_000, -1]]
    assert net.at(np.array(rows)) == pytest.approx([by_the_manual(net, row) for row in rows], 1e-5)


def test_the_gradient_is_that_of_finite_differences(fitted):
    net, row = fitted[0].network(), np.array([1_234.5, 2.0])
    net = net._replace(last_bias=net.last_bias.astype(np.float32))
    total = network.Network(*net[:2], *map(np.zeros_like, net[2:]))
    specialise(network.add_gradient)(net, row, np.array([by_the_manual(net, row) - 1]), 1.0, total)
    rng = np.random.default_rng(1)
    for name in net._fields[2:]:
        weights = getattr(net, name).astype(float)
        way = rng.normal(size=weights.shape)
        up, down = (net._replace(**{name: weights + side * 1e-7 * way}) for side in (1, -1))
        slope = (by_the_manual(up, row) - by_the_manual(down, row)) / 2e-7
        assert network.BATCH * np.sum(getattr(total, name) * way) == pytest.approx(slope, 5e-3)


def test_its_loops_are_kept_for_the_next_run():
    assert isinstance(specialise(network._adam_steps)._cache, LoopCache)


def test_new_knots_keep_what_was_learned(fitted):
    trainer, rows = fitted
    some = rows[rows[:, 0] > 1_500]
    before = trainer.network()
    trainer.move_knots(some)
    assert not np.array_equal(before.knots, trainer.network().knots)
    assert np.abs(trainer.network().at(some) - before.at(some)).mean() < 0.02 * surface(rows).std()


@given(st.lists(st.floats(0.5, 60), min_size=1, max_size=5))
def test_scenarios_keep_each_components_mean(means):
    values = np.arange(200.0)
    parts = [Component(values, scipy.stats.poisson(mean).pmf(values)) for mean in means]
    events, chances = scenarios._joined([scenarios._thinned(part, 6) for part in parts])
    assert len(chances) < 60 and chances.min() > 0 and chances.sum() == pytest.approx(1)
    assert chances @ events == pytest.approx(means, rel=0.01)


class Workshop(adprun.EventModel):
    """Two machines that wear faster when worn or pushed. Under total reward it may close."""

    discount = 0.95
    closing: float = 0.0

    def start(self):
        return [0, 0]

    def actions(self):
        return adprun.Choices(mend=[-1, 0, 1], push=[0, 1])

    def allowed(self, state, action):
        return state[0] >= 0

    def events(self):
        return range(4)

    def chance(self, state, action, event):
        first, second = (0.05 + 0.03 * wear + 0.15 * action.push for wear in state)
        return (first, second, self.closing, 1 - first - second - self.closing)[event]

    def transition(self, state, action, event):
        reward = (10.0 + 3 * action.push) * (2 - (state[0] + 2 * state[1]) / 14)
        if event < 2:
            state[event] = min(7, state[event] + 1)
        if action.mend >= 0:
            state[action.mend], reward = 0, reward - 25
        if event == 2:
            state[:] = -1
        return reward


@pytest.mark.parametrize(
    "settings",
    [
        {"criterion": "discounted"},
        {"criterion": "average"},
        {"criterion": "total", "closing": 0.04, "discount": None},
        {"criterion": "finite", "horizon": 30},
    ],
    ids=lambda settings: settings["criterion"],
)
def test_it_is_near_the_optimum_under_each_criterion(settings):
    env = Workshop(**settings)
    solution = adprun.solve(env, "value_network", effort=0.06)
    start = adprun.solve(env, "fixed", policy="best_constant")
    assert adprun.evaluate(env, solution).gap < 0.002 < 0.05 < adprun.evaluate(env, start).gap


class Project(adprun.EventModel):
    """The work left, and the wear of the machine that does it. Paths end, but only after long."""

    sense = "min"
    criterion = "total"

    def start(self):
        return [120, 0]

    def actions(self):
        return adprun.Choices(["steady", "rush", "repair"])

    def allowed(self, state, action):
        return state[0] > 0

    def events(self):
        return [0.2, 0.3, 0.5]  # it wears; it wears if rushed; it does not

    def transition(self, state, action, event):
        left, wear = state
        if action == "repair":
            state[1] = 0
            return 9.0
        rushed = action == "rush"
        state[0] = max(0, left - 2 - rushed + (wear >= 4) + (wear >= 7))
        state[1] = min(9, wear + (event <= rushed))
        return 2.0 + 0.1 * wear + 0.7 * rushed


@pytest.mark.parametrize(
    ("settings", "seed"), [({}, 0), ({"criterion": "discounted", "discount": 0.9999}, 1)]
)
def test_the_level_of_the_values_does_not_drift_where_paths_end(settings, seed):
    env = Project(**settings)
    solution = adprun.solve(env, "value_network", effort=0.1, seed=seed)
    assert adprun.evaluate(env, solution).gap < 0.01
    assert abs(solution.policy.arrays()["offsets"][0]) < 2 * adprun.solve(env).estimate


class Desk(adprun.EventModel):
    """An endless queue."""

    sense = "min"
    criterion = "average"
    arrival: float = 0.3

    def start(self):
        return [0]

    def actions(self):
        return adprun.Choices(["idle", "serve"])

    def events(self):
        return {"arrival": self.arrival, "service": 1 - self.arrival}

    def transition(self, state, action, event):
        served = event == "service" and action == "serve" and state[0] > 0
        return [state[0] + (event == "arrival") - served], float(state[0])


@pytest.mark.parametrize(
    ("arrival", "gives_up_at", "is_unstable"),
    [(0.3, 10**9, False), (0.49, 10**9, False), (0.3, 20, True)],  # 20 has a chance of 4e-8
)
def test_a_policy_that_gives_up_in_rare_states_is_found_out(arrival, gives_up_at, is_unstable):
    model = model_for(Desk(arrival=arrival))
    policy = policy_on(model, lambda state: "serve" if state[0] < gives_up_at else "idle")
    assert [runs_away(model, policy, 1e5, 1e9, seed) for seed in range(10)] == [is_unstable] * 10


class Warranty(adprun.EventModel):
    """Repairs are free at first, so short paths meet no cost at all."""

    sense = "min"
    criterion = "average"
    lasts: int = 5000

    def start(self):
        return [0]

    def actions(self):
        return adprun.Choices(["run"])

    def events(self):
        return [0.99, 0.01]

    def transition(self, state, action, breaks):
        return [min(state[0] + 1, self.lasts)], 100.0 * breaks * (state[0] == self.lasts)


@pytest.mark.parametrize("lasts", [3500, 5000])
def test_costs_that_come_late_and_stay_level_are_no_runaway(lasts):
    model = model_for(Warranty(lasts=lasts))
    policy = policy_on(model, lambda state: "run")
    assert not any(runs_away(model, policy, 1e5, 1e9, seed) for seed in range(10))


def test_an_unstable_network_is_not_the_result(monkeypatch):
    env = Workshop(criterion="average")
    monkeypatch.setattr(value_network, "runs_away", lambda *_: True)
    with pytest.warns(adprun.Note, match="was dropped"):
        solution = adprun.solve(env, "value_network", effort=0.01)
    assert solution.policy.kind != "value_network"


def test_it_is_near_the_optimum_in_continuous_time():
    env = adprun.environment("queue_network", buffer=6)
    solution = adprun.solve(env, "value_network", effort=0.06)
    assert solution.policy.kind == "value_network" and adprun.evaluate(env, solution).gap < 0.003


class Mixer(adprun.EventModel):
    """Each of 8 dials should follow its own target, within a budget that seldom binds."""

    sense, discount = "min", 0.5

    def start(self):
        return [3] * 8

    def actions(self):
        return adprun.Choices(*[range(20)] * 8)

    def allowed(self, state, dials):
        return sum(dials) <= 100

    def events(self):
        return [scipy.stats.randint(0, 16)] * 8

    def transition(self, state, dials, targets):
        cost = 1.0 + sum((dials[k] - state[k]) ** 2 for k in range(8))
        state[:] = targets
        return cost


def test_the_search_finds_the_best_of_billions_of_actions():
    model = adprun.Model(Mixer())
    decide = NetworkValues.zero(model).greedy().decider(model)
    for state in np.random.default_rng(0).integers(0, 16, (30, 8)):
        if state.sum() <= 100:
            assert list(decide(state, 0)) == [tuple(state)]
    (dials,) = decide([15] * 8, 0)  # the budget binds, and is best shared evenly
    assert sorted(dials) == [12] * 4 + [13] * 4


def test_auto_takes_actions_that_cannot_be_listed():
    solution = adprun.solve(Mixer(), "auto", effort=0.01)
    assert solution.parameters["winner"] == "value_network"
    assert np.abs(np.subtract(solution.act(range(8)), range(8))).max() <= 1


def shelf_arrays(**settings):
    return adprun.solve(Shelf(), "value_network", effort=0.01, **settings).policy.arrays()


def test_the_threads_change_nothing_and_the_seed_does(monkeypatch):
    several = shelf_arrays()
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert all(np.array_equal(own, several[name]) for name, own in shelf_arrays().items())
    assert not np.array_equal(shelf_arrays(seed=1)["second"], several["second"])


def test_a_stored_policy_acts_as_the_manual_says_and_is_checked():
    result = run("env=examples.shelf.Shelf", "algo=value_network", "algo.effort=0.01")
    stored, loaded = dict(np.load("run/policy.npz")), adprun.load("run")
    states = list(product(range(0, 14, 3), range(0, 8, 2)))
    orders = [loaded.act(state) for state in states]
    assert orders == [MANUAL["action"](stored, Shelf(), state) for state in states]
    assert len(set(orders)) > 3 and result["gap"] < 0.005
    assert adprun.evaluate(Shelf(), loaded).value == pytest.approx(result["value"])
    for name, damaged in {
        "first_knot": stored["first_knot"] + 5,
        "knots": stored["knots"][::-1],
        "second": stored["second"][1:],
        "model.listed.first": stored["model.listed.first"] * 2,
    }.items():
        np.savez("run/policy.npz", **stored | {name: damaged})
        with pytest.raises(adprun.InputError, match=r"damaged|other events"):
            adprun.evaluate(Shelf(), adprun.load("run"))


def test_it_stops_when_progress_does():
    solution = adprun.solve(Shelf(), "value_network", effort=0.3)
    assert solution.parameters["ended"] == "no more progress"
    assert solution._work < 0.5 * 0.3 * value_network.WORK


def test_it_says_when_more_effort_would_help(monkeypatch):
    monkeypatch.setattr(value_network, "SHARES", (0.01, 1.0))
    with pytest.warns(adprun.Note, match=r"still improving.*algo\.effort=0\.04"):
        solution = adprun.solve(Shelf(), "value_network", effort=0.01)
    assert solution.parameters["ended"] == "still improving"


@pytest.mark.parametrize("algo", ["value_network", "rollout_pi", "auto"])
def test_a_deadline_ends_a_learner_that_would_take_days(algo):
    more = {"max_states": 0} if algo == "auto" else {}
    with pytest.warns(adprun.Note, match="depends on the machine"):
        solution = adprun.solve(Shelf(), algo, effort=3_000, seconds=1, **more)
    assert solution.parameters["ended"] == "seconds" and solution.act((0, 0)) in range(8)


def test_ctrl_c_stores_and_scores_the_best_policy_so_far():
    script = (
        "from adprun import cli; from adprun.algos import value_network as v;"
        "import sys; trial = v.ValueRounds._hold_trial;"
        "v.ValueRounds._hold_trial = lambda *a: (trial(*a), print('tried', file=sys.stderr));"
        "v.SHARES = (0.01, 1e6); cli.main()"
    )
    settings = ["env=examples.shelf.Shelf", "algo=value_network", "report=false"]
    with subprocess.Popen(
        [sys.executable, "-c", script, *settings, f"hydra.run.dir={Path('run').resolve()}"],
        stderr=subprocess.PIPE,
        text=True,
        cwd=ROOT,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert "tried\n" in process.stderr
            process.send_signal(signal.SIGINT)
            time.sleep(2)  # longer than the command waits before it quits
            errors = process.communicate(timeout=200)[1]
        finally:
            process.kill()
    assert process.returncode == 0 and "cut short by Ctrl-C" in errors
    loaded = adprun.load("run")
    assert loaded.parameters["ended"] == "interrupt" and adprun.evaluate(Shelf(), loaded).gap < 0.01
