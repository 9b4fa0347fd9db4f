"""A fleet's member has the guarantees of any model."""

import collections
import functools
import sys

import numpy as np
import pytest
import scipy.stats

import adprun

PRICE, CAP, BONUS = 1.0, None, {0: 1.0}


class Few(adprun.Fleet):
    discount: float = 0.9
    given: list = [None]
    room: float = 1.0

    def members(self):
        return self.given

    def at_most(self):
        return {"room": self.room}


class Switch(adprun.PlainEnvironment):
    tariff: dict = {0: 1.0}
    unit: float = 1.0

    def start(self):
        return 0

    def actions(self, state):
        return [0, 1]

    def outcomes(self, state, action):
        return [(1, 0, PRICE * self.tariff[state] * action)]

    def uses(self, state, action):
        return {"room": action * self.unit}


class Lottery(adprun.EventModel):
    growth: float = 1.9

    def start(self):
        return [0]

    def actions(self):
        return adprun.Choices([0, 1])

    def events(self):
        return scipy.stats.geom(0.5)

    def transition(self, state, action, event):
        return action * self.growth**event

    def uses(self, state, action):
        return {"room": action}


def optimum(env):
    return adprun.solve(env).estimate


def test_a_heavy_tail_counts_in_full_whichever_member_has_it():
    assert optimum(Few(given=[Lottery(), Lottery()])) == pytest.approx(190)
    assert optimum(Few(given=[Lottery(growth=1.0), Lottery()])) == pytest.approx(190)
    with pytest.raises(adprun.InputError, match=r"member 1 .* no mean"):
        optimum(Few(given=[Lottery(growth=1.0), Lottery(growth=2.0)]))


def test_a_later_members_tail_counts_in_whichever_state_it_lies():
    class Windfall(Lottery):
        def transition(self, state, action, event):
            return [1], action * (self.growth**event if state[0] else 1_000.0)

    fleet = Few(given=[Windfall(growth=1.0), Windfall()])
    assert optimum(fleet) == pytest.approx(1_000 + 9 * 19)


@pytest.mark.slow
def test_a_large_fleets_bound_includes_the_tail():
    bound = adprun.solve(Few(given=[Lottery() for _ in range(100)]), "lagrangian").bound
    assert 190 <= bound < 191


class Mine(Lottery):
    annuity: float | None = None

    def check(self):
        if self.annuity is None:
            self.annuity = 1 / (1 - self.objective().discount)

    def events(self):
        return [1.0]

    def ended(self, state):
        return state[0] == 1

    def transition(self, state, action, event):
        return [action], action * self.annuity


def test_check_runs_under_the_fleets_criterion():
    mine = Mine()
    assert optimum(Few(given=[mine], discount=0.5)) == pytest.approx(2)
    assert optimum(Few(given=[Mine(annuity=7)], discount=0.5)) == pytest.approx(7)
    assert mine.annuity == pytest.approx(20)


def test_a_cached_number_is_found_again_under_the_fleets_criterion():
    class Cached(Switch):
        @functools.cached_property
        def patience(self):
            return self.objective().discount

        def outcomes(self, state, action):
            return [(1, 0, self.patience * action)]

    alone = Cached()
    assert alone.patience == 0.95
    assert optimum(Few(given=[alone], discount=0.5)) == pytest.approx(1)


def test_a_check_that_cannot_be_repeated_is_refused():
    class Scaled(Switch):
        def check(self):
            self.tariff[0] *= self.objective().discount

    with pytest.raises(adprun.InputError, match="changes tariff in place"):
        optimum(Few(given=[Scaled()]))
    assert optimum(Few(given=[Scaled(discount=0.9)])) == pytest.approx(9)


class Doubling(dict):
    def __getitem__(self, key):
        return 2 * super().__getitem__(key)


@pytest.mark.parametrize(
    ("tariffs", "best"),
    [
        ([collections.defaultdict(lambda w=w: w) for w in (1.0, 5.0)], 5),
        ([{0: 1.0}, Doubling({0: 1.0})], 2),
    ],
)
def test_members_share_a_table_only_if_they_are_sure_to_be_alike(tariffs, best):
    assert optimum(Few(given=[Switch(tariff=t) for t in tariffs])) == pytest.approx(10 * best)


@pytest.mark.parametrize("unit", [1e-10, 1, 1e10])
@pytest.mark.parametrize("count", [8, pytest.param(70, marks=pytest.mark.slow)])
def test_a_link_holds_in_any_unit(unit, count):
    env = Few(given=[Switch(unit=unit) for _ in range(count)], room=2 * unit)
    solution = adprun.solve(env, "auto", effort=0.05)
    assert sum(solution.act([0] * count)) == 2
    assert adprun.evaluate(env, solution).value == pytest.approx(20)


@pytest.mark.parametrize("kind", [Switch, Lottery])
def test_any_member_that_draws_its_own_numbers_is_refused(kind):
    class Noisy(kind):
        noise: float = 0.0

        def jitter(self):
            return np.random.random() if self.noise else 0.0

        def outcomes(self, state, action):
            return [(1, 0, self.jitter())]

        def transition(self, state, action, event):
            return self.jitter()

    with pytest.raises(adprun.InputError, match=r"member 1 .* random numbers of its own"):
        optimum(Few(given=[Noisy(), Noisy(noise=1)]))


class Capped(Switch):
    discount: float = 0.9

    def actions(self, state):
        return range(10 if CAP is None else CAP + 1)

    def outcomes(self, state, action):
        return [(0.5, 0, action + BONUS.get(event, 0.0)) for event in (0, 1)]


class Switches(Few):
    def members(self):
        return [Switch(), Switch()]


def test_any_edit_is_seen_though_it_looks_like_a_cache_that_fills(monkeypatch):
    capped, made, given = Capped(), Switches(), Few(given=[Switch()])
    assert list(map(optimum, (capped, made, given))) == pytest.approx([95, 10, 10])
    monkeypatch.setattr(sys.modules[__name__], "CAP", 3)
    assert optimum(capped) == pytest.approx(35)
    monkeypatch.setitem(BONUS, 1, 3.0)
    assert optimum(capped) == pytest.approx(50)
    monkeypatch.setattr(sys.modules[__name__], "PRICE", 2.0)
    assert (optimum(made), optimum(given)) == pytest.approx((20, 20))
    given.given[0].tariff[0] = 4.0
    assert optimum(given) == pytest.approx(80)


def test_a_cache_that_fills_is_no_edit():
    class Caching(Switch):
        def check(self):
            self.known = {}

        def outcomes(self, state, action):
            return self.known.setdefault(action, [(1, 0, action)])

    env = Caching()
    assert adprun.solve(env)._model is adprun.solve(env)._model


@pytest.mark.slow
def test_a_policy_that_draws_takes_its_draws_from_the_users_generator():
    from adprun.api.models import model_for
    from adprun.fleets.values import FleetValues
    from adprun.parts.solving import priced_parts

    model = model_for(Few(given=[Switch()] * 70, room=30, criterion="average"))
    drawing = FleetValues(model, priced_parts(model, 1.0, lambda *done: None)).drawing()
    solution = adprun.Solution(policy=drawing, stop="budget", _model=model)
    first, again, other = (
        solution.act([0] * 70, rng=np.random.default_rng(seed)) for seed in (1, 1, 2)
    )
    assert first == again != other


def test_a_use_that_is_drawn_at_random_is_refused():
    class Erratic(Switch):
        def uses(self, state, action):
            return {"room": action * np.random.random()}

    with pytest.raises(adprun.InputError, match="random numbers of its own"):
        optimum(Few(given=[Erratic()]))
