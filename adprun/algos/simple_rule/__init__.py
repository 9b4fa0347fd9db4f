"""A rule that a person can read, and the price of its simplicity.

    teaching   a good policy, and the *regret* of each action: its Q-value's shortfall from the best
    judging    a candidate's true value, and the states that it visits
    moves      the changes to a rule that lower its regret most; `fitting` finds their constants
    search     the best rule of each size. Regret proposes, and the true value decides.

The grammar is in `policies.formulas`. Learning from a teacher's Q-values, in the states that the
pupil itself visits, follows Ross and Bagnell (2014) and Bastani, Pu and Solar-Lezama (2018).
"""

from typing import Any

from adprun.algos import Algorithm
from adprun.algos.simple_rule.judging import CLOSE, judge_for
from adprun.algos.simple_rule.search import Search
from adprun.algos.simple_rule.teaching import teacher_for
from adprun.core.environment import KINDS, Capability
from adprun.core.errors import InputError, note
from adprun.core.monitor import Monitor
from adprun.core.samples import meter
from adprun.core.settings import Count, Natural, Positive
from adprun.models.model import Model
from adprun.policies.exporting import rule_text
from adprun.policies.exporting.rules import formula_text
from adprun.policies.policy import Policy
from adprun.policies.simple import SimpleRule, Vocabulary
from adprun.policies.solution import Solution

# The share of max_samples that the teacher gets.
TEACHING_SHARE = 0.5


class SimpleRuleSearch(Algorithm):
    """Return the smallest rule within 0.5% of the teacher; failing that, the best that was found.

    The search is local, so it proves nothing about the best rule of a size. The best of each size
    are companions, which a run scores afresh.
    """

    needs = {Capability.SIMULATOR: KINDS}
    handles = frozenset({Capability.WORLD, Capability.LIMITS})
    handles_ruin = True
    caveat = "needs states that are numbers, or tuples of numbers"

    max_size: Count
    teacher: str | None
    max_states: Natural
    effort: Positive

    def solve(self, model: Model, seed: int, monitor: Monitor) -> Solution:
        self._require_room(Vocabulary.of(model))
        with meter().sharing(TEACHING_SHARE):
            teacher = teacher_for(model, self.teacher, self.max_states, self.effort, seed, monitor)
        judge = judge_for(model, teacher, seed, self.effort)
        frontier, ideal = Search(judge, self.max_size, monitor).frontier()

        close = [each for each in frontier if each.is_within(CLOSE, ideal)]
        chosen = close[0] if close else frontier[-1]
        if not close:
            note(
                f"No short rule is known to be good: none up to size {self.max_size} was shown to "
                f"be within {CLOSE:.1%} of the teacher. The result is the best that was found."
            )
        policies = {f"size {each.rule.size}": SimpleRule(model, each.rule) for each in frontier}
        policy = policies[f"size {chosen.rule.size}"]
        others: dict[str, Policy] = {k: rule for k, rule in policies.items() if rule is not policy}
        parameters: dict[str, Any] = {
            "rule": rule_text(policy, model),
            "size": chosen.rule.size,
            "repaired": judge.repaired_share(chosen.rule),
            "frontier": [
                {"name": name, "size": each.rule.size, "rule": formula_text(each)}
                for name, each in policies.items()
            ],
        }
        return Solution(
            policy=policy,
            stop="budget",
            parameters=parameters,
            companions=others | {"teacher": teacher.policy},
            _value_function=teacher.values,
        )

    def _require_room(self, vocabulary: Vocabulary) -> None:
        """Refuse what has no rule, before the teacher is found."""
        smallest = len(vocabulary.grid.lows)
        if self.max_size < smallest:
            raise InputError(f"algo.max_size must be at least {smallest}: one for each component.")
        assert vocabulary.coordinates  # which raises an error if the states have none
