"""A limit's quantity has the guarantees of a reward."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import adprun
from tests.helpers import read_rows, run


class Binary(adprun.EventModel):
    def start(self):
        return [0]

    def actions(self):
        return adprun.Choices([0, 1])

    @adprun.rule
    def always(self, state):
        return 1


class Damage(Binary):
    discount: float = 0.9
    growth: float = 1.9

    def events(self):
        return scipy.stats.geom(0.5)

    def transition(self, state, action, event):
        return float(action)

    @adprun.limit(at_most=95)
    def damage(self, state, action, event):
        return action * self.growth**event


class Spill(Binary):
    """A rare spill adds 10 a step, so that `always` spills 105 in all."""

    discount: float = 0.9

    def events(self):
        return [0.5, 0.5 - 1e-7, 1e-7]

    def transition(self, state, action, event):
        state[0] = (state[0] * 3 + event + 1) % 1_000_003
        return action * (1.0 + event % 2)

    @adprun.limit(at_most=20)
    def spilt(self, state, action, event):
        return action * (1e8 if event == 2 else 1.0 * event)


class Backlog(Binary):
    """Under `always` the queue's mean is load / (1 - load). The reward does not show it."""

    criterion = "average"
    load: float = 0.995

    def events(self):
        return [1 / (1 + self.load), self.load / (1 + self.load)]

    def transition(self, state, is_slow, came):
        state[0] = state[0] + 1 if came else max(0, state[0] - 2 + is_slow)
        return 0.5 + came + 0.5 * is_slow

    @adprun.limit(at_most=190)
    def waiting(self, state, is_slow):
        return state[0]


def sampled(env, seed=0, **settings):
    score = adprun.evaluate(env, env.always, "monte_carlo", max_states=0, seed=seed, **settings)
    return next(iter(score.limits.values()))


def test_a_heavy_tail_counts_in_full():
    score = adprun.evaluate(Damage(), adprun.solve(Damage()))
    assert (score.value, score.limits["damage"]["value"]) == pytest.approx((5, 95))
    with pytest.raises(adprun.InputError, match=r"amounts of damage .* no mean"):
        adprun.solve(Damage(growth=2))


@pytest.mark.slow
def test_a_rare_spill_is_never_called_met():
    env = Spill()
    found = [sampled(env, seed) for seed in range(100)]
    assert not any(limit["met"] for limit in found)
    assert sum(abs(limit["value"] - 105) <= limit["error"] for limit in found) >= 90


@pytest.mark.slow
@pytest.mark.parametrize("load", [0.995, 1.0])
def test_a_slow_queue_is_not_called_met(load):
    assert not sampled(Backlog(load=load))["met"]


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-10, 1e10])
def test_a_quantity_that_no_path_meets_is_judged_in_any_unit(unit):
    class Unmet(Binary):
        unit: float = 1.0
        level: float = 1.0

        def events(self):
            return [0.5, 0.5 - 1e-9, 1e-9]

        def transition(self, state, action, event):
            return 1.0 * event

        @adprun.limit(at_most="level")
        def failures(self, state, action, event):
            return self.unit * (event == 2)

    assert sampled(Unmet(unit=unit, level=0.1 * unit))["met"]
    assert not sampled(Unmet(unit=unit, level=1e-8 * unit))["met"]


class Shifts(adprun.PlainEnvironment):
    criterion = "average"
    pay: float = 1.0

    def start(self):
        return 0

    def actions(self, state):
        return [0, 1]

    def outcomes(self, state, action):
        return [(1, 0, self.pay * action)]

    @adprun.limit(at_least=0.2)
    @adprun.limit(at_most=0.6)
    def hours(self, state, action):
        return action


@pytest.mark.parametrize(("pay", "level", "side"), [(1, 0.6, "at most"), (-1, 0.2, "at least")])
def test_two_stacked_limits_are_a_range(pay, level, side):
    env = Shifts(pay=pay)
    score = adprun.evaluate(env, adprun.solve(env))
    hours = score.limits["hours"]
    assert (score.value, hours["value"], hours["price"]) == pytest.approx((pay * level, level, 1))
    assert (hours["side"], hours["met"], hours["range"]) == (side, True, [0.2, 0.6])
    for action in (0, 1):
        assert adprun.evaluate(env, {0: action}).limits["hours"]["met"] is False


def test_a_table_may_have_a_range_too():
    limits = {"costs": {"fuel": [[0, 1]]}, "at_least": {"fuel": 2}, "at_most": {"fuel": 6}}
    for reward, best in (([[0, 1]], 6), ([[0, -1]], -2)):
        env = adprun.from_arrays([[[1]], [[1]]], reward, discount=0.9, **limits)
        assert adprun.solve(env).estimate == pytest.approx(best)


def test_an_override_that_drops_a_limit_is_pointed_out():
    class Doubled(Shifts):
        def hours(self, state, action):
            return 2 * action

    with pytest.warns(adprun.Note, match="no limit on hours"):
        assert adprun.solve(Doubled()).estimate == pytest.approx(1)


def table(text, **settings):
    Path("model.csv").write_text(text)
    return adprun.environment("tabular", path="model.csv", criterion="total", **settings)


def test_a_limit_that_only_an_endless_cost_meets_is_refused_for_that():
    rows = "start,free,loop,1,0,0\nstart,toll,end,1,0,1\nloop,stay,loop,1,1,0\n"
    env = table(
        "state,action,next_state,probability,cost,tolls\n" + rows,
        start="start",
        at_most={"tolls": 0},
    )
    with pytest.raises(adprun.InputError, match="tolls at most 0 has an infinite cost"):
        adprun.solve(env)


def test_a_policy_may_need_one_coin_at_the_start():
    rows = "home,wait,home,1,0,0\nhome,drive,town,0.8,2,1\nhome,drive,ditch,0.2,2,0\n"
    header = "state,action,next_state,probability,cost,arrived\n"
    env = table(header + rows, start="home", at_least={"arrived": 0.5})
    settings = "env.criterion=total", "env.start=home", "env.at_least={arrived:0.5}"
    result = run("env=tabular", "env.path=model.csv", *settings, "report=true")
    assert (result["value"], result["gap"]) == pytest.approx((1.25, 0))
    assert result["limits"]["arrived"]["met"]
    chances = {r["action"]: float(r["chance"]) for r in read_rows("run/policy.csv") if r["action"]}
    assert chances == pytest.approx({"drive": 0.625, "wait": 0.375})

    solution = adprun.load("run")
    assert adprun.evaluate(env, solution, "monte_carlo").value == pytest.approx(1.25)
    paths = adprun.simulate(env, solution, steps=5, paths=2_000)
    assert paths.reward.sum() / 2_000 == pytest.approx(1.25, abs=0.07)
    drives = []
    for rng in map(np.random.default_rng, range(400)):
        (action,) = {solution.act("home", rng=rng) for _ in range(5)}
        drives.append(action == "drive")
    assert np.mean(drives) == pytest.approx(0.625, abs=0.08)
    assert json.loads(Path("run/result.json").read_text())["comparisons"][0]["value"] == 2


def test_a_program_that_returns_no_point_is_tried_again_and_then_named(monkeypatch):
    solve, failed = scipy.optimize.linprog, SimpleNamespace(x=None, message="It gave up.")

    def only_roughly(*given, options, **named):
        is_fine = options["primal_feasibility_tolerance"] < 1e-8
        return failed if is_fine else solve(*given, options=options, **named)

    monkeypatch.setattr(scipy.optimize, "linprog", only_roughly)
    assert adprun.solve(Shifts()).estimate == pytest.approx(0.6)
    monkeypatch.setattr(scipy.optimize, "linprog", lambda *given, **named: failed)
    with pytest.raises(adprun.InputError, match="It gave up"):
        adprun.solve(Shifts())


def test_a_quantity_that_is_drawn_at_random_is_refused():
    class Erratic(Shifts):
        @adprun.limit(at_most=0.6)
        def hours(self, state, action):
            return action * np.random.random()

    with pytest.raises(adprun.InputError, match="random numbers of its own"):
        adprun.solve(Erratic())
