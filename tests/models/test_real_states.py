"""Real states, continuous laws and continuous time, against closed forms and second solvers."""

import math
import warnings

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import adprun
from adprun.algos.gridding import GRID_OPTIMUM
from adprun.models.events.cells import in_cells
from adprun.models.events.laws import EventLaw
from adprun.models.grids import Grid
from adprun.models.layout import Layout
from adprun.models.mesh import Mesh, corners_of
from benchmarks.grids import SHARES, growth_value
from examples.continuous import Growth
from examples.desk import Desk
from tests.helpers import run

slow = pytest.mark.slow


def on_grid(env, **settings):
    """The grid's optimum and its error, without the time that a score takes."""
    found = adprun.solve(env, **settings)._model.once(GRID_OPTIMUM, None)
    return found.value, sum(found.errors.values())


def assert_near(score, truth, share):
    assert abs(score.value - truth) <= 1.5 * score.value_error + share * abs(truth)
    assert abs(score.grid_optimum - truth) <= score.grid_error < 0.05 * abs(truth)
    assert (score.optimum, score.gap, score.gap_at_most, score.unresolved) == (None,) * 4


@pytest.mark.parametrize("cells", [1, 2, 8, 64])
@pytest.mark.parametrize(
    "law", [scipy.stats.lognorm(0.5), scipy.stats.uniform(2, 3), scipy.stats.gamma(0.5)]
)
def test_cells_keep_three_moments_and_stay_within_the_law(law, cells):
    ((part,),) = in_cells(EventLaw.of([law], fixed=True), cells).stages
    moments = [part.chances @ part.values**power for power in range(4)]
    assert moments == pytest.approx([1, *map(law.moment, (1, 2, 3))], rel=1e-4)
    assert part.chances.min() > 0 and (law.pdf(part.values) > 0).all()


POINTS = st.lists(st.integers(-400, 400), min_size=2, max_size=30, unique=True).map(
    lambda numbers: (np.sort(numbers) / 40) ** 3
)


@given(POINTS, POINTS, st.integers(0, 2**30))
def test_corners_are_neighbours_whose_weights_keep_the_mean(first, second, seed):
    grid = Grid((first, second))
    layout = Layout(2, grid)
    mesh = Mesh.of(grid)
    low, high = np.array([[first[0], second[0]], [first[-1], second[-1]]])
    states = np.random.default_rng(seed).uniform(low - 1, high + 1, (50, 2))
    states[:5] = np.column_stack([np.resize(first, 5), np.resize(second, 5)])
    for extends in (False, True):
        places, weights = corners_of(mesh, layout, layout.vectors(states), extends)
        corners = mesh.coordinates(layout)[places]
        mean = np.einsum("sc,scj->sj", weights, corners)
        assert mean == pytest.approx(states if extends else states.clip(low, high), abs=1e-6)
        assert weights.sum(axis=1) == pytest.approx(1) and (extends or weights.min() >= 0)
        assert (np.ptp(np.divmod(places, len(second)), axis=2) == 1).all()


def test_growth_is_solved_scored_stored_and_drawn():
    result = run("env=examples.continuous.Growth")
    truth = -11.292702
    assert growth_value(Growth(), SHARES).max() == pytest.approx(truth, abs=1e-6)
    assert abs(result["value"] - truth) <= 1.5 * result["value_error"] < 1e-3 * abs(truth)
    assert abs(result["grid_optimum"] - truth) <= result["grid_error"] < 1e-3 * abs(truth)
    assert (result["optimum"], result["gap"], result["gap_at_most"]) == (None, None, None)
    assert not result["exact"] and "more points" in result["grid"]["advice"]

    solution = adprun.load("run")
    assert {solution.act([output]) for output in (0.123, 0.5, 2.2222)} == {0.36}
    frame = solution.to_frame()
    values = growth_value(Growth(), 0.36) + np.log(Growth().grid()[0] / 0.5) / 0.64
    assert frame.grid_value.tolist() == pytest.approx(values, abs=2e-3)


def test_the_grids_error_covers_the_true_one_and_falls_with_the_points():
    rng = np.random.default_rng(0)
    ranges = {"alpha": (0.2, 0.7), "discount": (0.8, 0.97), "spread": (0.05, 0.3), "high": (3, 5)}
    ratios = []
    for _ in range(50):
        env = Growth(low=0.02, **{name: rng.uniform(*ends) for name, ends in ranges.items()})
        value, error = on_grid(env)
        ratios.append(abs(value - growth_value(env, SHARES).max()) / error)
    assert np.sum(np.less(ratios, 1)) >= 45 and np.median(ratios) > 0.1
    assert on_grid(Growth(points=801))[1] < on_grid(Growth(points=101))[1] / 10


@slow
def test_paths_that_leave_the_grid_are_scored_truly_and_reported():
    env = Growth(high=0.55, points=51)
    with pytest.warns(UserWarning, match=r"leave the grid: state\[0\] went .* Widen grid"):
        score = adprun.evaluate(env, adprun.solve(env))
    assert abs(score.grid_optimum + 11.292702) <= score.grid_error
    assert score.value == pytest.approx(-11.292702, rel=5e-3)
    assert score.grid["outside"] > 0.1 and "widen" in score.grid["advice"]


@slow
def test_a_function_and_a_papers_method_are_scored_on_the_true_state():
    env = Growth()
    score = adprun.evaluate(env, lambda state: 0.2 if state[0] % 1 else 0.9)
    assert abs(score.value - growth_value(env, 0.2)) <= 1.5 * score.value_error < 0.01
    assert "gap           about 9.5" in repr(score) and "no proof" in repr(score)

    solution = adprun.solve(env, "alp")
    score = adprun.evaluate(env, solution)
    assert solution.bound is None and score.bound is None
    assert -11.6 < score.value < -11.2927 + score.value_error
    paths = adprun.simulate(env, solution, steps=3)
    (output,), saved, shock = paths.loc[1, ["state", "action", "event"]]
    assert paths.next_state[1] == pytest.approx(((saved * output) ** 0.4 * shock,))


class Saver(adprun.EventModel):
    """Its moves are in quarters, so a grid of sixteenths loses nothing. A job is whole."""

    criterion = "finite"
    horizon: int = 6
    discount: float = 0.9
    wages = (0.25, 1.0)

    def start(self):
        return {(1.0, 0): 0.3, (0.5, 1): 0.7}

    def grid(self):
        return [np.linspace(0, 3, 49), None]

    def actions(self):
        return adprun.Choices([0.25, 0.5, 1.0])

    def wage(self, state):
        return self.wages[state[1]]

    def allowed(self, state, spent):
        return state[0] < 3 and spent <= state[0] + self.wage(state)

    def events(self):
        return {0: 0.4, 1: 0.6}

    def transition(self, state, spent, job):
        assets, held = state
        return (min(3, assets + self.wages[held] - spent), job), math.sqrt(spent)

    def terminal_reward(self, state):
        return 0.9 * state[0]


def savers_value(assets, job, left):
    if assets == 3 or not left:
        return 0.9**left * 0.9 * assets
    cash = assets + Saver.wages[job]
    return max(
        math.sqrt(spent)
        + 0.9
        * sum(p * savers_value(min(3, cash - spent), k, left - 1) for k, p in ((0, 0.4), (1, 0.6)))
        for spent in (0.25, 0.5, 1.0)
        if spent <= cash
    )


@slow
@pytest.mark.parametrize("stored_entries", [10**9, 0], ids=["stored", "worked out"])
def test_whole_coordinates_early_ends_and_a_terminal_reward(stored_entries, monkeypatch):
    monkeypatch.setattr("adprun.models.events.discretising.STORED_ENTRIES", stored_entries)
    truth = 0.3 * savers_value(1.0, 0, 6) + 0.7 * savers_value(0.5, 1, 6)
    assert on_grid(Saver()) == pytest.approx((truth, 0), abs=1e-9)


class Rounded(adprun.EventModel):
    """Whole states and a continuous law, with no grid."""

    criterion = "average"

    def start(self):
        return [0]

    def actions(self):
        return adprun.Choices(range(4))

    def events(self):
        return scipy.stats.norm(0, 1.3)

    def transition(self, state, push, noise):
        return [max(0, min(12, round(state[0] + push - 1 + noise)))], state[
            0
        ] ** 0.5 - 0.4 * push**2


@slow
def test_auto_solves_a_continuous_law_by_cells():
    edges = np.r_[-np.inf, np.arange(12) + 0.5, np.inf]
    means = np.arange(13) + np.arange(4)[:, None] - 1
    chances = np.diff(scipy.stats.norm.cdf(edges, means[..., None], 1.3))
    rewards = np.arange(13)[:, None] ** 0.5 - 0.4 * np.arange(4) ** 2
    truth = adprun.solve(adprun.from_arrays(list(chances), rewards, criterion="average")).estimate
    env = Rounded()
    assert_near(adprun.evaluate(env, adprun.solve(env, "auto")), truth, share=1e-3)


class Errand(adprun.EventModel):
    """Steps of an exponential length until 10 is passed, which takes 11 on average."""

    criterion = "total"
    sense = "min"

    def start(self):
        return [0.0]

    def grid(self):
        return [10 * np.linspace(0, 1, 201) ** 0.5]

    def actions(self):
        return adprun.Choices(["walk", "ride"])

    def ended(self, state):
        return state[0] > 10

    def events(self):
        return scipy.stats.expon()

    def transition(self, state, gait, length):
        state[0] += length
        return 1.0 if gait == "walk" else 0.5

    @adprun.limit(at_most=4)
    def rides(self, state, gait):
        return gait == "ride"


@slow
def test_a_limit_is_met_on_the_true_model_under_total_reward():
    env = Errand()
    score = adprun.evaluate(env, adprun.solve(env))
    assert_near(score, 7 + 4 * 0.5, share=1e-2)
    assert score.limits["rides"]["met"] and score.limits["rides"]["value"] > 3.8


class Sale(adprun.EventModel):
    criterion = "finite"
    horizon = 2.5
    discount: float = 0.8

    def start(self):
        return [5]

    def actions(self):
        return adprun.Choices([1.0, 2.0, 3.0])

    def ended(self, state):
        return state[0] == 0

    def events(self):
        return ["sale"]

    def rate(self, time, state, price, event):
        return (2 + 3 * time) * math.exp(-price / 2)

    def reward_rate(self, state, price, time):
        return -0.1 * time * state[0]

    def transition(self, state, price, event):
        return [state[0] - 1], price

    def terminal_reward(self, state):
        return 1 + 0.2 * state[0]

    @adprun.rule
    def late_cut(self, state, time):
        return 3.0 if time < 1.9 else 1.0


def sales_value(prices_at):
    stock = np.arange(6)

    def slope(time, values):
        gains = [
            (2 + 3 * time) * math.exp(-price / 2) * (price - np.diff(values))
            - 0.1 * time * stock[1:]
            for price in prices_at(time)
        ]
        return -math.log(0.8) * values - np.append(0, np.max(gains, axis=0))

    solved = scipy.integrate.solve_ivp(slope, (2.5, 0), 1 + 0.2 * stock, rtol=1e-9, max_step=0.01)
    return solved.y[5, -1]


@slow
def test_rates_that_depend_on_time_agree_with_the_differential_equation():
    env = Sale()
    solution = adprun.solve(env)
    assert_near(adprun.evaluate(env, solution), sales_value(lambda time: (1, 2, 3)), share=1e-3)
    assert [solution.act([1], time=0.1), solution.act([5], 2.49)] == [3.0, 2.0]
    with pytest.raises(adprun.InputError, match="below the horizon"):
        solution.act([5], time=2.5)

    score = adprun.evaluate(env, env.late_cut)
    truth = sales_value(lambda time: [3 if time < 1.9 else 1])
    assert abs(score.value - truth) <= 1.5 * score.value_error < 0.02
    path = adprun.simulate(env, solution, seed=1)
    assert path.time.is_monotonic_increasing and path.time.max() < 2.5
    assert path.event.notna().tolist() == (path.state != path.next_state).tolist()


class Tank(adprun.EventModel):
    """It sells a share of what is left. The value is linear in the stock, so the grid is exact."""

    criterion = "finite"
    horizon: int = 4

    def start(self):
        return [7.3]

    def grid(self):
        return [np.linspace(0, 10, 9)]

    def world(self):
        return 1.0

    def actions(self):
        return adprun.Choices([0.0, 0.55])

    def events(self):
        return scipy.stats.uniform(0, 2)

    def evolve(self, world, price):
        return price

    def transition(self, state, share, world):
        return [(1 - share) * state[0]], share * state[0] * world


@slow
def test_a_world_on_a_grid_gives_an_estimate_and_no_gap():
    prices = (np.arange(10_000) + 0.5) / 5_000
    later = 0.0
    for _ in range(3):
        later = np.maximum(later, 0.55 * prices + 0.45 * later).mean()
    truth = 7.3 * max(later, 0.55 + 0.45 * later)
    result = run(f"env={__name__}.Tank", "algo.effort=0.05", "eval.bound_effort=0.05")
    score = adprun.Score(
        **{key: result[key] for key in result.keys() & adprun.Score.__annotations__}
    )
    assert_near(score, truth, share=1e-3)
    assert "on its grid" in score.bound_method
    assert adprun.load("run").act([3.21], 2, world=1.9) == 0.55
    assert adprun.load("run").act([3.21], 2, world=0.1) == 0.0


def variant(base, **members):
    return type(base.__name__, (base,), members)


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (variant(Growth, grid=None), r"whole numbers, not \[0.5\].*\n    def grid"),
        (variant(Growth, grid=None, start=lambda self: [1]), r"into the state.*\n    def grid"),
        (variant(Growth, grid=lambda self: [[1, 3, 2]]), "entry 0 must be None, or at least 3"),
        (variant(Growth, grid=lambda self: [[1, 2, 3], None]), "2 entries, but the state has 1"),
        (variant(Growth, grid=lambda self: [[0, 1, 2]]), "state 0, .*math domain error"),
        (variant(Growth, parts=lambda self: None), r"a grid, so it cannot have parts\(\)"),
        (
            variant(Saver, start=lambda self: [0.5, 0.5]),
            r"state\[1\] is 0.5, but grid\(\) has None",
        ),
        (variant(Desk, criterion="average"), "takes a time, so it needs"),
        (
            variant(Desk, reward_rate=lambda self, state, action, stage: 0),
            "name the argument `time`",
        ),
    ],
)
def test_slips_are_refused_with_the_way_to_mend_them(env, message):
    with pytest.raises(adprun.InputError, match=message), warnings.catch_warnings(action="ignore"):
        adprun.Model(env())


class Older(adprun.EventModel):
    """It has a helper named grid, and calls its event the time."""

    discount: float = 0.5

    def grid(self):
        return [np.arange(3)]

    def start(self):
        return [0]

    def actions(self):
        return adprun.Choices(self.grid()[0])

    def events(self):
        return {2: 1.0}

    def transition(self, state, action, time):
        return [action], action * time


def test_a_helper_named_grid_and_an_argument_named_time_keep_their_meanings():
    with pytest.warns(UserWarning, match="taken for a helper of actions"):
        assert adprun.solve(Older()).estimate == pytest.approx(8)
    env = variant(Older, grid=(4, 4), actions=lambda self: adprun.Choices([1]))()
    assert adprun.evaluate(env, adprun.solve(env)).gap == 0
    with pytest.raises(adprun.InputError, match="whole number of decisions"):
        Older(criterion="finite", horizon=2.5)
