"""An argument named `stage` or `world` gets that, and named columns are matched by name."""

import functools

import pandas as pd
import pytest
import scipy.stats

import adprun


class Rental(adprun.EventModel):
    criterion = "finite"
    horizon = 3

    def start(self):
        return [0]

    def actions(self):
        return adprun.Choices([0, 1])

    def events(self):
        return [0.5, 0.5]

    def transition(self, state, action, event, stage):
        return 7.0 * action * stage


def with_methods(base, **methods):
    return type("Written", (base,), methods)()


@pytest.mark.parametrize(
    "transition",
    [
        lambda self, state, a, e, price=7.0, stage=0: a * price,
        lambda self, state, a, e, stage=0, price=7.0: a * price * stage,
        lambda self, state, a, e, *, price=7.0, stage: a * price * stage,
        lambda self, state, stage, a, e: 7.0 * a * stage,
        lambda self, stage, state, a, e: ([state[0] + a], 7.0 * a * stage),
    ],
)
def test_a_stage_may_stand_anywhere(transition, recwarn):
    assert adprun.solve(with_methods(Rental, transition=transition)).estimate == pytest.approx(21)
    assert [str(each.message) for each in recwarn if each.category is adprun.Note] == []


@pytest.mark.slow
def test_every_method_gets_the_stage_by_name():
    env = with_methods(
        Rental,
        events=lambda self, chance=0.5, stage=0: {stage: chance, 0.5: 1 - chance},
        allowed=lambda self, state, action, first=1, stage=0: action == 0 or stage >= first,
        transition=lambda self, state, action, event: action * event,
        terminal_reward=lambda self, state, rate=10.0, stage=0: rate * stage,
    )
    assert adprun.solve(env).estimate == pytest.approx(0.75 + 1.25 + 30)


class Project(adprun.PlainEnvironment):
    """Its author calls the state a stage."""

    def start(self):
        return 0

    def actions(self, stage):
        return ["work"]

    def outcomes(self, stage, action):
        return [(1, 2 * stage + 1 if stage < 7 else stage, stage)]

    @adprun.rule
    def steady(self, stage, pace=1):
        return "work"


@pytest.mark.parametrize(
    ("settings", "value"), [({"criterion": "finite", "horizon": 4}, 11), ({"discount": 0}, 0)]
)
def test_a_state_that_is_called_a_stage_keeps_its_place(settings, value):
    env = Project(**settings)
    for policy in (env.steady, lambda stage: "work"):
        assert adprun.evaluate(env, policy).value == pytest.approx(value)


def test_a_limit_that_gets_the_event_for_a_default_says_so():
    marked = adprun.limit(at_most=3)
    env = with_methods(Rental, fuel=marked(lambda self, state, a, litres=2.0: litres * a))
    with pytest.warns(adprun.Note, match="the event in its argument `litres`"):
        assert adprun.solve(env).estimate == pytest.approx(21)
    env = with_methods(Rental, fuel=marked(lambda self, state, a, *, litres=2.0: litres * a))
    assert adprun.solve(env).estimate == pytest.approx(14 + 3.5)


class Ruled(Rental):
    @adprun.rule(last=range(3))
    def until(self, stage, state, last, word="unused"):
        return int(stage <= last)

    @adprun.rule
    def late(self, state, stage=0, first=2):
        return int(stage >= first)

    @adprun.rule(stage=[0, 1])
    def constant(self, state, stage):
        return stage


def from_stage(state, first=1, stage=0):
    return int(stage >= first)


@pytest.mark.parametrize("method", ["exact", pytest.param("monte_carlo", marks=pytest.mark.slow)])
def test_rules_and_policies_get_the_stage_by_name(method):
    env = Ruled()
    policies = [
        (functools.partial(env.until, last=1), 7),
        (env.late, 14),
        (functools.partial(env.constant, stage=1), 21),
        (from_stage, 21),
        (functools.partial(from_stage, first=2), 14),
        (functools.partial(from_stage, stage=0), 0),
        (lambda stage, state: int(stage == 1), 7),
        (lambda state, t: int(t == 2), 14),
    ]
    assert [adprun.evaluate(env, p, method).value for p, _ in policies] == pytest.approx(
        [value for _, value in policies]
    )


class Battery(adprun.EventModel):
    def start(self):
        return [0]

    def world(self):
        return [40.0, 0.0]

    def coordinate_names(self):
        return ["charge", "price", "hour"]

    def actions(self):
        return adprun.Choices([-1, 0, 1])

    def events(self):
        return scipy.stats.norm(40, 5)

    def evolve(self, price, world):
        return price, (world[1] + 1) % 24

    def transition(self, state, bought, fee=0.0, world=None):
        return [state[0] + bought], -bought * world[0] - fee

    @adprun.rule
    def nightly(self, world, state):
        return 1 - state[0] if world[1] < 6 else -state[0]


def test_a_backtests_columns_are_matched_by_name():
    env = Battery()
    days = pd.date_range("2020-01-01", periods=3)
    history = pd.DataFrame({"Hour": [4, 5, 6], "day": days, "price": [30.0, 35.0, 50.0]})
    unnamed = pd.DataFrame({"a": history.price, "b": history.Hour})
    for frame in (history, history[["price", "Hour"]], history.assign(path=7), unnamed):
        assert adprun.simulate(env, env.nightly, world=frame).reward.sum() == 20
    with pytest.raises(adprun.InputError, match="not each of them"):
        adprun.simulate(env, env.nightly, world=history[["day", "price"]])
    assert adprun.simulate(env, env.nightly, world=unnamed.assign(day=days)).reward.sum() == 20
    with pytest.raises(adprun.InputError, match="column 'site'"):
        adprun.simulate(env, env.nightly, world=unnamed.assign(site="north"))
    rule = adprun.solve(env, "fixed")
    assert rule.act({"charge": 0}, world=history.iloc[0]) == 1


def test_a_policys_columns_are_matched_by_name():
    env = with_methods(
        Rental,
        start=lambda self: [0, 1],
        coordinate_names=lambda self: ["near", "far"],
        transition=lambda self, state, action, event: ([state[1], state[0]], action * state[1]),
    )
    frame = pd.DataFrame({"far": [1, 0], "near": [0, 1], "action": [1, 0]})
    for policy in (frame, frame.set_index(["far", "near"])):
        assert adprun.evaluate(env, policy).value == pytest.approx(2)
