"""Every algorithm on every environment, as `adprun list` promises."""

import pytest

import adprun
from adprun.runs import catalogue
from adprun.runs.overview import default_algorithm
from tests.helpers import DATA, ROOT, run, slow_if

pytestmark = pytest.mark.slow


ENVS, ALGOS = catalogue.environments(), catalogue.classes(adprun.Algorithm)
SMALL = {
    "bdp": {"resources": 2},
    "queue": {"buffer": 4},
    "parking": {"spaces": 4, "p_free": 0.5, "garage_cost": 6},
    "fab": {"machines": 1},
    "flow_control": {"buffer": 4, "target": 2},
    "forward_contracts": {"price_step": 1, "capacity": 20, "demand": 10},
    "inventory": {"capacity": 6},
    "price_paths": {"path": str(ROOT / "experiments/data/synthetic_paths.csv")},
    "tabular": {"path": str(DATA / "repeated.csv")},
    "gym": {"kwargs": {"desc": ["SF", "HG"]}},
    "lost_sales": {"lead_time": 2, "mean": 1},
    "queue_network": {"buffer": 2},
    "revenue_network": {"spokes": 2, "horizon": 3},
    "max_call": {"assets": 2, "horizon": 3},
    "swing": {"rights": 2, "horizon": 5},
    "storage": {"capacity": 4, "horizon": 5},
}
WORLDS = ("max_call", "swing", "storage")  # tests/bounds tries the methods that take one
# Each pair with an event model compiles for seconds; tests/models tries the other families on one.
EVENT_MODELS = ("lost_sales", "queue_network", "revenue_network")
TRIED_ON_THEM = ("exact", "policy_iteration", "lp", "fixed", "lagrangian", "auto", "samw", "spar")
PAIRS = [
    slow_if(name not in ("tabular", "queue", "inventory", "price_paths"), name, algo)
    for name in ENVS
    for algo in sorted(set(ALGOS) - {"saved"})
    if name not in WORLDS and (name not in EVENT_MODELS or algo in TRIED_ON_THEM)
]
BUDGETS = {
    "trajectories": 2,
    "length": 500,
    "samples": 500,
    "epochs": 5_000,
    "iterations": 3,
    "trial_paths": 10,
    "effort": 0.002,
    "max_size": 4,
}
# These compile for seconds under each criterion, so only the queue tries them under all.
LEARNERS = "value_network", "rollout_pi", "simple_rule"
# These fit the kind of model, but not this one.
REFUSED = {("fab", "samw_meta"): "policies", ("tabular", "simple_rule"): "states that are numbers"}


@pytest.mark.parametrize(("name", "algo"), PAIRS)
def test_a_pair_runs_and_never_beats_the_optimum_or_is_refused(name, algo):
    criteria = ALGOS[algo].criteria_on(ENVS[name])
    budget = {key: value for key, value in BUDGETS.items() if key in ALGOS[algo].setting_names()}
    budget |= {"max_iterations": 20} if algo in ("samw", "rpafa") else {}
    budget |= {"max_samples": 2_000} if algo in ("q_learning", "sarsa", "fitted_q") else {}
    is_brief = algo in LEARNERS and name != "queue"
    for criterion in [ENVS[name].criterion] if is_brief else ENVS[name].criteria:
        horizon = (
            {"horizon": 1} if criterion == "finite" and "discounted" in ENVS[name].criteria else {}
        )
        env = adprun.environment(name, criterion=criterion, **SMALL[name] | horizon)
        refusal = REFUSED.get((name, algo)) if criterion in criteria else "does not fit.*What fits"
        if refusal:
            with pytest.raises(adprun.InputError, match=refusal):
                adprun.solve(env, algo)
            continue
        solution = adprun.solve(env, algo, **budget)
        score = adprun.evaluate(env, solution, paths=500)
        assert not solution.failed
        if name != "price_paths":
            excess = (score.value - score.optimum) * (1 if env.direction() == "max" else -1)
            assert excess <= score.value_error + score.optimum_error


@pytest.mark.parametrize(
    "name", [slow_if(name in EVENT_MODELS[1:] + WORLDS, name) for name in ENVS]
)
def test_each_default_fits_and_its_policy_reloads(name):
    algo = default_algorithm(name)
    assert ENVS[name].criterion in ALGOS[algo].criteria_on(ENVS[name])
    small = [
        f"env={name}",
        "eval.paths=300",
        "eval.bound_effort=0.02",
        *(f"env.{k}={v}" for k, v in SMALL[name].items() if k != "kwargs"),
    ]
    budget = [
        f"algo.{key}={value}"
        for key, value in BUDGETS.items()
        if key in ALGOS[algo].setting_names()
    ]
    first = run(*small, *budget, "report=true", folder="first")
    assert first["algo"] == algo
    again = run(*small, "algo=saved", "algo.path=first")
    room = first["value_error"] + again["value_error"] if name in WORLDS else 2e-6  # values differ
    assert again["value"] == pytest.approx(first["value"], abs=room)


def test_tuned_files_name_real_pairs_and_settings():
    for pair, path in catalogue.files("tuned").items():
        env, algo = pair.split("-")
        assert ALGOS[algo].criteria_on(ENVS[env])
        assert catalogue.read_yaml(path)["algo"].keys() <= set(ALGOS[algo].setting_names())


def test_a_refusal_names_the_setting_that_would_fit():
    with pytest.raises(adprun.InputError, match=r"Set env\.criterion=discounted"):
        adprun.solve(adprun.environment("queue"), "mg_lstd")
