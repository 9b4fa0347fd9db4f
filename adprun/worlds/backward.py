"""Fitting a model with a world, backward from the last stage (Tsitsiklis and Van Roy, 2001).

At stage t, on sampled worlds x, the continuation value of every level l at once is regressed on

    discount * mean over inner events z of  V_{t+1}(l, evolve(x, z)).

Adam trains the hidden layers on a few of the levels, going on from where stage t + 1 left them.
Least squares then gives the last layer for all. With no horizon, the same step is repeated on one
network. Nothing is guaranteed of the fit; the information relaxation measures it.
"""

import math
from contextlib import suppress
from functools import partial

import numpy as np
import scipy  # which imports its slower parts when they are first used

from adprun.compiling.streams import generator, stream
from adprun.core.arrays import Array, Floats, Ints, largest
from adprun.core.deadline import Deadline
from adprun.core.errors import InputError, TooLargeError, require_memory
from adprun.core.monitor import Monitor
from adprun.models.declarations import declared_rules
from adprun.models.faults import FaultError
from adprun.models.model import Model
from adprun.numerics.network import BATCH, SECOND_UNITS, Network, Trainer, last_layer
from adprun.policies.solution import Solution
from adprun.simulation.baselines import rule_entrants
from adprun.simulation.race import FINAL_STEPS, Entrant, Race
from adprun.worlds.continuation import ContinuationValues, cost_of_a_world
from adprun.worlds.inputs import chosen_sight, plain_sight
from adprun.worlds.paths import lead_to, most_levels, reached_levels, too_many_levels, world_paths

LARGEST_NUMBER = 1e32  # single precision ends at 3e38, and a weight may be far above its output
INNER_EVENTS = 64
RULES_EFFORT = 0.05  # for the rules that a backward fit is checked against
ROWS, WORK = 200_000, 5e7  # over all the stages at an effort of 1: worlds, and the most they cost
FEWEST_ROWS, USUAL_ROWS, MOST_ROWS = 256, 500, 100_000  # of a stage
PILOT_ROWS, KNOT_ROWS = 128, 8_192
SPARE, SPARE_NUMBERS = 16, 20_000_000  # worlds are drawn for each that is fitted, up to this size
OUTLIERS = 0.15  # the share that are picked from those for lying far out
STRANGERS = 0.05  # the share of a stage's worlds that are taken from other stages
UPDATES, FIRST_UPDATES = 40_000, 3_000  # of the hidden layers: in all, and more at first
RATES = 3e-3, 2e-3, 1e-3, 3e-4  # at each stage in turn
MOST_LAYERS = 128  # with more stages, neighbours share their hidden layers
TRAINED_LEVELS, KNOTS = 8, 8
FEWEST_SWEEPS, MOST_SWEEPS, LAST_SWEEPS = 20, 400, 8  # with no horizon; the last have more worlds
POOL, LONGEST_PATH = 400_000, 2_000  # of the worlds, with no horizon


def fitted_backward(model: Model, effort: float, seed: int, monitor: Monitor) -> ContinuationValues:
    """Raises TooLargeError if the levels are too many to have an output each."""
    # A wide fit also serves from other starts. But a model may fail where it can never be.
    with suppress(FaultError):
        return _Fit(model, effort, seed, monitor, is_wide=True).finished()
    return _Fit(model, effort, seed, monitor, is_wide=False).finished()


def solved_backward(
    model: Model, effort: float, seed: int, monitor: Monitor, deadline: Deadline
) -> Solution | None:
    """Return the greedy policy for the fitted values, or None if the levels are too many.

    A declared rule is returned in its place only if it is clearly better.
    """
    require_room_for_paths(model)
    with monitor.until(deadline):
        try:
            values = fitted_backward(model, effort, seed, monitor)
        except TooLargeError:
            return None
        winner = Entrant("value_network", values.greedy())
        if declared_rules(model.env):
            winner = _unless_beaten(model, winner, RULES_EFFORT * effort, seed, monitor)
    parameters = {**winner.parameters, "winner": winner.name}
    return Solution(
        policy=winner.policy, stop="budget", parameters=parameters, _value_function=values
    )


def _unless_beaten(
    model: Model, fitted: Entrant, effort: float, seed: int, monitor: Monitor
) -> Entrant:
    """Return the fitted policy, or the best tuned rule if that leads it by two errors."""
    race = Race.costing(model, seed, "verdict", monitor.deadline.limited(effort) * FINAL_STEPS)
    placing = race.run(fitted)
    rules = race.ranking(rule_entrants(model, seed, effort, monitor))
    return rules[0].entrant if rules and rules[0].lead_over(placing) > 2 else fitted


def require_room_for_paths(model: Model) -> None:
    """Refuse a horizon so long that even the few paths with which a fit begins would not fit."""
    horizon = model.criterion.horizon
    size = 8 * PILOT_ROWS * horizon * model.simulator.width
    try:
        require_memory(size, f"The world's paths over env.horizon={horizon:,} stages")
    except TooLargeError as error:  # no other method would do better
        raise InputError(f"{error} For so long a run, use env.criterion=discounted.") from None


def _within_range(numbers: Floats, what: str) -> Floats:
    if (size := largest(numbers)) > LARGEST_NUMBER:
        raise InputError(
            f"The model's {what} reach {size:.1e}, but a network holds numbers only up to "
            f"{LARGEST_NUMBER:.0e}. State the model on a smaller scale, such as in larger units."
        )
    return numbers


class _Fit:
    def __init__(self, model: Model, effort: float, seed: int, monitor: Monitor, is_wide: bool):
        self._model, self._monitor, self._is_wide = model, monitor, is_wide
        self._rng, self._stream = generator(seed, "worlds"), stream(seed, "fit")
        horizon, forgetting = (
            model.criterion.horizon,
            1 / (1 - min(model.criterion.discount, 0.9999)),
        )
        self._steps = horizon or int(np.clip(3 * forgetting, FEWEST_SWEEPS, MOST_SWEEPS))
        stages = horizon or int(np.clip(2 * forgetting, 10, LONGEST_PATH))
        draw = partial(world_paths, model, stages=stages, root=stream(seed, "paths"))
        levels, self._live = self._listed(draw(PILOT_ROWS))
        cost = cost_of_a_world(model, sum(map(len, self._live)) / len(self._live), 8)
        rows = effort * min(ROWS, WORK / INNER_EVENTS / cost) / self._steps
        self._rows = int(np.clip(rows, max(FEWEST_ROWS, min(effort, 1) * USUAL_ROWS), MOST_ROWS))
        self._row_work = INNER_EVENTS * cost
        spare = min(SPARE * self._rows, SPARE_NUMBERS // stages // model.simulator.width)
        self._paths = draw(max(self._rows, spare) if horizon else max(PILOT_ROWS, POOL // stages))
        states, times = self._any_worlds(KNOT_ROWS)
        sight = chosen_sight(model, levels, states, times) if is_wide else plain_sight(model)
        outputs = min(TRAINED_LEVELS, len(levels))
        readings = _within_range(sight.readings(model, states, times), "rewards or worlds")
        self._trainer = Trainer(readings, self._rng, outputs, KNOTS)
        layers_of = np.arange(horizon or 1) // math.ceil((horizon or 1) / MOST_LAYERS)
        networks = self._blank(levels, layers_of)
        self.values = ContinuationValues(
            model, levels, sight, networks, layers_of, np.zeros(networks.last_bias.shape)
        )
        self._updates = effort * UPDATES / (layers_of[-1] + 1 if horizon else self._steps)
        self._first_updates = effort * FIRST_UPDATES
        self._trained = -1  # the latest row of the hidden layers to be trained

    def finished(self) -> ContinuationValues:
        monitor, horizon = self._monitor, self._model.criterion.horizon
        updating = (
            self._updates * 3 * BATCH * min(self._steps, MOST_LAYERS if horizon else math.inf)
        )
        work = self._rows * self._row_work + updating / self._steps
        monitor.due_work = monitor.work + self._steps * work
        hurried = monitor.deadline.timer(1.0)
        for done, step in enumerate(reversed(range(self._steps))):
            is_late = hurried(done / self._steps) > done / self._steps
            rows = self._rows * (4 if not horizon and step < LAST_SWEEPS else 1)
            self._fit(step if horizon else 0, FEWEST_ROWS if is_late else rows, is_late, step == 0)
            monitor.spend(work)
        return self.values

    def _listed(self, paths: Array) -> tuple[Ints, list[Ints]]:
        """The levels that these worlds lead to; and the numbers of those to fit at each stage."""
        model, world = self._model, self._model.simulator.world
        assert world is not None
        if not most_levels(model):
            raise too_many_levels(model)
        found = [np.unique(model.simulator.starts[:, : world.first], axis=0)]
        pool = self._rng.permutation(paths.reshape(-1, paths.shape[-1]))[: 4 * PILOT_ROWS]
        seen = dict.fromkeys(map(tuple, found[0].tolist()))
        while len(found[-1]) and len(found) <= (model.criterion.horizon or math.inf):
            stage = len(found) - 1 if model.criterion.horizon else 0
            worlds = paths[stage] if model.criterion.horizon else pool
            reached = reached_levels(model, found[-1], worlds, stage)
            is_new = np.array([level not in seen for level in map(tuple, reached.tolist())], bool)
            found.append(reached if model.criterion.horizon else reached[is_new])
            seen |= dict.fromkeys(map(tuple, reached.tolist()))
            if len(seen) > most_levels(model):
                raise too_many_levels(model)
        levels, numbers = np.unique(np.vstack(found), axis=0, return_inverse=True)
        live = np.split(numbers.ravel(), np.cumsum(list(map(len, found))))
        live += [live[-1]] * (model.criterion.horizon + 1 - len(live))
        is_compact = self._is_wide and len(levels) <= 2 * max(map(len, live))
        if is_compact or not model.criterion.horizon:
            return levels, [np.arange(len(levels))] * (model.criterion.horizon + 2)
        return levels, live

    def _blank(self, levels: Ints, layers_of: Ints) -> Network:
        first_knot, knots, *hidden, _, _ = self._trainer.network()
        shape = len(layers_of), len(levels)
        require_memory(8 * SECOND_UNITS * math.prod(shape), "A network for every stage")
        stacked = [np.zeros((layers_of[-1] + 1, *each.shape), np.float32) for each in hidden]
        last = np.zeros((shape[0], shape[1] * SECOND_UNITS), np.float32)
        return Network._make([first_knot, knots, *stacked, last, np.zeros(shape)])

    def _any_worlds(self, count: int) -> tuple[Array, Ints]:
        """From all the stages. Under a horizon, not the last, from which no world need go on."""
        stages, paths, _ = self._paths.shape
        times = self._rng.integers(max(1, stages - 1), size=count)
        states = self._paths[times, self._rng.integers(paths, size=count)]
        return states, times if self._model.criterion.horizon else 0 * times

    def _worlds_at(self, time: int, count: int) -> Array:
        """The fit is worst far out, and one path of the bound that goes there widens it."""
        has_stages, world = self._model.criterion.horizon > 0, self._model.simulator.world
        assert world is not None
        pool = self._paths[time] if has_stages else self._any_worlds(SPARE * count)[0]
        numbers = world.numbers(pool[count:]) if len(pool) > count else np.zeros((1, 1))
        distance = (np.abs(numbers - numbers.mean(axis=0)) / numbers.std(axis=0).clip(1e-300)).max(
            axis=1
        )
        ranks = np.unique(np.geomspace(1, len(distance), int(OUTLIERS * count)).astype(int))
        outliers = pool[-len(distance) :][np.argsort(-distance)[ranks - 1]]
        strangers = self._any_worlds(int(STRANGERS * count) * (has_stages and self._is_wide))[0]
        return self._rng.permutation(np.vstack([pool[:count], outliers, strangers]))

    def _fit(self, time: int, count: int, is_late: bool, is_last: bool) -> None:
        """Only the worlds in which a level with some value can be reached are worth fitting."""
        model, values, live = self._model, self.values, self._live[time + 1]
        states, levels = self._worlds_at(time, count), values.levels[live]
        if not len(live):
            return
        valued = self._targets(states[:PILOT_ROWS], time, levels).any(axis=0)
        if valued.any() and not valued.all():
            useful = lead_to(model, values.levels[self._live[time]], states, time, levels[valued])
            states = states[useful] if useful.sum() >= PILOT_ROWS else states
        targets = self._targets(states, time, levels)
        readings = values.sight.readings(model, states, np.full(len(states), time))
        network, before = self._trainer.network(), self._outputs(time, readings, is_last)
        if not is_late and (values.layers_of[time] != self._trained or not model.criterion.horizon):
            network = self._train(time, readings, targets)
        self._solve(time, readings, targets, live, network)
        if before is not None and valued.all():
            # The common part of the values settles slowest, so jump to its end (MacQueen, 1966).
            discount = model.criterion.discount
            values.networks.last_bias[:] += (targets - before).mean() * discount / (1 - discount)
            values.signs[:] = 0

    def _outputs(self, time: int, readings: Floats, is_last: bool) -> Floats | None:
        if self._model.criterion.horizon or not is_last:
            return None
        first_knot, knots, *others = self.values.networks
        network = Network._make([first_knot, knots, *(each[0] for each in others)])
        last = network.last.reshape(-1, SECOND_UNITS)
        return network.hidden_at(readings).astype(float) @ last.T + network.last_bias

    def _targets(self, states: Array, time: int, levels: Ints) -> Floats:
        out = self.values.ahead(states, time, levels, INNER_EVENTS, self._rng)
        if not np.isfinite(out).all():
            raise InputError(
                f"After stage {time}, some state has an infinite reward whatever is done, so no "
                "value can be fitted. Rule actions out in allowed(), or give a finite penalty."
            )
        return _within_range(out, "values")

    def _train(self, time: int, readings: Floats, targets: Floats) -> Network:
        varied = np.flatnonzero(np.ptp(targets, axis=0) > 1e-9 * np.abs(targets).max())
        if len(varied):
            places = np.linspace(0, len(varied) - 1, min(TRAINED_LEVELS, len(self.values.levels)))
            chosen = targets[:, varied[places.round().astype(int)]]
            chosen = np.ascontiguousarray(chosen - chosen.mean(axis=0))
            updates = self._updates + self._first_updates * (self._trained < 0)
            for rate in RATES:
                self._trainer.fit(
                    readings, chosen, math.ceil(updates / len(RATES)), rate, self._stream
                )
            self._trained = self.values.layers_of[time]
        return self._trainer.network()

    def _solve(
        self, time: int, readings: Floats, targets: Floats, live: Ints, network: Network
    ) -> None:
        networks, row = self.values.networks, self.values.layers_of[time]
        for stored, layer in zip(networks[2:6], network[2:6], strict=True):
            stored[row] = layer
        weights, biases = last_layer(network.hidden_at(readings), targets)
        # A level that cannot be reached at this stage takes after the nearest that can.
        levels = self.values.levels
        nearest = np.arange(len(levels))
        if len(live) < len(levels) or (np.diff(live) < 0).any():
            nearest = scipy.spatial.KDTree(levels[live]).query(levels, p=1)[1]
        networks.last[time] = weights[nearest].ravel()
        networks.last_bias[time] = biases[nearest]
        signs = 1.0 * (targets.min(axis=0) >= 0) - (targets.max(axis=0) <= 0)
        self.values.signs[time] = signs[nearest]
