"""One small model, and policies for it, in the other shapes that people bring."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import adprun
from adprun.readers.policies import read_policy_table

P = {"keep": np.array([[0.75, 0.25], [0, 1]]), "mend": np.array([[1, 0], [0.5, 0.5]])}
R = {"keep": np.array([5.0, 1.0]), "mend": np.array([2.0, -1.0])}
ROWS = [(s, a, t, P[a][s, t], R[a][s]) for a in P for s in (0, 1) for t in (0, 1) if P[a][s, t]]


def worth(rule, discount=0.9):
    moves = np.array([P[a][s] for s, a in enumerate(rule)]) * np.reshape(discount, (-1, 1))
    return np.linalg.solve(np.eye(2) - moves, [R[a][s] for s, a in enumerate(rule)])


def best(discount=0.9):
    return np.max([worth((a, b), discount) for a in P for b in P], axis=0)


def from_text(text, **settings):
    Path("model.csv").write_text(text)
    return adprun.environment("tabular", path="model.csv", **{"discount": 0.9, **settings})


def listed(header, line):
    return "\n".join([header, *(line(*row) for row in ROWS)])


BLOCKS = "Action: keep\n,Good,Worn,reward\ngood,.75,.25,5\nworn,0,1,1\n\nmend,,,\n"
BLOCKS += ",Good,Worn,reward\ngood,1,0,2\nworn,.5,.5,-1\n"
STANDARD = "state,action,next_state,probability,reward"
COUNTED = listed(STANDARD, lambda s, a, t, p, r: f"{s},{a},{t},{p * 12:g},{r}")
SPREAD = "stock,age,action,next_stock,next_age,probability,reward"


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (BLOCKS, {}),
        (COUNTED, {"counts": True}),
        (COUNTED.replace("probability", "count"), {}),
        (listed(SPREAD, lambda s, a, t, p, r: f"{s},7,{a},{t},7.0,{p},{r}"), {}),
        (
            listed("a,b,action,c,d,prob,reward", lambda s, a, t, p, r: f"{s},x,{a},{t},x,{p},{r}"),
            {"columns": {"state": ["a", "b"], "next_state": ["c", "d"]}},
        ),
        (
            listed(
                STANDARD + "\nwear level,what we do,wear level,0..1,EUR per week",
                lambda *row: ",".join(map(str, row)),
            ),
            {},
        ),
    ],
)
def test_a_layout_gives_the_same_values(text, settings):
    assert adprun.solve(from_text(text, **settings)).values == pytest.approx(best())


def test_counts_under_the_title_of_chances_name_the_setting():
    with pytest.raises(adprun.InputError, match=r"env\.counts=true"):
        adprun.solve(from_text(COUNTED))


def test_counts_do_not_hide_a_misspelt_action():
    with pytest.raises(adprun.InputError, match="'Keep' and 'keep'"):
        adprun.solve(from_text(COUNTED.replace("keep", "Keep", 1), counts=True))


def test_a_chain_needs_no_action_but_a_model_does():
    chain = "from,to,probability,reward\n0,0,.75,5\n0,1,.25,5\n1,1,1,1\n"
    assert adprun.solve(from_text(chain)).values == pytest.approx(worth(["keep", "keep"]))
    with pytest.raises(adprun.InputError, match="lacks action"):
        adprun.solve(from_text(chain + "1,0,1,0\n"))


@pytest.mark.parametrize("rewards", [dict(reversed(R.items())), pd.DataFrame(R)])
def test_matrices_by_the_name_of_the_action(rewards):
    solution = adprun.solve(adprun.from_arrays(P, rewards, discount=0.9))
    assert solution.values == pytest.approx(best())
    assert solution.act(1) == "mend"


@pytest.mark.parametrize("discounts", [[0.9, 0.5], [0.0, 0.99]])
def test_a_discount_for_each_state(discounts):
    text = listed(STANDARD + ",beta", lambda *row: ",".join(map(str, [*row, discounts[row[0]]])))
    read = from_text(text, discount=None, columns={"discount": "beta"})
    for env in (adprun.from_arrays(P, R, discount=discounts), read):
        assert adprun.solve(env).values == pytest.approx(best(discounts))


@pytest.mark.parametrize("start", [{0: 3, 1: 1}, [0.75, 0.25], np.array([6, 2])])
def test_weights_for_the_start(start):
    env, expected = adprun.from_arrays(P, R, discount=0.9), best() @ [0.75, 0.25]
    assert adprun.evaluate(env, adprun.solve(env), start=start).value == pytest.approx(expected)
    env = adprun.from_arrays(P, R, discount=0.9, start=start)
    assert adprun.solve(env).estimate == pytest.approx(expected)


def test_a_policy_as_a_matrix_of_chances():
    env, chances = adprun.from_arrays(P, R, discount=0.9), np.array([[1, 0], [0.25, 0.75]])
    moves = sum(chances[:, [k]] * P[a] for k, a in enumerate(P))
    values = np.linalg.solve(np.eye(2) - 0.9 * moves, (chances * pd.DataFrame(R)).sum(axis=1))
    Path("policy.csv").write_text("state,Mend,Keep\n0,,1\n1,75%,25%\n")
    frame = pd.DataFrame(chances, columns=list(P))
    for policy in (chances, frame, read_policy_table(Path("policy.csv"))):
        assert adprun.evaluate(env, policy).value == pytest.approx(values.mean())


def test_a_policy_needs_no_action_where_it_never_goes():
    env = adprun.from_arrays(P, R, discount=0.9, start=0)
    assert adprun.evaluate(env, {0: "mend"}).value == pytest.approx(20)
    with pytest.raises(adprun.InputError, match="no action for state 1"):
        adprun.evaluate(env, {0: "keep"})
