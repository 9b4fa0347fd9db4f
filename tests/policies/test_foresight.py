"""Looking ahead through a law that depends on the state, and has many outcomes."""

import math

import pytest

import adprun
from adprun.models.events import compiling
from adprun.policies.foresight import MOST_OUTCOMES

EVENTS = MOST_OUTCOMES + 6


class Stall(adprun.EventModel):
    discount: float = 0.8

    def start(self):
        return [3]

    def actions(self):
        return adprun.Choices(range(1, 9))

    def events(self):
        return range(EVENTS)

    def transition(self, state, price, buyers):
        return [buyers % 7], price * math.sqrt(buyers) - state[0]


class ByChances(Stall):
    def chance(self, state, price, buyers):
        most = EVENTS - 1 - 8 * price + state[0]
        return (buyers <= most) / (most + 1)


class ByRates(Stall):
    def rate(self, state, price, buyers):
        return 0.01 * (buyers <= EVENTS - 1 - 6 * price - state[0])


@pytest.mark.slow
@pytest.mark.parametrize("kind", [ByChances, ByRates])
def test_weighing_the_outcomes_once_gives_what_weighing_them_for_each_point_does(kind, monkeypatch):
    def myopic_score():
        env = kind()
        myopic = adprun.solve(env, "fixed", policy="myopic")
        assert (myopic._model.simulator.weigh is None) == (compiling.weigh_outcomes is None)
        return adprun.evaluate(env, myopic, "monte_carlo", paths=40, max_states=0, max_steps=200)

    once = myopic_score()
    monkeypatch.setattr(compiling, "weigh_outcomes", None)
    each_time = myopic_score()
    assert once.value == pytest.approx(each_time.value, rel=1e-12)
    assert once.value_error == pytest.approx(each_time.value_error, rel=1e-9)
