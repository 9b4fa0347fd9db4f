import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import adprun
from tests.helpers import DATA, command, read_rows, run

KEYS = {
    "format",
    "env",
    "algo",
    "seed",
    "criterion",
    "sense",
    "stop",
    "estimate",
    "value",
    "value_error",
    "evaluation",
    "optimum",
    "gap",
    "parameters",
    "seconds",
    "versions",
}


def test_the_main_job_leaves_the_whole_folder():
    done = command("env=bdp", "algo=mg_lstd")
    assert done.returncode == 0
    assert all(line.startswith("compiling: ") for line in done.stderr.splitlines())
    assert "optimum   826.147211" in done.stdout
    (folder,) = Path("outputs").glob("*/*")
    names = {
        "result.json",
        "trace.csv",
        "policy.csv",
        "policy.npz",
        "report.json",
        "report.html",
        ".hydra",
    }
    assert {path.name for path in folder.iterdir()} == names | {
        "convergence.png",
        "policy.png",
        "comparison.png",
        "risk.png",
    }
    result = json.loads((folder / "result.json").read_text(), parse_constant=pytest.fail)
    assert result.keys() >= KEYS
    assert (result["gap"], result["evaluation"], result["stop"]) == (0, "exact", "budget")
    empty = read_rows(folder / "policy.csv")[0]
    assert (empty["state"], empty["action"], float(empty["value"])) == (
        "(0, 0, 0)",
        "c2",
        result["value"],
    )
    assert len(read_rows(folder / "trace.csv")) < 200
    assert "http" not in (folder / "report.html").read_text().replace("base64", "").split("<img")[0]
    again = run("env=bdp", "algo=mg_lstd", "eval=none")
    assert (again["parameters"], again["value"]) == (result["parameters"], None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["algo=mglstd"], "Did you mean: adprun algo=mg_lstd"),
        (["env.resorces=3"], "no setting env.resorces"),
        (["+env.resorces=3"], "no setting env.resorces"),
        (["env.discount=nan"], "env.discount must be"),
        (["seed=-1"], "seed must be"),
        (["seed=1,2"], "add -m"),
        (["env.prices=[1,2"], "Cannot read"),
        (["env=tabular"], "needs env.path"),
        (["env=queue", "algo=spar"], "does not fit"),
        ([f"hydra.run.dir={DATA / 'machine.csv' / 'run'}"], "Cannot write"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(arguments, message):
    done = command(*arguments)
    assert done.returncode == 1
    assert message in done.stderr
    assert len(done.stderr.splitlines()) == 1
    assert not [path for path in Path().rglob("*") if path.is_file()]


@pytest.mark.parametrize(
    ("arguments", "stop", "message"),
    [
        (["algo.initial=1e308"], "diverged", "diverged"),
        (["algo=value_iteration", "algo.max_iterations=3"], "budget", "missed its tolerance"),
    ],
)
def test_a_failed_run_is_recorded_and_is_an_error(arguments, stop, message):
    with pytest.raises(adprun.InputError, match=message):
        run(*arguments)
    assert json.loads(Path("run/result.json").read_text())["stop"] == stop


def test_a_finished_run_and_a_users_files_are_never_overwritten():
    run("algo=fixed")
    before = {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}
    with pytest.raises(adprun.InputError, match=r"already holds result\.json"):
        run("algo=exact")
    assert before == {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}
    Path("policy.csv").write_text("mine")
    with pytest.raises(adprun.InputError, match=r"already holds policy\.csv"):
        run("algo=exact", folder=".")


@pytest.mark.slow
def test_an_interrupt_leaves_nothing_that_looks_finished():
    line = [sys.executable, "-m", "adprun", "algo.trajectories=100000000", "hydra.run.dir=run"]
    with subprocess.Popen(
        line,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while not Path("run/.hydra").exists() and process.poll() is None:
            time.sleep(0.05)
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        try:
            _, errors = process.communicate(timeout=60)
        finally:
            process.kill()
    assert (process.returncode, errors.strip().splitlines()[-1]) == (130, "adprun: interrupted.")
    assert not Path("run/result.json").exists()


@pytest.mark.slow
def test_a_saved_policy_keeps_its_decisions_under_changed_rates():
    run("algo=mg_lstd", folder="learned")
    changed = "env.birth=[0.6,0.05,0.6]"  # greedy for these rates, it would leave c2
    saved = run("algo=saved", "algo.path=learned", changed, folder="saved")
    assert saved["value"] == pytest.approx(
        run("algo=fixed", "algo.policy=always_c2", changed)["value"]
    )


def test_a_saved_table_follows_names_not_positions():
    header, *rows = (DATA / "machine.csv").read_text().splitlines()
    Path("reversed.csv").write_text("\n".join([header, *rows[::-1]]))
    for algo in ("exact", "fixed"):
        first = run("env=tabular", f"env.path={DATA / 'machine.csv'}", f"algo={algo}", folder=algo)
        again = run(
            "env=tabular",
            "env.path=reversed.csv",
            "algo=saved",
            f"algo.path={algo}",
            folder=f"{algo}2",
        )
        assert again["value"] == pytest.approx(first["value"])
    with pytest.raises(adprun.InputError, match="other states or actions"):
        run("env=queue", "algo=saved", "algo.path=exact")


@pytest.mark.parametrize(
    "damage", [{"rules": np.full((1, 35), 99)}, {"rules": np.array([{}], object)}, {"format": 2}]
)
def test_a_damaged_or_pickled_policy_is_refused(damage):
    run("algo=exact", folder="first")
    with np.load("first/policy.npz") as stored:
        arrays = dict(stored) | damage
    np.savez("first/policy.npz", **arrays)
    with pytest.raises(adprun.InputError, match=r"damaged|upgrade"):
        run("algo=saved", "algo.path=first")


def test_names_stay_text_everywhere():
    text = (DATA / "machine.csv").read_text()
    for old, new in {
        "good": "<script>",
        "worn": "=1+1",
        "broken": "$x_$",
        "replace": "@$a_$<b>",
    }.items():
        text = text.replace(old, new)
    Path("odd.csv").write_text(text + "$x_$,<i>,</p><script>,1,-99\n")
    first = run("env=tabular", "env.path=odd.csv", "report=true", folder="first")
    page = Path("first/report.html").read_text()
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    rows = read_rows("first/policy.csv")
    assert [row["state"] for row in rows[:3]] == ["<script>", "'=1+1", "$x_$"]
    assert rows[2]["action"] == "'@$a_$<b>"
    assert run("env=tabular", "env.path=odd.csv", "algo=saved", "algo.path=first")[
        "value"
    ] == pytest.approx(first["value"])


def test_a_report_is_redrawn_from_stored_data_alone():
    run("env=parking", "algo=fixed")
    for name in ("policy.npz", "trace.csv"):
        Path("run", name).unlink()
    assert command("report", "run").returncode == 0
    assert Path("run/policy.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_line_starts_without_the_numerical_libraries():
    probe = (
        "import sys, adprun.cli, adprun.runs.launch; print({'numpy', 'numba'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", probe], text=True).strip() == "set()"


@pytest.mark.parametrize(("keep", "files"), [("policy", ["policy.npz"]), ("result", [])])
def test_a_run_may_keep_less(keep, files):
    assert run("env=queue", "algo=exact", f"keep={keep}")["gap"] == 0
    assert [path.name for path in Path("run").glob("policy.*")] == files
