"""Input that people ordinarily have: logs, files without headers, units, and negative prices."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import adprun
from tests.helpers import run

LOG = "s,a,r,sp\n1,1,0,1\n1,1,0,2\n1,1,0,2\n2,1,2,2\n2,1,4,2\n"
MOVES = "(0 0),R,(0 0),0.5\n(0 0),R,(1 0),0.5\n(1 0),R,(1 0),1\n"
TITLES = ["state", "action", "next_state", "probability"]
CHOICE = "idstatefrom,idaction,idstateto,probability,reward\n0,0,1,1,0\n0,1,1,1,1\n1,0,0,1,0\n"


def table(text, **settings):
    Path("model.csv").write_text(text)
    return adprun.environment("tabular", path="model.csv", discount=0.5, **settings)


@pytest.mark.parametrize("counts", [False, True])
def test_a_log_is_counted(counts):
    with pytest.warns(adprun.Note, match="each row as one step"):
        values = adprun.solve(table(LOG, counts=counts)).values
    assert values == pytest.approx([(0.5 * 2 / 3 * 6) / (1 - 0.5 / 3), 6])


@pytest.mark.parametrize(
    "text",
    [
        "s,a,r,sp\n1,1,0,1\n1,1,0,2\n2,1,2,2\n",  # no step recurs
        "s,a,r,sp,odds\n1,1,0,1,0.9\n1,1,0,2,0.05\n1,1,1,2,0.05\n2,1,2,2,1\n",
    ],
)
def test_a_file_that_may_have_lost_its_chances_is_not_taken_for_a_log(text):
    with pytest.raises(adprun.InputError, match="lacks probability"):
        adprun.solve(table(text))


def test_a_missing_header_is_named():
    with pytest.raises(adprun.InputError, match=r"no header.*env\.header"):
        adprun.solve(table(MOVES))
    with pytest.raises(adprun.InputError, match=r"lacks reward.*env\.rewards"):
        adprun.solve(table(MOVES, header=TITLES))
    with pytest.raises(adprun.InputError, match="line 3: the probability 'x'"):
        adprun.solve(
            table(MOVES.replace("\n", ",0\n").replace("1,0", "x,0"), header=[*TITLES, "r"])
        )


@pytest.mark.parametrize(
    "rewards", ["(0 0),0\n(1 0),1\n", "state;reward\n(0 0);0\n(1 0);1\n", "(1 0),R,1\n(0 0),R,0\n"]
)
def test_rewards_may_stand_in_a_second_file(rewards):
    Path("paid.csv").write_text(rewards)
    env = table(MOVES, header=TITLES, rewards="paid.csv")
    assert adprun.solve(env).values == pytest.approx([2 / 3, 2])
    with pytest.raises(adprun.InputError, match="rewards of its own"):
        adprun.solve(table(CHOICE, rewards="paid.csv"))


def test_a_label_in_capitals_is_named():
    rows = "good,run,good,0.85,1\nGood,run,bad,0.15,1\nbad,run,bad,1,0\n"
    with pytest.raises(adprun.InputError, match="states 'good' and 'Good'"):
        adprun.solve(table("state,action,next_state,probability,reward\n" + rows))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("p.csv", "idstate,idaction\n0,1\n1,0\n"),
        ("p.csv", "state,action\n(id),(id)\n0,1\n1,0\n"),
        ("x.policy", "1\r\n0\r\n"),
    ],
)
def test_a_policy_as_other_tools_write_it(name, text):
    env = table(CHOICE, start="0")
    Path(name).write_text(text)
    assert adprun.evaluate(env, adprun.solve(env, "fixed", policy=name)).value == pytest.approx(
        4 / 3
    )


def test_an_action_may_be_an_array_with_no_axis_and_the_algorithm_a_keyword():
    env = table(CHOICE, start="0")
    score = adprun.evaluate(env, lambda state: np.array(1 - int(state)))
    assert score.value == pytest.approx(adprun.solve(env, algo="auto").estimate) == 4 / 3


def price_file(first_price, units=""):
    rows = "".join(f"{path},0,{first_price},,\n{path},1,,5,10\n" for path in range(4))
    Path("prices.csv").write_text(f"path,period,price,demand,sell_price\n{units}{rows}")
    return "env=price_paths", "env.path=prices.csv", "algo.iterations=2000"


def test_a_price_may_be_negative_but_not_missing():
    assert run(*price_file(-2, units="-,-,$,(MWh),EUR/MWh\n"))["value"] == pytest.approx(60)
    with pytest.raises(adprun.InputError, match="line 2: the price is missing"):
        run(*price_file(""), folder="other")


@pytest.mark.parametrize("algo", ["exact", "value_iteration"])
def test_a_discount_may_exceed_one_under_a_horizon(algo):
    arrays = [[[1.0]], [[1.0]]], [[1.0, 2.0]]
    env = adprun.from_arrays(*arrays, criterion="finite", horizon=5, discount=1.02)
    solution = adprun.solve(env, algo)
    due = 2 * (1.02**5 - 1) / 0.02
    assert abs(solution.estimate - due) <= solution.estimate_error + 1e-13 < 1e-9
    assert adprun.evaluate(env, solution, "monte_carlo").value == pytest.approx(due)
    with pytest.raises(adprun.InputError, match="weight of the next step"):
        adprun.from_arrays(*arrays, criterion="finite", horizon=5, discount=95)


@pytest.mark.slow
def test_a_backtest_may_have_a_column_of_dates():
    env = adprun.environment("swing", rights=1, horizon=3, strike=1)
    history = pd.DataFrame({"day": ["2026-01-01", "2026-01-02", "2026-01-03"], "p": [1, 3, 2]})

    def policy(state, world):
        return "use" if world[0] > 2 else "wait"

    assert adprun.simulate(env, policy, world=history).reward.tolist() == [0, 2]
    with pytest.raises(adprun.InputError, match="must rise"):
        adprun.simulate(env, policy, world=history[::-1])
    Path("days.csv").write_text("day;p\n2026-01-01;1,5\n2026-01-02;3,5\n")
    with pytest.raises(adprun.InputError, match="wrong separator"):
        adprun.simulate(env, policy, world=pd.read_csv("days.csv"))


def test_a_fleets_member_may_be_a_table():
    moves = [[[0.7, 0.3], [0.1, 0.9]], [[0.9, 0.1], [0.6, 0.4]]]

    class Arm(adprun.PlainEnvironment):
        def start(self):
            return [0, 1]

        def actions(self, state):
            return [0, 1]

        def outcomes(self, state, pull):
            return [(moves[pull][state][to], to, 1.0 - state) for to in (0, 1)]

        def uses(self, state, pull):
            return {"pulls": pull}

    class Arms(adprun.Fleet):
        discount = 0.9
        arm: object

        def members(self):
            return [self.arm] * 4

        def exactly(self):
            return {"pulls": 1}

    arm = adprun.from_arrays(moves, [[1, 1], [0, 0]], costs={"pulls": np.array([[0, 1], [0, 1]])})
    assert adprun.solve(Arms(arm=arm)).estimate == pytest.approx(
        adprun.solve(Arms(arm=Arm())).estimate
    )
