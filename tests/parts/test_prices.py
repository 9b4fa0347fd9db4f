"""The Lagrangian bound never cuts off the optimum, and a false declaration is caught."""

import sys
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import adprun
from adprun.core.monitor import unwatched
from adprun.models.model import Model
from adprun.parts.check import check_parts
from adprun.parts.prices import Dual
from adprun.parts.solving import average_priced, priced_parts
from adprun.parts.tables import merged, split_of
from tests.helpers import ROOT, model, run

sys.path.append(str(ROOT / "examples"))
from crews import Crews

CRITERIA = [
    {"criterion": "discounted", "discount": 0.8},
    {"criterion": "finite", "horizon": 3},
    {"criterion": "finite", "horizon": 3, "discount": 0.7},
    {"criterion": "average"},
]


class Arms(adprun.PlainEnvironment):
    """Three random arms, a budget, and a shared event that changes what each action uses."""

    instance: int = 0
    sense: str = "max"
    events: int = 2
    exactly: bool = False

    def check(self):
        rng = np.random.default_rng(self.instance)
        self.moves = rng.dirichlet([0.5, 0.5], (3, 2, 2, self.events))
        self.pay, self.final = rng.normal(size=(3, 2, 2, self.events)), rng.normal(size=(3, 2))
        self.need = (
            np.ones((3, self.events)) if self.exactly else rng.integers(1, 3, (3, self.events))
        )
        self.law = rng.dirichlet(np.ones(self.events))

    def start(self):
        return {(0, 1, 0, event): chance for event, chance in enumerate(self.law)}

    def actions(self, state):
        used = {on: self.need[:, state[3]] @ on for on in product((0, 1), repeat=3)}
        return [on for on, total in used.items() if total == 2 or (total < 2 and not self.exactly)]

    def outcomes(self, state, on):
        own = (range(3), state[:3], on, state[3])
        for *to, event in product((0, 1), (0, 1), (0, 1), range(self.events)):
            chance = self.moves[own][range(3), to].prod() * self.law[event]
            yield chance, (*to, event), self.pay[own].sum()

    def terminal_reward(self, state):
        return self.final[range(3), state[:3]].sum()

    def arm(self, k):
        def outcomes(state, on, shared):
            chances, pay = self.moves[k, state, on, shared], self.pay[k, state, on, shared]
            return [(chance, to, pay) for to, chance in enumerate(chances)]

        return adprun.Part(
            coordinates=k,
            actions=lambda state: (0, 1),
            outcomes=outcomes,
            uses=lambda state, on, shared: {"budget": on * self.need[k, shared]},
            action_of=lambda on: on[k],
            terminal_reward=lambda state: self.final[k, state],
        )

    def parts(self):
        link = {"exactly" if self.exactly else "at_most": {"budget": 2}}
        shared = {"shared": 3, "shared_law": lambda stage: self.law} if self.events > 1 else {}
        return adprun.Parts([self.arm(k) for k in range(3)], independent=True, **link, **shared)


ARMS = st.builds(
    lambda criterion, **options: Arms(**criterion, **options),
    st.sampled_from(CRITERIA),
    instance=st.integers(0, 10**6),
    sense=st.sampled_from(["max", "min"]),
    events=st.integers(1, 2),
    exactly=st.booleans(),
)


@pytest.mark.slow
@settings(max_examples=40)
@given(ARMS, st.integers(0, 10**6), st.sampled_from([0.0, 0.1, 1.0, 30.0]))
def test_any_prices_give_a_bound(env, seed, size):
    own, rng = Model(env), np.random.default_rng(seed)
    optimum = own.signed(adprun.solve(env).estimate)
    splits = [split_of(own), merged(split_of(own), 0, 2, 10_000)]
    assert (splits[1] is None) == (env.events > 1)
    for split in filter(None, splits):
        shape = (1, env.events, 1) if env.criterion == "average" else Dual(split).shape
        prices = size * (rng.normal(size=shape) if env.exactly else rng.random(shape))
        if env.criterion == "average":
            biases = [rng.normal(size=len(table.states)) for table in split.tables]
            bound = average_priced(split, prices, biases, int(rng.integers(1, 50))).bound
        else:
            bound = Dual(split).priced(prices).bound
        assert bound >= optimum - 1e-6


@pytest.mark.slow
@settings(max_examples=15)
@given(ARMS, st.sampled_from([0.01, 1.0]))
def test_a_search_gives_a_bound_even_if_cut_short(env, effort):
    solution = adprun.solve(env, "lagrangian", effort=effort)
    score, sign = adprun.evaluate(env, solution), 1 if env.sense == "max" else -1
    assert sign * score.value - 1e-6 <= sign * score.optimum <= sign * solution.bound + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_link_that_never_binds_leaves_no_gap(criterion):
    env = Crews(machines=3, crews=3, **criterion)
    solution = adprun.solve(env, "lagrangian")
    score = adprun.evaluate(env, solution)
    assert solution.bound == pytest.approx(score.optimum, rel=1e-5)
    assert score.value == pytest.approx(score.optimum, rel=1e-5)


def test_the_search_finds_the_relaxed_optimum_of_a_linear_program():
    from scipy.optimize import linprog

    env = Arms(criterion="finite", horizon=3, instance=4)
    cells = np.arange(3 * 3 * 2 * 2 * 2).reshape(3, 3, 2, 2, 2)  # stage, arm, state, action, event
    worth, flows, due, budgets = np.zeros(cells.size), [], [], np.zeros((3, 2, cells.size))
    for (t, k, state, on, event), cell in np.ndenumerate(cells):
        ahead = env.moves[k, state, on, event] @ env.final[k] * (t == 2)
        worth[cell] = env.pay[k, state, on, event] + ahead
        budgets[t, event, cell] = on * env.need[k, event] / env.law[event]
    for t, k, state, event in product(range(3), range(3), range(2), range(2)):
        row = np.zeros(cells.size)
        row[cells[t, k, state, :, event]] = 1
        if t:
            row[cells[t - 1, k]] = -env.law[event] * env.moves[k, ..., state]
        flows.append(row)
        due.append(env.law[event] * (t == 0 and state == k % 2))
    best = -linprog(-worth, budgets.reshape(6, -1), [2] * 6, flows, due).fun
    assert best <= adprun.solve(env, "lagrangian").bound <= best + 2e-3 * abs(best)


def test_merging_tightens_the_bound_on_a_pool_of_resources():
    own = model("bdp", discount=0.95)
    priced = priced_parts(own, 1.0, unwatched)
    apart = Dual(split_of(own)).priced(priced.prices)
    assert priced.split.merged
    assert adprun.solve(own.env).estimate <= priced.bound < apart.bound


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("bdp", {}),
        ("bdp", {"criterion": "average"}),
        ("revenue_network", {"spokes": 2, "horizon": 8}),
    ],
)
def test_our_own_declarations_are_true(name, options):
    own = model(name, **options)
    check_parts(own, split_of(own))
    assert adprun.solve(own.env).estimate <= adprun.solve(own.env, "lagrangian").bound


def changed_part(**changes):
    return lambda parts: replace(
        parts, parts=[replace(parts.parts[0], **changes), *parts.parts[1:]]
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda parts: replace(parts, at_most={"budget": 1}), "use 2 of the link 'budget'"),
        (lambda parts: replace(parts, parts=parts.parts[1:]), "but its parts' sum to"),
        (lambda parts: replace(parts, shared_law=lambda stage: [0.5, 0.5]), "shared event has"),
        (lambda parts: replace(parts, shared_law=None), "both shared and shared_law"),
        (lambda parts: parts.parts, "must return an adprun.Parts"),
        (changed_part(actions=lambda state: [0]), "part 0 lacks the action"),
        (changed_part(uses=lambda state, on: {"fuel": on}), "'fuel', which is not a link"),
        (changed_part(outcomes=lambda state, on: [(0.5, 0, 0.0)]), "chances that sum to 1"),
        (changed_part(outcomes=lambda state, on: [(1.0, state + 1, 0.0)]), "must be small"),
        (changed_part(coordinates=7), "positions in a state of 4"),
    ],
)
def test_a_false_declaration_is_refused(change, message, monkeypatch):
    monkeypatch.setattr("adprun.parts.tables.MOST_PAIRS", 2_000)

    class False_(Arms):
        def parts(self):
            return change(super().parts())

    with pytest.raises(adprun.InputError, match=message):
        adprun.solve(False_(discount=0.8), "lagrangian")


@pytest.mark.slow
def test_a_wrong_law_is_seen_where_the_outcomes_can_only_be_sampled():
    class Hopeful(Crews):
        def machine(self, k):
            own = super().machine(k)

            def outcomes(wear, repaired):
                (_, *same), (chance, *worn) = own.outcomes(wear, repaired)
                return [(1 - 0.8 * chance, *same), (0.8 * chance, *worn)]

            return replace(own, outcomes=outcomes)

    with pytest.raises(adprun.InputError, match="next state has chance"):
        adprun.solve(Hopeful(machines=25, crews=1, discount=0.9), "lagrangian")


@pytest.mark.slow
def test_a_large_model_gets_a_certified_gap_and_a_policy_that_reloads():
    large = "env=crews.Crews", "env.machines=25", "env.crews=1", "env.discount=0.9"
    result = run(*large, "algo=lagrangian", "eval.paths=300", "eval.baselines=false", folder="a")
    assert result["optimum"] is None and result["bound_method"] == "Lagrangian"
    low = result["value"] - result["value_error"]
    assert result["gap_at_most"] == pytest.approx(1 - low / result["bound"])
    assert result["gap_at_most"] < 0.02
    again = run(*large, "algo=saved", "algo.path=a", "eval.paths=300", "eval.baselines=false")
    assert (again["value"], again["bound"]) == (result["value"], result["bound"])
