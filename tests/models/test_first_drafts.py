"""Textbook models as a student writes them, against a plain reading of the same methods."""

# ruff: noqa: RUF005, B905 - written as people write

import itertools
import math
import pickle
import warnings
from dataclasses import dataclass
from enum import Enum

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import adprun

pytestmark = pytest.mark.slow


class Perishable(adprun.EventModel):
    """Nahmias (1982): stock by age, issued oldest first."""

    sense = "min"
    discount = 0.9
    costs = {"order": 3, "short": 5.0, "waste": 7, "hold": 1}

    def start(self):
        return (0, 0, 0)

    def actions(self):
        return adprun.Choices(range(0, 6, 2))

    def events(self):
        return {0: 0.2, 1: 0.3, 3: 0.3, 4: 0.2}

    def transition(self, stock, order, demand):
        left = []
        for units in stock:
            used = min(units, demand)
            demand -= used
            left.append(units - used)
        expired, *kept = left
        c = self.costs
        cost = c["order"] * order + c["short"] * demand + c["waste"] * expired
        return tuple(kept) + (order,), cost + c["hold"] * sum(kept)

    @adprun.rule(level=range(9))
    def order_up_to(self, stock, level):
        return min((0, 2, 4), key=lambda q: abs(sum(stock) + q - level))


MOVES = {"north": (0, 1), "south": (0, -1), "east": (1, 0), "west": (-1, 0)}
EXITS = {(3, 2): 1.0, (3, 1): -1.0}
WALLS = [(1, 1)]


class Grid(adprun.EventModel):
    """Russell and Norvig's 4 by 3 world."""

    criterion = "total"

    def start(self):
        return 0, 0

    def actions(self):
        return adprun.Choices(MOVES)

    def allowed(self, state, move):
        return tuple(state) not in EXITS

    def events(self):
        return {"ahead": 0.8, "left": 0.1, "right": 0.1}

    def transition(self, state, move, slip):
        dx, dy = MOVES[move]
        if slip == "left":
            dx, dy = -dy, dx
        elif slip == "right":
            dx, dy = dy, -dx
        x, y = state[0] + dx, state[1] + dy
        if (x, y) in WALLS or not (0 <= x < 4 and 0 <= y < 3):
            return state, -0.04
        return (x, y), EXITS.get((x, y), 0) - 0.04


class Job(Enum):
    RUN, MEND = "run", "mend"


@dataclass(frozen=True)
class Prices:
    mend: float = 4.0
    output: tuple = (5, 3, 0)


class Machines(adprun.EventModel):
    """Two machines and one crew."""

    criterion = "average"
    prices = Prices()

    def start(self):
        return [0] * 2

    def actions(self):
        return adprun.Choices(Job, Job)

    def allowed(self, state, jobs):
        return sum(job == Job.MEND for job in jobs) <= 1

    def events(self):
        return [stats.bernoulli(0.3), stats.bernoulli(0.6)]

    def transition(self, state, jobs, wear):
        profit = sum(
            -self.prices.mend if job is Job.MEND else self.prices.output[age]
            for age, job in zip(state, jobs)
        )
        ages = [0 if j == Job.MEND else min(2, a + w) for a, j, w in zip(state, jobs, wear)]
        return ages, profit


class Depots(adprun.EventModel):
    """Two items whose demands depend on one another."""

    sense = "min"
    discount = 0.8

    def start(self):
        return np.zeros(2, int)

    def actions(self):
        return adprun.Choices(first=range(3), second=[0, 1, 3])

    def allowed(self, state, order):
        return all(state + order <= 4)

    def events(self):
        return {(0, 0): 0.3, (1, 2): 0.5, (2, 1): 0.2}

    def transition(self, state, order, demand):
        stock = state + order - demand
        cost = 2 * any(order) + np.dot([1.0, 0.5], order) + order.first
        return np.maximum(stock, 0), cost + 9 * np.maximum(-stock, 0).sum()

    @adprun.rule
    def refill(self, state):
        return [min(2, 4 - state[0]), 3 if state[1] < 2 else 0]


class Harvest(adprun.EventModel):
    """Of the seeds sown, some come up early and some late."""

    discount = 0.9

    def start(self):
        return [2]

    def actions(self):
        return adprun.Choices(range(4))

    def allowed(self, state, sown):
        return sown <= state[0]

    def events(self):
        return [range(4), range(4)]

    def chance(self, state, sown, event):
        early, late = event
        if early + late > sown:
            return 0
        ways = math.comb(sown, early) * math.comb(sown - early, late)
        return ways * 0.5**early * 0.3**late * 0.2 ** (sown - early - late)

    def transition(self, state, sown, event):
        early, late = event
        return min(5, 3 * early + 2 * late), math.sqrt(state[0] - sown)


class OnlyPossible(Harvest):
    def events(self, sown):
        return [(early, late) for early in range(sown + 1) for late in range(sown - early + 1)]


def read_plainly(env):
    """The same methods through the other way of stating a model, with nothing compiled."""

    def law(state, action):
        if hasattr(env, "chance"):
            events = itertools.product(range(4), repeat=2)
            return [(event, env.chance(state, action, event)) for event in events]
        if isinstance(events := env.events(), dict):
            return events.items()
        flips = itertools.product((0, 1), repeat=2)
        return [(flip, events[0].pmf(flip[0]) * events[1].pmf(flip[1])) for flip in flips]

    class Plain(adprun.PlainEnvironment):
        sense = env.direction()

        def start(self):
            return tuple(map(int, env.start()))

        def actions(self, state):
            allowed = getattr(env, "allowed", lambda *_: True)
            return [action for action in env.actions() if allowed(np.array(state), action)]

        def outcomes(self, state, action):
            for event, chance in law(state, action):
                if chance:
                    following, reward = env.transition(np.array(state), action, event)
                    yield chance, tuple(np.atleast_1d(following).tolist()), reward

    return Plain(criterion=env.criterion, discount=env.discount)


@pytest.mark.parametrize("kind", [Perishable, Grid, Machines, Depots, Harvest, OnlyPossible])
def test_a_first_draft_is_compiled_and_means_what_it_says(kind):
    env = kind()
    with warnings.catch_warnings(action="error", category=adprun.Note):
        solution = adprun.solve(env)
    assert solution.estimate == pytest.approx(adprun.solve(read_plainly(env)).estimate, abs=1e-5)
    if kind is Grid:
        assert solution.estimate == pytest.approx(0.705, abs=5e-4)  # as in the book
        assert solution.act((0, 0)) == "north"


@pytest.mark.parametrize("kind", [Perishable, Depots, OnlyPossible])
def test_rules_and_functions_give_values_and_are_simulated_alike(kind):
    env = kind()
    best = adprun.solve(env)
    policy = {Perishable: "order_up_to", Depots: "refill"}.get(kind)
    policy = getattr(env, policy) if policy else lambda state: min(state[0], 1)
    exact = adprun.evaluate(env, policy)
    sampled = adprun.evaluate(env, policy, "monte_carlo", max_states=0)
    assert abs(sampled.value - exact.value) < 2 * sampled.value_error
    assert exact.optimum == pytest.approx(best.estimate)


def test_named_actions_keep_their_names_in_files(tmp_path):
    env = Depots()
    solution = adprun.solve(env)
    action = solution.act((0, 0))
    assert str(action) == f"(first={action.first}, second={action.second})"
    assert pickle.loads(pickle.dumps(action)).second == action.second
    solution.to_frame().astype(str).to_csv(tmp_path / "policy.csv")
    assert "first=" in (tmp_path / "policy.csv").read_text()
    assert adprun.evaluate(env, pd.read_csv(tmp_path / "policy.csv")).gap == pytest.approx(
        0, abs=1e-6
    )


@given(
    st.lists(
        st.lists(st.integers(-4, 9), min_size=1, max_size=4, unique=True), min_size=2, max_size=4
    )
)
def test_choices_are_a_product_and_ids_lead_back(parts):
    from adprun.models.choices import decoder, encoder, position_in

    choices, expected = adprun.Choices(*parts), list(itertools.product(*parts))
    assert list(choices) == choices[:] == expected == list(adprun.Choices(expected))
    for position, value in enumerate(expected):
        assert position_in(choices, value) == encoder(choices)(value) == position
        assert decoder(choices)(position) == value
    assert (10,) * len(parts) not in choices


class Items(adprun.EventModel):
    """Ten items, and 26 billion actions."""

    sense = "min"
    discount = 0.5

    def start(self):
        return [0] * 10

    def actions(self):
        return adprun.Choices(*[range(11)] * 10)

    def events(self):
        return [[0.5, 0.5]] * 10

    def transition(self, state, order, demand):
        return [s + q - d for s, q, d in zip(state, order, demand)], sum(order)

    @adprun.rule
    def replace(self, state):
        return [-s for s in state]


def test_a_large_product_is_never_listed():
    env = Items()
    score = adprun.evaluate(env, env.replace)
    assert (
        abs(score.value - 5) < 2 * score.value_error
    )  # five units a step, from the second step on
    with pytest.raises(adprun.InputError, match="actions"):
        adprun.solve(env)


def test_states_are_not_counted_where_one_would_take_minutes(monkeypatch):
    class Four(Items):
        def start(self):
            return [0] * 4

        def actions(self):
            return adprun.Choices(*[range(11)] * 4)

        def events(self):
            return [stats.randint(0, 20)] * 4

    monkeypatch.delattr("adprun.models.search.Search.advance")
    assert not adprun.Model(Four()).fits(10**6)


class Trader(adprun.EventModel):
    discount = 0.5

    def start(self):
        return [0]

    def actions(self):
        return [-1, 0, 1]

    def events(self):
        return [1.0]

    def transition(self, state, action, event):
        return float(action)


def test_a_plain_list_gives_positions_and_says_so():
    with pytest.warns(adprun.Note, match=r"-1 arrives as 0.*adprun\.Choices"):
        assert adprun.solve(Trader()).estimate == pytest.approx(4)


class Newsvendor(Trader):
    def actions(self):
        return adprun.Choices([0.5, 1.25])

    def events(self):
        return [stats.expon(), stats.Normal(mu=1, sigma=2), stats.bernoulli(0.25)]

    def transition(self, state, order, event):
        return min(order, event[0]) + 0.1 * event[1] ** 2 + event[2]


def test_a_continuous_law_is_simulated_and_its_optimum_is_only_estimated():
    score = adprun.evaluate(Newsvendor(), lambda state: 1.25, paths=200_000)
    truth = 2 * (1 - math.exp(-1.25) + 0.5 + 0.25)
    assert abs(score.value - truth) < 2 * score.value_error < 0.01
    assert adprun.simulate(Newsvendor(), lambda s: 1.25, steps=20_000).reward.nunique() == 20_000
    solution = adprun.solve(Newsvendor())
    assert solution.error is None and solution.estimate == pytest.approx(truth, rel=1e-3)


def test_a_continuous_law_without_a_mean_is_refused():
    with pytest.raises(adprun.InputError, match="too heavy"):
        adprun.Model(type("Wild", (Trader,), {"events": lambda self: stats.pareto(1.1)})())


class Faulty(Items):
    table = pd.DataFrame({"cost": [1.0, 2.0]})

    def transition(self, state, order, demand):
        cost = self.table.loc[demand[0], "cost"]
        cost += stats.norm.cdf(state[0])
        cost += len({x for x in demand})  # noqa: C416
        state += order - demand
        return cost


def test_all_that_cannot_be_compiled_is_told_at_once(monkeypatch):
    monkeypatch.delattr("adprun.models.events.audit.Audit.compile")
    monkeypatch.delattr("adprun.models.exploring.Explorer.table")
    with pytest.raises(adprun.InputError, match=r"(?s)too large.*to_numpy.*norm\.cdf.*a set"):
        adprun.solve(Faulty())


def test_faults_of_several_kinds_are_told_at_once():
    class Wrong(Faulty):
        def events(self):
            return [0.5, 0.6]

        def allowed(self, state):
            return True

    with pytest.raises(adprun.InputError, match=r"(?s)5 faults.*allowed must.*sum to 1\.1.*norm"):
        adprun.solve(Wrong())


class Walk(adprun.EventModel):
    """It only goes down."""

    discount = 0.5

    def start(self):
        return [2]

    def actions(self):
        return adprun.Choices([1, 2])

    def allowed(self, state, fall):
        return fall <= state[0]

    def events(self):
        return [0.5, 0.5]

    def transition(self, state, fall, luck):
        return state - fall, fall * (1 + 2 * luck)


def test_another_start():
    env = Walk()
    best = adprun.solve(env)
    assert adprun.evaluate(env, best, start=[1]).value == pytest.approx(2)
    assert adprun.evaluate(env, best, start={(1,): 0.5, (2,): 0.5}).value == pytest.approx(3)
    assert adprun.evaluate(env, best, start=4).value == pytest.approx(6)
    assert adprun.evaluate(env, lambda state: 1, start=3).gap == pytest.approx(1 - 3.5 / 5)
    assert adprun.simulate(env, best, start=5, steps=9).state.tolist() == [(5,), (3,), (1,)]
    assert adprun.evaluate(env, best).value == pytest.approx(4)


@pytest.mark.parametrize("name", ["bdp", "queue", "parking", "lost_sales"])
def test_a_score_from_a_state_is_that_states_value(name):
    settings = {"lead_time": 2} if name == "lost_sales" else {}
    env = adprun.environment(
        name, **settings, **({} if name == "parking" else {"criterion": "discounted"})
    )
    best = adprun.solve(env)
    row = best.to_frame().iloc[7]
    assert adprun.evaluate(env, best, start=row.state).value == pytest.approx(row.value)


def test_easier_models_give_no_bound_from_another_start():
    class Relaxed(Walk):
        def relaxations(self):
            return [Walk()]  # worth 4 from its own start

    score = adprun.evaluate(Relaxed(), lambda state: min(state[0], 2), start=6, max_states=3)
    assert score.bound is None
    assert not score.unresolved
    assert score.value == pytest.approx(7, abs=0.5)


@pytest.mark.parametrize("settings", [{}, {"criterion": "finite", "horizon": 3}])
def test_an_exact_solution_acts_where_the_start_does_not_lead(settings):
    with pytest.warns(adprun.Note, match="does not reach state"):
        assert adprun.solve(Walk(**settings)).act([7], 1) == 2


def test_a_history_is_replayed():
    history = adprun.simulate(Walk(), lambda state: 1, start=3, events=pd.Series([1, 0, 4, 1]))
    assert history.reward.tolist() == [3, 1, 9]
    walked = adprun.simulate(Grid(), lambda state: "north", events=["ahead", "right", "ahead"])
    assert walked.next_state.tolist() == [(0, 1), (0, 1), (0, 2)]
    with pytest.raises(adprun.InputError, match=r"events\[0\] is 0\.5"):
        adprun.simulate(Walk(), lambda state: 1, events=[0.5])


def test_a_dead_end_under_average_reward_is_named():
    with pytest.warns(adprun.Note, match="State 0 allows no action"):
        adprun.solve(Walk(criterion="average", discount=None))
