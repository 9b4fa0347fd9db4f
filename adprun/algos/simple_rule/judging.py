"""What a candidate is truly worth, and which states it visits.

A small model's visits are found from its table, and give the value exactly. Any other model is
simulated, with every candidate on the same paths. None of these paths is one that a score uses.
"""

import hashlib
import math
from abc import ABC, abstractmethod
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from adprun.algos.simple_rule.moves import Lesson
from adprun.algos.simple_rule.teaching import Teacher, allowed_in
from adprun.compiling.streams import generator, stream
from adprun.core.arrays import Array, Floats, Ints
from adprun.core.environment import Capability
from adprun.core.errors import TooLargeError
from adprun.core.monitor import Monitor
from adprun.core.samples import SamplesSpentError, meter
from adprun.exact.limits import SLACK
from adprun.models.faults import FaultError
from adprun.models.model import Model
from adprun.numerics.chains import steps_to
from adprun.policies.formulas import Node
from adprun.policies.policy import ValueFunction
from adprun.policies.simple import SimpleRule, Vocabulary
from adprun.policies.stepping import StepPolicy
from adprun.simulation.paths import Plan, Walks, plan_for, simulate_returns, step_cost
from adprun.simulation.race import LONGEST_PATH, Entrant, Placing, Race

# A rule is good enough if it is within this share of the teacher's value. An error is too wide to
# show that if it is over this part of that share.
CLOSE = 0.005
WIDE = 0.25
# A lesson has up to this many states, and up to this many Q-values.
LESSON_STATES = 1_000
LESSON_WORTHS = 2_000_000
# Up to this many states, or states times stages, a table is quicker than simulating.
TABLE_STATES = 5_000
TABLE_CELLS = 300_000
# Without a discount, visits are found with this one. It keeps their equations from being singular.
NEARLY_ONE = 1 - 1e-9
# The steps that a candidate gets in the search, and each of the best in the final. The teacher gets
# this much work in the final.
SEARCH_STEPS = 300_000
FINAL_STEPS = 20_000_000
TEACHER_WORK = 40_000_000
# About so many candidates are judged. That shares out max_samples.
CANDIDATES = 1_000
# In the final, a listed model's rule is valued exactly if it reaches no more states than this.
REACHED_STATES = 300_000
# Visits are recorded along this many paths. Under average reward they have this many steps.
VISITING_PATHS = 100
VISITING_STEPS = 600
# A simulated rule must meet the limits by this many errors, so that fresh paths will meet them too.
MARGIN = 1.5


class Verdict(NamedTuple):
    """A rule and its maximised value. The `excesses` are positive for the limits that it breaks."""

    rule: Node
    value: float
    error: float = 0.0
    excesses: Floats = np.zeros(0)

    @property
    def is_usable(self) -> bool:
        return math.isfinite(self.value) and not (self.excesses > 0).any()

    def is_within(self, share: float, ideal: float) -> bool:
        """Return whether it is shown to fall short of a value by no more than this share."""
        return ideal - self.value + self.error <= share * abs(ideal) < math.inf


class Visits(NamedTuple):
    """Some states as the simulator writes them, with their coordinates, stages and weights."""

    states: Array
    coordinates: Floats
    stages: Ints
    weights: Floats


class Judge(ABC):
    """Values rules for the search. Its numbers serve only to choose, and are never printed."""

    def __init__(self, model: Model, teacher: Teacher, seed: int) -> None:
        self.model = model
        self.teacher = teacher
        self.vocabulary = Vocabulary.of(model)
        self.seed = seed
        self._lesson_size = int(
            np.clip(LESSON_WORTHS / len(self.vocabulary.grid.ids), 100, LESSON_STATES)
        )

    @abstractmethod
    def verdict(self, rule: Node) -> Verdict:
        """Return what a rule is worth, quickly."""

    @abstractmethod
    def final_verdict(self, rule: Node) -> Verdict:
        """Return the same more precisely, and free of the search's luck."""

    @abstractmethod
    def visits(self, policy: StepPolicy, count: int) -> Visits:
        """Return about so many of the states that a policy meets, weighed as the criterion does."""

    @property
    def ideal(self) -> float:
        """The teacher's maximised value."""
        assert self.teacher.exact_value is not None
        return self.teacher.exact_value

    def lesson(self, rule: Node | None) -> Lesson:
        """Return states with their regrets: half from the teacher's visits, and half the rule's."""
        if rule is None:
            return self._teachers_lesson
        own = self._lesson_from(SimpleRule(self.model, rule), self._lesson_size // 2)
        return self._teachers_lesson.joined(own)

    def repaired_share(self, rule: Node) -> float | None:
        """Return the share of a rule's decisions in which it asks for what is not allowed.

        States that leave no choice do not count. It is None if the samples have run out.
        """
        with suppress(SamplesSpentError):
            visits = self.visits(SimpleRule(self.model, rule), 10 * self._lesson_size)
            return self._lesson_of(visits, self._allowed_worths(visits)).repaired_share(rule)
        return None

    def _allowed_worths(self, visits: Visits) -> Floats:
        """Return 0 for each allowed action and NaN for the others, without asking the teacher."""
        if self.vocabulary.is_tabular:
            return self.teacher.worths(visits.states, visits.stages)
        return np.where(allowed_in(self.model, visits.states, visits.stages), 0.0, np.nan)

    @cached_property
    def _teachers_lesson(self) -> Lesson:
        return self._lesson_from(self.teacher.walker, self._lesson_size // 2)

    def _lesson_from(self, policy: StepPolicy, count: int) -> Lesson:
        visits = self.visits(policy, count)
        return self._lesson_of(visits, self.teacher.worths(visits.states, visits.stages))

    def _lesson_of(self, visits: Visits, worths: Floats) -> Lesson:
        inputs = self.vocabulary.inputs(visits.coordinates, visits.stages)
        return Lesson.of(self.vocabulary, inputs, worths, visits.weights)


def judge_for(model: Model, teacher: Teacher, seed: int, effort: float = 1.0) -> Judge:
    """Return an exact judge for a small model, and else one whose samples the effort scales."""
    if teacher.exact_value is not None and not model.forms.restricted:
        space = model.space
        horizon = model.criterion.horizon
        cells = len(space) * model.decision_stages
        is_small = cells <= TABLE_CELLS if horizon else len(space) <= TABLE_STATES
        if is_small and model.can_tabulate():
            return _TableJudge(model, teacher, seed)
    return _SimulatingJudge(model, teacher, seed, effort)


class _TableJudge(Judge):
    def __init__(self, model: Model, teacher: Teacher, seed: int) -> None:
        super().__init__(model, teacher, seed)
        self._known: dict[bytes, Verdict] = {}  # by the actions taken
        self._rng = generator(seed, "lessons")

    def verdict(self, rule: Node) -> Verdict:
        table = SimpleRule(self.model, rule).decisions()[0]
        key = hashlib.sha256(table.tobytes()).digest()
        if key not in self._known:
            self._known[key] = self._valued(rule, table)
        return self._known[key]._replace(rule=rule)

    def final_verdict(self, rule: Node) -> Verdict:
        return self.verdict(rule)

    def _valued(self, rule: Node, table: Ints) -> Verdict:
        model = self.model
        space = model.space
        weights, last = self._weights(table)
        rows, states = np.nonzero(weights)
        pairs = space.first_pair[states] + table[rows % len(table), states]
        value = weights[rows, states] @ model.table.mdp.reward[pairs]
        if model.criterion.horizon and space.final is not None:
            value += last[last > 0] @ space.final[last > 0]
        if not model.limits:
            return Verdict(rule, float(value))
        means = weights[rows, states] @ model.limits.own_part(model.amounts(space))[pairs]
        excesses = model.limits.excesses(means) - SLACK * model.limits.sizes(means)
        return Verdict(rule, float(value), excesses=excesses)

    def _weights(self, table: Array) -> tuple[Floats, Floats]:
        """Return what each state counts for under a table, and what it does at a horizon.

        The first has a row for each stage, unless the list tells the stages apart.
        """
        model = self.model
        mdp = model.table.mdp
        criterion = model.criterion
        law = model.space.start
        if criterion.horizon:
            weights = np.zeros((model.decision_stages, len(law)))
            for stage in range(criterion.horizon):
                if stage < len(table):
                    onward = criterion.discount * mdp.chain(table[stage]).transitions.T
                weights[stage % len(weights)] += law
                law = onward @ law
            return weights, law

        moves = mdp.chain(table[0]).transitions
        reached = np.isfinite(steps_to(moves.T, law > 0))
        discount = min(criterion.discount, NEARLY_ONE)
        system = sparse.eye_array(reached.sum()) - discount * moves[reached][:, reached]
        weights = np.zeros((1, len(law)))
        weights[0, reached] = (
            linalg.splu(sparse.csc_array(system.T)).solve(law[reached]).clip(1e-300)
        )
        return weights / (weights.sum() if criterion.kind == "average" else 1), law

    def visits(self, policy: StepPolicy, count: int) -> Visits:
        space = self.model.space
        weights = self._weights(policy.tabulate(self.model).cycle)[0] * (
            np.diff(space.first_pair) > 1
        )
        rows, states = np.nonzero(weights)
        shares = weights[rows, states] / weights.sum()
        if len(shares) > count:  # evenly spaced draws, which keep the heavy states' own weights
            draws = (np.arange(count) + self._rng.random()) / count
            drawn = np.searchsorted(np.cumsum(shares), draws).clip(max=len(shares) - 1)
            kept = np.unique(drawn)
            rows, states, shares = rows[kept], states[kept], shares[kept].clip(1 / count)
        stages = rows if space.layers is None else space.stages()[states]
        vectors = self.model.states[states].astype(np.int64)
        return Visits(vectors, self.vocabulary.listed_coordinates[states], stages, shares)


class _SimulatingJudge(Judge):
    def __init__(self, model: Model, teacher: Teacher, seed: int, effort: float) -> None:
        super().__init__(model, teacher, seed)
        passes = 1 + len(model.limits.quantities)
        effort = meter().afforded(effort, passes * (CANDIDATES * SEARCH_STEPS + 10 * FINAL_STEPS))
        # Limits are held to a margin of error, so they need longer paths than a ranking does.
        steps = effort * SEARCH_STEPS * (3 if model.limits else 1) * min(4, step_cost(model))
        self._heat = Race.costing(model, seed, "rule search", steps)
        self._final = Race.costing(model, seed, "rule final", effort * FINAL_STEPS / passes)
        self._teachers_work = effort * TEACHER_WORK
        self._lessons = 0

    def verdict(self, rule: Node) -> Verdict:
        return self._raced(self._heat, rule)

    def final_verdict(self, rule: Node) -> Verdict:
        if self.teacher.exact_value is not None and not self.model.limits:
            policy = SimpleRule(self.model, rule)
            with suppress(TooLargeError):
                if self.model.forms.restricted:
                    found = policy.value_within(self.model, REACHED_STATES, Monitor())
                else:
                    found = policy.exact_value(self.model, None, Monitor())
                return Verdict(
                    rule, np.nan_to_num(found.value, nan=-np.inf, neginf=-np.inf), found.error
                )
        verdict = self._raced(self._final, rule)
        is_learned = self.teacher.exact_value is None
        if is_learned and verdict.is_usable and self._is_in_doubt(verdict):
            return min(verdict, self._beside_teacher(verdict), key=lambda each: each.error)
        return verdict

    def _is_in_doubt(self, verdict: Verdict) -> bool:
        """Return whether a rule may be close to the teacher, with errors too wide to tell."""
        room = CLOSE * abs(self.ideal)
        error = verdict.error + self._teachers_placing.error
        return self.ideal - verdict.value - error <= room and error > WIDE * room

    def _beside_teacher(self, verdict: Verdict) -> Verdict:
        """Return it again from the teacher's own paths, on which much of the luck cancels."""
        race, control = self._teachers_race
        placing = race.run(Entrant("rule", SimpleRule(self.model, verdict.rule)), control)
        gain, error = placing.gain_over(self._teachers_placing)
        return verdict._replace(value=self.ideal + gain, error=error)

    def _raced(self, race: Race, rule: Node) -> Verdict:
        try:
            placing = race.run(Entrant("rule", SimpleRule(self.model, rule)))
        except FaultError:  # it has led the model to a state where the model's own code fails
            return Verdict(rule, -np.inf)
        if not placing.is_finite:
            return Verdict(rule, -np.inf)
        limits = placing.limits
        excesses = limits.excesses + MARGIN * limits.errors if limits else np.zeros(0)
        return Verdict(rule, placing.value, placing.error, excesses)

    @cached_property
    def ideal(self) -> float:
        if self.teacher.exact_value is not None:
            return self.teacher.exact_value
        return self._teachers_placing.value

    @cached_property
    def _teachers_race(self) -> tuple[Race, ValueFunction | None]:
        """The paths on which a learned teacher is valued, and its control variate if it has one."""
        policy = self.teacher.walker
        work = self._teachers_work
        if (values := policy.value_function()) is None:
            return Race.costing(self.model, self.seed, "rule teacher", work / 10), None
        race = Race.affording(self.model, self.seed, "rule teacher", work, policy, values, 1e-4)
        return race, values

    @cached_property
    def _teachers_placing(self) -> Placing:
        race, control = self._teachers_race
        return race.run(Entrant("teacher", self.teacher.walker), control)

    def visits(self, policy: StepPolicy, count: int) -> Visits:
        model = self.model
        self._lessons += 1
        purpose = f"lesson {self._lessons}"
        root = stream(self.seed, purpose)
        plan = plan_for(model.criterion, LONGEST_PATH, negligible=1e-3)
        if model.criterion.kind == "average":
            plan = Plan(VISITING_STEPS * math.ceil(count / LESSON_STATES), skip=VISITING_STEPS // 3)
        paths = (
            VISITING_PATHS
            if model.criterion.kind == "average"
            else max(VISITING_PATHS, count // 10)
        )
        length = plan.steps
        if model.criterion.kind != "average":  # the paths may end long before the plan does
            length = max(1, int(simulate_returns(model, policy, plan, paths, root).steps.max()))

        # A time is drawn by its weight in the criterion.
        chances = plan.discount ** np.arange(length) * (np.arange(length) >= plan.skip)
        shape = paths, math.ceil(count / paths)
        drawn = generator(self.seed, purpose).choice(length, shape, p=chances / chances.sum())
        walks = Walks.at(model, np.sort(drawn))
        simulate_returns(model, policy, plan._replace(steps=length), paths, root, walks=walks)
        is_met = walks.actions >= 0
        stages = walks.times[is_met] * (model.criterion.horizon > 0)
        met, counts = np.unique(
            np.column_stack([walks.states[is_met], stages]), axis=0, return_counts=True
        )
        states = np.ascontiguousarray(met[:, :-1])
        return Visits(states, self._coordinates(states), met[:, -1].copy(), 1.0 * counts)

    def _coordinates(self, states: Array) -> Floats:
        if self.model.offers(Capability.OWN_STEP):
            return self.model.simulator.layout.numbers(states)
        return self.vocabulary.listed_coordinates[states[:, 0]]
