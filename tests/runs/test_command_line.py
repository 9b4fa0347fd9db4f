"""First contact, and Hydra's conventions."""

import json
import shutil
from pathlib import Path

import pytest
import yaml

import adprun
from adprun.runs.launch import launch
from adprun.runs.overview import listing
from tests.helpers import DATA, command, run, sweep

pytestmark = pytest.mark.slow


QUICK = "report=false", "eval.baselines=false"
CALLBACK = """
from hydra.experimental.callback import Callback

class Log(Callback):
    def note(self, text):
        with open("events", "a") as file:
            print(text, file=file)
    def on_job_end(self, config, job_return, **_): self.note(job_return.status.name)
    def on_run_end(self, config, **_): self.note("run")
    def on_multirun_end(self, config, **_): self.note("sweep")
"""


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("lsit", "list"),
        ("--env bdp --seed=3", "env=bdp seed=3"),
        ("model.csv", "env=tabular env.path=model.csv env.discount=0.95"),
        ("queue", "env=queue"),
        ("--mutlirun seed=1,2", "--multirun seed=1,2"),
        ("env=queue env.bufer=10", "env=queue env.buffer=10"),
        ("env=queue buffer=10", "env=queue env.buffer=10"),
        ("algorithm=exact", "algo=exact"),
        ("algo=mglstd", "algo=mg_lstd"),
    ],
)
def test_a_slip_gets_the_likely_command(typed, meant):
    with pytest.raises(adprun.InputError) as refusal:
        launch(typed.split())
    assert str(refusal.value).endswith(f"Did you mean: adprun {meant}")


def test_the_version_is_ours():
    assert command("--version").stdout.startswith("adprun 0.")


@pytest.mark.parametrize("name", ["my model (2).csv", "été [1].csv", "it's, 50%.csv", "2024"])
def test_a_path_needs_only_the_shells_quotes(name):
    Path(name).mkdir()
    shutil.copy(DATA / "machine.csv", path := f"{name}/{name}")
    settings = "env=tabular", f"env.path={path}"
    assert run(*settings, folder=f"run {name}")["settings"]["env"]["path"] == path
    assert [row["status"] for row in sweep(*settings, folder=f"[{name}]")] == ["ok"]


def test_several_awkward_paths_are_a_sweep():
    for name in ("é 1.csv", "é 2.csv"):
        shutil.copy(DATA / "machine.csv", name)
    assert len(sweep("env=tabular", "env.path=é 1.csv,é 2.csv")) == 2


def test_a_given_policy_has_not_converged(capsys):
    run("algo=fixed", folder="first")
    run("algo=saved", "algo.path=first")
    assert "converged" not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("typed", "limit"),
    [
        ("env.criterion=finite env.horizon=1e12 algo=fixed eval=monte_carlo", "limit of 100,000,"),
        ("-m seed=range(1000000000)", "limit of 100,000 jobs"),
        ("-m seed=range(1000000000) hydra/sweeper=basic", "limit of 100,000 jobs"),
        ("-m seed=range(0)", "the grid is empty"),
        *(
            (
                f"env=lost_sales env.lead_time=30 env.criterion=discounted algo={algo} "
                "algo.features=cubic",
                r"5,456 features would take too long.*the limit is",
            )
            for algo in ("mg_lstd", "lspe", "lspi")
        ),
    ],
)
def test_endless_work_is_refused(typed, limit):
    with pytest.raises(adprun.InputError, match=limit):
        launch(typed.split())


def test_a_gymnasium_setting_that_plays_no_part():
    (note,) = run("env=gym", "env.kwargs={max_episode_steps:5}")["notes"]
    assert "max_episode_steps plays no part" in note


@pytest.mark.parametrize(
    "text", [b"env: [1,", b"- 1\n- 2", b"defaults: 3", b"\xff\xfe", b"# @package _global_\nenv: 3"]
)
def test_a_broken_yaml_file(text):
    Path("conf/env").mkdir(parents=True)
    Path("conf/env/broken.yaml").write_bytes(text)
    for attempt in (run, sweep):
        with pytest.raises(adprun.InputError):
            attempt("env=broken")
    with pytest.raises(adprun.InputError, match=r"broken\.yaml"):
        adprun.environment("broken")
    assert "bdp" in listing()


def test_files_are_found_after_hydra_changes_directory():
    shutil.copy(DATA / "machine.csv", "model.csv")
    settings = "env=tabular", "env.path=model.csv", "hydra.job.chdir=true"
    assert run(*settings)["value"] == float(sweep(*settings)[0]["value"])


def test_a_run_is_repeated_from_its_folder(monkeypatch):
    shutil.copy(DATA / "machine.csv", "model.csv")
    first = run("env=tabular", "env.path=model.csv", "algo=lspi", "algo.iterations=2", "seed=4")
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    again = run("-cd", "../run/.hydra", "-cn", "config", folder="again")
    assert all(again[key] == first[key] for key in ("env", "algo", "seed", "parameters", "value"))
    assert command("rerun", "../run", "algo=exact", "hydra.run.dir=changed").returncode == 0
    changed = json.loads(Path("changed/result.json").read_text())
    assert (changed["algo"], changed["seed"], changed["value"]) == ("exact", 4, first["optimum"])


@pytest.mark.parametrize(
    ("typed", "events"),
    [
        ("algo=spar", "FAILED run"),
        ("-m algo=spar,exact", "FAILED COMPLETED sweep"),
        ("-m algo=exact,spar hydra/sweeper=basic", "COMPLETED FAILED"),
    ],
)
def test_callbacks_hear_the_true_status(monkeypatch, capsys, typed, events):
    Path("logged.py").write_text(CALLBACK)
    monkeypatch.syspath_prepend(Path.cwd())
    with pytest.raises(adprun.InputError, match="does not fit"):
        launch([*typed.split(), *QUICK, "+hydra.callbacks.log._target_=logged.Log"])
    assert Path("events").read_text().split() == events.split()
    assert "Error executing job" not in capsys.readouterr().err


def test_optuna_gets_the_objective():
    done = command(
        *("-m", "env=parking", "algo=fixed", "algo.policy=threshold", "algo.parameter=5,35"),
        *("hydra/sweeper=optuna", "hydra.sweeper.n_trials=6", "hydra.sweeper.n_jobs=1"),
        *("hydra.sweeper.sampler.seed=0", "hydra.sweep.dir=tuned", *QUICK),
    )
    assert done.returncode == 0, done.stderr
    best = yaml.safe_load(Path("tuned/optimization_results.yaml").read_text())
    assert best["best_params"] == {"algo.parameter": 35}
    assert best["best_value"] == pytest.approx(35.7639, abs=1e-3)
