"""A researcher's own algorithm: its policy, its curve, its budget, its storage and its slips."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import adprun
from adprun.runs import catalogue
from tests.helpers import ROOT, command, read_rows, run, slow_if, sweep
from tests.simulation.test_sampler import Eager, Stall, Weather

QUEUE = "env=queue", "env.buffer=20", "eval.baselines=false"
LEARNED = np.zeros(4)  # which `from_module` reads, and one algorithm changes in place


def nearest(states, stages, levels):
    return -np.abs(states[:, :1] - levels)


def from_module(states, stages):
    return nearest(states, stages, LEARNED)


class Mine(adprun.Algorithm):
    way: str = "arrays"
    steps: int = 1  # between two questions

    def solve(self, model, seed, monitor):
        paths = model.sampler(seed, paths=10)
        levels = np.linspace(0, 20, paths.actions)
        while not monitor.is_spent:
            for _ in range(self.steps):
                paths.step(paths.allowed.argmax(axis=1))
            levels *= 0.99
            monitor.tick(policy=self.policy(levels), size=levels.sum())
        return adprun.Solution(policy=self.policy(levels), stop="budget")

    def policy(self, levels):
        LEARNED[: len(levels)] = levels
        return {
            "arrays": lambda: adprun.ScorePolicy(nearest, levels=levels),
            "closure": lambda: adprun.ScorePolicy(lambda states: nearest(states, 0, levels)),
            "module": lambda: adprun.ScorePolicy(from_module),
            "agent": Eager,
            "function": lambda: nearest,
            "shape": lambda: adprun.ScorePolicy(lambda states, stages: states[:, 0]),
            "transposed": lambda: adprun.ScorePolicy(lambda s: nearest(s, 0, levels).T),
            "nan": lambda: adprun.ScorePolicy(nearest, levels=levels * np.nan),
            "misnamed": lambda: adprun.ScorePolicy(nearest, weights=levels),
            "random": lambda: adprun.ScorePolicy(lambda s: np.random.rand(len(s), 4)),
            "batch": lambda: adprun.ScorePolicy(lambda s: nearest(s - s.mean(), 0, levels)),
            "ragged": lambda: adprun.ScorePolicy(nearest, levels=[levels, 1]),
        }[self.way]()


MINE = f"algo={__name__}.Mine"


def test_a_class_runs_with_no_file_and_its_curve_has_true_gaps_early_and_late():
    result = run(*QUEUE, MINE, "algo.steps=2", "max_samples=4010")
    assert (result["samples"], result["settings"]["algo"]["steps"]) == (4000, 2)
    scored = [row for row in read_rows("run/trace.csv") if row["gap"]]
    samples = [int(row["samples"]) for row in scored]
    assert len(samples) == 11 and samples[0] < 100 and samples[-3] > 2_500 and samples[-1] == 4000
    env = adprun.environment("queue", buffer=20)
    for row in scored[::5]:
        levels = np.linspace(0, 20, 4) * 0.99 ** int(row["iteration"])
        by_hand = {state: int(np.abs(state - levels).argmin()) for state in range(21)}
        table = adprun.TablePolicy([list(by_hand.values())], adprun.Model(env).space)
        assert float(row["gap"]) == pytest.approx(adprun.evaluate(env, table).gap)


def test_checkpoints_take_neither_the_methods_time_nor_its_samples():
    clock = [0.0]

    def score(policy):
        clock[0] += 100
        adprun.Model(Weather()).sampler(0).step(0)
        return {"gap": 0.5}

    monitor = adprun.Monitor(score=score, checkpoints=5)
    with monitor.watching(lambda policy: policy, lambda: clock[0]):
        for _ in range(20):
            clock[0] += 1
            monitor.tick(policy="any")
    assert [row["iteration"] for row in monitor.trace if "gap" in row] == [1, 2, 4, 8, 16]
    assert monitor.trace[-1]["seconds"] == pytest.approx(20, abs=0.1) and not monitor.meter.used


@pytest.mark.parametrize(
    ("way", "message"),
    [
        ("function", r"monitor.tick takes a policy, not a function.*adprun.ScorePolicy"),
        ("shape", r"the shape \(2, 4\), but it gave \(2,\)"),
        ("transposed", r"but it gave \(4, 2\)"),
        ("nan", "In state 0, the policy gives an allowed action the score NaN"),
        ("misnamed", r"must take \(states, stages, weights\)"),
        ("random", "other scores when it is asked again"),
        ("batch", "must not depend on the rest of the batch"),
        ("ragged", "levels must be an array of numbers"),
    ],
)
def test_a_slip_gets_a_plain_message(way, message):
    with pytest.raises(adprun.InputError, match=message):
        run(*QUEUE, MINE, f"algo.way={way}", "max_samples=100")


def test_a_method_that_would_never_stop_or_ignores_its_budget_is_stopped():
    class Idle(adprun.Algorithm):
        def solve(self, model, seed, monitor):
            while not monitor.is_spent:
                pass

    class Greedy(adprun.Algorithm):
        def solve(self, model, seed, monitor):
            paths = model.sampler(seed)
            while True:
                paths.step(0)
                monitor.tick(policy=adprun.ScorePolicy(nearest, levels=[paths.samples] * 4))

    env = adprun.environment("queue", buffer=20)
    with pytest.raises(adprun.InputError, match="takes no samples"):
        adprun.solve(env, Idle())
    with pytest.warns(adprun.Note, match="past max_samples"):
        assert adprun.solve(env, Greedy(), max_samples=7).policy.arrays()["array.levels"][0] == 7


@pytest.mark.parametrize("way", ["arrays", "closure", "module"])
def test_a_policy_is_stored_whole_as_arrays_or_else_as_a_table(way):
    result = run(*QUEUE, MINE, f"algo.way={way}", "max_samples=1000")
    LEARNED[:] = 0
    loaded = adprun.load("run")
    assert loaded.policy.kind == ("scores" if way == "arrays" else "table")
    assert run(*QUEUE, "algo=saved", "algo.path=run", folder="again")["value"] == result["value"]
    env = adprun.environment("queue", buffer=20)
    history = adprun.simulate(env, loaded, steps=200)
    assert [loaded.act(state) for state in history.state] == history.action.tolist()
    assert history.action.nunique() > 1


@pytest.mark.slow
@pytest.mark.parametrize("way", ["closure", "module", "agent"])
def test_a_run_says_so_when_it_cannot_store_the_policy(way, monkeypatch):
    monkeypatch.setattr(adprun.Model, "may_list", lambda *limits: False)
    model = "env=tests.simulation.test_sampler.Stall", "eval.max_states=0", "eval.baselines=false"
    monkeypatch.setitem(globals(), "LEARNED", np.zeros(3))
    (job,) = sweep(*model, MINE, f"algo.way={way}", "max_samples=100", "eval.checkpoints=0")
    result = json.loads(Path("sweep", job["folder"], "result.json").read_text())
    assert result["value"] is not None and not list(Path("sweep").glob("*/policy.npz"))
    assert any("The policy is not stored, since" in note for note in result["notes"])


def test_a_stored_policy_is_refused_once_its_function_has_changed(monkeypatch):
    run(*QUEUE, MINE, "max_samples=100")
    monkeypatch.setitem(globals(), "nearest", lambda states, stages, levels: states + levels)
    with pytest.raises(adprun.InputError, match="has changed since the policy was stored"):
        adprun.load("run")


def test_a_table_by_index_is_not_used_on_another_list():
    solution = adprun.solve(adprun.environment("queue", buffer=5), "q_learning", max_samples=200)
    assert adprun.evaluate(adprun.environment("queue", buffer=5), solution).evaluation == "exact"
    with pytest.raises(adprun.InputError, match="lists others"):
        adprun.evaluate(adprun.environment("queue", buffer=4), solution)


def staggered(states, stages, levels):
    return -np.abs(states[:, :1] + stages[:, None] - levels)


@pytest.mark.parametrize(
    "env",
    [
        slow_if(False, Stall()),
        slow_if(True, Weather()),
        slow_if(True, adprun.environment("queue", buffer=9)),
        slow_if(True, adprun.environment("parking", spaces=20, p_free=0.3)),
    ],
    ids=lambda env: type(env).__name__,
)
def test_simulating_in_batches_gives_the_very_paths_of_the_policys_table(env, monkeypatch):
    monkeypatch.setattr("adprun.simulation.lockstep.MOST_PATHS", 7)
    model = adprun.Model(env)
    policy = adprun.ScorePolicy(staggered, levels=np.arange(model.sampler(0).actions)[::-1] + 0.4)
    table = policy.bound_to(model).tabulate(model)
    monkeypatch.setattr(adprun.ScorePolicy, "_choice", lambda *question: pytest.fail("one by one"))
    in_batches, by_table = (
        adprun.simulate(env, each, steps=30, paths=20) for each in (policy, table)
    )
    assert in_batches.equals(by_table) and in_batches.action.nunique() > 1


@pytest.mark.slow
def test_a_rare_event_is_found_for_a_policy_in_batches():
    chances = [[[1 - 1e-7, 1e-7], [1.0, 0.0]]] * 2
    env = adprun.from_arrays(chances, [[1.0, 0.0], [-1e7, -1e7]], discount=0.5, start=0)
    policy = adprun.ScorePolicy(nearest, levels=[0, 1])
    exact, sampled = (adprun.evaluate(env, policy, way) for way in ("exact", "monte_carlo"))
    assert exact.value == pytest.approx(1.0, abs=1e-3)
    assert sampled.value is None or abs(sampled.value - exact.value) <= sampled.value_error


OF_THE_PAGE = {
    "csv": ["env=tabular", f"env.path={ROOT / 'experiments/data/press.csv'}"],
    "bdp": ["env=bdp"],
    "parking": ["env=parking"],
    "queue": ["env=queue"],
    "shelf": ["env=shelf.Shelf", "env.lead_time=10", "eval.paths=32", "eval.max_steps=100"],
    "swing": ["env=swing", "eval.paths=100"],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OF_THE_PAGE)
def test_the_manuals_algorithm_runs_unchanged_and_reloads_in_a_fresh_process(name):
    for file in ("linear_q.py", "shelf.py"):
        shutil.copy(ROOT / "examples" / file, ".")
    common = *OF_THE_PAGE[name], "eval.bound=none", "eval.baselines=false", "eval.checkpoints=0"
    first = run(*common, "algo=linear_q.LinearQ", "max_samples=50000")
    done = command(*common, "algo=saved", "algo.path=run", "report=false", "hydra.run.dir=again")
    assert done.returncode == 0, done.stderr
    assert json.loads(Path("again/result.json").read_text())["value"] == first["value"] is not None


NEVER_SAMPLE = "exact", "lp", "policy_iteration", "value_iteration", "lagrangian", "saved", "fixed"
SAMPLED_ON = {
    **dict.fromkeys(["spar", "spar_batch", "spar_rtdp", "spar_uniform"], ("env=inventory",)),
    "samw_meta": ("env=queue", "env.buffer=1", "env.criterion=finite", "env.horizon=2"),
    "alp": ("env=bdp", "algo.constraints=sample", "algo.samples=100000"),
    "alp_two_phase": ("env=bdp", "env.criterion=average", "algo.constraints=sample"),
    **dict.fromkeys(["auto", "simple_rule"], ("env=bdp", "env.discount=0.5", "algo.max_states=0")),
    "tune": ("env=bdp", "env.resources=50", "env.discount=0.5", "eval.max_states=0"),
}


@pytest.mark.slow
@pytest.mark.parametrize("algo", sorted(catalogue.files("algo").keys() - set(NEVER_SAMPLE)))
def test_every_sampling_method_keeps_to_max_samples(algo):
    model = SAMPLED_ON.get(algo, ("env=bdp", "env.discount=0.5"))
    result = run(*model, f"algo={algo}", "max_samples=30000", "eval=none", "keep=result")
    assert 0 < result["samples"] <= result["max_samples"] == 30_000
    in_trace = [float(row["samples"]) for row in read_rows("run/trace.csv") if row["samples"]]
    assert max(in_trace) == result["samples"]


def test_a_budget_only_cuts_a_papers_method_short():
    env = adprun.environment("bdp")
    whole = adprun.solve(env, "lstd", trajectories=3, length=100)
    cut = adprun.solve(env, "lstd", trajectories=50, length=100, max_samples=300)
    assert cut.parameters["weights"].tolist() == whole.parameters["weights"].tolist()
    with pytest.raises(adprun.InputError, match="too few for one iteration"):
        adprun.solve(env, "mg_lstd", max_samples=1)
