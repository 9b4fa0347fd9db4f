"""Simulated values hold their confidence where paths alone would mislead."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import adprun
from tests.helpers import slow_if


class Works(adprun.EventModel):
    """It earns 10 a day on average, and fire costs 3 a day on average, however rare it is."""

    discount = 0.9
    fire: float = 1e-6
    days: int = 10**9

    def start(self):
        return [0]

    def actions(self):
        return ["risk it", "insure"]

    def events(self):
        return [[0.5, 0.5], [1 - self.fire, self.fire]]

    def transition(self, day, insured, event):
        day[0] += day[0] < self.days
        return 9 + 2 * event[0] - (0.001 if insured else 3 / self.fire * event[1])

    def relaxations(self):
        return [replace(self, days=0)]

    @adprun.rule
    def bare(self, day):
        return 0


class Line(adprun.EventModel):
    """An M/M/1 queue, seen at its events."""

    sense, criterion = "min", "average"
    load: float = 0.95
    first: int = 0

    def start(self):
        return [self.first]

    def actions(self):
        return ["serve"]

    def events(self):
        return {1: self.load / (1 + self.load), -1: 1 / (1 + self.load)}

    def transition(self, jobs, action, change):
        waiting = jobs[0]
        jobs[0] = max(waiting + change, 0)
        return waiting

    @adprun.rule
    def bare(self, jobs):
        return 0


def scores(env, seeds, **settings):
    solution, settings = (
        adprun.solve(env, "fixed", policy="bare"),
        {"bound": "none", "max_states": 0, **settings},
    )
    with warnings.catch_warnings(action="ignore", category=adprun.Note):
        return [adprun.evaluate(env, solution, seed=k, **settings) for k in seeds]


def misses(found, truth):
    return sum(s.value is not None and abs(s.value - truth) > s.value_error for s in found)


@pytest.mark.parametrize("fire", [1e-4, 1e-5, 1e-6])
def test_a_stated_rare_loss_is_counted(fire):
    found = scores(Works(fire=fire), range(20))
    assert misses(found, 70) <= 3 and np.median([s.value_error for s in found]) < 10


def test_a_rare_loss_shows_in_the_gap():
    (score,) = scores(Works(), [0], bound="auto", max_states=100)
    assert 0.299 < score.gap_at_most < 0.4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("load", "seeds"), [(0.95, 40), (0.98, 10), slow_if(True, 0.99, 40), slow_if(True, 0.995, 20)]
)
def test_a_slow_queue_is_followed_until_it_forgets(load, seeds):
    found = scores(Line(load=load), range(seeds), paths=30)
    assert misses(found, load / (1 - load)) <= 1 + seeds // 10
    assert load > 0.98 or None not in [score.value for score in found]


def test_a_queue_without_a_mean_is_unresolved():
    (score,) = scores(Line(load=1.0), [0], paths=30, max_steps=2_000)
    assert score.value is None and "unstable" in score.unresolved


def test_a_distant_start_is_left_out_by_default():
    found = scores(Line(load=0.5, first=1_000), range(4))
    assert all(abs(score.value - 1) < 2 * score.value_error < 0.02 for score in found)


def test_more_paths_are_no_shorter():
    few, many = (scores(Line(load=0.5), [0], paths=paths)[0] for paths in (40, 160))
    assert 1.4 < few.value_error / many.value_error < 3


def test_a_periodic_rule_draws_no_warning():
    class Rota(Line):
        def transition(self, jobs, action, change):
            jobs[0] = (jobs[0] + 1) % 7
            return jobs[0] + change

    env = Rota(load=1.0)
    with warnings.catch_warnings(action="error"):
        score = adprun.evaluate(env, env.bare, "monte_carlo", paths=40)
    assert abs(score.value - 3) < 2 * score.value_error < 0.02


def sinking(params, state, action, rng, out):
    out[0] = state[0] + 1
    return 9 + 2 * adprun.uniform(rng) - 3e6 * (adprun.uniform(rng) < 1e-6)


class ByHand(adprun.Environment):
    def simulator(self):
        return adprun.Simulator(
            step=sinking, action_count=lambda params, state: 1, action_names="x", starts=[[0]]
        )

    @adprun.rule
    def bare(self, state):
        return 0


class ByChance(Works):
    def events(self):
        return range(3)

    def chance(self, day, insured, event):
        return self.fire if event == 2 else (1 - self.fire) / 2

    def transition(self, day, insured, event):
        day[0] += 1
        return (9.0, 11.0, 10 - 3 / self.fire)[event]


class Voyage(Works):
    criterion, discount = "total", None

    def allowed(self, day, insured):
        return day[0] < 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "truth"),
    [
        (ByHand(discount=0.9), 70),
        (ByChance(), 70),
        (Works(criterion="finite", horizon=10, discount=1), 70),
        (Voyage(), 70),
        (Works(criterion="average", discount=None, fire=1e-9), 7),
    ],
)
def test_a_rare_loss_is_covered_however_it_is_stated(env, truth):
    found = scores(env, range(4), paths=200)
    assert misses(found, truth) == 0 and None not in [score.value for score in found]
