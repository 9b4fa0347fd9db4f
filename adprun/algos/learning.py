"""What the two general learners share: each starts from a rule, and improves in rounds.

The *start* is the best of the model's tuned rules, or of its simple stand-ins. After each *round* a
learner has a best policy of its own, so it can be raced against another, stopped, or taken up
again. Its result replaces the start only if it wins on fresh paths.
"""

from abc import ABC, abstractmethod

from adprun.algos import Algorithm
from adprun.compiling.linking import expect_long_work
from adprun.core.deadline import Deadline
from adprun.core.environment import KINDS, Capability
from adprun.core.errors import note
from adprun.core.monitor import Monitor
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


def prepare_to_learn(model: Model, effort: float) -> None:
    """Tell the compiler if the model's loops are about to run for long."""
    if effort >= LONG_EFFORT:
        expect_long_work(model.simulator.code)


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

    def advance(self, last: float = float("inf")) -> None:
        """Go on until so many rounds are done in all, or learning is over, or time is up."""
        while not (self.is_over or self.done >= last or self.monitor.deadline.has_passed()):
            self.monitor.due_work = self.monitor.work + self.work_left()
            self.one_round()
            self.done += 1

    @abstractmethod
    def one_round(self) -> None:
        """Learn some more, and bring `best` and the flags up to date."""

    @abstractmethod
    def work_left(self) -> float:
        """Return the work of the remaining rounds, if it does not stop early."""

    @abstractmethod
    def winner(self) -> Placing | None:
        """Return its best policy's placing, or None unless that beats the start on fresh paths."""

    def ending(self) -> str:
        """Return why it stopped. If more effort would help, the user is told."""
        if cause := self.monitor.deadline.cause:
            return cause
        if self.is_improving:
            more = MORE_EFFORT * self.effort
            note(f"The policy was still improving when the budget ended. Try algo.effort={more:g}.")
        return "still improving" if self.is_improving else "no more progress"


class Learner(Algorithm):
    """It starts from the model's best rule, and returns that unless it finds a better policy."""

    needs = {Capability.SIMULATOR: KINDS}
    handles = frozenset({Capability.WORLD})

    effort: Positive = 1.0
    seconds: Positive | None = None

    def rounds(self, model: Model, start: Entrant, seed: int, monitor: Monitor) -> Rounds:
        """Return the learner, ready for its first round."""
        raise NotImplementedError

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        prepare_to_learn(model, self.effort)
        with monitor.until(Deadline(self.seconds)):
            entrants = rule_entrants(model, seed, self.effort, monitor)
            placings = raced(model, entrants, seed, monitor.deadline.limited(self.effort))
            start = placings[0].entrant
            rounds = self.rounds(model, start, seed, monitor)
            rounds.advance()
            winner = rounds.winner()
        if winner is None:
            note(
                f"No network clearly beat the starting policy, {start.name}, so that is the result."
            )
        found = winner.entrant if winner else start
        parameters = {**found.parameters, "start": start.name, "ended": rounds.ending()}
        return Solution(policy=found.policy, stop="budget", parameters=parameters)
