"""What chooses a policy returns the winner, on paths that nothing else has used."""

import math

import numpy as np
import pytest

import adprun
from adprun.algos import auto
from adprun.algos.learning import Rounds
from adprun.algos.rollout import RolloutRounds
from adprun.algos.value_network import ValueRounds
from adprun.policies.occupancy import OccupancyPolicy
from adprun.simulation import race, sampling
from adprun.simulation.paths import simulate_returns
from adprun.simulation.race import Entrant, Placing


class Lottery(adprun.EventModel):
    """Three tickets, worth 0, `edge` and -1 on average, in a state that never recurs."""

    discount = 0.5
    edge: float = 1.0

    def start(self):
        return [0]

    def actions(self):
        return ["plain", "better", "worse"]

    def events(self):
        return [{-1: 0.5, 1: 0.5}] * 3

    def transition(self, state, ticket, noise):
        state[0] += 1
        return noise[ticket] + (0.0, self.edge, -1.0)[ticket]


class Ruled(Lottery):
    @adprun.rule(ticket=range(3))
    def buy(self, state, ticket):
        return ticket


def test_auto_returns_the_winner_of_its_race(monkeypatch):
    monkeypatch.setattr(Rounds, "advance", lambda *arguments: None)
    solution = adprun.solve(Lottery(), "auto", max_states=0, effort=0.01)
    assert (solution.parameters["winner"], solution.act((0,))) == ("always better", "better")


@pytest.fixture
def roots(monkeypatch):
    """The stream of each simulation, in order."""
    seen = []

    def watched(model, policy, plan, paths, root, *more, **named):
        seen.append(int(root[0]))
        return simulate_returns(model, policy, plan, paths, root, *more, **named)

    for module in (race, sampling):
        monkeypatch.setattr(module, "simulate_returns", watched)
    return seen


def test_tuning_never_sees_the_paths_of_the_score(roots):
    env = Ruled()
    solution = adprun.solve(env, "tune", effort=0.01)
    tuned, roots[:] = set(roots), []
    adprun.evaluate(env, solution, max_states=0, bound="none", paths=100)
    assert tuned and roots and not tuned & set(roots)


@pytest.mark.parametrize(
    ("algo", "kind"), [("rollout_pi", RolloutRounds), ("value_network", ValueRounds)]
)
def test_the_verdict_on_a_network_has_paths_of_its_own(roots, monkeypatch, algo, kind):
    selecting, winner = set(), kind.winner

    def watched(rounds):
        selecting.update(roots)
        roots.clear()
        return winner(rounds)

    monkeypatch.setattr(kind, "winner", watched)
    adprun.solve(Lottery(), algo, effort=0.002)
    assert roots and selecting and not selecting & set(roots)


def test_a_lead_within_the_noise_keeps_the_start(monkeypatch):
    start, rival = (Entrant("", OccupancyPolicy.always(ticket, 3)) for ticket in (0, 1))
    monkeypatch.setattr(RolloutRounds, "_finalists", lambda *arguments: [rival])

    def replacements(edge):
        model = adprun.Model(Lottery(edge=edge))
        found = [
            RolloutRounds(model, start, 0.002, k, adprun.Monitor()).winner() for k in range(40)
        ]
        return np.count_nonzero([each is not None for each in found])

    assert replacements(0.0) <= 4 and replacements(1.0) == 40


def scripted(name, worths, settles=False):
    """A learner whose policy is worth so much after each round. The start is worth 50."""

    class Scripted(Rounds):
        def one_round(self):
            self.best = Entrant(name, None, {"worth": worths[self.done]})
            self.last_gain = worths[self.done] - worths[max(0, self.done - 1)]
            self.is_over = self.done + 1 == len(worths)
            self.has_settled = self.is_over and settles

        def work_left(self):
            return 1

        def winner(self):
            return placed(self.best) if self.best.parameters["worth"] > 50 else None

        def duel(self, rival, best, work, purpose):
            return placed(rival), placed(best)

    def placed(entrant):
        return Placing(entrant, np.full(4, float(entrant.parameters["worth"])))

    return Scripted


@pytest.mark.parametrize(
    ("values", "settles", "rollouts", "winner", "rounds"),
    [
        ([90, 99, 99], True, [80, 90, 95, 96], "values", (3, 0)),  # it has settled
        ([200, 220, 240, 260], False, [51, 52, 53, 54], "values", (4, 1)),  # a hopeless rival
        ([80, 90, 95, 99], False, [70, 75, 76, 77], "values", (4, 3)),
        ([55, 56, 57, 58], False, [70, 90, 95, 96], "rollouts", (3, 4)),
        ([80, 90, 95, 96], False, [70, 90, 94, 98], "rollouts", (4, 4)),  # it catches up
        ([60, 80, 90, 99], False, [70, 90, 94, 95], "values", (4, 4)),
        ([40, 45, 48, 49], False, [30, 35, 36, 60], "rollouts", (4, 4)),  # the leader fails
        ([40, 45, 48, 49], False, [30, 35, 36, 37], None, (4, 4)),
    ],
)
def test_auto_spends_its_budget_where_it_pays(
    monkeypatch, values, settles, rollouts, winner, rounds
):
    monkeypatch.setattr(auto, "ValueRounds", scripted("values", values, settles))
    monkeypatch.setattr(auto, "RolloutRounds", scripted("rollouts", rollouts))
    contest = auto._Contest(adprun.Model(Lottery()), None, 1.0, 0, adprun.Monitor())
    found = contest.outcome(math.inf)[1]
    assert (found and found.entrant.name) == winner
    assert (contest._values.done, contest._rollouts.done) == rounds
