"""What chooses a policy returns the winner, on paths that nothing else has used."""

import numpy as np
import pytest

import adprun
from adprun.algos import rollout
from adprun.algos.rollout import RolloutPolicyIteration
from adprun.policies.occupancy import OccupancyPolicy
from adprun.simulation import race, sampling
from adprun.simulation.paths import simulate_returns
from adprun.simulation.race import Entrant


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

    def transition(self, state, ticket, luck):
        state[0] += 1
        return luck[ticket] + (0.0, self.edge, -1.0)[ticket]


class Ruled(Lottery):
    @adprun.rule(ticket=range(3))
    def buy(self, state, ticket):
        return ticket


def test_auto_returns_the_winner_of_its_race(monkeypatch):
    monkeypatch.setattr(RolloutPolicyIteration, "improved", lambda *arguments: None)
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


@pytest.mark.filterwarnings("ignore::adprun.Note")
def test_the_verdict_on_a_network_has_paths_of_its_own(roots, monkeypatch):
    selecting, finalists = set(), RolloutPolicyIteration._finalists

    def watched(*arguments):
        found = finalists(*arguments)
        selecting.update(roots)
        roots.clear()
        return found

    monkeypatch.setattr(RolloutPolicyIteration, "_finalists", watched)
    adprun.solve(Lottery(), "rollout_pi", effort=0.002)
    assert roots and not selecting & set(roots)


def test_a_lead_within_the_noise_keeps_the_start(monkeypatch):
    start, rival = (OccupancyPolicy.always(ticket, 3) for ticket in (0, 1))
    monkeypatch.setattr(
        RolloutPolicyIteration, "_finalists", lambda *arguments: [Entrant("", rival)]
    )
    monkeypatch.setattr(rollout._Sampler, "__init__", lambda *arguments: None)
    for name, value in {"has_choices": True, "length": 1}.items():
        monkeypatch.setattr(rollout._Sampler, name, value, raising=False)

    def replacements(edge):
        model, learner = adprun.Model(Lottery(edge=edge)), RolloutPolicyIteration(effort=0.002)
        found = [
            learner.improved(model, Entrant("", start), k, adprun.Monitor()) for k in range(40)
        ]
        return np.count_nonzero([each is not None for each in found])

    assert replacements(0.0) <= 4 and replacements(1.0) == 40


def test_no_race_can_have_the_scores_stream():
    with pytest.raises(ValueError, match="Only a score"):
        race.Race.costing(adprun.Model(Lottery()), 0, "evaluation", 1_000)
