"""One part's dynamic program under given prices, with its maxima smoothed.

With smoothing s, the maximum of q becomes s log sum exp(q / s). That is never less, and its
gradient in the prices is minus the expected use of each link under the softmax policy.
"""

from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.loops import compiled, vectorised
from adprun.core.arrays import Array, Floats, Ints
from adprun.decomposition.tables import PartArrays
from adprun.models.simulator import copy
from adprun.tables.backup import row_product
from adprun.tables.fixed_point import DAMPING

NEGLIGIBLE = -20.0  # an exponent below this counts as a chance of 0


class Schedule(NamedTuple):
    prices: Floats  # (blocks, shared events, links)
    block: Ints  # of each stage
    discount: float
    smoothing: float  # 0 for the true maximum


@compiled
def first_cell(part: PartArrays, stage: int) -> int:
    cells = len(part.start) * len(part.event)
    return stage * cells if len(part.first_pair) - 1 > cells else 0


@compiled
def ahead(part: PartArrays, pair: Any, later: Floats) -> float:
    return row_product(
        part.first_outcome[pair],
        part.first_outcome[pair + np.uint64(1)],
        part.successor,
        part.chance,
        later,
    )


@vectorised
def _softened(worth: Floats, count: Any, smoothing: float) -> float:
    """The smoothed maximum of the first few, which are replaced by their chances."""
    best = worth[0]
    for k in range(1, count):
        best = max(best, worth[k])
    if smoothing == 0:
        return best
    total = 0.0
    for k in range(count):
        exponent = (worth[k] - best) / smoothing
        worth[k] = 1.0 if exponent == 0 else np.exp(exponent) if exponent > NEGLIGIBLE else 0.0
        total += worth[k]
    if total == 1:
        return best
    for k in range(count):
        worth[k] /= total
    return best + smoothing * np.log(total)


@vectorised
def back_up_part(
    part: PartArrays,
    schedule: Schedule,
    stage: int,
    later: Floats,
    out: Floats,
    chances: Array,
    worth: Floats,
) -> None:
    """The values before the stage's shared event, and if there is room the chance of each pair."""
    mass, states, one = part.mass[min(stage, len(part.mass) - 1)], len(out), np.uint64(1)
    cell, prices = first_cell(part, stage), schedule.prices[schedule.block[stage]]
    origin = np.uint64(part.first_pair[cell])
    out[:] = 0.0
    for group in range(len(mass)):
        price, first = prices[part.event[group]], part.first_pair[cell + group * states :]
        for state in range(np.uint64(states if mass[group] > 0 else 0)):
            pair, count = np.uint64(first[state]), np.uint64(first[state + one] - first[state])
            for k in range(count):
                worth[k] = part.reward[pair + k] + schedule.discount * ahead(part, pair + k, later)
                for link in range(np.uint64(len(price))):
                    worth[k] -= price[link] * part.uses[pair + k, link]
            out[state] += mass[group] * _softened(worth, np.int64(count), schedule.smoothing)
            for k in range(count if len(chances) else np.uint64(0)):
                chances[pair - origin + k] = worth[k]


@compiled
def backward(
    part: PartArrays, schedule: Schedule, values: Floats, chances: Array, worth: Floats
) -> None:
    """Fill a row of values for each stage, from the last row, which is given."""
    for stage in range(len(values) - 2, -1, -1):
        back_up_part(part, schedule, stage, values[stage + 1], values[stage], chances[stage], worth)


@vectorised
def forward(
    part: PartArrays, schedule: Schedule, chances: Array, laws: Floats, used: Floats
) -> None:
    """Add the discounted expected use of each link to `used`, which is shaped like the prices."""
    law, following, states, one = laws[0], laws[1], len(part.start), np.uint64(1)
    copy(part.start, law)
    for stage in range(len(chances)):
        mass, cell = part.mass[min(stage, len(part.mass) - 1)], first_cell(part, stage)
        origin, taken = np.uint64(part.first_pair[cell]), chances[stage]
        following[:] = 0.0
        for group in range(len(mass)):
            tally = used[schedule.block[stage], part.event[group]]
            first = part.first_pair[cell + group * states :]
            for state in range(np.uint64(states if mass[group] > 0 else 0)):
                here = law[state] * mass[group]
                last = np.uint64(first[state + one] if here > 1e-14 else 0)
                for pair in range(np.uint64(first[state]), last):
                    flow = here * taken[pair - origin]
                    for link in range(np.uint64(len(tally))):
                        tally[link] += flow * part.uses[pair, link]
                    for k in range(
                        np.uint64(part.first_outcome[pair]),
                        np.uint64(part.first_outcome[pair + one]),
                    ):
                        following[part.successor[k]] += schedule.discount * flow * part.chance[k]
        law, following = following, law


@compiled
def stationary_values(
    part: PartArrays, schedule: Schedule, values: Floats, worth: Floats, sweeps: int
) -> float:
    """Iterate values[0] under the prices of stage 1; return the greatest rise in the last sweep.

    Without a discount the steps are damped, and the values kept near zero.
    """
    old, new, rise = values[0], values[1], np.inf
    for sweep in range(sweeps):
        back_up_part(part, schedule, 1, old, new, worth[:0], worth)
        rise, fall = -np.inf, np.inf
        for state in range(len(old)):
            rise, fall = max(rise, new[state] - old[state]), min(fall, new[state] - old[state])
        if sweep == sweeps - 1 or rise - fall <= 1e-10 * abs(rise):
            break
        for state in range(len(old)):
            step = new[state] - old[state]
            old[state] += step if schedule.discount < 1 else DAMPING * (step - rise)
    return rise
