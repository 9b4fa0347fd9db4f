"""An edit costs only the user's own functions, and no result depends on the form of a loop."""

import json
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import adprun
from adprun.compiling import linking, sharing

MODEL = """
import adprun

class Stall(adprun.EventModel):
    sense = "min"
    discount: float = 0.9
    {setting}

    def start(self): return [0] * {width}
    def actions(self): return adprun.Choices(range(3))
    def allowed(self, state, order): return state[0] + order <= 5
    def events(self): return [0.25, 0.75]

    def transition(self, state, order, demand):
        lost = max(demand - state[0] - order, 0)
        return [max(state[0] + order - demand, 0), *state[1:]], order + {penalty} * lost
"""
PROGRAM = """
import json, adprun, stall
from adprun.compiling.cache import LoopCache

built, save = [], LoopCache.save_overload
LoopCache.save_overload = lambda cache, *others: (
    built.append(cache._py_func.__code__.co_name), save(cache, *others)
)
env = stall.Stall()
never = adprun.evaluate(env, lambda state: 0, "monte_carlo", paths=4000)
print(json.dumps([adprun.solve(env).estimate, never.value, built]))
"""


@pytest.mark.slow
def test_an_edit_compiles_no_loop_and_is_heeded():
    def run(penalty, setting="", width=2):
        Path("stall.py").write_text(MODEL.format(penalty=penalty, setting=setting, width=width))
        return json.loads(subprocess.check_output([sys.executable, "-B", "-c", PROGRAM]))

    run(2.0)
    low, high = np.random.default_rng().uniform([0.1, 0.6], [0.4, 0.9])  # so never on disk
    width = int(np.random.default_rng().integers(3, 60))
    for penalty, *edit in [(low, low), (high, "self.price", f"price: float = {high}", width)]:
        edit[0] = f"({edit[0]} + 0 * {low})"
        optimum, never, built = run(*edit)
        assert optimum == pytest.approx(0.75 * penalty / 0.1)  # an order costs more than a loss
        assert never == pytest.approx(optimum, rel=0.03)
        assert "_number" in built and set(built) <= {"_number", "_test", "pack"}


class Bakery(adprun.EventModel):
    discount: float = 0.9
    price: float = 2.3
    is_open: bool = True
    costs: tuple[float, ...] = (0.0, 0.7, 1.1)

    def start(self):
        return [0, 0]

    def actions(self):
        return adprun.Choices(range(3))

    def events(self):
        return [0.3, 0.5, 0.2]

    def transition(self, state, baked, demand):
        sold = min(state[0] + state[1], demand) * self.is_open
        return (baked, max(state[0] - demand, 0)), self.price * sold**0.9 - self.costs[baked]

    @adprun.rule(level=range(4))
    def up_to(self, state, level=2):
        return min(2, max(0, level - state[0]))


def test_results_do_not_depend_on_when_a_loop_is_specialised(monkeypatch):
    def results(patience):
        monkeypatch.setattr(sharing, "PATIENCE", patience)
        monkeypatch.setattr(sharing, "is_at_hand", lambda *given: False)
        monkeypatch.setattr(sharing, "_heavy", set())
        monkeypatch.setattr(linking, "_tiered", {})
        env = Bakery()
        returns = adprun.evaluate(env, env.up_to, "monte_carlo", paths=50)._returns
        return returns.tolist(), adprun.solve(env).values.tolist(), bool(sharing._heavy)

    *shared, was_built = results(np.inf)
    assert not was_built
    assert results(1e-9) == (*shared, True)


def test_each_model_of_one_class_has_its_own_settings():
    values = [adprun.solve(Bakery(**own)).estimate for own in ({}, {"is_open": False}, {})]
    assert values[0] == values[2] > 1 and values[1] == pytest.approx(0, abs=1e-9)


def test_no_thread_gets_a_loop_that_has_no_cache_yet(monkeypatch):
    entered, kind = threading.Event(), linking.LoopCache

    def slowly(function):
        entered.set()
        time.sleep(0.2)
        return kind(function)

    def loop():
        return "of this test alone"

    monkeypatch.setattr(linking, "LoopCache", slowly)
    first = threading.Thread(target=linking.specialise, args=(loop,))
    first.start()
    assert entered.wait(10)
    assert isinstance(linking.specialise(loop)._cache, kind)
    first.join()
