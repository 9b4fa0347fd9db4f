"""Simple rules: the search against known rules, and the printed text against the policy."""

import importlib.util
import itertools
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import adprun
from adprun.algos.simple_rule.fitting import fit_forms
from adprun.algos.simple_rule.judging import judge_for
from adprun.algos.simple_rule.teaching import teacher_for
from adprun.policies.exporting import rule_text
from adprun.policies.formulas import ACTION, FORM, IF, MAX, MIN, TEST, Node, Term, constant, leaf
from adprun.policies.simple import SimpleRule
from benchmarks.rules import FixedCost
from examples.bus_engine import BusEngine
from tests.helpers import ROOT, read_rows, run
from tests.released import Boiler, Pumps

PRESS = ROOT / "experiments/data/press.csv"
NAMES = (f"pasted_{k}" for k in itertools.count())


def pasted(text):
    """The function `act`, from a file that holds the text and nothing else."""
    path = Path(next(NAMES) + ".py")
    path.write_text(text)
    module = importlib.util.module_from_spec(importlib.util.spec_from_file_location("x", path))
    module.__spec__.loader.exec_module(module)
    return module.act


class Kiosk(adprun.PlainEnvironment):
    """Stock and yesterday's demand. An order may have a fee, and the kiosk may close for good."""

    demands: list[float] = [0.3, 0.4, 0.3]
    fee: float = 1.0
    closing: float = 0.0

    def start(self):
        return 0, 0

    def actions(self, state):
        return range(min(4, 6 - state[0]) + 1) if state[1] >= 0 else []

    def outcomes(self, state, order):
        held = state[0] + order
        cost = self.fee * (order > 0) + 0.3 * held
        ways = [
            ((1 - self.closing) * p, (max(0, held - k), k), 3 * min(held, k + state[1] // 2) - cost)
            for k, p in enumerate(self.demands)
        ]
        return [*ways, (self.closing, (0, -1), -cost)]


CRITERIA = [
    {"discount": 0.9},
    {"criterion": "average"},
    {"criterion": "finite", "horizon": 4},
    {"criterion": "total", "closing": 0.2},
]


@pytest.mark.parametrize("objective", CRITERIA, ids=["discounted", "average", "finite", "total"])
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6))
def test_the_printed_rule_has_the_printed_value(objective, seed):
    rng = np.random.default_rng(seed)
    numbers = {"demands": rng.dirichlet(np.ones(4)).tolist(), "fee": float(rng.uniform(0, 4))}
    overrides = [f"env.{key}={value}" for key, value in (numbers | objective).items()]
    result = run(f"env={__name__}.Kiosk", *overrides, "algo=simple_rule", folder=next(NAMES))
    found = result["parameters"]
    score = adprun.evaluate(Kiosk(**numbers | objective), pasted(found["rule"]))
    assert score.value == pytest.approx(result["value"], rel=1e-9, abs=1e-9)

    # The search's own values are exact here, so the fresh scores must bear out its choice.
    gaps = {each["size"]: each["gap"] for each in found["frontier"]}
    assert list(gaps) == sorted(gaps) and list(gaps.values()) == sorted(gaps.values())[::-1]
    assert found["size"] == min((size for size in gaps if gaps[size] <= 0.005), default=max(gaps))


class Pair(adprun.EventModel):
    """Two items share a shelf and a van. One comes in uneven packs."""

    criterion = "finite"
    horizon: int = 3
    room: int = 7

    def start(self):
        return [[0, 0], [3, 1], [1, 5]]

    def coordinate_names(self):
        return ["tea (boxes)", "import"]

    def actions(self):
        return adprun.Choices(tea=range(4), rice=[0, 1, 3])

    def allowed(self, state, order):
        return sum(state) + order.tea + order.rice <= self.room

    def events(self):
        return [[0.4, 0.6], [0.5, 0.2, 0.3]]

    def transition(self, state, order, demand):
        tea, rice = state[0] + order.tea, state[1] + order.rice
        sold = min(tea, demand[0]) + 1.7 * min(rice, demand[1])
        cost = 0.11 * tea + 0.23 * rice + 0.9 * (order.tea + order.rice > 0)
        return [max(0, tea - demand[0]), max(0, rice - demand[1])], sold - cost


def leaves(kind, spans):
    term = st.builds(lambda a, span: Term(a, *span), st.sampled_from([-3, -1, 1, 2]), spans)
    terms = st.lists(term, min_size=1, max_size=3, unique_by=lambda each: each[1:])
    divisors = st.sampled_from([1, 2, 5] if kind == FORM else [1])
    return st.builds(leaf, st.just(kind), terms, st.integers(-6, 9), divisors, st.just(True))


def joined(kinds, *parts):
    return st.tuples(st.sampled_from(kinds), st.tuples(*parts)).map(lambda both: Node(*both))


SPANS = [(0, 1), (1, 2), (0, 2), (2, 3)]  # each coordinate, their sum, and the stage
TESTS = st.recursive(
    leaves(TEST, st.sampled_from(SPANS)), lambda t: joined([MIN, MAX], t, t), max_leaves=3
)


def expressions(spans):
    simplest = st.integers(0, 2).map(constant) | leaves(FORM, st.sampled_from(spans))
    return st.recursive(
        simplest, lambda e: joined([MIN, MAX], e, e) | joined([IF], TESTS, e, e), max_leaves=4
    )


ACTIONS = joined([ACTION], expressions(SPANS), expressions([*SPANS, (3, 4)]))  # rice may read tea
PAIR = Pair()


@given(ACTIONS | joined([IF], TESTS, ACTIONS, ACTIONS))
def test_the_text_of_any_rule_acts_as_the_interpreter_does(rule):
    model = PAIR.built_once(lambda: adprun.Model(PAIR), lambda built: False)
    policy = SimpleRule(model, rule)
    act, decide = pasted(rule_text(policy, model)), policy.decider(model)
    for tea, rice, stage in itertools.product(range(8), range(8), range(3)):
        if tea + rice <= PAIR.room:
            assert {act((tea, rice), stage): 1.0} == decide((tea, rice), stage)


@given(st.integers(0, 10**6))
def test_the_best_form_is_that_of_brute_force(seed):
    rng = np.random.default_rng(seed)
    sums, table = rng.integers(0, 12, (1, 30)), rng.random((30, 4))
    sums -= sums.min()

    def regret(shift, divisor):
        return table[np.arange(30), ((shift + sums[0]) // divisor).clip(0, 3)].sum()

    fits = fit_forms(sums, table, np.array([1, 2, 3]))[0]
    for (least, shift, divisor), divisors in zip(fits, ([1], [2, 3]), strict=True):
        varying = (
            regret(c, q)
            for q in divisors
            for c in range(-20, 20)
            if np.ptp(((c + sums[0]) // q).clip(0, 3))
        )
        assert regret(int(shift), int(divisor)) == pytest.approx(least)
        assert least <= min(varying) + 1e-9


def test_it_finds_the_control_limit_and_the_reorder_point():
    found = adprun.solve(BusEngine(), "simple_rule").parameters
    assert found["size"] == 4 and "'replace' if state[0] >= 74 else 'keep'" in found["rule"]

    solution = adprun.solve(env := FixedCost(), "simple_rule")
    rule = solution.companions["size 5"]
    assert adprun.evaluate(env, rule).value == pytest.approx(35.0216, abs=1e-4)
    assert "40 - stock" in solution.parameters["frontier"][-1]["rule"]


class Van(adprun.PlainEnvironment):
    """Both items are filled when the first runs out, since the van costs far more than they do."""

    def start(self):
        return 0, 0

    def actions(self, state):
        return [(a, b) for a in range(5 - state[0]) for b in range(5 - state[1])]

    def outcomes(self, state, order):
        held = [a + b for a, b in zip(state, order, strict=True)]
        reward = 9 * sum(each > 0 for each in held) - 6 * any(order) - 0.1 * sum(held)
        return [(1, tuple(max(0, each - 1) for each in held), reward)]


def test_components_share_a_test():
    found = adprun.solve(Van(), "simple_rule").parameters
    assert adprun.evaluate(Van(), pasted(found["rule"])).gap <= 0.005 and found["size"] <= 6
    assert found["frontier"][-1]["rule"].startswith("if ")


def test_the_share_of_repairs_follows_the_discounted_visits():
    """A full load fits only on the first day. After that the van brings one of each."""
    model = adprun.Model(Van())
    judge = judge_for(model, teacher_for(model, None, 100, 1, 0, adprun.Monitor()), seed=0)
    assert judge.repaired_share(Node(ACTION, (constant(4), constant(4)))) == pytest.approx(0.95)


class ServedKiosk(Kiosk):
    @adprun.limit(at_most=12.0)
    def ordered(self, state, order):
        return order


def test_the_rule_meets_a_limit_that_the_free_one_breaks():
    env = ServedKiosk()
    free = adprun.evaluate(env, pasted(adprun.solve(Kiosk(), "simple_rule").parameters["rule"]))
    held = adprun.evaluate(env, pasted(adprun.solve(env, "simple_rule").parameters["rule"]))
    assert free.limits["ordered"]["met"] is False and held.limits["ordered"]["met"]


@pytest.mark.slow
def test_a_rule_that_is_judged_by_simulation_meets_the_limit_too(monkeypatch):
    monkeypatch.setattr("adprun.algos.simple_rule.judging.TABLE_STATES", 0)
    solution = adprun.solve(ServedKiosk(), "simple_rule", effort=0.05, max_size=4)
    score = adprun.evaluate(ServedKiosk(), solution)
    assert score.evaluation == "exact" and score.limits["ordered"]["met"]


def test_a_run_draws_the_frontier_and_says_when_no_rule_is_good(capsys):
    result = run(f"env={__name__}.Kiosk", "algo=simple_rule", "algo.max_size=1", "report=true")
    assert result["gap"] > 0.005 and "No short rule" in " ".join(result["notes"])
    assert result["parameters"]["rule"].strip() in capsys.readouterr().out
    assert Path("run/frontier.png").is_file() and len(read_rows("run/frontier.csv")) == 1


def test_a_stored_run_teaches_its_own_policy():
    """The teacher orders one a day, and a rule that is as good as that is enough."""
    kiosk = f"env={__name__}.Kiosk"
    run(kiosk, "algo=fixed", f"algo.policy={__name__}.one_a_day", folder="teacher")
    result = run(kiosk, "algo=simple_rule", "algo.teacher=teacher")
    (teacher,) = (each for each in result["comparisons"] if each["name"] == "teacher")
    assert teacher["value"] == pytest.approx(adprun.evaluate(Kiosk(), one_a_day).value)
    assert result["parameters"]["size"] == 1


def one_a_day(state):
    return min(1, 6 - state[0])


@pytest.mark.slow
def test_a_real_threshold_is_round_and_its_text_has_the_same_value():
    env = Boiler()
    solution = adprun.solve(env, "simple_rule", max_size=4, max_samples=20_000_000)
    text = solution.parameters["rule"]
    threshold = float(text.split("state[0] ")[1].split()[1])
    assert 1.2 <= threshold <= 1.5 and threshold == round(threshold, 2)
    scores = [adprun.evaluate(env, each, paths=500) for each in (solution, pasted(text))]
    assert abs(scores[0].value - scores[1].value) <= scores[0].value_error + scores[1].value_error


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (Pumps(), "cannot deal with a fleet"),
        (adprun.environment("tabular", path=str(PRESS)), "states that are numbers"),
    ],
    ids=["fleet", "words"],
)
def test_what_has_no_rule_is_refused(env, message):
    with pytest.raises(adprun.InputError, match=message):
        adprun.solve(env, "simple_rule")
