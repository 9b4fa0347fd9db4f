"""Every pitfall, in every place where it can occur. A new way to state a model must join `PLACES`.

A pitfall is one tiny `Problem`, and a place states any such problem in its own way. In each cell
the answer must be that of brute force, unless the table says that it is refused. Breaking the code
behind a pitfall must fail its whole row, which shows that the cells do lean on that code.
Last, every method meets a model with very costly steps, and one with very many states.
"""

import dataclasses
import sys
from types import SimpleNamespace
from typing import Any

import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import adprun
from adprun.algos import DEMANDING
from adprun.compiling.readings import Readings
from adprun.fleets.links import Links
from adprun.models import endings
from adprun.models.arguments import Signature
from adprun.models.events import rare
from adprun.models.search import Search
from adprun.runs.catalogue import fitting
from adprun.simulation import sampling
from adprun.simulation.paths import Returns, step_cost
from adprun.simulation.settling import Settling
from tests.helpers import limit_matrix, run, slow_if

PRICE = 1.0  # which one row edits
FAR = 350  # events of the heavy tail that brute force lists; the rest are worth 2e-8 of it


@dataclasses.dataclass(frozen=True)
class Problem:
    """A level moves to following[level, action, event], and pays amounts[level, action, event].

    An event beyond those arrays counts as their last. Action 1 is the one that `always` takes.
    """

    following: Any
    amounts: Any
    chances: Any = (0.5, 0.5)  # or None for a geometric law
    forbidden: tuple = ()  # levels that allow nothing
    growth: float = 1.0  # of the amount, with the event
    trend: float = 0.0  # of the amount, with the stage
    unit: float = 1.0
    objective: dict = dataclasses.field(default_factory=lambda: {"discount": 0.8})
    sense: str = "max"
    scoring: dict = dataclasses.field(default_factory=dict)  # if any, it is scored by Monte Carlo

    def settings(self):
        following = np.array(self.following)
        permitted = np.array([level not in self.forbidden for level in range(len(following))])
        numbers = SimpleNamespace(
            following=following,
            amounts=np.array(self.amounts, float) * self.unit,
            permitted=permitted,
            growth=self.growth,
            trend=self.trend,
            unit=self.unit,
        )
        return {"numbers": numbers, "chances": self.chances, "sense": self.sense, **self.objective}


# The places. Each has a default argument before `stage`, and says that it never ends.


class Stated(adprun.Environment):
    numbers: Any = None
    chances: Any = None
    sense: str = "max"

    def moved(self, level, action, event):
        following = self.numbers.following
        return following[level, action, min(event, following.shape[2] - 1)]

    def paid(self, level, action, event, stage):
        numbers = self.numbers
        amount = numbers.amounts[level, action, min(event, numbers.amounts.shape[2] - 1)]
        return PRICE * amount * numbers.growth**event * (1 + numbers.trend * stage)

    def ended(self, state):
        return False

    @adprun.rule
    def always(self, state):
        return 1


class Events(Stated, adprun.EventModel):
    def start(self):
        return [0]

    def actions(self):
        return adprun.Choices([0, 1])

    def allowed(self, state, action):
        return self.numbers.permitted[state[0]]

    def events(self):
        return scipy.stats.geom(0.5) if self.chances is None else list(self.chances)

    def transition(self, state, action, event, scale=1.0, stage=0):
        reward = scale * self.paid(state[0], action, event, stage)
        return [self.moved(state[0], action, event)], reward

    def uses(self, state, action):
        return {"room": action * self.numbers.unit}


class Plain(Stated, adprun.PlainEnvironment):
    def start(self):
        return 0

    def actions(self, state):
        return [0, 1] if self.numbers.permitted[state] else []

    def outcomes(self, state, action, scale=1.0, stage=0):
        return [
            (p, int(self.moved(state, action, e)), scale * self.paid(state, action, e, stage))
            for e, p in enumerate(listed_chances(self.chances))
        ]


class World(Events):
    """The event is seen a step before it acts. The first is 0."""

    def world(self):
        return 0.0

    def evolve(self, world, event):
        return 1.0 * event

    def transition(self, state, action, world, scale=1.0, stage=0):
        reward = scale * self.paid(state[0], action, int(world), stage)
        return [self.moved(state[0], action, int(world))], reward


class Gridded(Events):
    """The level is a real number, which keeps to points of the grid and of its coarser ones."""

    def grid(self):
        return [np.arange(0, len(self.numbers.following) + 0.1, 0.25)]

    def moved(self, level, action, event):
        return Stated.moved(self, self.whole(level), action, event)

    def paid(self, level, action, event, stage):
        return Stated.paid(self, self.whole(level), action, event, stage)

    def allowed(self, state, action):
        return self.numbers.permitted[self.whole(state[0])]

    def whole(self, level):
        return min(int(level), len(self.numbers.following) - 1)


class Measured(Events):
    """The amount is a measure. The objective pays, or charges, for action 1."""

    def transition(self, state, action, event):
        return [self.moved(state[0], action, event)], 1.0 * action + 0.5 * (event % 2) + 4

    @adprun.measure
    def amount(self, state, action, event, scale=1.0, stage=0):
        return scale * self.paid(state[0], action, event, stage)


class Limited(Events):
    """The same, with the amount as a limit's quantity."""

    level: float = 0.0
    transition = Measured.transition

    @adprun.limit(at_most="level")
    def amount(self, state, action, event, scale=1.0, stage=0):
        return scale * self.paid(state[0], action, event, stage)


class Members(adprun.Fleet):
    """Its link has room for all, or for none."""

    member: Any = None
    count: int = 2
    room: float = 0.0
    sense: str = "max"

    def members(self):
        return [Events(**self.member) for _ in range(self.count)]

    def at_most(self):
        return {"room": self.room}

    @adprun.rule
    def always(self, member, state):
        return 1.0


def listed_chances(chances):
    return np.append(0, 0.5 ** np.arange(1.0, FAR)) if chances is None else np.array(chances)


# Brute force, from the problem's own arrays.


def arrays(problem, stage):
    """The next level and the amount, by level, action and event."""
    events = np.arange(len(listed_chances(problem.chances)))
    following, amounts = np.array(problem.following), np.array(problem.amounts, float)
    amounts = amounts[:, :, events.clip(max=amounts.shape[2] - 1)] * problem.growth**events
    scale = PRICE * problem.unit * (1 + problem.trend * stage)
    return following[:, :, events.clip(max=following.shape[2] - 1)], scale * amounts


def brute_force(problem, reward=None, actions=(0, 1), sees_event=False):
    """The best value from level 0. `reward` makes the maximised reward from the amounts."""
    sign, chances = (1 if problem.sense == "max" else -1), listed_chances(problem.chances)
    reward = reward or (lambda amounts: sign * amounts)
    if problem.objective.get("criterion") == "average":  # of `always`
        following, amounts = arrays(problem, 0)
        chain = np.array([np.bincount(row, chances, len(following)) for row in following[:, 1]])
        return sign * (limit_matrix(chain) @ (reward(amounts)[:, 1] @ chances))[0]
    later = np.zeros(len(problem.following))
    for stage in reversed(range(problem.objective.get("horizon", 200))):
        following, amounts = arrays(problem, stage)
        worth = reward(amounts) + problem.objective.get("discount", 1) * later[following]
        worth[list(problem.forbidden)] = -np.inf
        worth = worth[:, list(actions)]
        possible, weights = worth[:, :, chances > 0], chances[chances > 0]
        later = possible.max(axis=1) @ weights if sees_event else (possible @ weights).max(axis=1)
    return sign * (worth[0, :, 0].max() if sees_event else later[0])


def limited_optimum(problem, level):
    """By duality: the least over prices of the best priced value."""
    sign, unit = (1 if problem.sense == "max" else -1), abs(level)

    def dual(price):
        def reward(amounts):
            own = np.arange(2)[:, None] + 0.5 * (np.arange(amounts.shape[2]) % 2) + 4
            return sign * own - price * amounts / unit

        return sign * brute_force(problem, reward) + price * level / unit

    low, high = 0.0, 1e3
    for _ in range(90):  # it is convex
        one, other = low + (high - low) / 3, high - (high - low) / 3
        low, high = (low, other) if dual(one) <= dual(other) else (one, high)
    return sign * dual(low)


# What each place must give.


class RefusedError(Exception):
    pass


def scored(env, problem, algo="value_iteration"):
    if problem.scoring:
        score = adprun.evaluate(env, env.always, "monte_carlo", max_states=0, **problem.scoring)
    else:
        score = adprun.evaluate(env, solution := adprun.solve(env, algo))
        assert solution.estimate == pytest.approx(score.optimum, rel=1e-5, abs=0)
    if score.value is None:
        assert score.gap is None and score.gap_at_most is None
        raise RefusedError(score.unresolved)
    return score


def assert_right(score, truth, problem):
    if problem.scoring:
        assert abs(score.value - truth) <= 1.5 * score.value_error < 5 * abs(truth)
    else:
        assert (score.value, score.optimum) == pytest.approx((truth, truth), rel=1e-5, abs=0)
        assert score.gap == pytest.approx(0, abs=1e-5)


def as_a_model(kind):
    def cell(problem):
        env = kind(**problem.settings())
        yield lambda: assert_right(scored(env, problem), brute_force(problem), problem)

    return cell


def as_members(problem):
    """A large fleet is simulated, and a small one is a table. The members have no criterion."""
    count, settings = 70 if problem.scoring else 2, problem.settings()
    member = {key: value for key, value in settings.items() if key not in problem.objective}
    for room, actions in ((count, (0, 1)), (0, (0,)))[: 1 if problem.scoring else 2]:
        env = Members(
            member=member,
            count=count,
            room=room * problem.unit,
            sense=problem.sense,
            **problem.objective,
        )
        yield lambda env=env, actions=actions: assert_right(
            scored(env, problem), count * brute_force(problem, actions=actions), problem
        )


def as_a_world(problem):
    env = World(**problem.settings())

    def check():
        truth, sign = brute_force(problem, sees_event=True), 1 if problem.sense == "max" else -1
        is_sampled = problem.scoring or problem.chances is None
        policy = env.always if is_sampled else adprun.solve(env, "auto", effort=0.02)
        score = adprun.evaluate(env, policy, bound_effort=0.02, **problem.scoring)
        if score.value is None:
            assert score.bound is None and score.gap_at_most is None
            raise RefusedError(score.unresolved)
        room = 1e-6 * abs(truth)
        assert abs(score.value - truth) <= 1.5 * score.value_error + room
        assert sign * (score.bound - truth) >= -1.5 * score.bound_error - room
        assert is_sampled or (score.unresolved is None and score.gap_at_most < 0.02)

    yield check


def on_a_grid(problem):
    env = Gridded(**problem.settings())

    def check():
        truth = brute_force(problem)
        if problem.scoring:
            assert_right(scored(env, problem), truth, problem)
            return
        score = adprun.evaluate(env, adprun.solve(env, "value_iteration"), paths=200)
        assert score.grid_optimum == pytest.approx(truth, rel=1e-5, abs=0)
        assert abs(score.value - truth) <= 1.5 * score.value_error + 1e-6 * abs(truth)
        assert score.optimum is None and score.gap is None

    yield check


def as_a_limit(problem):
    """The limit lies between the least level and that of `always`, which therefore breaks it."""
    amount = dataclasses.replace(problem, sense="max")
    greatest = brute_force(amount, actions=(1,)) if not problem.forbidden else brute_force(amount)
    level = 0.8 * greatest
    env = Limited(**problem.settings(), level=level)

    def check():
        score = scored(env, problem, "exact")
        found = score.limits["amount"]
        if found["value"] is None:
            assert found["met"] is None and score.gap is None
            raise RefusedError(score.unresolved)
        if problem.scoring:
            assert abs(found["value"] - greatest) <= 1.5 * found["error"] and not found["met"]
        else:
            assert_right(score, limited_optimum(problem, level), problem)
            assert found["met"] and 0 < found["value"] <= level * (1 + 1e-6)

    yield check


def as_a_measure(problem):
    """Only the measure is checked, so it cannot lean on what is done for the reward."""
    env = Measured(**problem.settings())
    taken = (0, 1) if problem.forbidden else (1,) if problem.sense == "max" else (0,)

    def check():
        score = scored(env, problem)
        found = score.measures["amount"]
        if found["value"] is None:
            raise RefusedError(found["unresolved"])
        truth = brute_force(problem, actions=taken)
        room = 1.5 * found["error"] if problem.scoring else 1e-5 * abs(truth)
        assert abs(found["value"] - truth) <= room < 5 * abs(truth)

    yield check


PLACES = {
    "event model": as_a_model(Events),
    "plain class": as_a_model(Plain),
    "member": as_members,
    "world": as_a_world,
    "limit": as_a_limit,
    "grid": on_a_grid,
    "measure": as_a_measure,
}

# The pitfalls.

STAYING = [[[0], [0]]]
WEARING = Problem(  # action 1 pays more, but may wear; action 0 mends
    following=[[[0, 0], [0, 1]], [[0, 1], [1, 1]]],
    amounts=[[[1, 2], [6, 9]], [[0.5, 1], [2, 3]]],
)
STICKING = Problem(  # in level 1, action 1 pays well once, and leaves nothing allowed
    following=[[[0, 0], [0, 1]], [[0, 0], [2, 2]], [[2, 2], [2, 2]]],
    amounts=[[[1], [2]], [[1], [30]], [[0], [0]]],
    forbidden=(2,),
)
SPIKE = 1e-8
BEYOND_THE_CUT = np.append(1 + np.arange(45) % 2, 10 * 2.0**44)  # the last is worth 10 a step
LADDER = np.clip(np.arange(400)[:, None, None] + np.array([[-1, 1], [-1, 1]]), 0, 399)
PITFALLS = {
    "heavy tail": [
        Problem(STAYING, [[[0.1], [1]]], chances=None, growth=1.9),
        Problem(STAYING, np.array([[[0.1], [1]]]) * BEYOND_THE_CUT, chances=None),
    ],
    "rare event": [
        Problem(  # it leads to level 2, which pays once
            following=[[[0, 1, 0], [0, 1, 2]]] * 3,
            amounts=[[[0.5], [1]], [[1], [2]], [[10 / SPIKE], [10 / SPIKE]]],
            chances=(0.5, 0.5 - SPIKE, SPIKE),
            scoring={"variance_reduction": False, "paths": 400},
        )
    ],
    "slow mixing": [
        Problem(
            following=LADDER,
            amounts=LADDER,
            objective={"criterion": "average"},
            scoring={"variance_reduction": False, "max_steps": 40, "bound": "none"},
        )
    ],
    "units": [dataclasses.replace(WEARING, unit=unit) for unit in (1e-12, 1e12)],
    "default argument": [
        dataclasses.replace(WEARING, trend=0.5, objective={"criterion": "finite", "horizon": 4})
    ],
    "edited constant": [WEARING],
    "dead end": [STICKING, dataclasses.replace(STICKING, sense="min")],
    "costs": [dataclasses.replace(WEARING, sense="min")],
}
# A world has no average, so what it remembers of its start fades only by the discount.
IN_A_WORLD = {
    "slow mixing": Problem(
        following=np.clip(LADDER[:12], 0, 11),
        amounts=np.clip(LADDER[:12], 0, 11) * np.array([[0.5], [1]]),
        objective={"discount": 0.95},
        scoring={"variance_reduction": False, "max_steps": 10},
    )
}
REFUSED = {
    **{("slow mixing", place): "drifting|spreading" for place in PLACES},
    ("slow mixing", "world"): "hit eval.max_steps",
}
# A plain class lists its own outcomes, so it has no tail for adprun to cut. A measure on so few
# states is valued by elimination, which has no tolerance.
UNCONCERNED = {("heavy tail", "plain class"), ("units", "measure")}


def run_cell(pitfall, place, monkeypatch):
    problems = PITFALLS[pitfall]
    if place == "world" and pitfall in IN_A_WORLD:
        problems = [IN_A_WORLD[pitfall]]
    for check in (check for problem in problems for check in PLACES[place](problem)):
        if reason := REFUSED.get((pitfall, place)):
            with pytest.raises(RefusedError, match=reason):
                check()
            continue
        check()
        if pitfall == "edited constant":
            with monkeypatch.context() as editing:
                editing.setattr(sys.modules[__name__], "PRICE", 1.1)
                check()


def is_quick(pitfall, place):
    """Each pitfall has a quick cell. Those that compile much are left to `make test-slow`."""
    if pitfall in ("rare event", "slow mixing"):
        return place == "event model"
    return place in ("plain class", "member")


def cells(are_all_slow=False):
    return [
        pytest.param(
            pitfall,
            place,
            marks=[pytest.mark.slow] * (are_all_slow or not is_quick(pitfall, place)),
        )
        for place in PLACES
        for pitfall in PITFALLS
        if not (are_all_slow and (pitfall, place) in UNCONCERNED)
    ]


@pytest.mark.parametrize(("pitfall", "place"), cells())
def test_each_cell_is_right_or_refused(pitfall, place, monkeypatch):
    run_cell(pitfall, place, monkeypatch)


def test_every_feature_that_changes_the_problem_has_a_place():
    settings = WEARING.settings()
    models = Members(member=settings), World(**settings), Limited(**settings)
    assert set().union(*(env.capabilities() for env in models)) >= DEMANDING
    public = [getattr(adprun, name) for name in adprun.__all__]
    bases = {kind for kind in public if isinstance(kind, type)}
    bases = {kind for kind in bases if issubclass(kind, adprun.Environment)}
    assert bases <= {base for kind in (Events, Plain, Members) for base in kind.__mro__}


def by_position(signature, order):
    things = [signature.things[p.name] for p in signature.parameters if p.name in signature.things]
    return tuple(f"a{order.index(thing)}" for thing in things)


def with_an_absolute_tolerance(monkeypatch):
    """There is no one place for this, so each kind of tolerance gets a floor."""
    monkeypatch.setattr("adprun.exact.proved.Goal.target", lambda goal, values: goal.tolerance)
    monkeypatch.setattr(Links, "slack", property(lambda links: 1e-9 + 0 * links.limits))
    monkeypatch.setattr("adprun.models.limits.LimitSet.sizes", lambda limits, found: np.ones(1))
    monkeypatch.setattr("adprun.worlds.scoring.skew_allowance", lambda sample: 1e-9)


def with_no_test_of_the_start(monkeypatch):
    monkeypatch.setattr(sampling, "settling", lambda *given: Settling())
    monkeypatch.setattr(sampling, "_with_tail", lambda sample, *given: sample)


def with_no_tails(monkeypatch):
    monkeypatch.setattr(rare, "_tails", lambda *given: ())


BREAKS = {
    "heavy tail": with_no_tails,
    "rare event": lambda m: m.setattr(sampling, "_with_rare_events", lambda sample, paths: sample),
    "slow mixing": with_no_test_of_the_start,
    "units": with_an_absolute_tolerance,
    "default argument": lambda m: m.setattr(Signature, "_call", by_position),
    "edited constant": lambda m: m.setattr(Readings, "is_outdated", lambda readings: False),
    "dead end": lambda m: m.setattr(endings, "_is_ours", lambda method: True),
    "costs": lambda m: m.setattr(adprun.Environment, "direction", lambda env: "max"),
}


@pytest.mark.parametrize(("pitfall", "place"), cells(are_all_slow=True))
def test_breaking_a_guarantee_fails_its_whole_row(pitfall, place, monkeypatch):
    BREAKS[pitfall](monkeypatch)
    with pytest.raises((AssertionError, pytest.fail.Exception, adprun.InputError)):
        run_cell(pitfall, place, monkeypatch)


# Work. No method, score or report may take a usual number of steps that are very costly, nor count
# states that it was told not to list.


class Yard(adprun.EventModel):
    """Each bay fills, and one can be emptied. A step runs `rounds` turns of a loop.

    Its cost is judged from its lines, and the tests count steps. So the loop can be one that the
    compiler removes, which spares the tests the wait.
    """

    sense = "min"
    discount: float = 0.5
    rounds: int = 1
    room: int = 3

    def start(self):
        return [self.room // 2] * 4

    def actions(self):
        return range(4)

    def events(self):
        return [0.25] * 4

    def transition(self, state, emptied, filled):
        toll = 0.5
        for _ in range(self.rounds):
            toll = 0.75
        state[emptied] = max(0, state[emptied] - 2)
        state[filled] = min(self.room, state[filled] + 1)
        return toll + 1.0 * max(state)

    @adprun.rule(bay=range(4))
    def always(self, state, bay):
        return bay


BRIEF = {  # so that what is measured is not the work that the user has asked for
    "auto": "max_states=0 effort=0.002",
    "value_network": "effort=0.002",
    "rollout_pi": "effort=0.002",
    "tune": "effort=0.002",
    "simple_rule": "max_states=0 effort=0.002 max_size=4",
    "fixed": "policy=random",
    "alp": "samples=50",
    "fitted_q": "sweeps=2",
    "lspi": "iterations=1 samples=200 lengths=[10] trial_paths=8",
    **dict.fromkeys(["lstd", "lspe", "mg_lstd", "mg_lspe"], "trajectories=2 length=100"),
    **dict.fromkeys(["pg_every_step", "pg_regenerative", "pg_two_timescale"], "epochs=200"),
}
MOST_WORK = 3e8  # in the steps of a small model: about half a minute


def test_every_method_that_needs_no_list_is_held_to_a_budget():
    assert set(fitting(Yard(), unlisted=True)) - {"saved"} <= set(BRIEF)


# These differ from another method only in an update, and take their steps as it does.
SIBLINGS = "lspe", "mg_lspe", "pg_regenerative"


@pytest.mark.parametrize(
    "algo", [slow_if(algo != "fixed", algo) for algo in BRIEF if algo not in SIBLINGS]
)
@pytest.mark.parametrize("yard", ["rounds=20000", "room=1000"], ids=["costly", "vast"])
def test_work_heeds_the_cost_of_a_step_and_the_number_of_states(algo, yard, monkeypatch):
    followed, listed = [], [0]
    blank, advance = Returns.blank, Search.advance

    def kept(*sizes, **flags):
        followed.append(blank(*sizes, **flags))
        return followed[-1]

    def counted(search, *limits, **named):
        advance(search, *limits, **named)
        listed.append(len(search.found))

    monkeypatch.setattr(Returns, "blank", kept)
    monkeypatch.setattr(Search, "advance", counted)
    settings = [f"algo.{each}" for each in BRIEF[algo].split()]
    settings += ["max_samples=5000"] * (algo == "fitted_q")
    if algo not in ("fixed", "auto", "fitted_q"):  # which between them try each kind of score
        settings += ["eval.paths=16", "eval.baselines=false", "eval.checkpoints=0"]
    env = f"env={__name__}.Yard", f"env.{yard}"
    result = run(*env, f"algo={algo}", *settings, "eval.max_states=0")
    assert result["value"] > 0 and max(listed) < 100_000
    steps = sum(each.steps.sum() for each in followed)
    assert steps * (200 if yard == "rounds=20000" else 1) < MOST_WORK, steps


def test_the_cost_of_a_step_is_found_from_the_lines_that_it_runs():
    cheap, costly = (step_cost(adprun.Model(Yard(rounds=rounds))) for rounds in (1, 20_000))
    assert cheap == 1 and costly == pytest.approx(200, rel=0.01)
