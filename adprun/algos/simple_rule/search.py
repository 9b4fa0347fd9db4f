"""The best rule of each size.

The search starts from the best constant actions, and goes through the sizes once, upward. Each size
keeps its best few *shapes*, which are rules but for their constants. *Expanding* one of them means
finding its moves of least regret, and judging the best few of each size by their true values.

Under limits, a rule's *merit* is its value less a charge for each excess. So a rule that nearly
meets them may be expanded, but only one that does meet them is returned.
"""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from adprun.algos.simple_rule.judging import CLOSE, Judge, Verdict
from adprun.algos.simple_rule.moves import Proposal, neighbours, proposals
from adprun.core.arrays import Floats
from adprun.core.errors import InfeasibleError
from adprun.core.monitor import Monitor
from adprun.core.samples import SamplesSpentError, meter
from adprun.models.faults import FaultError
from adprun.models.limits import UnmetError
from adprun.policies.formulas import Node

# The search starts from this many constant actions.
STARTS = 4
# Each size keeps this many shapes, and at most this many of its rules are expanded.
SHAPES = 2
EXPANDED = 4
# An expansion judges this many rules of each size, up to this much larger than its own.
JUDGED = 2
GROWTH = 4
# Rules stop growing once one is within this share of an exact teacher's value.
NEGLIGIBLE = 5e-5
# A size is on the frontier only if it cuts the gap by this share.
WORTHWHILE = 0.1
# Polishing makes at most this many steps.
POLISHING_STEPS = 12
# An excess is charged this many times its limit's price.
CHARGE = 3.0
# The share of the remaining samples for the search. The rest is for the final verdicts.
SEARCH_SHARE = 0.7


class Search:
    def __init__(self, judge: Judge, max_size: int, monitor: Monitor) -> None:
        self._judge = judge
        self._max_size = max_size
        self._monitor = monitor
        self._verdicts: dict[Node, Verdict] = {}
        self._expanded: set[Node] = set()

    def frontier(self) -> tuple[list[Verdict], float]:
        """Return the rules that are worth their size, smallest first; and the value to aim for."""
        with suppress(SamplesSpentError), meter().sharing(SEARCH_SHARE):
            self._grow()
            for verdict in self._improving(self._verdicts.values(), share=0.0):
                self._polish(verdict)
        leaders = self._improving(self._verdicts.values(), share=0.0)
        if not self._verdicts:
            raise InfeasibleError("max_samples is too few to judge any rule.")
        ideal = np.inf
        with suppress(SamplesSpentError):
            leaders = [self._judge.final_verdict(each.rule) for each in leaders]
            ideal = self._judge.ideal
        if not (leaders := self._improving(leaders, share=0.0)):
            raise self._refusal()
        ideal = max(ideal, leaders[-1].value)
        return self._improving(leaders, WORTHWHILE, ideal), ideal

    def _refusal(self) -> InfeasibleError:
        wanted = " and ".join(map(str, self._judge.model.limits))
        kind, aim = (UnmetError, wanted) if wanted else (InfeasibleError, "a finite value")
        return kind(
            f"No rule up to size {self._max_size} was found with {aim}. Raise algo.max_size."
        )

    def _grow(self) -> None:
        for rule in self._judge.lesson(None).best_constants(STARTS):
            self._verdict(rule)
        if not len(self._judge.lesson(None).weights):  # there is nothing to decide
            return
        for size in range(1, self._max_size + 1):
            for _ in range(EXPANDED):
                waiting = [each for each in self._shapes(size) if each.rule not in self._expanded]
                if not waiting or self._is_solved_within(size):
                    break
                self._expand(waiting[0])
            self._monitor.progress(size, self._max_size)

    def _is_solved_within(self, size: int) -> bool:
        ideal = self._judge.teacher.exact_value
        small = (each for each in self._verdicts.values() if each.rule.size <= size)
        return ideal is not None and any(
            each.is_usable and not each.error and each.is_within(NEGLIGIBLE, ideal)
            for each in small
        )

    def _shapes(self, size: int) -> list[Verdict]:
        """Return the best rules of a size, one of each shape. Ties with a smaller rule are out."""
        judged = self._verdicts.values()
        seen = {each.value for each in judged if each.rule.size < size and np.isfinite(each.value)}
        shapes = set()
        best = []
        for each in sorted(
            (v for v in judged if v.rule.size == size), key=self._merit, reverse=True
        ):
            # Constants all have one shape, and each may lead somewhere else.
            shape = each.rule if size == len(each.rule.children) else each.rule.shape
            if shape not in shapes and each.value not in seen:
                best.append(each)
                shapes.add(shape)
                seen |= {each.value} - {-np.inf}
        return best[: STARTS if size == len(self._judge.vocabulary.components) else SHAPES]

    def _expand(self, parent: Verdict) -> None:
        rule = parent.rule
        self._expanded.add(rule)
        try:
            lesson = self._judge.lesson(rule)
        except FaultError:  # the rule goes where the model's code fails
            lesson = self._judge.lesson(None)
        regret = lesson.regret(rule)
        by_size: dict[int, list[Proposal]] = defaultdict(list)
        for proposal in sorted(proposals(rule, lesson), key=lambda each: each.regret):
            by_size[proposal.rule.size].append(proposal)
        for size, found in sorted(by_size.items()):
            if size > min(self._max_size, rule.size + GROWTH):
                continue
            distinct = {f"{each.regret:.9g}": each for each in reversed(found)}
            better = [each for each in distinct.values() if each.regret < regret * (1 - 1e-9)]
            better.sort(key=lambda each: each.regret)
            for proposal in found[:1] if size < rule.size else better[:JUDGED]:
                self._verdict(proposal.rule)
        if self._judge.model.limits:  # regret cannot see on which side of a limit a rule falls
            self._polish(parent)

    def _polish(self, verdict: Verdict) -> None:
        """Move the rule's constants one step at a time, for as long as its true merit rises."""
        lesson = self._judge.lesson(None)
        for _ in range(POLISHING_STEPS):
            nearby = map(self._verdict, neighbours(verdict.rule, lesson))
            best = max([verdict, *nearby], key=self._merit)
            if best is verdict:
                break
            verdict = best

    def _verdict(self, rule: Node) -> Verdict:
        if rule not in self._verdicts:
            self._verdicts[rule] = self._judge.verdict(rule)
        return self._verdicts[rule]

    def _merit(self, verdict: Verdict) -> float:
        if not len(verdict.excesses):
            return verdict.value
        return verdict.value - float(self._charges() @ verdict.excesses.clip(0))

    def _charges(self) -> Floats:
        """Return what a unit of each excess is charged. With no price, any excess is ruinous."""
        prices = self._judge.teacher.prices
        if prices is None:
            return np.full(len(self._judge.model.limits), 1e12)
        return np.where(prices > 0, CHARGE * prices, 1e12)

    @staticmethod
    def _improving(verdicts: Iterable[Verdict], share: float, ideal: float = 0.0) -> list[Verdict]:
        """Return the usable rules that each cut the gap of the smaller ones by over a share."""
        usable = [each for each in verdicts if each.is_usable]
        kept: list[Verdict] = []
        for each in sorted(usable, key=lambda each: (each.rule.size, -each.value)):
            if not kept:
                kept.append(each)
                continue
            last = kept[-1].value
            needed = share * (ideal - last) if share and np.isfinite(ideal) else 0.0
            crosses = (
                share and each.is_within(CLOSE, ideal) and not kept[-1].is_within(CLOSE, ideal)
            )
            if crosses or each.value - last > max(needed, 1e-9 * abs(last)):
                kept.append(each)
        return kept
