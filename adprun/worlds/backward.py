"""Fitting a model with a world, backward from the last stage (Tsitsiklis and Van Roy, 2001).

At stage t, on sampled worlds x, the continuation value of every level l at once is regressed on

    discount * mean over inner events z of  V_{t+1}(l, evolve(x, z)).

Adam trains the hidden layers on a few of the levels, going on from where stage t + 1 left them.
Least squares then gives the last layer for all. With no horizon, the same step is repeated on one
network, in *sweeps*. Nothing is guaranteed of the fit; the information relaxation measures it.

A *wide* fit also covers levels and worlds that a stage cannot reach from the start, so that its
policy serves from other starts too. A narrow one asks the model only about what can happen.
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
from adprun.core.samples import SamplesSpentError, meter
from adprun.models.declarations import declared_rules
from adprun.models.faults import FaultError
from adprun.models.mesh import Mesh
from adprun.models.model import Model
from adprun.numerics.network import BATCH, HIDDEN_LAYERS, SECOND_UNITS, Network, Trainer, last_layer
from adprun.policies.solution import Solution
from adprun.simulation.baselines import rule_entrants
from adprun.simulation.race import CLEAR_LEAD, FINAL_STEPS, Entrant, Race
from adprun.tables.index import index_states
from adprun.worlds.continuation import ContinuationValues, cost_of_a_world, levels_of
from adprun.worlds.inputs import chosen_inputs, plain_inputs
from adprun.worlds.model import world_of
from adprun.worlds.paths import lead_to, most_levels, reached_levels, too_many_levels, world_paths

# Single precision ends at 3e38, and a weight may be far above its output.
LARGEST_NUMBER = 1e32
# The share of the effort for the rules that the fit is checked against.
RULES_EFFORT = 0.05

# For each target. More lessen its noise, and leave less of the budget for other worlds.
INNER_EVENTS = 64
# Over all the stages at an effort of 1: the worlds that are fitted, and the most that they cost.
ROWS = 200_000
WORK = 5e7
# About the most worlds that it draws at that effort, by which max_samples sets the effort.
SAMPLES = 4e7
# The worlds of one stage: at least this many at any effort, this many at an effort of 1, and at
# most.
FEWEST_ROWS = 256
USUAL_ROWS = 500
MOST_ROWS = 100_000
# This many paths show which levels can be reached, and this many worlds place the network's knots.
PILOT_ROWS = 128
KNOT_ROWS = 8_192
# This many worlds are drawn for each that is fitted, as long as they hold no more than this many
# numbers.
SPARE = 16
SPARE_NUMBERS = 20_000_000
# As a share of a stage's worlds, this many more are picked from the spare ones for lying far out,
# and this many from other stages. Both buy a better fit far out with a poorer one in the middle.
OUTLIERS = 0.15
STRANGERS = 0.05

# Adam's steps on the hidden layers at an effort of 1: over all the stages, and more at the first.
UPDATES = 40_000
FIRST_UPDATES = 3_000
# Its rates at each stage, in turn. The last is small so that the weights settle.
RATES = 3e-3, 2e-3, 1e-3, 3e-4
# With more stages than this, neighbours share their hidden layers, to save memory and time.
MOST_LAYERS = 128
# The hidden layers are trained on this many levels. More would suit all the levels better, and be
# slower.
TRAINED_LEVELS = 8
# Of each reading's curve in the first layer. More can bend more sharply, and fit more noise.
KNOTS = 8

# With no horizon, the sweeps are three times the discount's own horizon, within this range. The
# last few have four times the worlds, since their errors are the ones that stay.
FEWEST_SWEEPS = 20
MOST_SWEEPS = 400
LAST_SWEEPS = 8
# They draw on a pool of about this many worlds, from paths that are at most this long.
POOL = 400_000
LONGEST_PATH = 2_000


def fitted_backward(model: Model, effort: float, seed: int, monitor: Monitor) -> ContinuationValues:
    """Return the fitted values, or raise TooLargeError if the levels are too many."""
    with suppress(FaultError):  # a model may fail where it can never be
        return _Fit(model, effort, seed, monitor, is_wide=True).finished()
    return _Fit(model, effort, seed, monitor, is_wide=False).finished()


def solved_backward(
    model: Model, effort: float, seed: int, monitor: Monitor, deadline: Deadline
) -> Solution | None:
    """Return the greedy policy for the fitted values, or None if the levels are too many.

    A declared rule is returned in its place only if it is clearly better.
    """
    require_room_for_paths(model)
    effort = meter().afforded(effort, SAMPLES)
    with monitor.until(deadline):
        try:
            values = fitted_backward(model, effort, seed, monitor)
        except TooLargeError:
            return None
        winner = Entrant("value_network", values.greedy())
        if declared_rules(model.env):
            with suppress(SamplesSpentError):
                winner = _unless_beaten(model, winner, RULES_EFFORT * effort, seed, monitor)
    parameters = {**winner.parameters, "winner": winner.name}
    return Solution(
        policy=winner.policy, stop="budget", parameters=parameters, _value_function=values
    )


def _unless_beaten(
    model: Model, fitted: Entrant, effort: float, seed: int, monitor: Monitor
) -> Entrant:
    """Return the fitted policy, or the best tuned rule if that clearly leads it."""
    race = Race.costing(model, seed, "verdict", monitor.deadline.limited(effort) * FINAL_STEPS)
    placing = race.run(fitted)
    rules = race.ranking(rule_entrants(model, seed, effort, monitor))
    return rules[0].entrant if rules and rules[0].lead_over(placing) > CLEAR_LEAD else fitted


def require_room_for_paths(model: Model) -> None:
    """Refuse a horizon so long that even the few paths with which a fit begins would not fit."""
    horizon = model.criterion.horizon
    size = 8 * PILOT_ROWS * horizon * model.simulator.width
    try:
        require_memory(size, f"The world's paths over env.horizon={horizon:,} stages")
    except TooLargeError as error:  # no other method would do better
        raise InputError(f"{error} For so long a run, use env.criterion=discounted.") from None


def _within_range(numbers: Floats, what: str) -> Floats:
    """Return the numbers, unless a network could not hold them."""
    if (size := largest(numbers)) > LARGEST_NUMBER:
        raise InputError(
            f"The model's {what} reach {size:.1e}, but a network holds numbers only up to "
            f"{LARGEST_NUMBER:.0e}. State the model on a smaller scale, such as in larger units."
        )
    return numbers


class _Fit:
    """One fit. Building it lists the levels, draws the worlds, and makes a blank value function.

    A *step* is a stage of the horizon, or else a sweep.
    """

    def __init__(self, model: Model, effort: float, seed: int, monitor: Monitor, is_wide: bool):
        self._model = model
        self._monitor = monitor
        self._is_wide = is_wide
        self._horizon = horizon = model.criterion.horizon
        self._rng = generator(seed, "worlds")
        self._stream = stream(seed, "fit")
        forgetting = 1 / (1 - min(model.criterion.discount, 0.9999))  # the discount's own horizon
        self._steps = horizon or int(np.clip(3 * forgetting, FEWEST_SWEEPS, MOST_SWEEPS))
        stages = horizon or int(np.clip(2 * forgetting, 10, LONGEST_PATH))
        draw = partial(world_paths, model, stages=stages, root=stream(seed, "paths"))

        mesh, self._live = self._listed(draw(PILOT_ROWS))
        levels = levels_of(model, mesh)
        usual_levels = sum(map(len, self._live)) / len(self._live)
        world_work = cost_of_a_world(model, usual_levels, readings=8)
        self._row_work = INNER_EVENTS * world_work
        rows = effort * min(ROWS, WORK / INNER_EVENTS / world_work) / self._steps
        self._rows = int(np.clip(rows, max(FEWEST_ROWS, min(effort, 1) * USUAL_ROWS), MOST_ROWS))
        spare = min(SPARE * self._rows, SPARE_NUMBERS // stages // model.simulator.width)
        self._paths = draw(max(self._rows, spare) if horizon else max(PILOT_ROWS, POOL // stages))
        meter().count(self._paths.shape[0] * self._paths.shape[1])

        states, times = self._any_worlds(KNOT_ROWS)
        inputs = chosen_inputs(model, levels, states, times) if is_wide else plain_inputs(model)
        readings = _within_range(inputs.readings(model, states, times), "rewards or worlds")
        self._trainer = Trainer(readings, self._rng, min(TRAINED_LEVELS, len(levels)), KNOTS)
        layers_of = np.arange(horizon or 1) // math.ceil((horizon or 1) / MOST_LAYERS)
        networks = self._blank(levels, layers_of)
        signs = np.zeros(networks.last_bias.shape)
        self.values = ContinuationValues(model, mesh, inputs, networks, layers_of, signs)
        self._updates = effort * UPDATES / (layers_of[-1] + 1 if horizon else self._steps)
        self._first_updates = effort * FIRST_UPDATES
        self._trained: int | None = None  # the latest row of the hidden layers to be trained

    def finished(self) -> ContinuationValues:
        """Take every step, and return the values. Steps that are behind time are made in haste."""
        monitor = self._monitor
        trainings = min(self._steps, MOST_LAYERS) if self._horizon else self._steps
        training_work = self._updates * 3 * BATCH * trainings
        step_work = self._rows * self._row_work + training_work / self._steps
        monitor.due_work = monitor.work + self._steps * step_work
        hurried = monitor.deadline.timer(1.0)
        for done, step in enumerate(reversed(range(self._steps))):
            is_late = hurried(done / self._steps) > done / self._steps
            rows = self._rows * (4 if not self._horizon and step < LAST_SWEEPS else 1)
            self._fit(
                time=step if self._horizon else 0,
                count=FEWEST_ROWS if is_late else rows,
                is_late=is_late,
                is_last_sweep=step == 0 and not self._horizon,
            )
            monitor.spend(step_work)
        return self.values

    def _listed(self, paths: Array) -> tuple[Mesh, list[Ints]]:
        """Return the levels that these worlds lead to, and the numbers of each stage's to fit."""
        model = self._model
        grid = model.forms.grid
        nodes = grid.nodes if grid else 1
        if nodes > most_levels(model):
            raise too_many_levels(model)
        if grid and not grid.wholes:
            return Mesh.of(grid), [np.arange(nodes)] * (self._horizon + 2)
        wholes, live = self._whole_values(paths, most_levels(model) // nodes)
        live = [(numbers[:, None] * nodes + np.arange(nodes)).ravel() for numbers in live]
        return Mesh.of(grid, index_states(wholes)), live

    def _whole_values(self, paths: Array, most: int) -> tuple[Ints, list[Ints]]:
        """Return the same for the levels' whole coordinates, of which there may be so many."""
        model = self._model
        horizon = self._horizon
        layout = model.simulator.layout
        # Under a horizon, the levels of each stage; and otherwise, those first met at each depth.
        found = [
            np.unique(layout.numbers(model.simulator.starts)[:, layout.wholes].astype(int), axis=0)
        ]
        pool = self._rng.permutation(paths.reshape(-1, paths.shape[-1]))[: 4 * PILOT_ROWS]
        seen = set(map(tuple, found[0].tolist()))
        while len(found[-1]) and len(found) <= (horizon or math.inf):
            stage = len(found) - 1 if horizon else 0
            sources = levels_of(model, Mesh.of(layout.grid, index_states(found[-1])))
            reached = reached_levels(model, sources, paths[stage] if horizon else pool, stage)
            labels = list(map(tuple, reached.tolist()))
            is_new = np.array([label not in seen for label in labels], bool)
            found.append(reached if horizon else reached[is_new])
            seen.update(labels)
            if len(seen) > most:
                raise too_many_levels(model)

        levels, numbers = np.unique(np.vstack(found), axis=0, return_inverse=True)
        live = np.split(numbers.ravel(), np.cumsum(list(map(len, found))))
        live += [live[-1]] * (horizon + 1 - len(live))
        can_afford_all = self._is_wide and len(levels) <= 2 * max(map(len, live))
        if can_afford_all or not horizon:
            return levels, [np.arange(len(levels))] * (horizon + 2)
        return levels, live

    def _blank(self, levels: Ints, layers_of: Ints) -> Network:
        """Return zeros for all the stages' networks, stacked along a first axis."""
        one = self._trainer.network()
        shape = len(layers_of), len(levels)
        require_memory(8 * SECOND_UNITS * math.prod(shape), "A network for every stage")
        hidden = {
            name: np.zeros((layers_of[-1] + 1, *getattr(one, name).shape), np.float32)
            for name in HIDDEN_LAYERS
        }
        last = np.zeros((len(layers_of), len(levels) * SECOND_UNITS), np.float32)
        return one._replace(**hidden, last=last, last_bias=np.zeros(shape))

    def _any_worlds(self, count: int) -> tuple[Array, Ints]:
        """Return states and their times, from any stage but the last, which may have no next."""
        stages, paths, _ = self._paths.shape
        times = self._rng.integers(max(1, stages - 1), size=count)
        states = self._paths[times, self._rng.integers(paths, size=count)]
        return states, times if self._horizon else np.zeros_like(times)

    def _worlds_at(self, time: int, count: int) -> Array:
        """Return so many states of a stage to fit, and some more whose worlds are unusual there.

        A fit is worst far out, and one path of the bound that goes there widens the bound.
        """
        pool = self._paths[time] if self._horizon else self._any_worlds(SPARE * count)[0]
        has_spare = len(pool) > count
        numbers = world_of(self._model).numbers(pool[count:]) if has_spare else np.zeros((1, 1))
        deviations = np.abs(numbers - numbers.mean(axis=0)) / numbers.std(axis=0).clip(1e-300)
        distances = deviations.max(axis=1)
        ranks = np.unique(np.geomspace(1, len(distances), int(OUTLIERS * count)).astype(int))
        outliers = pool[-len(distances) :][np.argsort(-distances)[ranks - 1]]
        wants_strangers = self._horizon and self._is_wide
        strangers, _ = self._any_worlds(int(STRANGERS * count) if wants_strangers else 0)
        return self._rng.permutation(np.vstack([pool[:count], outliers, strangers]))

    def _fit(self, time: int, count: int, is_late: bool, is_last_sweep: bool) -> None:
        """Take one step, on about so many worlds. A late one leaves the hidden layers alone."""
        model = self._model
        values = self.values
        states = self._worlds_at(time, count)
        live = self._live[time + 1]
        if not len(live):
            return
        levels = values.levels[live]
        # Only the worlds in which a level with some value can be reached are worth fitting.
        has_value = self._targets(states[:PILOT_ROWS], time, levels).any(axis=0)
        if has_value.any() and not has_value.all() and not model.forms.grid:
            sources = values.levels[self._live[time]]
            is_useful = lead_to(model, sources, states, time, levels[has_value])
            states = states[is_useful] if is_useful.sum() >= PILOT_ROWS else states

        meter().count(len(states) * INNER_EVENTS)
        targets = self._targets(states, time, levels)
        readings = values.inputs.readings(model, states, np.full(len(states), time))
        before = self._outputs(readings) if is_last_sweep else None
        shares_trained_layers = self._horizon and values.layers_of[time] == self._trained
        if not (is_late or shares_trained_layers):
            self._train(time, readings, targets)
        self._solve(time, readings, targets, live)
        if before is not None and has_value.all():
            # The common part of the values settles slowest, so jump to its end (MacQueen, 1966).
            discount = model.criterion.discount
            values.networks.last_bias[:] += (targets - before).mean() * discount / (1 - discount)
            values.signs[:] = 0

    def _outputs(self, readings: Floats) -> Floats:
        """Return what the one network of a model with no horizon now gives for every level."""
        first_knot, knots, *stacked = self.values.networks
        network = Network._make([first_knot, knots, *(layers[0] for layers in stacked)])
        last = network.last.reshape(-1, SECOND_UNITS)
        return network.hidden_at(readings).astype(float) @ last.T + network.last_bias

    def _targets(self, states: Array, time: int, levels: Ints) -> Floats:
        """Return the targets, with a row for each state and a column for each level."""
        out = self.values.ahead(states, time, levels, INNER_EVENTS, self._rng)
        if not np.isfinite(out).all():
            raise InputError(
                f"After stage {time}, some state has an infinite reward whatever is done, so no "
                "value can be fitted. Rule actions out in allowed(), or give a finite penalty."
            )
        return _within_range(out, "values")

    def _train(self, time: int, readings: Floats, targets: Floats) -> None:
        """Train the hidden layers on a few levels, spread over those whose targets vary."""
        varied = np.flatnonzero(np.ptp(targets, axis=0) > 1e-9 * np.abs(targets).max())
        if not len(varied):
            return
        places = np.linspace(0, len(varied) - 1, min(TRAINED_LEVELS, len(self.values.levels)))
        chosen = targets[:, varied[places.round().astype(int)]]
        chosen = np.ascontiguousarray(chosen - chosen.mean(axis=0))
        updates = self._updates + (self._first_updates if self._trained is None else 0)
        for rate in RATES:
            self._trainer.fit(readings, chosen, math.ceil(updates / len(RATES)), rate, self._stream)
        self._trained = self.values.layers_of[time]

    def _solve(self, time: int, readings: Floats, targets: Floats, live: Ints) -> None:
        """Store the trainer's hidden layers for a stage, with the least-squares last layer."""
        values = self.values
        network = self._trainer.network()
        for name in HIDDEN_LAYERS:
            getattr(values.networks, name)[values.layers_of[time]] = getattr(network, name)
        weights, biases = last_layer(network.hidden_at(readings), targets)
        # A level that cannot be reached at this stage takes after the nearest that can.
        nearest = np.arange(len(values.levels))
        if len(live) < len(values.levels) or (np.diff(live) < 0).any():
            levels = self._model.simulator.layout.numbers(values.levels)
            _, nearest = scipy.spatial.KDTree(levels[live]).query(levels, p=1)
        values.networks.last[time] = weights[nearest].ravel()
        values.networks.last_bias[time] = biases[nearest]
        signs = 1.0 * (targets.min(axis=0) >= 0) - (targets.max(axis=0) <= 0)
        values.signs[time] = signs[nearest]
