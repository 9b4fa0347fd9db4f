"""A model means what its Python means, or it is refused with the line."""

import math
import random
import runpy
import time
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import adprun

pytestmark = pytest.mark.filterwarnings("ignore::adprun.Note")


class Coin(adprun.EventModel):
    """With this discount, a value is ten times the mean reward of a step."""

    discount = 0.9

    def start(self):
        return [0]

    def actions(self):
        return ["only"]

    def events(self):
        return [0.5, 0.5]


def coin(transition, law=None, starts=None, **attributes):
    members = {"transition": transition, "__module__": __name__, **attributes}
    members |= {} if law is None else {"events": lambda self: law}
    members |= {} if starts is None else {"start": lambda self: starts}
    return type("Case", (Coin,), members)()


def plain_optimum(env):
    """Value iteration on the methods themselves, with nothing of the package's."""
    laws = env.events() if np.ndim(env.events()) == 2 else None
    events = (
        [(k, p) for k, p in enumerate(env.events())]
        if laws is None
        else [
            (list(ks), math.prod(law[k] for law, k in zip(laws, ks, strict=True)))
            for ks in product(*(range(len(law)) for law in laws))
        ]
    )
    states, rows = [tuple(env.start())], {}
    for state in states:
        for action, (event, chance) in product(range(len(env.actions())), events):
            moved = np.array(state)
            reward = env.transition(moved, action, event if laws is None else np.array(event))
            successor = tuple(moved.tolist())
            states += [successor] * (successor not in states)
            rows.setdefault(state, {}).setdefault(action, []).append((chance, reward, successor))
    values = dict.fromkeys(states, 0.0)
    for _ in range(300):
        values = {
            state: max(sum(p * (r + 0.9 * values[to]) for p, r, to in row) for row in own.values())
            for state, own in rows.items()
        }
    return values[states[0]]


class TwoShelves(Coin):
    def start(self):
        return [0, 0]

    def actions(self):
        return range(2)

    def events(self):
        return [[0.25, 0.5, 0.25], [0.25, 0.5, 0.25]]

    def transition(self, stock, restock, wanted):
        profit = -float(restock)
        for shelf in range(2):
            stock[shelf] = min(stock[shelf] + restock, 3)
            while stock[shelf] and wanted[shelf]:
                stock[shelf] -= 1
                wanted[shelf] -= 1
                profit += 5
            profit -= 2 * wanted[shelf] + stock[shelf] / 10
        return profit


@pytest.mark.slow
def test_an_event_may_be_counted_down():
    env = TwoShelves()
    solution = adprun.solve(env)
    assert solution.estimate == pytest.approx(plain_optimum(env)) == pytest.approx(70.588803)
    score = adprun.evaluate(env, solution, "monte_carlo", paths=2_000)
    assert abs(score.value - solution.estimate) < 2 * score.value_error


def overlapping(self, state, action, event):
    state[:] = 1
    state[1:] += state[:-1]
    return float(state[-1])


def the_event(self, state, action, event):
    return float(event)


RIGHT = {
    "sorted series": (
        100,
        partial(coin, lambda m, s, a, e: m.fee[s[0]], fee=pd.Series([10.0, 7, 99]).sort_values()),
    ),
    "frame": (
        155,
        partial(coin, lambda m, s, a, e: m.fee[0][e], fee=pd.DataFrame([[1.0, 5], [30, 6]])),
    ),
    "joined lists": (
        15,
        partial(coin, lambda m, s, a, e: (m.low + m.high)[e], low=[1.0, 2], high=[7.0, 9]),
    ),
    "repeated list": (30, partial(coin, lambda m, s, a, e: (m.fee * 2)[e], fee=[2.0, 4])),
    "counts as a law": (
        60,
        partial(coin, the_event, pd.Series([9, 5, 5, 5]).value_counts(normalize=True)),
    ),
    "negative power": (37.5, partial(coin, lambda m, s, a, e: 8 * 2**-e, [0.25] * 4)),
    "overflow": (
        5 * (3**40 + 3**41) / 1e19,
        partial(coin, lambda m, s, a, e: m.base ** (40 + e) / 1e19, base=3),
    ),
    "overlap": (20, partial(coin, overlapping, starts=[1, 1, 1])),
    "repeated starts": (10, partial(coin, lambda m, s, a, e: s[0], starts=[[0], [4], [0], [0]])),
    "heavy tail": (190, partial(coin, lambda m, s, a, e: 1.9**e, stats.geom(0.5))),
}


@pytest.mark.parametrize("name", RIGHT)
def test_ordinary_python_gives_its_own_value(name):
    value, build = RIGHT[name]
    solution = adprun.solve(build())
    assert abs(solution.estimate - value) <= solution.estimate_error + 1e-9 * value < 1e-3


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="It is in SciPy from 1.16 on.")
def test_scipys_newer_laws():
    assert adprun.solve(coin(the_event, stats.Binomial(n=5, p=0.3))).estimate == pytest.approx(15)


def test_a_tail_too_long_to_keep_is_in_the_error():
    solution = adprun.solve(coin(lambda m, s, a, e: float(e) ** 2, stats.zipf(4)))
    miss = abs(solution.estimate - 10 * (math.pi**2 / 6) / (math.pi**4 / 90))
    assert 1e-6 < miss <= solution.estimate_error < 0.05


def counting(self, state, action, event):
    self.calls[0] += 1
    return min(self.calls[0], 5.0)


def rolled(self, state, action, event):
    state = np.roll(state, 1)
    state[0] = event
    return float(state.sum())


def far_root(self, state, action, event):
    state[0] += state[0] < 2_000
    return max(0.0, math.sqrt(1_500 - state[0]))


def far_fraction(self, state, action, event):
    state[0] = min(3_000.0, state[0] + (1.5 if state[0] >= 2_000 else 1.0))
    return 1.0


def far_truths(self, state, action, event):
    state[0] += state[0] < 2_000
    return float((state[0] > 1_900) + (state[0] > 1_950))


REFUSED = {
    "own generator": (
        "random numbers of its own",
        partial(coin, lambda m, s, a, e: m.rng.poisson(4), rng=np.random.default_rng(0)),
    ),
    "own draw": ("random numbers", partial(coin, lambda m, s, a, e: stats.poisson.rvs(4))),
    "memory": ("changes self.calls", partial(coin, counting, calls=np.zeros(1))),
    "rebinding": (r"state\[:\] = ", partial(coin, rolled, starts=[0, 0])),
    "far root": ("state 1500.*ValueError", partial(coin, far_root)),
    "far fraction": ("state 2000.*whole numbers", partial(coin, far_fraction)),
    "far truth values": ("in Python, but 2|in Python, but the state", partial(coin, far_truths)),
    "no mean": ("no mean", partial(coin, lambda m, s, a, e: 2.0**e, stats.geom(0.5))),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_has_no_single_meaning_is_refused_with_its_line(name):
    cause, build = REFUSED[name]
    with pytest.raises(adprun.InputError, match=f"({cause}).*test_meaning.py, line"):
        adprun.solve(build())


@pytest.mark.parametrize("transition", [far_root, far_fraction, far_truths])
def test_paths_are_checked_wherever_they_go(transition):
    env = coin(transition, criterion="finite", horizon=2_500)
    with pytest.raises(adprun.InputError, match=r"test_meaning\.py, line"):
        adprun.evaluate(env, lambda state: "only", max_states=0, paths=20)


def test_a_plain_model_may_not_draw_its_rewards():
    class Dice(adprun.PlainEnvironment):
        def start(self):
            return 0

        def actions(self, state):
            return ["roll"]

        def outcomes(self, state, action):
            return [(1.0, 0, random.randint(1, 6))]

    with pytest.raises(adprun.InputError, match="random numbers of its own"):
        adprun.solve(Dice())


PRICE = 1.0


def test_an_edited_constant_is_noticed_on_a_model_in_use(monkeypatch):
    env = coin(lambda self, state, action, sold: 2 * PRICE * sold)
    assert adprun.solve(env).estimate == pytest.approx(10)
    monkeypatch.setitem(globals(), "PRICE", 2.0)
    assert adprun.solve(env).estimate == pytest.approx(20)


class Fares(Coin):
    def actions(self):
        return [10, 0, 1]

    def transition(self, state, position, event):
        return float(position)

    @adprun.rule
    def second(self, state):
        return 1


def test_a_rule_is_a_rule_wherever_it_is_passed():
    env = Fares()
    assert adprun.evaluate(env, adprun.solve(env, "fixed", policy="second")).value == pytest.approx(
        10
    )
    assert adprun.evaluate(env, env.second).value == pytest.approx(10)
    assert adprun.evaluate(env, lambda state: 1).value == pytest.approx(20)


class Switchboard(adprun.EventModel):
    """Every caller who waits may hang up, so no clock is fast enough for all states."""

    sense, criterion = "min", "average"

    def start(self):
        return [0]

    def actions(self):
        return ["admit", "refuse"]

    def events(self):
        return range(3)

    def rate(self, callers, refuses, event):
        return (3.0, float(min(callers[0], 2)), max(callers[0] - 2, 0) / 2)[event]

    def reward_rate(self, callers, refuses):
        return float(callers[0])

    def transition(self, callers, refuses, event):
        callers[0] += -1 if event else 1 - refuses
        return (4.0 * refuses, 0.0, 6.0)[event]

    @adprun.rule
    def five(self, callers):
        return int(callers[0] >= 5)


@pytest.mark.slow
def test_a_rule_that_keeps_to_slow_states_is_valued():
    waiting = np.maximum(np.arange(6) - 2, 0)
    law = np.cumprod([1, *(3 / (np.minimum(np.arange(6), 2) + waiting / 2)[1:])])
    cost = (law @ (np.arange(6) + 3 * waiting) + 12 * law[-1]) / law.sum()
    env = Switchboard()
    score = adprun.evaluate(env, env.five, max_states=100_000)
    assert (score.evaluation, score.value) == ("exact", pytest.approx(cost))


def test_too_many_actions_are_refused_before_any_is_tried():
    env = coin(lambda m, s, a, e: 1 / 0, actions=lambda self: range(10**7))
    with pytest.raises(adprun.InputError, match=r"actions\(\) gives over.*coarser grid"):
        adprun.solve(env)


WHOLE = st.recursive(
    st.sampled_from(["state[0]", "state[1]", "action", "event[0]", "event[1]", "self.k", "3"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [
                "({} + {})",
                "({} - {})",
                "({} * {})",
                "({} // (1 + abs({})))",
                "({} % (-2 - abs({})))",
                "max({}, {})",
                "int({} > {})",
                "round({} / 2 + {})",
                "int({} / -3 + {})",
                "self.table[{} % 3][-1 - {} % 2]",
            ]
        ),
        inner,
        inner,
    ),
    max_leaves=5,
)
LINES = st.builds(
    str.format,
    st.sampled_from(
        [
            "state[0] = {}",
            "state[1] -= {}",
            "event[0] -= {}",
            "state[1:] += state[:-1] * ({} % 2)",
            "state[:] = state[::-1] + {}",
            "state[0], state[1] = state[1], {}",
            "reward += 2 ** -abs(int({}) % 4)",
            "reward += {} / 4",
        ]
    ),
    WHOLE,
)
WRITTEN = """
import adprun

class Written(adprun.EventModel):
    discount = 0.9
    k: int = -2
    table = [[1, -4], [0, 2], [5, 3]]
    def start(self): return [1, 2]
    def actions(self): return range(2)
    def events(self): return [[0.2, 0.8], [0.6, 0.4]]
    def transition(self, state, action, event):
        reward = 0.0
        {}
        state %= 4
        return reward + state[0] * event[0] - state[1] / 3
"""


@pytest.mark.slow
@settings(max_examples=10)
@given(st.lists(LINES, min_size=3, max_size=6))
@example(["state[1:] += state[:-1]", "event[0] -= 1", "reward += 2 ** -int(state[0])"])
def test_a_random_model_compiles_to_what_it_says(lines):
    path = Path(f"written_{time.monotonic_ns()}.py")
    path.write_text(WRITTEN.format("\n        ".join(lines)))
    env = runpy.run_path(str(path), run_name="written")["Written"]()
    assert adprun.Model(env).offers(adprun.Capability.OWN_STEP)
    assert adprun.solve(env).estimate == pytest.approx(plain_optimum(env), abs=1e-5)
