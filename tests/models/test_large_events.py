"""Listing and recording an event model, at sizes where their quick paths are taken."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import adprun
from adprun.models.events import listing
from adprun.models.events.backup import Record
from adprun.models.model import Model
from adprun.models.search import scatters_beyond
from adprun.tables.index import GrowingIndex
from tests.helpers import run

pytestmark = pytest.mark.slow


@given(st.integers(0, 10**6), st.sampled_from([1, 3, 1_000]))
def test_a_growing_index_is_a_dictionary(seed, scatter):
    rng, index, plain = np.random.default_rng(seed), GrowingIndex(3), {}
    for reach in (6, 9, 9 * scatter, 20):
        states = rng.integers(-reach, reach, (3_000, 3))
        expected = [plain.setdefault(state, len(plain)) for state in map(tuple, states.tolist())]
        assert index.extend(states).tolist() == expected
    assert bool(len(index.index.box)) == (scatter < 1_000)
    assert list(map(tuple, index.take_sorted().tolist())) == sorted(plain)


class Drift(adprun.EventModel):
    """With a wide `gap` its states leave their box empty. Events often lead to the same state."""

    gap: int = 1

    def start(self):
        return [0, 0]

    def actions(self):
        return range(3)

    def allowed(self, state, action):
        return state[0] < 39 and (action != 1 or state[0] % 2 == 0)

    def events(self):
        return [0.1, 0.2, 0.3, 0.15, 0.25]

    def transition(self, state, action, event):
        state[0] = min(39, max(0, state[0] + event - 2))
        state[1] = (state[1] // self.gap + action) % 40 * self.gap
        return (state[0] * state[1] + event) % 3 - 0.3 * action


@pytest.mark.parametrize("gap", [1, 12, 1_000])
@pytest.mark.parametrize("recorded", [True, False])
def test_recorded_and_worked_out_backups_agree_with_the_table(monkeypatch, gap, recorded):
    monkeypatch.setattr("adprun.models.events.backup.PAIRS_PER_BLOCK", 200)
    monkeypatch.setattr(listing, "MOST_SPARE_BYTES", 1e9 if recorded else -1e9)
    model, rng = Model(Drift(gap=gap)), np.random.default_rng(0)
    mdp, backup, values = model.table.mdp, model.backup, rng.normal(size=len(model.space))
    worth, first = mdp.action_values(values, 0.9), mdp.first_pair[:-1]
    rule, mixed = np.zeros(mdp.states, np.int32), 1 / np.diff(mdp.first_pair)[mdp.owner]
    best, out = np.maximum.reduceat(worth, first), np.empty(mdp.states)
    for sweep, expected in [
        (backup.optimal(0.9, rule), best),
        (backup.following(0.9, rule), best),
        (backup.following(0.9, mixed), np.add.reduceat(mixed * worth, first)),
    ]:
        span = sweep(values, out, 0.0)
        np.testing.assert_allclose(out, expected, atol=1e-13)
        assert span == ((out - values).min(), (out - values).max())
    assert isinstance(backup._kernel[1], Record) == recorded


def test_answers_ignore_the_number_of_threads(monkeypatch):
    answers = []
    for threads in "12":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        answers.append(adprun.solve(adprun.environment("lost_sales", lead_time=5)))
    assert np.array_equal(answers[0].bias, answers[1].bias)
    assert answers[0].estimate == pytest.approx(4.813897, abs=2e-6)


class Digits(adprun.EventModel):
    """It remembers its last five actions, so all its states are equally likely at random."""

    base: int = 10

    def start(self):
        return [0] * 5

    def actions(self):
        return adprun.Choices(range(self.base))

    def events(self):
        return [1.0]

    def transition(self, state, digit, event):
        state[:] = (*state[1:], digit)
        return 0.0


def test_random_walks_show_a_model_too_large_and_never_one_that_just_fits():
    simulator = adprun.Model(Digits()).simulator
    assert scatters_beyond(simulator, 10**5 // 4)
    assert not any(scatters_beyond(simulator, 10**5 + more) for more in range(0, 2_000, 100))


def test_a_vast_model_is_not_counted_to_the_limit():
    counted = []
    model = adprun.Model(Digits(base=100), progress=lambda done, total: counted.append(done))
    assert not model.fits(4_000_000)
    assert max(counted) < 4_000_000 / 100 / 4


def digit_sum(states):
    return np.column_stack((np.ones(len(states)), states.sum(axis=1)))


def test_features_do_not_have_the_states_counted_against_max_states_0(monkeypatch):
    asked = []
    monkeypatch.setattr(adprun.Model, "fits", lambda self, most: asked.append(most) or False)
    settings = "algo=mg_lstd", f"algo.features={__name__}.digit_sum", "algo.length=100"
    run(f"env={__name__}.Digits", "env.base=100", *settings, "eval.max_states=0", "eval=none")
    assert max(asked) <= 10_000
