"""A user's own policy goes in, and a policy that can be called comes out."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import adprun
from adprun.api.models import model_for
from adprun.policies.given import given_policy
from tests import events
from tests.helpers import DATA, read_rows, rescoring_error, run, scored
from tests.models.test_own_models import FastWalk

pytestmark = pytest.mark.slow


MINE = {"good": "run", "worn": "run", "broken": "replace"}


def machine(**settings):
    return adprun.environment("tabular", path=DATA / "machine.csv", **settings or {"discount": 0.9})


def equations(choices):
    """P and r of a policy on the machine, from the file itself."""
    rows = pd.read_csv(DATA / "machine.csv")
    rows = rows[rows.action == rows.state.map(choices)]
    matrix = rows.pivot_table("probability", "state", "next_state").reindex(
        index=list(MINE), columns=list(MINE)
    )
    return matrix.fillna(0).to_numpy(), (rows.probability * rows.reward).groupby(rows.state).sum()[
        list(MINE)
    ].to_numpy()


@pytest.mark.parametrize(
    "policy",
    [
        MINE,
        MINE.get,
        list(MINE.values()),
        pd.Series(MINE),
        pd.DataFrame(MINE.items(), columns=["state", "action"]),
    ],
    ids=lambda policy: type(policy).__name__,
)
def test_every_form_of_a_policy_gets_the_same_score(policy):
    matrix, reward = equations(MINE)
    values = np.linalg.solve(np.eye(3) - 0.9 * matrix, reward)
    np.testing.assert_allclose(adprun.evaluate(machine(), policy).values, values)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ({"good": "run", "broken": "replace"}, "no action for state 'worn'"),
        (MINE | {"broken": "run"}, "state 'broken'.*action 'run'.*not feasible"),
        (lambda state: 1 / 0, "fails in state 'good': division by zero"),
        (MINE | {"worn": {"run": 0.5}}, "state 'worn'.*sum to 0.5"),
        (3, "A policy is"),
    ],
)
def test_a_wrong_policy_is_refused_with_its_state(policy, message):
    with pytest.raises(adprun.InputError, match=message):
        adprun.evaluate(machine(), policy)


def test_a_function_is_compiled_if_it_can_be_and_called_if_not():
    env, names = FastWalk(length=10**9), {0: "accelerated", 1: "stroll"}
    assert adprun.evaluate(env, lambda place: names[0], paths=20).value == pytest.approx(30)
    with pytest.raises(adprun.InputError, match=r"fails in state 2: 2 \(KeyError\)"):
        adprun.evaluate(env, lambda place: names[place], paths=20)
    with pytest.raises(adprun.InputError, match="state 0, the policy takes action 'fly'"):
        adprun.evaluate(env, lambda place: "fly", paths=20)
    stock = adprun.environment("lost_sales")
    assert given_policy(model_for(stock), lambda state: max(0, 25 - sum(state)))._compiled


def test_q_values_paths_and_the_long_run_law():
    env, (matrix, reward) = machine(), equations(MINE)
    values = np.linalg.solve(np.eye(3) - 0.9 * matrix, reward)
    q = adprun.q_values(env, MINE).set_index(["state", "action"]).q
    np.testing.assert_allclose(q[list(MINE.items())], values)
    for state, action in q.index:
        row, earned = (part[list(MINE).index(state)] for part in equations(MINE | {state: action}))
        assert q[state, action] == pytest.approx(earned + 0.9 * row @ values)
    law = adprun.stationary(env, MINE)
    np.testing.assert_allclose(law, np.linalg.matrix_power(matrix, 500)[0])
    path = adprun.simulate(env, MINE, steps=20_000)
    np.testing.assert_allclose(path.state.value_counts(normalize=True)[law.index], law, atol=0.02)
    assert (path.action == path.state.map(MINE)).all()
    assert path.next_state.tolist()[:-1] == path.state.tolist()[1:]


@pytest.mark.parametrize("kind", [events.Independent, events.Staged])
def test_the_queries_under_a_finite_horizon(kind):
    env, twin = events.pair(kind, "finite", 3)
    solution = adprun.solve(env)
    q = [
        adprun.q_values(each, solution.act).set_index(["stage", "state", "action"]).q
        for each in (env, twin)
    ]
    np.testing.assert_allclose(q[0][q[1].index], q[1])
    assert adprun.evaluate(env, solution.to_frame()).value == pytest.approx(solution.estimate)
    rows = adprun.simulate(env, solution, paths=4_000)
    returns = (
        (0.9**rows.step * rows.reward + 0.9**3 * rows.terminal_reward).groupby(rows.path).sum()
    )
    assert abs(returns.mean() - solution.estimate) < 4 * returns.sem()


def test_policy_csv_shows_the_runner_up_and_can_be_given_back():
    model = ["env=tabular", f"env.path={DATA / 'machine.csv'}"]
    first = run(*model, folder="first")
    q = (
        adprun.q_values(machine(discount=0.95), adprun.load("first"))
        .set_index(["state", "action"])
        .q
    )
    for row in read_rows("first/policy.csv"):
        others = q[row["state"]].drop(row["action"])
        assert row["runner_up"] == (others.idxmax() if len(others) else "")
        if len(others):
            assert float(row["runner_up_loss"]) == pytest.approx(float(row["value"]) - others.max())
    assert list(adprun.load("first").to_frame()) == list(read_rows("first/policy.csv")[0])
    assert run(*model, "algo=fixed", "algo.policy=first/policy.csv")["value"] == first["value"]
    Path("own_rule.py").write_text(f"def rule(state):\n    return {MINE}[state]\n")
    mine = run(*model, "algo=fixed", "algo.policy=own_rule.rule", folder="mine")
    assert mine["value"] == adprun.evaluate(machine(discount=0.95), MINE).value


def pricing_return(act, rng):
    """The pricing model of the default settings, in plain Python."""
    held, total = [0, 0, 0], 0.0
    for step in range(130):
        total += 0.9**step * np.dot(held, [0.9, 1.0, 1.1])
        offer = act(tuple(held), step, rng=rng)
        for j, (birth, death, draw) in enumerate(
            zip([0.6, 0.5, 0.3], [0.2, 0.2, 0.4], rng.random(3), strict=True)
        ):
            held[j] += int(offer == f"c{j + 1}" and draw < birth) - int(
                held[j] > 0 and draw > 1 - death
            )
    return total


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("table", ["algo=exact"]),
        ("table", ["algo=samw", "algo.max_iterations=3"]),
        ("greedy", ["algo=mg_lstd", "algo.trajectories=5"]),
        ("softmax", ["algo=pg_regenerative", "algo.epochs=2000"]),
        ("level", ["algo=fixed", "algo.policy=cycle"]),
    ],
)
def test_a_stored_policy_earns_its_value_in_plain_python(kind, options):
    result = run("env.discount=0.9", "eval.baselines=false", "eval.checkpoints=0", *options)
    solution, rng = adprun.load("run"), np.random.default_rng(0)
    returns = [pricing_return(solution.act, rng) for _ in range(150)]
    assert solution.policy.kind == kind
    assert abs(np.mean(returns) - result["value"]) < 4 * np.std(returns) / np.sqrt(150)


def test_stored_slopes_earn_their_value_in_plain_python():
    result = run("env=inventory", "algo.iterations=20000", "eval.baselines=false")
    act, rng, profits = adprun.load("run").act, np.random.default_rng(0), np.zeros(400)
    for path in range(len(profits)):
        held, market = 0, np.array([8, 14, 6])
        for stage in range(10):
            sold, bought = act((held, *market), stage)
            held += bought - sold
            profits[path] += sold * market[1] - bought * market[0]
            market = np.clip(market + rng.integers(-1, 2, 3), [5, 12, 2], [11, 16, 10])
        profits[path] += market[1] * min(held, market[2])
    assert abs(profits.mean() - result["value"]) < 4 * profits.std() / 20
    rows = adprun.simulate(adprun.environment("inventory"), adprun.load("run"), paths=2_000)
    assert rows.reward.sum() / 2_000 == pytest.approx(result["value"], rel=0.03)


@pytest.mark.parametrize("kind", ["rule", "function", "entries", "carried"])
def test_a_stored_policy_for_an_event_model_earns_its_value(kind):
    model = ["env=lost_sales", "env.lead_time=2", "eval.baselines=false"]
    Path("top_up.py").write_text("def order(state):\n    return max(0, 15 - sum(state))\n")
    rows = [f'"({a}, {b})",{15 - a - b}' for a in range(16) for b in range(16 - a)]
    Path("top_up.csv").write_text("\n".join(["state,action", *rows]))
    if kind == "carried":
        run(*model, "env.mean=4", "algo=exact", folder="smaller")
    options = {
        "rule": ["algo=fixed", "algo.policy=base_stock", "algo.parameters={level:15}"],
        "function": ["algo=fixed", "algo.policy=top_up.order"],
        "entries": ["algo=fixed", "algo.policy=top_up.csv"],
        "carried": ["algo=saved", "algo.path=smaller"],
    }
    result, solution = run(*model, *options[kind]), adprun.load("run")
    stock, due, costs = 0, 0, []
    for demand in np.random.default_rng(0).poisson(5, 20_000):
        costs.append(max(stock - demand, 4 * (demand - stock)))
        stock, due = max(stock - demand, 0) + due, solution.act((stock, due))
    assert (solution.policy.kind, np.mean(costs)) == (
        kind,
        pytest.approx(result["value"], rel=0.03),
    )


@pytest.mark.parametrize("stored", sorted(DATA.glob("format_*/*")), ids=lambda path: path.name)
def test_a_released_run_loads(stored):
    solution, result = adprun.load(stored), json.loads((stored / "result.json").read_text())
    settings = {key: value for key, value in result["settings"]["env"].items() if key != "_target_"}
    env = adprun.environment(result["env"], **settings)
    score = adprun.evaluate(env, solution, bound=result["settings"]["eval"].get("bound", "auto"))
    assert score.value == pytest.approx(result["value"], abs=rescoring_error(result))


def test_a_table_acts_after_its_file_has_gone():
    shutil.copy(DATA / "machine.csv", "gone.csv")
    run("env=tabular", "env.path=gone.csv")
    Path("gone.csv").unlink()
    assert adprun.load("run").act("broken") == "replace"


def test_a_table_carries_over_to_a_longer_queue():
    short, long = (adprun.environment("queue", buffer=buffer) for buffer in (60, 200))
    with pytest.warns(adprun.Note, match="three quarters"):
        assert adprun.evaluate(long, adprun.solve(short)).gap < 1e-4


def test_labels_are_the_users_own():
    arrays = adprun.solve(
        adprun.from_arrays([[[1, 0], [0, 1]], [[0, 1], [0, 0]]], [[0, 0], [1, 0]], layout="ass")
    )
    assert (arrays.act(0), arrays.act(1)) == (1, 0)
    fab = adprun.solve(adprun.environment("fab"))
    assert isinstance(fab.act((1, 1, 0.0, 0.5), stage=4), tuple)
    with pytest.raises(adprun.InputError, match="cannot be in state"):
        fab.act((9, 9, 0, 0))


@pytest.mark.parametrize(
    "call",
    [
        lambda: adprun.solve("bdp"),
        lambda: adprun.solve(events.Independent),
        lambda: adprun.solve(machine(), 3),
        lambda: adprun.environment(None),
        lambda: adprun.evaluate(adprun.solve(machine()), machine()),
        lambda: adprun.evaluate(machine(), None),
        lambda: adprun.evaluate(machine(), MINE, None),
        lambda: adprun.solve(adprun.from_arrays("P", "R")),
        lambda: adprun.solve(adprun.from_arrays(None, [1])),
        lambda: adprun.from_arrays([[[1]]]),
        lambda: adprun.from_frame([1]),
        lambda: adprun.load(None),
        lambda: adprun.q_values(None, MINE),
        lambda: adprun.simulate(machine(), MINE, steps="many"),
        lambda: adprun.stationary(adprun.environment("inventory"), MINE),
        lambda: adprun.solve(machine()).act("good", "first"),
    ],
)
def test_a_wrong_type_is_an_input_error(call):
    with pytest.raises(adprun.InputError):
        call()


def test_results_print_well():
    solution, score = scored(machine(discount=0.9, start="good"), "exact")
    assert repr(score).splitlines()[1:] == [
        "  value    80.183486 (exact)",
        "  optimum  80.183486",
        "  gap      0%",
    ]
    assert "80.183486 (proved to" in repr(solution)
    assert "<th>gap</th><td>0%</td>" in score._repr_html_()
    assert (
        "&lt;b&gt;"
        in adprun.Solution(policy=None, stop="budget", parameters={"x": "<b>"})._repr_html_()
    )
