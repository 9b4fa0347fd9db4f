"""Policies and bounds for models with a world, against optima that are found another way."""

import dataclasses
import functools
import math

import numpy as np
import pytest
from scipy import stats

import adprun
from adprun.compiling.streams import stream
from adprun.core.monitor import unwatched
from adprun.numerics.statistics import mean_interval
from adprun.worlds.backward import fitted_backward
from adprun.worlds.information import Design, penalised_sums
from adprun.worlds.paths import world_paths
from examples.battery import Battery

SMALL = {"horizon": 12, "rights": 3}


def moves(grid, means, spread):
    edges = np.concatenate([[-np.inf], (grid[1:] + grid[:-1]) / 2, [np.inf]])
    return np.diff(stats.norm.cdf(edges, means[:, None], spread))


@functools.cache
def swing_optimum(horizon, rights):
    logs = np.linspace(-4, 4, 2001)
    chances, values = moves(logs, 0.1 * logs, 0.5), np.zeros((2001, rights + 1))
    for _ in range(horizon):
        values = chances @ values
        values[:, 1:] = np.maximum(values[:, 1:], np.exp(logs)[:, None] + values[:, :-1])
    return values[1000, rights]


def holds(score, optimum, sign=1, times=1):
    low = sign * score.value - times * score.value_error
    return low <= sign * optimum <= sign * score.bound + times * score.bound_error


@pytest.fixture(scope="module")
def swing():
    env = adprun.environment("swing", **SMALL)
    return env, adprun.solve(env, "auto", effort=0.05)


def test_the_interval_is_tight_and_holds_the_optimum(swing):
    score = adprun.evaluate(*swing, bound_effort=0.1)
    assert holds(score, swing_optimum(**SMALL), times=2) and score.gap_at_most < 0.003
    assert score.bound_method == "information relaxation" and score.bound_error > 0


def test_intervals_with_few_inner_events_cover_as_they_claim(swing):
    """Inner events that were used twice would give narrow intervals in the wrong place."""
    values, optimum, misses = swing[1]._value_function, swing_optimum(**SMALL), 0
    for seed in range(200):
        design = Design(np.full(200, 12), 12, 16)
        sums = penalised_sums(values, swing[1].policy, design, stream(seed, "test"), unwatched)
        (value, below), (bound, above) = map(mean_interval, sums)
        misses += not value - below <= optimum <= bound + above
    assert misses <= 15


@pytest.mark.slow
def test_whole_runs_at_small_effort_cover_as_they_claim():
    env, misses = adprun.environment("swing", **SMALL), 0
    for seed in range(200):
        solution = adprun.solve(env, "value_network", effort=0.01, seed=seed)
        score = adprun.evaluate(env, solution, bound_effort=0.005, seed=seed)
        misses += not holds(score, swing_optimum(**SMALL))
    assert misses <= 15


def test_a_bad_value_function_gives_a_loose_bound_and_a_true_score(swing):
    _, solution = swing
    good, rng = solution._value_function, np.random.default_rng(0)
    noisy = good.networks._replace(
        last=rng.normal(0, 0.3, good.networks.last.shape).astype(np.float32),
        last_bias=rng.normal(0, 3, good.networks.last_bias.shape),
    )
    bad, optimum = dataclasses.replace(good, networks=noisy), swing_optimum(**SMALL)
    design = Design(np.full(4_000, 12), 12, 16)
    sums = penalised_sums(bad, solution.policy, design, stream(0, "test"), unwatched)
    (value, error), (bound, spread) = map(mean_interval, sums)
    assert bound - spread > 1.02 * optimum and abs(value - optimum) < 2 * error < 0.05 * optimum


@pytest.mark.slow
def test_a_users_own_policy_gets_the_bound_and_a_narrow_score(swing):
    def eager(state, stage, world):
        return "use" if world[0] > 1.2 or stage >= 9 else "wait"

    score = adprun.evaluate(swing[0], eager, bound_effort=0.05)
    plain = adprun.evaluate(swing[0], eager, bound="none", paths=score.paths)
    assert abs(score.bound - swing_optimum(**SMALL)) < 0.005 * score.bound
    assert plain.bound is None and score.value_error < plain.value_error / 2
    assert abs(score.value - plain.value) < 2 * plain.value_error and score.gap_at_most > 0.01


def test_the_policy_is_held_below_perfect_foresight(swing, monkeypatch):
    from adprun.worlds import information

    def overpaid(*arguments, walk=information.walk):
        found = walk(*arguments)
        found.rewards[0, 0] += 1
        return found

    monkeypatch.setattr(information, "walk", overpaid)
    with pytest.raises(AssertionError, match="beats perfect foresight"):
        adprun.evaluate(*swing, bound_effort=0.01)


def test_the_result_does_not_depend_on_the_threads(swing, monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    again = adprun.solve(swing[0], "auto", effort=0.05)
    alone = adprun.evaluate(swing[0], again, bound_effort=0.02)
    monkeypatch.delenv("NUMBA_NUM_THREADS")
    assert repr(alone) == repr(adprun.evaluate(*swing, bound_effort=0.02))


@pytest.mark.slow
def test_with_no_horizon():
    prices = np.linspace(-30, 130, 1601)
    chances, values = moves(prices, 50 + 0.8 * (prices - 50), 8), np.zeros((1601, 11))
    for _ in range(400):
        later = 0.96 * chances @ values
        values = later.copy()
        values[:, :-1] = np.maximum(values[:, :-1], later[:, 1:] - prices[:, None])
        values[:, 1:] = np.maximum(values[:, 1:], later[:, :-1] + 0.85 * prices[:, None])
    env = Battery(discount=0.96)
    score = adprun.evaluate(env, adprun.solve(env, "auto", effort=0.1), bound_effort=0.1)
    assert holds(score, values[800, 0], times=2) and score.gap_at_most < 0.02


class Boiler(adprun.EventModel):
    """Fuel is bought at a price that jumps. A sale, which is rare, lets a larger tank be had."""

    sense = "min"
    criterion = "finite"
    horizon: int = 5
    discount: float = 0.95
    sale: float = 0.002

    def start(self):
        return {(0, 2): 0.5, (1, 2): 0.5}

    def world(self):
        return (10, 1)

    def actions(self):
        return adprun.Choices(range(7))

    def allowed(self, state, world, bought):
        return state[0] + bought <= (6 if world[0] < 1 else state[1])

    def events(self):
        return [{-100: self.sale, -2: 0.5 - self.sale, 3: 0.5}, [0.3, 0.4, 0.3]]

    def evolve(self, world, event):
        return (0.5 if event[0] == -100 else max(4, world[0] + event[0])), event[1]

    def transition(self, state, bought, seen):
        price, need = seen
        stock = state[0] + bought - int(need)
        return (max(stock, 0), max(state[1], stock)), price * bought + 300 * max(-stock, 0)

    def terminal_reward(self, state, world):
        return -0.8 * world[0] * state[0]


def by_recursion(env):
    prices, needs = env.events()

    @functools.cache
    def cost(state, world, stage):
        if stage == env.horizon:
            return env.terminal_reward(state, world)
        worlds = [
            (p * q, env.evolve(world, (jump, need)))
            for jump, p in prices.items()
            for need, q in enumerate(needs)
        ]
        steps = [env.transition(state, a, world) for a in range(7) if env.allowed(state, world, a)]
        return min(
            paid + env.discount * sum(p * cost(after, later, stage + 1) for p, later in worlds)
            for after, paid in steps
        )

    return sum(p * cost(state, env.world(), 0) for state, p in env.start().items())


@pytest.mark.slow
def test_costs_with_discrete_laws_and_a_world_that_is_paid_for_at_the_end():
    env = Boiler(sale=0.1)
    score = adprun.evaluate(env, adprun.solve(env, "auto", effort=0.1), bound_effort=0.1)
    assert holds(score, by_recursion(env), sign=-1, times=2) and score.gap_at_most < 0.01


@pytest.mark.slow
def test_a_state_that_learning_never_met_is_not_dropped():
    """The values are learned where there is no sale, and so know only the small tank."""
    usual, model = adprun.Model(Boiler(sale=1e-9)), adprun.Model(Boiler(sale=0.2))
    values = dataclasses.replace(fitted_backward(usual, 0.05, 0, adprun.Monitor()), model=model)
    assert values.levels.max() == 2
    design = Design(np.full(4_000, 5), 5, 64)
    sums = penalised_sums(values, values.greedy(), design, stream(0, "test"), unwatched)

    class Small(Boiler):
        def allowed(self, state, world, bought):
            return state[0] + bought <= 2

    bound, error = mean_interval(-sums.foresight)
    assert bound - 2 * error < by_recursion(model.env) < by_recursion(Small(sale=0.2)) - 10 * error


def test_the_paths_of_the_world_have_its_law():
    model = adprun.Model(adprun.environment("swing", **SMALL))
    logs = np.log(model.simulator.world.numbers(world_paths(model, 20_000, 3, stream(0, "test"))))
    assert stats.kstest(logs[2, :, 0], stats.norm(0, math.hypot(0.5, 0.05)).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_too_many_states_get_a_policy_and_a_reason():
    env = adprun.environment("storage", capacity=10**6, injection=100, withdrawal=100, horizon=6)
    with pytest.warns(Warning, match="information relaxation gives no bound.*201 actions"):
        score = adprun.evaluate(env, adprun.solve(env, "auto", effort=0.01))
    assert score.bound is None and score.value > 3 * score.value_error


class Crash(adprun.EventModel):
    criterion = "finite"
    horizon: int = 20

    def start(self):
        return [0]

    def world(self):
        return [0.0, 0.0]

    def actions(self):
        return adprun.Choices([0, 1])

    def events(self):
        return [stats.norm(), stats.uniform()]

    def evolve(self, world, event):
        world[:] = event[0], world[1] or event[1] < 1e-6

    def transition(self, state, action, world):
        return action * world[0] + 1e4 * world[1]


@pytest.mark.slow
@pytest.mark.parametrize(("bound", "seeds"), [("none", 30), ("auto", 3)])
def test_a_rare_and_lasting_change_is_allowed_for(bound, seeds):
    def rule(state, world):
        return int(world[0] > 0)

    optimum, env = 19 / math.sqrt(2 * math.pi) + 1e4 * 190 * 1e-6, Crash()
    scores = [
        adprun.evaluate(env, rule, bound=bound, bound_effort=0.1, seed=seed)
        for seed in range(seeds)
    ]
    assert sum(abs(own.value - optimum) > own.value_error for own in scores) <= 1 + seeds // 10
    assert bound == "none" or all(own.bound + own.bound_error > optimum for own in scores)
