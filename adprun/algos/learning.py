"""What the two general learners share: each starts from a rule, and improves in rounds."""

from abc import ABC, abstractmethod

from adprun.algos import Algorithm
from adprun.core.deadline import Deadline
from adprun.core.environment import KINDS, Capability
from adprun.core.errors import note
from adprun.core.monitor import Monitor
from adprun.core.settings import Positive
from adprun.models.model import Model
from adprun.policies.solution import Solution
from adprun.simulation.baselines import rule_entrants
from adprun.simulation.race import Entrant, Placing, raced

SLIGHT = 1e-3  # of the value: a gain that is not worth more work
MORE_EFFORT = 4  # times as much, which is suggested where the budget was too small


class Rounds(ABC):
    """A learner at work. It has a best policy after each round, and can be taken up again."""

    def __init__(
        self, model: Model, start: Entrant, effort: float, seed: int, monitor: Monitor
    ) -> None:
        self.model, self.start, self.effort = model, start, effort
        self.seed, self.monitor = seed, monitor
        self.best: Entrant | None = None  # of its own policies
        self.done = 0  # rounds
        self.last_gain = 0.0  # of the latest round's policy over the one before
        self.is_over = False
        self.has_settled = False  # whether it is over because its latest policies agree
        self.is_improving = False  # whether its budget ended before its progress did

    def advance(self, last: float = float("inf")) -> None:
        """Until it has done so many rounds, or is over, or must stop."""
        while not (self.is_over or self.done >= last or self.monitor.deadline.has_passed()):
            self.monitor.due_work = self.monitor.work + self.work_left() if self.done else None
            self.one_round()
            self.done += 1

    @abstractmethod
    def one_round(self) -> None: ...

    @abstractmethod
    def work_left(self) -> float:
        """If it does not stop early."""

    @abstractmethod
    def winner(self) -> Placing | None:
        """Its best policy, if that beats the start on fresh paths."""

    def ending(self) -> str:
        """Why it stopped. If more effort would help, the user is told."""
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
        raise NotImplementedError

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        with monitor.until(Deadline(self.seconds)):
            entrants = rule_entrants(model, seed, self.effort, monitor)
            start = raced(model, entrants, seed, monitor.deadline.limited(self.effort))[0].entrant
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
