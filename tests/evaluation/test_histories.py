"""The rows that `simulate` gives."""

import pytest
import scipy.stats

import adprun

pytestmark = pytest.mark.slow


class Kiosk(adprun.EventModel):
    criterion = "finite"
    horizon: int = 6

    def start(self):
        return {(0,): 0.5, (3,): 0.5}

    def actions(self):
        return range(3)

    def events(self):
        return [scipy.stats.poisson(1), scipy.stats.uniform(1, 2)]

    def transition(self, state, order, event):
        sold = min(state[0], int(event[0]))
        return [state[0] - sold + order], sold * event[1]

    def terminal_reward(self, state):
        return 0.0


class Fickle(Kiosk):
    def events(self):
        return ["none", "one"]

    def chance(self, state, order, buyers):
        empty = 1 / (1 + state[0])
        return empty if buyers == "none" else 1 - empty

    def transition(self, state, order, buyers):
        sold = int(buyers == "one")
        return [state[0] - sold + order], 2.0 * sold


class Line(adprun.EventModel):
    criterion = "average"

    def start(self):
        return [0]

    def actions(self):
        return ["wait"]

    def events(self):
        return ["arrival", "service"]

    def rate(self, state, action, event):
        return 1.0 * (state[0] < 3) if event == "arrival" else 2.0 * (state[0] > 0)

    def transition(self, state, action, event):
        return [state[0] + (1 if event == "arrival" else -1)], 0.0


@pytest.mark.parametrize("env", [Kiosk(), Fickle()], ids=["fixed law", "chances"])
def test_the_events_that_are_shown_replay_the_same_path(env):
    frame = adprun.simulate(env, lambda state: 1, paths=5, seed=3)
    assert frame.event.nunique() > 1 and not frame.terminal_reward.any()
    for _, path in frame.groupby("path"):
        start = path.state.iloc[0]
        again = adprun.simulate(env, lambda state: 1, events=list(path.event), start=start)
        for column in ("event", "next_state", "reward"):
            assert list(again[column]) == list(path[column])


def test_an_idle_tick_has_no_event():
    frame = adprun.simulate(Line(), lambda state: "wait", steps=200)
    moves = [
        after[0] - before[0] for before, after in zip(frame.state, frame.next_state, strict=True)
    ]
    assert moves == list(frame.event.map({"arrival": 1, "service": -1}).fillna(0))
    assert set(moves) == {-1, 0, 1}
