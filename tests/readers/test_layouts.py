"""One model as people lay it out, and models with stages and durations."""

import gzip
import math
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import adprun
from tests.helpers import DATA

LAYOUTS = DATA / "layouts"
LONG, WIDE = ((LAYOUTS / name).read_text() for name in ("long_ok.csv", "wide.csv"))
HEADER, WORTH = LONG.splitlines()[0], pytest.approx(7722.325688, abs=1e-6)


def read(source, **settings):
    """The optimum, and the notes."""
    if not isinstance(source, Path):
        Path("model.csv").write_bytes(source if isinstance(source, bytes) else source.encode())
    settings = settings if "criterion" in settings else {"discount": 0.9} | settings
    with warnings.catch_warnings(record=True, action="always") as notes:
        env = adprun.environment(
            "tabular", path=source if isinstance(source, Path) else "model.csv", **settings
        )
        return adprun.solve(env).estimate, " ".join(str(note.message) for note in notes)


SHARED = "from_to.csv math_head.csv units_head.csv wide.csv reward_once.csv two_sheets.xlsx"
SHARED += " matrix_per_action.xlsx sheet_per_action.xlsx"


@pytest.mark.parametrize("name", SHARED.split())
def test_a_guess_gives_the_same_model_and_is_said(name):
    value, notes = read(LAYOUTS / name)
    assert value == WORTH
    assert "was read as" in notes or "was taken for" in notes


def percentages():
    frame = pd.read_csv(LAYOUTS / "long_ok.csv")
    return frame.assign(probability=100 * frame.probability).to_csv(index=False)


@pytest.mark.parametrize(
    ("source", "said"),
    [
        (LAYOUTS / "merged_cells.xlsx", ""),
        (gzip.compress(LONG.encode()), ""),
        (LONG + "Total,,,6,2001\n", "totals"),
        (LONG.replace("\n", "\n,,,[0-1],EUR\n", 1), "units"),
        (
            LONG.replace("0.8,1200.5\nnew,produce", "0.8,1200.5\n,")
            .replace("\nused,produce,f", "\n,,f")
            .replace("\nused,overhaul,u", "\n,,u")
            .replace("\nfailing,produce,d", "\n,,d"),
            "the one above",
        ),
        (percentages(), "percentages"),
        (
            LONG.replace(
                HEADER, "Machine state,Choice,Next machine state,Chance of that,Net income"
            ),
            "'Net income' as the reward",
        ),
        (
            WIDE.replace("down,failing,new,used", "to down,to failing,to new,to used", 1),
            "each next state",
        ),
        (
            WIDE.replace("down", "a")
            .replace("failing", "r")
            .replace("new", "to")
            .replace("used", "p"),
            "each next state",
        ),
        ("A title, 2024\n\n" + WIDE, "each next state"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_more_ways_to_lay_it_out(source, said):
    value, notes = read(source)
    assert (value, said in notes, bool(notes)) == (WORTH, True, bool(said))


def test_two_readings_are_refused_until_one_is_chosen():
    lines = LONG.replace(HEADER, "From,Action,To,Prob,Profit").splitlines()
    both = "\n".join(f"{line},{1 if k else 'Expense'}" for k, line in enumerate(lines))
    with pytest.raises(adprun.InputError, match=r"more than one column.*env\.columns"):
        read(both)
    assert read(both, columns={"reward": "Profit"})[0] == WORTH
    assert read(both, columns={"cost": "Expense"})[0] == pytest.approx(10)
    with pytest.raises(adprun.InputError, match="names 'Gain', but"):
        read(both, columns={"reward": "Gain"})


def test_a_revenue_beside_a_cost_is_not_dropped():
    with pytest.raises(adprun.InputError, match=r"revenue.*cost.*their difference"):
        read("state,action,next_state,probability,revenue,cost\nopen,sell,open,1,9,4")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (LONG.replace("0.2,1200.5", "0.2,"), "line 3: the reward is missing"),
        (LONG.replace("down,buy", "down,"), "line 11: the action is missing"),
        (
            "idstatefrom,idaction,idoutcome,idstateto,probability,reward\n0,0,0,0,1,1\n0,0,1,0,1,2",
            "holds 2 models",
        ),
        ((LAYOUTS / "stages2.csv").read_text(), "need env.criterion=finite"),
    ],
)
def test_a_gap_in_a_full_table_is_not_filled_in(source, message):
    with pytest.raises(adprun.InputError, match=message):
        read(source)


@pytest.mark.parametrize("missing", ["NaN", "NA", "null", "#N/A", "#DIV/0!"])
def test_a_first_step_with_a_missing_reward_is_not_taken_for_units(missing):
    steps = "new,run,worn,5\nworn,run,new,1\n" * 3
    with pytest.raises(adprun.InputError, match="line 2"):
        read(f"state,action,next_state,reward\nnew,run,new,{missing}\n{steps}")


def test_spaces_after_a_matrixs_titles():
    titles, rows = WIDE.split("\n", 1)
    assert read(titles.replace(",", " ,") + " \n" + rows)[0] == WORTH


def test_a_stray_word_is_not_one_more_stage():
    damaged = (LAYOUTS / "stages2.csv").read_text().replace("0,s,wait", "n/a,s,wait")
    with pytest.raises(adprun.InputError, match="the stage 'n/a' is not a number"):
        read(damaged, criterion="finite", horizon=2)


def test_stages():
    finite = {"criterion": "finite", "start": "s"}
    assert read(LAYOUTS / "stages2.csv", **finite)[0] == 9
    assert read(LAYOUTS / "stages.csv", horizon=1, columns={"stage": "stage"}, **finite)[0] == 5
    value, notes = read(LAYOUTS / "stages.csv", horizon=1, **finite)
    assert (value, "env.columns={stage:stage}" in notes) == (9, True)
    Path("end.csv").write_text("state,terminal reward\ns,20\n")
    assert read(LAYOUTS / "stages2.csv", terminal_reward="end.csv", **finite)[0] == 20


def test_durations():
    path, columns = LAYOUTS / "duration_column.csv", {"duration": "duration"}
    assert read(path, criterion="average", columns=columns)[0] == pytest.approx(1)
    value, notes = read(path, criterion="average")
    assert (value, "env.columns={duration:duration}" in notes) == (pytest.approx(3), True)


@pytest.mark.parametrize("seed", range(5))
def test_durations_match_the_semi_markov_equations(seed):
    rng = np.random.default_rng(seed)
    chances, reward, time = rng.dirichlet(np.ones(3), (3, 2)), *rng.uniform(0.1, 5, (2, 3, 2, 3))
    columns = [*np.indices(time.shape), chances, reward, time]
    frame = pd.DataFrame(
        dict(zip([*HEADER.split(","), "days"], map(np.ravel, columns), strict=True))
    )
    for criterion in ("discounted", "average"):
        env = adprun.from_frame(frame, criterion=criterion, columns={"duration": "days"})
        solution = adprun.solve(env)
        if criterion == "average":
            values = solution.bias
            q = (chances * (reward - solution.estimate * time + values)).sum(axis=2)
        else:
            values = solution.values
            q = (chances * (reward + 0.95**time * values)).sum(axis=2)
        np.testing.assert_allclose(q.max(axis=1), values, atol=1e-7)
        np.testing.assert_allclose(adprun.q_values(env, solution).q, q.ravel(), atol=1e-7)


def test_data_frames():
    long = pd.read_csv(LAYOUTS / "long_ok.csv")
    sheets = pd.read_excel(LAYOUTS / "matrix_per_action.xlsx", None, index_col=0)
    wide = long.pivot_table("probability", ["state", "action", "reward"], "next_state")
    for frame in (long, long.set_index(["state", "action"]), wide, sheets):
        assert adprun.solve(adprun.from_frame(frame, discount=0.9)).estimate == WORTH


def test_arrays_as_other_tools_hold_them():
    rng = np.random.default_rng(0)
    moves, reward = rng.dirichlet(np.ones(4), (3, 4)), rng.normal(size=(4, 3))
    reward[1, 2] = -math.inf
    objects = np.empty(3, object)
    objects[:] = [sparse.csr_matrix(matrix) for matrix in moves]
    state, action = np.nonzero(np.isfinite(reward))
    pairs = {"s_indices": state, "a_indices": action}
    rows = sparse.csr_matrix(moves[action, state]), reward[state, action]
    forms = [
        adprun.from_arrays(objects, reward),
        adprun.from_arrays(moves, sparse.csr_array(reward)),
        adprun.from_arrays(moves.transpose(1, 2, 0), reward),
        adprun.from_arrays(moves.transpose(1, 2, 0), np.broadcast_to(reward[:, None], (4, 4, 3))),
        adprun.from_arrays(moves.transpose(1, 0, 2), reward, layout="state_first"),
        adprun.from_arrays(*rows, **pairs),
        adprun.from_arrays(SimpleNamespace(Q=rows[0], R=rows[1], beta=0.95, **pairs)),
    ]
    expected = adprun.solve(adprun.from_arrays(moves, reward)).values
    for env in forms:
        np.testing.assert_allclose(adprun.solve(env).values, expected)
