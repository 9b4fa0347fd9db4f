"""What the two general learners share: each starts from a rule, and improves in rounds.

The *start* is the best of the model's tuned rules, or of its simple stand-ins. After each *round* a
learner has a best policy of its own, so it can be raced against another, stopped, or taken up
again. Its result replaces the start only if it wins on fresh paths.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

from adprun.algos import Algorithm
from adprun.compiling.linking import expect_long_work
from adprun.core.deadline import Deadline
from adprun.core.environment import KINDS, Capability
from adprun.core.errors import note
from adprun.core.monitor import Monitor
from adprun.core.samples import SamplesSpentError, meter
from adprun.core.settings import Positive
from adprun.models.model import Model
from adprun.policies.solution import Solution
from adprun.simulation.baselines import rule_entrants
from adprun.simulation.race import Entrant, Placing, raced

# A gain below this share of the value is not worth more work. Less makes learning go on longer.
SLIGHT = 1e-3
# Where the budget ended too soon, the user is told to try this many times the effort.
MORE_EFFORT = 4
# From this effort on, learning outlasts the compiling of loops for the one model.
LONG_EFFORT = 0.5
# The shares of what is left of max_samples for tuning the rules, racing them, and then learning.
# The rest is for the race that decides whether the start is beaten.
TUNING_SHARE = 0.2
RACING_SHARE = 0.2
LEARNING_SHARE = 0.7


def prepare_to_learn(model: Model, effort: float) -> None:
    """Tell the compiler if the model's loops are about to run for long."""
    if effort >= LONG_EFFORT:
        expect_long_work(model.simulator.code)


def tuned_rules(model: Model, seed: int, effort: float, monitor: Monitor) -> list[Entrant]:
    """Return the entrants from which a start is picked, found within a share of the samples."""
    with meter().sharing(TUNING_SHARE):
        return rule_entrants(model, seed, effort, monitor)


def raced_for_start(
    model: Model, entrants: list[Entrant], seed: int, effort: float
) -> list[Placing]:
    """Return their placings, best first; or none, if that share of the samples is too small."""
    try:
        with meter().sharing(RACING_SHARE):
            return raced(model, entrants, seed, effort)
    except SamplesSpentError:
        return []


def unraced_start(entrants: list[Entrant]) -> Entrant:
    """Return the entrant that is likeliest to be good: a rule of the model's own, if it has one."""
    return next((each for each in entrants if "rule" in each.parameters), entrants[0])


def cut_short(start: Entrant) -> Solution:
    """Return the starting policy, when the samples cannot show that another is better."""
    note(f"max_samples is too few to try a learned policy, so the result is {start.name}.")
    parameters = {**start.parameters, "winner": start.name, "ended": "max_samples"}
    return Solution(policy=start.policy, stop="budget", parameters=parameters)


class Rounds(ABC):
    """A learner at work. A subclass defines one round, the work that is left, and the verdict."""

    def __init__(
        self, model: Model, start: Entrant, effort: float, seed: int, monitor: Monitor
    ) -> None:
        self.model = model
        self.start = start
        self.effort = effort
        self.seed = seed
        self.monitor = monitor
        self.best: Entrant | None = None  # of its own policies
        self.done = 0  # rounds
        self.last_gain = 0.0  # of the latest round's policy over the one before
        self.is_over = False
        self.has_settled = False  # whether it is over because its latest policies agree
        self.is_improving = False  # whether its budget ended before its progress did
        self._has_run_out = False  # of samples

    def advance(self, last: float = float("inf")) -> None:
        """Go on until so many rounds are done in all, or learning is over, or time is up."""
        try:
            with meter().sharing(LEARNING_SHARE):
                while not (self.is_over or self.done >= last or self.monitor.deadline.has_passed()):
                    self.monitor.due_work = self.monitor.work + self.work_left()
                    self.one_round()
                    self.done += 1
        except SamplesSpentError:
            self.is_over = self._has_run_out = True

    @abstractmethod
    def one_round(self) -> None:
        """Learn some more, and bring `best` and the flags up to date."""

    @abstractmethod
    def work_left(self) -> float:
        """Return the work of the remaining rounds, if it does not stop early."""

    @abstractmethod
    def winner(self) -> Placing | None:
        """Return its best policy's placing, or None unless that beats the start on fresh paths."""

    def report(self, latest: Entrant, **metrics: float) -> None:
        """Add a round to the trace. Beside other methods at one budget, it has a true gap too."""
        self.monitor.tick(policy=latest.policy if meter().limit else None, **metrics)

    def ending(self) -> str:
        """Return why it stopped. If more effort would help, the user is told."""
        if cause := self.monitor.deadline.cause:
            return cause
        if self._has_run_out:
            return "max_samples"
        if self.is_improving and not meter().limit:
            more = MORE_EFFORT * self.effort
            note(f"The policy was still improving when the budget ended. Try algo.effort={more:g}.")
        return "still improving" if self.is_improving else "no more progress"


class Learner(Algorithm):
    """It starts from the model's best rule, and returns that unless it finds a better policy."""

    needs = {Capability.SIMULATOR: KINDS}
    handles = frozenset({Capability.WORLD})

    full_samples: ClassVar[float]  # about the most that it takes at an effort of 1

    effort: Positive = 1.0
    seconds: Positive | None = None

    def rounds(
        self, model: Model, start: Entrant, effort: float, seed: int, monitor: Monitor
    ) -> Rounds:
        """Return the learner, ready for its first round."""
        raise NotImplementedError

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        effort = meter().afforded(self.effort, self.full_samples)
        prepare_to_learn(model, effort)
        with monitor.until(Deadline(self.seconds)):
            entrants = tuned_rules(model, seed, effort, monitor)
            placings = raced_for_start(model, entrants, seed, monitor.deadline.limited(effort))
            start = placings[0].entrant if placings else unraced_start(entrants)
            rounds = self.rounds(model, start, effort, seed, monitor)
            try:
                rounds.advance()
                winner = rounds.winner()
            except SamplesSpentError:
                return cut_short(start)
        if winner is None:
            note(
                f"No network clearly beat the starting policy, {start.name}, so that is the result."
            )
        found = winner.entrant if winner else start
        parameters = {**found.parameters, "start": start.name, "ended": rounds.ending()}
        return Solution(policy=found.policy, stop="budget", parameters=parameters)
