"""Large problems that end, solved a strong component at a time, successors first.

A state on no cycle takes one update, so a model without cycles takes linear time. Within a
component the updates are repeated in place (Dai, Mausam, Weld and Goldsmith, 2011).

The proof is that of `bracket`, with strict inequalities. If every advantage is negative then every
cycle loses, so no analysis of the model's cycles has to come first. Where that cannot be shown, or
a component settles too slowly, there is no answer, and policy iteration takes over.
"""

from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled
from adprun.core.arrays import EPSILON, Floats, Ints, group_max
from adprun.exact.proved import Answer, Bracket, Goal
from adprun.tables.backup import Rows, sweep_rows
from adprun.tables.mdp import Mdp

_UNSEEN = 0
_PLACED = np.iinfo(np.int32).max

ROOM = 4  # times the rounding of an update, so that a later check of it cannot fail
SMALLEST_BONUS = 1e-290  # above the range in which floating point loses its digits
STILL = 32 * EPSILON  # a change this much smaller than the values is rounding
FEWEST_SWEEPS = 200
FREE_UPDATES = 10_000_000
MOST_WINDOWS = 25  # of sweeps; each must bring progress
SWEEPS_PER_LOOK = 8  # at whether the steps have fallen into line

FEWEST_STATES = 1_000  # below this, loading compiled code takes longer than solving without it
FIRST_SLACK = 0.2  # of the tolerance
ROUNDS = 4  # each with less slack


class Ordering(NamedTuple):
    """Strong component c is states[first[c]:first[c + 1]], and leads only to earlier ones."""

    states: Ints
    first: Ints
    place: Ints  # of each state among `states`


def successors_first(rows: Rows) -> Ordering:
    count = len(rows.first_pair) - 1
    ordering = Ordering(
        np.empty(count, np.uint32), np.zeros(count + 1, np.int32), np.empty(count, np.int32)
    )
    work = np.zeros((5, count + 1), np.int32)
    components = specialise(_search)(rows, ordering, *work)
    return ordering._replace(first=ordering.first[: components + 1])


@compiled
def _search(
    rows: Rows, out: Ordering, low: Ints, rank: Ints, path: Ints, cursor: Ints, finished: Ints
) -> int:
    """Tarjan's (1972) depth-first search. A component's states keep their order of finishing.

    `rank` counts the states as they are met, and `low` is the least rank that one leads back to.
    """
    met = waiting = components = 0
    for root in range(len(out.states)):
        path[0], depth = root, 0 if low[root] == _UNSEEN else -1
        while depth >= 0:
            state = path[depth]
            if low[state] == _UNSEEN:
                met += 1
                low[state] = rank[state] = met
                cursor[depth] = rows.first_outcome[rows.first_pair[state]]
            k, end = cursor[depth], np.int32(rows.first_outcome[rows.first_pair[state + 1]])
            while k < end and low[rows.successor[k]] != _UNSEEN:
                low[state] = min(low[state], low[rows.successor[k]])
                k += 1
            if k < end:
                cursor[depth], path[depth + 1] = k, rows.successor[k]
                depth += 1
                continue
            finished[waiting] = state
            waiting, depth = waiting + 1, depth - 1
            if low[state] == rank[state]:
                waiting = _place(out, components, low, rank, finished, waiting)
                components += 1
    return components


@compiled
def _place(out: Ordering, number: int, low: Ints, rank: Ints, finished: Ints, waiting: int) -> int:
    """The last state to finish, and those met after it, are a component. Returns how many wait."""
    begins, place = waiting - 1, out.first[number]
    while begins > 0 and rank[finished[begins - 1]] > rank[finished[waiting - 1]]:
        begins -= 1
    for k in range(begins, waiting):
        out.states[place], out.place[finished[k]], low[finished[k]] = finished[k], place, _PLACED
        place += 1
    out.first[number + 1] = place
    return begins


class Equation(NamedTuple):
    """State s chooses among pairs begins[s]:ends[s], which need not be all of its own."""

    rows: Rows
    begins: Ints
    ends: Ints
    discount: float
    blur: float  # as in `Mdp`


class Workspace(NamedTuple):
    """One component on its own: its states count from 0, and what lies beyond it is reward."""

    rows: Rows
    values: Floats
    before: Floats  # the values at the last look
    steps: Floats  # and how far they had come since the look before
    choices: Ints

    @classmethod
    def sized(cls, rows: Rows, states: int) -> "Workspace":
        """Pages that are never written take no memory."""
        blank = Rows(*(np.empty(len(column), column.dtype) for column in rows))
        return cls(
            blank, np.zeros(states), np.zeros(states), np.zeros(states), np.zeros(states, np.int32)
        )


@compiled
def _is_last(equation: Equation, state: int, pair: int) -> bool:
    """Whether the pair ends the process, or stays put for nothing, which earns the same."""
    rows = equation.rows
    first, last = rows.first_outcome[pair], rows.first_outcome[pair + 1]
    stays = last - first == 1 and rows.successor[first] == state
    return bool(first == last or (stays and rows.reward[pair] == 0))


@compiled
def advantages(
    equation: Equation, reward: Floats, values: Floats, advantage: Floats, noise: Floats
) -> None:
    """As `Differences.advantage`. The proof rests on this loop alone."""
    rows = equation.rows
    for state in range(len(values)):
        for pair in range(equation.begins[state], equation.ends[state]):
            moves = size = 0.0
            for k in range(rows.first_outcome[pair], rows.first_outcome[pair + 1]):
                move = rows.probability[k] * (values[rows.successor[k]] - values[state])
                moves, size = moves + move, size + abs(move)
            leak = 1 if _is_last(equation, state, pair) else 1 - equation.discount
            ending = values[state] * leak
            advantage[pair] = reward[pair] + equation.discount * moves - ending
            noise[pair] = equation.blur * (abs(reward[pair]) + size + abs(ending))


@compiled
def relax(
    equation: Equation,
    order: Ordering,
    reward: Floats,
    values: Floats,
    bonus: Floats,
    slack: float,
    work: Workspace,
) -> bool:
    """Solve each component in turn. False if one will not settle.

    With a `bonus` for each component, every step earns that, and room for rounding as well.
    """
    room = ROOM * equation.blur * (len(bonus) > 0)
    for component in range(len(order.first) - 1):
        first, count = order.first[component], order.first[component + 1] - order.first[component]
        best = _extract(equation, order, first, count, reward, values, room, work)
        if count == 1:
            work.values[0] = best
        elif not _settle(work, count, bonus[component] if room else 0.0, room, slack):
            return False
        for k in range(count):
            if not abs(work.values[k]) < np.inf:
                return False
            values[order.states[first + k]] = work.values[k]
    return True


@compiled
def _extract(
    equation: Equation,
    order: Ordering,
    first: int,
    count: int,
    reward: Floats,
    values: Floats,
    room: float,
    work: Workspace,
) -> float:
    """Copy a component, each step repeated until it leaves its state. Returns the best reward."""
    rows, extracted, discount = equation.rows, work.rows, equation.discount
    pairs, entries, best = 0, 0, -np.inf
    extracted.first_pair[0] = extracted.first_outcome[0] = 0
    for place in range(count):
        state = order.states[first + place]
        for pair in range(equation.begins[state], equation.ends[state]):
            beyond, size, outflow, begins = 0.0, abs(reward[pair]), 1 - discount, entries
            for k in range(rows.first_outcome[pair], rows.first_outcome[pair + 1]):
                successor, rate = rows.successor[k], discount * rows.probability[k]
                if successor == state:
                    continue
                outflow += rate
                if count > 1 and order.place[successor] >= first:
                    extracted.successor[entries] = order.place[successor] - first
                    extracted.probability[entries], entries = rate, entries + 1
                else:
                    beyond += rate * values[successor]
                    size += rate * abs(values[successor])
            outflow = (
                1.0 if outflow <= 1 - discount and _is_last(equation, state, pair) else outflow
            )
            for k in range(begins, entries):
                extracted.probability[k] /= outflow
            extracted.reward[pairs] = (
                reward[pair] + beyond + room * (size + SMALLEST_BONUS)
            ) / outflow
            best, pairs = max(best, extracted.reward[pairs]), pairs + 1
            extracted.first_outcome[pairs] = entries
        extracted.first_pair[place + 1], work.values[place] = pairs, values[state]
    return best


@compiled
def _settle(work: Workspace, count: int, bonus: float, room: float, slack: float) -> bool:
    """Sweep until the change is half the bonus; or without one, `slack` over the sweeps made."""
    values, window = work.values[:count], 12 + int(np.sqrt(count)) // 4
    change = least = earlier = at_leap = np.inf
    for look in range(1, min(MOST_WINDOWS * window, _affordable_looks(work.rows, count))):
        size = 0.0
        for k in range(count):
            size, work.before[k] = max(size, abs(values[k])), values[k]
        bonus = max(bonus, 4 * room * size)
        little = bonus / 2 if room else max(slack / (look * SWEEPS_PER_LOOK), STILL * size)
        for _ in range(SWEEPS_PER_LOOK):
            low, high = sweep_rows(work.rows, 1.0, -bonus, values, values, work.choices, 0, count)
            change = max(high + bonus, -low - bonus)
            if change <= little:
                return True
        if _leap(work, count, look > 1 and change < at_leap / 2):
            at_leap = change
        least = min(least, change)
        if look % window == 0:
            if not least < 0.95 * earlier:
                return False
            earlier = least
    return False


@compiled
def _affordable_looks(rows: Rows, count: int) -> int:
    """Elimination costs the square of the bandwidth, so a long, thin component is left to it."""
    band = 0
    for state in range(count):
        first, last = rows.first_pair[state], rows.first_pair[state + 1]
        for k in range(rows.first_outcome[first], rows.first_outcome[last]):
            band = max(band, abs(rows.successor[k] - state))
    return (FEWEST_SWEEPS + band * band + FREE_UPDATES // count) // SWEEPS_PER_LOOK


@compiled
def _leap(work: Workspace, count: int, may: bool) -> bool:
    """If the steps are shrinking along one line, take all that remain at once (Aitken, 1926)."""
    old = overlap = new = 0.0
    for k in range(count):
        step = work.values[k] - work.before[k]
        old, overlap, new = old + work.steps[k] ** 2, overlap + step * work.steps[k], new + step**2
        work.steps[k] = step
    ratio = overlap / old
    if not (may and 0 < ratio < 1 and new - ratio * overlap < new * (1 - ratio) ** 2 / 4):
        return False
    for k in range(count):
        work.values[k] += ratio / (1 - ratio) * work.steps[k]
    return True


@compiled
def first_best(equation: Equation, advantage: Floats, noise: Floats, chosen: Ints) -> None:
    """Of pairs that are best to within their noise, the first: rounding must not decide."""
    for state in range(len(chosen)):
        best = -np.inf
        for pair in range(equation.begins[state], equation.ends[state]):
            best = max(best, advantage[pair] - noise[pair])
        first = np.int64(equation.begins[state])
        while advantage[first] + noise[first] < best:
            first += 1
        chosen[state] = first


@np.errstate(all="ignore")  # no proof accepts a NaN
def solve_in_order(mdp: Mdp, discount: float, goal: Goal) -> Answer | None:
    """A pair that stays put and earns nothing is taken to end the process."""
    if mdp.states < FEWEST_STATES or goal.max_iterations < ROUNDS:
        return None
    rows = Rows.of(mdp)
    equation = Equation(rows, rows.first_pair[:-1], rows.first_pair[1:], float(discount), mdp.blur)
    order, values = successors_first(rows), np.zeros(mdp.states)
    slack = FIRST_SLACK * min(goal.tolerance, 1e100)
    for _ in range(ROUNDS):
        if not _relaxed(equation, order, mdp.reward, values, np.zeros(0), slack):
            return None
        if (answer := _proved(mdp, equation, order, values)) is None:
            return None
        if goal.start is not None and abs(answer.found.at(goal.start)[0]) < SMALLEST_BONUS:
            return None  # a strict inequality cannot show a value to be exactly 0
        goal.monitor.tick(error=answer.found.error)
        missed = goal.missed(answer.found) & (answer.found.errors > SMALLEST_BONUS)  # even for 0
        if not missed.any():
            return answer
        wanted = goal.target(answer.found.values) / answer.found.errors
        slack *= min(np.min(wanted[missed]), 1.0) / 10
    return None


def _proved(mdp: Mdp, equation: Equation, order: Ordering, values: Floats) -> Answer | None:
    advantage, noise = _advantages(equation, mdp.reward, values)
    noise += mdp.reward_error
    chosen = np.empty(mdp.states, np.uint32)
    specialise(first_best)(equation, advantage, noise, chosen)
    residual = np.abs(advantage[chosen]) + noise[chosen]
    bonus = group_max(residual[order.states], order.first)
    if (above := _cover(equation, order, advantage + noise, bonus)) is None:
        return None
    following = equation._replace(begins=chosen, ends=chosen + 1)
    if (below := _cover(following, order, noise - advantage, bonus)) is None:
        return None
    return Bracket(values, below, above, chosen - mdp.first_pair[:-1], True).answer()


def _cover(equation: Equation, order: Ordering, reward: Floats, bonus: Floats) -> Floats | None:
    """Values under which every pair's advantage for these rewards is surely negative."""
    values = np.zeros(len(order.states))
    if not _relaxed(equation, order, reward, values, bonus, 0.0):
        return None
    advantage, noise = _advantages(equation, reward, values)
    return values if (advantage + noise < 0).all() else None


def _relaxed(equation: Equation, order: Ordering, *arguments: Any) -> bool:
    work = Workspace.sized(equation.rows, np.diff(order.first).max())
    loop: Any = specialise(relax)
    return loop(equation, order, *arguments, work)


def _advantages(equation: Equation, reward: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Pairs that the equation leaves out have an advantage of minus infinity."""
    advantage, noise = np.full(len(reward), -np.inf), np.zeros(len(reward))
    specialise(advantages)(equation, reward, values, advantage, noise)
    return advantage, noise
