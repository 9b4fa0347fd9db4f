"""What events too rare even for the inner events could add to the information relaxation.

The bound takes E[V_{t+1}] over some inner events at each stage of each path. An event that all of
them miss is left out of that mean. So such events are forced (importance sampling), and each is
credited with the most that it raises V at any level:

    gain = sum over t of discount**(t+1) E[ w max_l ( V_{t+1}(l, forced) - V_{t+1}(l, usual) )+ ],

where w is the event's true chance over its forced one. Taking every level makes this hold whatever
a policy does, such as one that has sold before the price spikes. It is measured, and not proved.
"""

import numpy as np

from adprun.compiling.streams import generator, stream
from adprun.core.arrays import Array, Floats, Ints, largest
from adprun.models.faults import FaultError
from adprun.numerics.statistics import mean_interval
from adprun.simulation.rarities import SURE
from adprun.simulation.sampling import EXTREME_SPREADS, SELDOM_MET
from adprun.worlds.continuation import ContinuationValues
from adprun.worlds.information import Design
from adprun.worlds.paths import forced_worlds, world_paths

# The steps are picked from this many paths of the world.
PATHS = 64
# They are as many as this work affords, within the range. More give a tighter allowance.
WORK = 1e6
FEWEST_STEPS = 200
MOST_STEPS = 4_000


def unseen_gain(values: ContinuationValues, design: Design, seed: int) -> float:
    """Return that gain with a margin for its error. Only gains far beyond the usual ones count."""
    model = values.model
    horizon = model.criterion.horizon
    discount = model.criterion.discount
    stages = horizon or int(design.lengths.max())
    weights = discount ** np.arange(1.0, stages + 1)
    if not weights.any():
        return 0.0
    rng = generator(seed, "surprises")
    count = int(np.clip(WORK / values.cost, FEWEST_STEPS, MOST_STEPS))
    worlds = world_paths(model, PATHS, stages + 1, stream(seed, "surprises"))
    steps = rng.choice(stages, count, p=weights / weights.sum())
    paths = rng.integers(PATHS, size=count)
    times = steps if horizon else np.zeros(count, np.int64)
    states = worlds[steps, paths]

    assert model.simulator.force is not None
    forcing = model.simulator.force(states, times, np.zeros(count, np.int64), rng)
    is_unseen = forcing.rarity * design.lengths.sum() * design.inner_events < SELDOM_MET
    if not is_unseen.any():
        return 0.0
    try:
        forced = _values_after(values, forced_worlds(model, states, times, forcing), times)
        usual = _values_after(values, worlds[steps + 1, paths], times)
        another = _values_after(values, worlds[steps + 1, paths - 1], times)
    except FaultError:  # the model fails where it can never be; the greedy policy's check remains
        return 0.0
    gains = (forced - usual).max(axis=1)
    is_grave = is_unseen & ~(gains <= EXTREME_SPREADS * largest(usual - another))
    gain, error = mean_interval(np.where(is_grave, forcing.weights * gains, 0.0))
    return (gain + SURE * error) * (weights.sum() if horizon else discount / (1 - discount))


def _values_after(values: ContinuationValues, states: Array, times: Ints) -> Floats:
    """Return V at every level in these worlds, each at the stage after its time."""
    found = np.zeros((len(states), len(values.levels)))
    for time in np.unique(times).tolist():
        found[times == time] = values.at_every_level(states[times == time], time + 1)
    return found
