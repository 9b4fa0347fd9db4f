import subprocess
import sys
from pathlib import Path

PROGRAM = """
import numpy as np
import adprun, helper
from adprun.models.checker import _draw
from adprun.compiling.linking import specialise
from adprun.models.simulator import CompiledSimulator

BONUS = {bonus}

def step(params, state, action, rng, out):
    return helper.reward() + BONUS

def count(params, state):
    return 1

simulator = adprun.Simulator(step=step, action_count=count, action_names=["a"], starts=[[0]])
simulator = CompiledSimulator(simulator)
loop, rewards = specialise(_draw, simulator.code), np.zeros(1)
loop((), np.zeros(1, int), 0, np.zeros(1, np.uint64), np.zeros((1, 1), int), rewards)
print(rewards[0], sum(loop.stats.cache_hits.values()))
"""


def reward_and_cache_hits(bonus, reward):
    marker = f"# {Path.cwd()}\n"  # so that no earlier test run has cached this
    Path("program.py").write_text(marker + PROGRAM.format(bonus=bonus))
    Path("helper.py").write_text(
        f"import numba\n\n@numba.njit\ndef reward():\n    return {reward}\n"
    )
    return subprocess.check_output([sys.executable, "-B", "program.py"], text=True).split()


def test_a_loop_is_cached_until_anything_that_it_calls_changes():
    reward_and_cache_hits(1.0, 10.0)
    assert reward_and_cache_hits(1.0, 10.0) == ["11.0", "1"]
    assert reward_and_cache_hits(2.0, 10.0)[0] == "12.0"
    assert reward_and_cache_hits(2.0, 20.0)[0] == "22.0"
