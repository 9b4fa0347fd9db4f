import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from scipy import sparse

import adprun
from adprun.readers import gathering
from tests.helpers import DATA

CLEAN = (DATA / "machine.csv").read_text()
ROWS = [line.split(",") for line in CLEAN.splitlines()]
HEADER = "state,action,next_state,probability,reward\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def solve(contents, name="model.csv", **settings):
    if contents is not None:
        Path(name).write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    return adprun.solve(adprun.environment("tabular", path=name, **{"discount": 0.9} | settings))


SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "windows code page": CLEAN.replace("worn", "usé").encode("cp1252"),
    "decimal commas": EUROPEAN,
    "separator line": "sep=;\n" + EUROPEAN,
    "quoted decimal commas": "\n".join(
        ",".join(f'"{c.replace(".", ",")}"' for c in r) for r in ROWS
    ),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "header style": CLEAN.replace(HEADER, " State , ACTION,Next State,Probability ,Reward ($)\n"),
    "other solvers' header": CLEAN.replace(
        HEADER, "idstatefrom,idaction,idstateto,probability,reward\n"
    ),
    "blank rows": CLEAN.replace("\n", "\n\n,,,,\n"),
    "title and comment": "Machine model, 2024\n\n" + CLEAN + "# the end\n",
    "columns reversed": "\n".join(",".join(row[::-1]) for row in ROWS),
    "extra columns": "\n".join(
        ",".join([str(k or ""), *row, "note", ""]) for k, row in enumerate(ROWS)
    ),
    "percentages and fractions": CLEAN.replace("0.7", "70%")
    .replace("0.8", "4/5")
    .replace("0.3", "30 %"),
    "accounting": CLEAN.replace("-15", "($15.00)").replace(",10", ",$10"),
    "awkward names": CLEAN.replace("worn", "NA").replace("broken", "007").replace("run", "null"),
    "padding": CLEAN.replace(",", " , "),
}


@pytest.mark.parametrize("variant", SAVED)
def test_a_file_as_people_save_it(variant, monkeypatch):
    monkeypatch.setattr(gathering, "FIRST_ROWS", 3)
    monkeypatch.setattr(gathering, "BATCH_ROWS", 2)
    np.testing.assert_allclose(
        solve(SAVED[variant]).values, [80.183486, 72.844037, 57.165138], atol=1e-6
    )


def test_names_stay_as_written():
    space = solve(SAVED["awkward names"]).policy.space
    assert (list(space.names), space.action_names[0]) == (["good", "NA", "007"], "null")


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (
            (DATA / "bad_sum.csv").read_text(),
            r"state 'a', action 'go' \(model.csv, line 2\) sum to 1.8",
        ),
        ("Title\n\n" + CLEAN.replace("6.5", "six", 1), "line 7: the reward 'six' is not a number"),
        (CLEAN.replace("0.7", ""), "line 2: the probability is missing"),
        (CLEAN.replace("0.7", "nan"), "line 2: the probability 'nan'"),
        (CLEAN.replace("0.7,", "1.3,").replace("0.3", "-0.3"), "-0.3 cannot be a probability"),
        (CLEAN.replace("6.5", "6,5"), "line 5: there are 6 cells"),
        (
            CLEAN.replace("replace,good", "replace,Good"),
            "next state 'Good' has no rows, but 'good' does",
        ),
        (HEADER + "1,a,1.0,1,0\n", "next state '1.0' has no rows"),
        (HEADER.replace(",", ";") + "a;x;a;1;1.500\n", "could be a decimal or in the thousands"),
        (HEADER + 'a,x,a,1,"1,500"\n', "could be a decimal or in the thousands"),
        (CLEAN.replace("reward", "reward,cost"), "more than one column for the reward"),
        (CLEAN.replace("probability", "odds"), "lacks probability.*env.columns"),
        (HEADER, "no rows"),
        ("", "is empty"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "old or protected workbook"),
        (b"PK\x03\x04 not really", "damaged"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(contents, message):
    with pytest.raises(adprun.InputError, match=message):
        solve(contents)


@pytest.mark.parametrize(
    ("row", "settings", "reward"),
    [
        ("a;x;a;1,0;1.500", {}, 1500),
        ("a;x;a;1,0;1,500", {}, 1.5),
        ("a;x;a;1.0;1,500", {}, 1500),
        ("a;x;a;1;1.234,5", {}, 1234.5),
        ("a;x;a;1;1 234 567", {}, 1234567),
        ("a;x;a;1,000;1.500", {"decimal": "point"}, 1.5),
        ("a;x;a;1;\u22122,5e3", {}, -2500),
    ],
)
def test_the_rest_of_the_file_settles_the_decimal_mark(row, settings, reward):
    assert solve(HEADER.replace(",", ";") + row, discount=0, **settings).estimate == pytest.approx(
        reward
    )


def test_costs_are_minimised():
    assert (
        solve(HEADER.replace("reward", "cost") + "a,x,a,1,1\na,y,a,1,2", discount=0).estimate == 1
    )


def test_rounded_probabilities_get_one_note_and_terminal_states_are_counted():
    with pytest.warns(adprun.Note) as notes:
        solve((DATA / "rounded.csv").read_text())
    assert ["Rescaled" in str(note.message) for note in notes] == [True]
    with pytest.warns(adprun.Note, match="1 terminal state has no rows.*'done'"):
        solve((DATA / "repeated.csv").read_text())


def test_a_file_past_the_limit_a_missing_one_and_an_unknown_start():
    with pytest.raises(adprun.InputError, match="over the limit"):
        solve(CLEAN, max_megabytes=1e-4)
    with pytest.raises(adprun.InputError, match="No such file"):
        solve(None, "absent.csv")
    with pytest.raises(adprun.InputError, match="not a state of the model"):
        solve(CLEAN, start="new")


def workbook(rows):
    book = openpyxl.Workbook()
    book.active.append(["Read the next sheet"])
    sheet = book.create_sheet("model")
    for row in rows:
        sheet.append(row)
    book.save("model.xlsx")


def test_a_workbook():
    rows = [
        ["A title"],
        [],
        ROWS[0],
        *([*row[:3], float(row[3]), float(row[4])] for row in ROWS[1:]),
    ]
    workbook(rows)
    assert solve(None, "model.xlsx", start="good").estimate == pytest.approx(80.183486, abs=1e-6)
    rows[3][3] = datetime.date(2024, 1, 3)
    workbook(rows)
    with pytest.raises(adprun.InputError, match=r"sheet 'model', line 4.*a date"):
        solve(None, "model.xlsx")


def test_arrays_in_every_layout_give_one_answer():
    rng = np.random.default_rng(0)
    by_action, each = rng.dirichlet(np.ones(4), (3, 4)), rng.normal(size=(3, 4, 4))
    by_state = by_action.transpose(1, 0, 2)
    reward = (by_action * each).sum(axis=2).T
    values = np.zeros(4)
    for _ in range(400):
        values = (reward + 0.9 * by_state @ values).max(axis=1)
    for p, r in [(by_action, reward), (by_state, reward), (by_action, each), (by_action, reward.T)]:
        np.savez("model.npz", P=p, R=r)
        np.testing.assert_allclose(solve(None, "model.npz").values, values)
    for p, layout in [
        (list(map(sparse.csr_matrix, by_action)), None),
        (sparse.csr_array(by_state.reshape(12, 4)), "sas"),
    ]:
        env = adprun.from_arrays(p, reward, discount=0.9, layout=layout)
        np.testing.assert_allclose(adprun.solve(env).values, values)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"P": np.full((2, 2, 2), 0.5), "R": np.zeros((2, 2))}, "Set env.layout"),
        ({"P": np.full((3, 2, 2), 0.5), "R": np.zeros(5)}, "R has shape"),
        ({"P": np.full((3, 2, 2), 0.5), "R": np.full(2, np.nan)}, "nan cannot be a reward"),
        ({"P": np.array([{}], object), "R": np.zeros(1)}, "pickled objects"),
        ({"T": np.ones(1)}, "named P and R"),
    ],
)
def test_bad_archives(arrays, message):
    np.savez("model.npz", **arrays)
    with pytest.raises(adprun.InputError, match=message):
        solve(None, "model.npz")


PATHS = "path,period,price,demand,sell_price\n" + "".join(
    f"{k},0,5,,\n{k},1,,3,9\n" for k in range(10)
)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (PATHS.replace("4,1,,3,9\n", ""), "path '4' lacks period 1"),
        (PATHS + "4,1,,3,9\n", "line 22: path '4' repeats a period"),
        (PATHS.replace("4,0,5", "4,0,"), "line 10: the price is missing"),
        (PATHS.replace("4,1,,3", "4,1,,2.5"), "line 11: the demand must be a whole number"),
    ],
)
def test_bad_paths(contents, message):
    Path("paths.csv").write_text(contents)
    with pytest.raises(adprun.InputError, match=message):
        adprun.solve(adprun.environment("price_paths", path="paths.csv"), "fixed")
