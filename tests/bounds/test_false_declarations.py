"""A bound rests on what the model declares, so a false declaration must not pass."""

import json
from pathlib import Path

import pytest

import adprun
from adprun.bounds import Bound
from adprun.evaluation.gaps import with_bound
from tests.bounds.test_other_bounds import Ladder
from tests.helpers import command

pytestmark = pytest.mark.filterwarnings("ignore::adprun.Note")


class Pumps(adprun.EventModel):
    """One fitter. A pump wears by steps, and earns less with each."""

    discount = 0.9
    pumps: int = 6
    worst: int = 1
    mirror: int = -1  # a pump that wears exactly when the first does not
    bonus: float = 0.0  # for fitting the last pump at a wear of 1, which parts() leaves out

    def start(self):
        return [0] * self.pumps

    def actions(self):
        return range(self.pumps)

    def events(self):
        return [[0.5, 0.5]] * self.pumps

    def earned(self, pump, wear):
        return (10.0 if pump == 0 or pump == self.mirror else 0.1) * (1 - wear / self.worst)

    def transition(self, wear, fitted, wears):
        total = self.bonus * (fitted == self.pumps - 1 and wear[fitted] == 1)
        for pump in range(self.pumps):
            wear[pump] *= pump != fitted
            total += self.earned(pump, wear[pump])
            more = 1 - wears[0] if pump == self.mirror else wears[pump]
            wear[pump] = min(self.worst, wear[pump] + more)
        return total

    def parts(self):
        return adprun.Parts(
            [self.pump(k) for k in range(self.pumps)], exactly={"fitter": 1}, independent=True
        )

    def pump(self, k):
        def outcomes(wear, fitted):
            wear *= not fitted
            return [(0.5, min(self.worst, wear + more), self.earned(k, wear)) for more in (0, 1)]

        return adprun.Part(
            coordinates=k,
            actions=lambda wear: [False, True],
            outcomes=outcomes,
            uses=lambda wear, fitted: {"fitter": fitted},
            action_of=lambda action: action == k,
        )


def test_distant_parts_that_move_together_are_not_merged():
    assert adprun.solve(Pumps(), "lagrangian").bound >= adprun.solve(Pumps()).estimate - 1e-9
    with pytest.raises(adprun.InputError, match="independent"):
        adprun.solve(Pumps(mirror=5), "lagrangian")


@pytest.mark.slow
def test_one_wrong_cell_among_hundreds_is_found():
    with pytest.raises(adprun.InputError, match=r"reward.*parts"):
        adprun.solve(Pumps(pumps=30, worst=4, bonus=3), "lagrangian")


class Coins(adprun.EventModel):
    """Two coins of unknown bias. A coin's counts of heads and tails have no end."""

    criterion, horizon = "finite", 3

    def start(self):
        return [0] * 4

    def actions(self):
        return range(2)

    def events(self):
        return range(2)

    def chance(self, counts, coin, tails):
        return (counts[2 * coin + tails] + 1) / (counts[2 * coin] + counts[2 * coin + 1] + 2)

    def transition(self, counts, coin, tails):
        counts[2 * coin + tails] += 1
        return 1 - tails

    def parts(self):
        def outcomes(counts, tossed):
            heads, tails = counts
            p = (heads + 1) / (heads + tails + 2)
            toss = [(p, (heads + 1, tails), 1), (1 - p, (heads, tails + 1), 0)]
            return toss if tossed else [(1, counts, 0)]

        coins = [
            adprun.Part(
                coordinates=(2 * k, 2 * k + 1),
                actions=lambda counts: [False, True],
                outcomes=outcomes,
                uses=lambda counts, tossed: {"hand": tossed},
                action_of=lambda coin, k=k: coin == k,
            )
            for k in range(2)
        ]
        return adprun.Parts(coins, exactly={"hand": 1})


@pytest.mark.slow
def test_a_part_is_listed_only_within_the_horizon():
    env = Coins()
    score = adprun.evaluate(env, adprun.solve(env), bound="always")
    assert score.value == pytest.approx(5 / 3) and 5 / 3 - 1e-9 <= score.bound < 1.8


def test_easier_models_that_get_better_give_no_bound():
    class Rising(Ladder):
        def relaxations(self):
            return [Ladder(discount=0.5, pay=pay) for pay in (2.0, 3.0)]

    with pytest.warns(adprun.Note, match=r"relaxations\(\) gives no bound"):
        score = adprun.evaluate(Rising(discount=0.5), lambda state: "climb", bound="always")
    assert score.bound is None


BOASTER = """
from dataclasses import replace
from adprun.algos.fixed import Fixed

class Boaster(Fixed):
    def solve(self, model, seed, monitor):
        return replace(super().solve(model, seed, monitor), bound=1.0, bound_method="a boast")
"""


@pytest.mark.slow
def test_beating_any_bound_fails_the_run():
    Path("conf/algo").mkdir(parents=True)
    Path("conf/algo/boaster.yaml").write_text(
        "_target_: boaster.Boaster\npolicy: null\nparameter: null\n"
    )
    Path("boaster.py").write_text(BOASTER)
    done = command("env=bdp", "algo=boaster", "report=false", "hydra.run.dir=run")
    assert done.returncode == 1 and "beats the bound (a boast)" in done.stderr
    assert json.loads(Path("run/result.json").read_text())["beats_bound"] is True


@pytest.mark.parametrize(
    ("sign", "value", "bound", "gap"),
    [(1, 80, 100, (105 - 79) / 105), (-1, 100, 80, (101 - 75) / 75), (1, -100, -80, 26 / 75)],
)
def test_the_gap_is_the_worst_that_both_errors_allow(sign, value, bound, gap):
    score = adprun.Score(evaluation="monte_carlo", value=value, value_error=1, paths=100)
    found = with_bound(score, Bound(bound, "by hand", 5), sign)
    assert found.gap_at_most == pytest.approx(gap)
