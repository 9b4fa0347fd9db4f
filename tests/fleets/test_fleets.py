"""Fleets, against brute force on their joint states and actions."""

import functools
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import adprun
from adprun.fleets import allocation
from adprun.fleets.policy import ScoredPolicy, Scores
from examples.bandit import Bandit
from examples.plant import Machine, Plant
from tests.helpers import read_rows, run

LINKS = {  # for each shape: the amounts that an action may use, and whether each link is exact
    "unit": ([0, 1], [False]),
    "exact unit": ([0, 1], [True]),
    "whole": ([0, 1, 2, 3], [False]),
    "two": ([0, 1, 2], [False, False]),
    "exact and not": ([0, 1, 2], [True, False]),
    "real": ([0, 0.4, 1.3, 0.75], [False, False]),
    "signed": ([0, 1, -1], [True]),
}


class Member(adprun.PlainEnvironment):
    seed: int = 0
    shape: str = "unit"
    dated: bool = False

    def check(self):
        rng, (amounts, exact) = np.random.default_rng(self.seed), LINKS[self.shape]
        self.count, self.options = int(rng.integers(1, 4)), int(rng.integers(2, 4))
        self.moves = rng.dirichlet(np.ones(self.count), (self.count, self.options))
        self.paid = rng.integers(-3, 6, (self.count, self.options)).astype(float)
        self.used = rng.choice(amounts, (self.count, self.options, len(exact)))
        self.used[:, 0], self.used[:, 1, 0] = 0, 1 if exact[0] else self.used[:, 1, 0]
        self.used[:, 1, 1:] *= not exact[0]

    def start(self):
        return list(range(self.count))

    def actions(self, state):
        return range(self.options)

    def reward(self, state, action, stage):
        return self.paid[state, action] * (1 - stage * self.dated)

    def outcomes(self, state, action):
        return [(p, to, self.paid[state, action]) for to, p in enumerate(self.moves[state, action])]

    def uses(self, state, action):
        return dict(enumerate(self.used[state, action]))


class Dated(Member):
    dated = True

    def outcomes(self, state, action, stage=0):
        reward = self.reward(state, action, stage)
        return [(p, to, reward) for to, p in enumerate(self.moves[state, action])]

    def terminal_reward(self, state):
        return 2.0 * state


class Random(adprun.Fleet):
    seeds: tuple = (0, 1)
    shape: str = "unit"
    sense: str = "max"

    def members(self):
        kinds = (Member, Dated if self.criterion == "finite" else Member)
        return [kinds[seed % 2](seed=seed, shape=self.shape) for seed in self.seeds]

    def at_most(self):
        return {k: 1 + k for k, exact in enumerate(LINKS[self.shape][1]) if not exact}

    def exactly(self):
        return {k: 1 for k, exact in enumerate(LINKS[self.shape][1]) if exact}


class Unlisted(Random):
    max_outcomes = 0


def keeps_links(env, members, state, action):
    totals = sum(m.used[x, a] for m, x, a in zip(members, state, action, strict=True))
    within = all(totals[k] <= limit + 1e-9 for k, limit in env.at_most().items())
    return within and all(totals[k] == limit for k, limit in env.exactly().items())


def brute_force(env, act=None):
    """The optimum; or the value of a function from a state and a stage to an action."""
    members, sign = env.members(), 1 if env.sense == "max" else -1
    states = list(product(*(range(m.count) for m in members)))
    actions = list(product(*(range(m.options) for m in members)))

    @functools.cache
    def rows(state, stage):
        taken = [act(state, stage)] if act else actions
        taken = [action for action in taken if keeps_links(env, members, state, action)]
        each = [list(zip(members, state, action, strict=True)) for action in taken]
        moves = [functools.reduce(np.kron, [m.moves[x, a] for m, x, a in own]) for own in each]
        return np.array(moves), np.array(
            [sum(m.reward(x, a, stage) for m, x, a in own) for own in each]
        )

    finite, discount = env.criterion == "finite", 0.7 if env.criterion == "discounted" else 1
    final = [
        sum(2.0 * x * m.dated for m, x in zip(members, state, strict=True)) for state in states
    ]
    values = sign * np.array(final)
    for stage in reversed(range(env.horizon or 300)):
        found = (rows(state, stage * finite) for state in states)
        values, before = (
            np.array([(sign * r + discount * p @ values).max() for p, r in found]),
            values,
        )
    return sign * (values - before * (env.criterion == "average")).mean()


CRITERIA = [{"discount": 0.7}, {"criterion": "average"}, {"criterion": "finite", "horizon": 3}]
fleets = st.builds(
    lambda seeds, shape, sense, criterion: (
        {"seeds": tuple(seeds), "shape": shape, "sense": sense} | criterion
    ),
    st.lists(st.integers(0, 40), min_size=2, max_size=3),
    st.sampled_from(list(LINKS)),
    st.sampled_from(["max", "min"]),
    st.sampled_from(CRITERIA),
)


@given(fleets)
@settings(max_examples=60)
def test_a_small_fleet_is_solved_exactly_and_never_beats_its_bound(given):
    env, sign = Random(**given), 1 if given["sense"] == "max" else -1
    optimum, priced = brute_force(env), adprun.solve(env, "lagrangian")
    assert adprun.solve(env, "auto").estimate == pytest.approx(optimum, abs=1e-5)
    assert sign * priced.bound >= sign * optimum - 1e-9
    assert adprun.evaluate(env, priced).value == pytest.approx(
        brute_force(env, priced.act), abs=1e-5
    )


@pytest.mark.slow
@given(fleets)
@settings(max_examples=25)
def test_a_fleet_that_is_not_listed_acts_feasibly_and_is_scored_truly(given):
    env = Unlisted(**given)
    solution = adprun.solve(env, "lagrangian")
    sizes = {"paths": 300, "max_steps": 300}
    score, truth = adprun.evaluate(env, solution, **sizes), brute_force(env, solution.act)
    assert (
        score.evaluation == "monte_carlo"
        and abs(score.value - truth) <= 2.5 * score.value_error + 1e-6
    )
    for policy in (
        (solution, solution._value_function.drawing())
        if solution._value_function.priced.smoothing
        else (solution,)
    ):
        rows = adprun.simulate(env, policy, steps=30)
        assert all(map(functools.partial(keeps_links, env, env.members()), rows.state, rows.action))


@given(st.integers(0, 10**6), st.sampled_from(list(LINKS)), st.booleans())
def test_the_allocation_is_the_best_feasible_one_or_at_least_feasible(seed, shape, repairs):
    rng = np.random.default_rng(seed)
    env = Unlisted(seeds=tuple(rng.integers(99, size=5).tolist()), shape=shape)
    model, members = adprun.Model(env), env.members()
    roster, usual = model.forms.structure, allocation.MOST_KNAPSACK
    scores = rng.normal(size=(1, len(roster.arrays.cell), roster.most_actions))
    state = tuple(int(rng.integers(m.count)) for m in members)

    def total(action):
        rows = zip(roster.rows_of(state, 0), action, strict=True)
        return sum(scores[0, row, own] for row, own in rows)

    allocation.MOST_KNAPSACK = 0 if repairs else usual
    try:
        (action,) = ScoredPolicy(model, Scores.plain(roster, scores)).decider(model)(state, 0)
        is_exact = allocation.method_for(roster) != allocation.REPAIR
    finally:
        allocation.MOST_KNAPSACK = usual
    every = product(*(range(m.options) for m in members))
    best = max(total(own) for own in every if keeps_links(env, members, state, own))
    assert keeps_links(env, members, state, action)
    assert not is_exact or total(action) == pytest.approx(best)


def test_the_bound_is_the_occupation_programs_however_many_are_alike():
    arm = Bandit().members()[0]
    pairs = list(product(range(3), ["rest", "pull"]))
    moves = np.array([[p for p, *_ in arm.outcomes(*pair)] for pair in pairs])
    flow = np.eye(3).repeat(2, axis=0) - moves / moves.sum(axis=1, keepdims=True)
    rows = np.vstack([flow.T, np.ones(6), [action == "pull" for _, action in pairs]])
    rewards = [-arm.outcomes(*pair)[0][2] for pair in pairs]
    best = -optimize.linprog(rewards, A_eq=rows, b_eq=[0, 0, 0, 1, 0.4]).fun
    solution = adprun.solve(Bandit(arms=5_000), "lagrangian")
    assert (
        solution.bound == pytest.approx(5_000 * best)
        and len(solution._model.forms.structure.members.tables) == 1
    )


@pytest.mark.slow
def test_the_race_finds_what_no_index_can():
    env = Bandit(arms=200)
    solution = adprun.solve(env, "auto", effort=0.1)
    race = {row["name"]: 1 - row["value"] / solution.bound for row in solution.parameters["race"]}
    assert solution.parameters["winner"] == "resolving"
    assert race["resolving"] < 0.015 < race["drawn"] < 0.04 < 0.065 < race["lagrangian"]
    assert solution.act([0, 1] * 100) == solution.act([0, 1] * 100)
    assert solution.act([2] * 200).count("pull") == 80


@pytest.mark.slow
def test_a_run_reports_what_a_planner_needs_and_can_be_loaded():
    sizes = "env=examples.plant.Plant", "env.machines=25", "env.discount=0.9"
    result = run(*sizes, "env.crews=1", "algo=lagrangian", "report=true")
    assert result["bound"] == pytest.approx(226.011, abs=0.02)  # from a separate implementation
    assert [other["name"] for other in result["comparisons"]] == ["worst_first", "myopic"]
    page = Path("run/report.html").read_text()
    assert "steps at which it binds" in page and "What a change of capacity is worth" in page
    assert Path("run/limits.png").is_file() and len(read_rows("run/policy.csv")) == 25 * 5
    assert adprun.load("run").act([0] * 24 + [4]) == (False,) * 24 + (True,)
    more = run(*sizes, "env.crews=25", "algo=saved", "algo.path=run", "keep=result", folder="more")
    assert more["bound"] > result["bound"] and "slack on average" in " ".join(more["notes"])


def test_a_priority_is_the_function_that_it_stands_for():
    def by_hand(state):
        worst = sorted(range(30), key=lambda k: -state[k][0])[:2]
        return [k in worst and state[k][0] > 1 for k in range(30)]

    env = Plant(machines=30, crews=2)
    ruled, written = (
        adprun.simulate(env, own, steps=80, start=[3] * 30) for own in (env.worst_first, by_hand)
    )
    assert ruled.equals(written) and sum(ruled.action[0]) == 2
    with pytest.raises(adprun.InputError, match="uses 30 of crews, but the capacity is 2"):
        adprun.evaluate(env, lambda state: [True] * 30, bound="none", variance_reduction=False)


def plant_of(**methods):
    kind = type("Draft", (Machine,), methods)
    return type("Drafts", (Plant,), {"members": lambda self: [Machine(), *[kind()] * 9]})()


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        (
            {"allowed": lambda self, state, repair: repair or state[0] < 4},
            r"no feasible action. In state \(4,\), member 1 \(Draft\) must use at least 1 of crews",
        ),
        (
            {"uses": lambda self, state, repair: {"crew": repair}},
            "member 1.*'crew' has no capacity",
        ),
        ({"uses": lambda self, state, repair: repair}, "must give a mapping"),
        ({"uses": None}, r"must define uses\(state, action\)"),
        ({"events": lambda self: stats.norm()}, "a few discrete events"),
        ({"transition": lambda self, state, a, e: (state, np.random.rand())}, "random numbers"),
    ],
)
def test_a_slip_is_named(methods, message):
    with pytest.raises(adprun.InputError, match=message):
        adprun.Model(plant_of(**methods))


def test_what_does_not_fit_is_refused():
    with pytest.raises(adprun.InputError, match="cannot deal with a fleet"):
        adprun.solve(Plant(), "rollout_pi")
    with pytest.raises(adprun.InputError, match=r"too large to list.*auto"):
        adprun.solve(Plant())
