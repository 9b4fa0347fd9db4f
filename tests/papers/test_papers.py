import json
import re
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import yaml

from adprun.papers import regenerate, testbeds
from adprun.papers.claims import (
    OverSeeds,
    causes_table,
    claims_table,
    judge,
    median_interval,
    tally,
)
from adprun.papers.spar import cells_won
from adprun.runs.catalogue import defaults, read_yaml
from adprun.runs.launch import launch
from tests.helpers import ROOT, read_rows

PAPERS = ROOT / "experiments" / "paper"
FIGURES = {
    "mg-lstd": range(4, 16),
    "alp": [1],
    "parking": range(1, 5),
    "samw": [1, 2],
    "spar": [1, 3],
}


@pytest.mark.slow
def test_every_paper_regenerates():
    regenerate("all", Path("papers"), quick=True)
    for name, figures in FIGURES.items():
        claims = read_rows(f"papers/{name}/claims.csv")
        assert len(claims) == len(read_yaml(PAPERS / f"{name}.yaml")["claims"])
        assert all(row["measured"] and not row["verdict"] + row["outcome"] for row in claims)
        assert read_rows(f"papers/{name}/beyond.csv")
        assert all(
            Path(f"papers/{name}/figure_{number}.png").stat().st_size > 5_000 for number in figures
        )
        assert Path(f"papers/{name}.png").stat().st_size > 5_000
    assert not list(Path("papers").rglob("policy.csv"))
    rows = read_rows("papers/overview.csv")
    assert {row["paper"] for row in rows} == set(FIGURES)
    assert all("%" in row[column] for row in rows for column in ("gap as printed", "auto"))


@pytest.mark.slow
def test_the_leaderboard():
    regenerate("leaderboard", Path("papers"), quick=True)
    rows = read_rows("papers/leaderboard/leaderboard.csv")
    assert {row["algo"] for row in rows} == {
        "auto",
        "exact",
        "fixed",
        "spar",
        "spar_batch",
        "spar_rtdp",
        "spar_uniform",
    }
    assert rows[0]["mean gap"] == "0%"


@pytest.mark.slow
def test_a_paper_is_judged():
    regenerate("alp", Path("papers"), quick=False)
    claims = {row["claim"]: row for row in read_rows("papers/alp/claims.csv")}
    assert claims["Yet the cost of its greedy policy is huge"]["verdict"] == "reproduced"
    failed = claims["That cost is the same at any buffer (100, 200, 1,000)"]
    assert failed["verdict"] == "not comparable" and "our basis" in failed["assumes"]
    assert (failed["outcome"], failed["basis"]) == ("differs", "our reading")
    assert list(failed)[:6] == ["claim", "paper", "measured", "verdict", "reason", "assumes"]
    assert "not comparable" not in Path("papers/alp/report.html").read_text(encoding="utf-8")
    (row,) = read_rows("papers/alp/overview.csv")
    # The costs are 39,669 and 92.65, where the optimum is 92.019.
    assert float(row["gap as printed"][:-1].replace(",", "")) == pytest.approx(43_009, rel=0.01)
    assert (row["gap repaired"], row["auto"]) == ("0.687%", "0%")
    assert "93.69" in claims["Its cost at buffer 100"]["reason"]
    assert Path("papers/alp/figure_1.png").stat().st_size > 5_000


@pytest.mark.slow
def test_the_test_beds():
    regenerate("testbeds", Path("papers"), quick=True)
    (store,) = read_rows("papers/testbeds/lost_sales.csv")
    assert float(store["bound"]) < float(store["published optimum"]) < 5.3
    assert store["gap"].startswith("at most")
    (airline,) = read_rows("papers/testbeds/airlines.csv")
    assert float(airline["value"].split()[0]) < float(airline["bound"])


def test_the_re_entrant_line_loads_every_station_to_nine_tenths():
    beds = read_yaml(PAPERS / "testbeds.yaml") | {"data": None}
    given = (each.split("=") for each in testbeds.sweeps(beds, False)["reentrant_lines-9_classes"])
    line = {key[4:]: json.loads(value) for key, value in given if key.startswith("env.")}
    routing = np.eye(10)[line["route"]][:, :9]
    work = np.linalg.solve(np.eye(9) - routing.T, line["arrival"]) / line["service"]
    assert np.bincount(line["station"], work) == pytest.approx([0.9] * 3)


def test_the_presets_are_those_of_the_papers():
    presets = (key for path in PAPERS.glob("*.yaml") for key in read_yaml(path).get("presets", {}))
    used = {key.partition("-")[0] for key in presets} | {"spar_as_printed", "spar_rtdp_table_2"}
    assert used == {path.stem for path in (ROOT / "experiments" / "experiment").glob("*.yaml")}


@pytest.mark.parametrize(
    ("test", "measured", "outcome"),
    [
        ({"within": 0.1}, [10.5, 19], "agrees"),
        ({"within": 0.1}, [10.5, 17], "differs"),
        ({"at_least": 3}, 3, "agrees"),
        ({"at_most": 3}, 4, "differs"),
        ({"at_most": 3}, float("nan"), "unsettled"),
        ({"at_most": 3}, OverSeeds([4, 5, 6, 7, 8]), "differs"),
        ({"at_most": 3}, OverSeeds([2, 5, 6, 7, 8]), "unsettled"),
        ({"at_most": 3}, OverSeeds([1, 1, 2, 2, 4]), "unsettled"),
        ({"at_most": 3}, OverSeeds([9]), "unsettled"),
        ({"at_most": 3}, OverSeeds([1]), "unsettled"),
        ({"at_most": 3}, OverSeeds([1] * 19 + [200]), "agrees"),
        ({"within": 0.1}, OverSeeds([[10, 30]] * 5), "differs"),
        ({"why": "No horizon is given."}, 4, "untestable"),
    ],
)
def test_an_outcome_follows_from_the_measurement_whatever_is_assumed(test, measured, outcome):
    claim = {"claim": "x", "paper": [10, 20], "measure": "m", **test}
    printed, read = (judge(claim | {"assumes": a}, {"m": measured}) for a in ([], ["a guess"]))
    assert printed.outcome == read.outcome == outcome
    assert (printed.basis, read.basis) == ("as printed", "our reading")
    released = {"agrees": ["reproduced"] * 2, "differs": ["not reproduced", "not comparable"]}
    assert [printed.verdict, read.verdict] == released.get(outcome, ["not comparable"] * 2)


def test_differences_are_counted_and_grouped_by_cause():
    claims = [
        judge({"claim": name, "paper": 1, "measure": "m", "at_most": most, **rest}, {"m": 2})
        for name, most, rest in [
            ("a", 1, {"cause": "A bias of {m}."}),
            ("b", 3, {"cause": "A bias of {m}."}),
            ("c", 1, {"assumes": ["a guess"]}),
            ("d", 1, {"cause": "A bias of {m}.", "assumes": ["a guess"]}),
        ]
    ]
    assert causes_table("", claims).rows == [
        ("A bias of 2.", 2, "as printed and our reading", "a; d"),
        ("We have not found the cause.", 1, "our reading", "c"),
    ]
    assert re.findall(r"\d", tally(claims)) == list("4130211")


@pytest.mark.parametrize("seeds", [6, 12, 20])
def test_the_interval_holds_the_median_19_times_in_20(seeds):
    draws = np.random.default_rng(0).exponential(size=(seeds, 4_000))
    _, low, high = median_interval(OverSeeds(draws))
    assert 0.945 < np.mean((low <= np.log(2)) & (np.log(2) <= high)) < 0.98


def test_a_reason_quotes_measurements_and_the_quick_version_has_none():
    claim = {"claim": "x", "paper": 1, "measure": "m", "at_most": 1, "cause": "It is {other}."}
    claims, measured = [claim | {"assumes": ["this", "that"]}], {"m": 2, "other": 7.5}
    (full,), (quick,) = (claims_table(claims, measured, quick).rows for quick in (False, True))
    assert (full.reason, full.assumes) == ("It is 7.5.", "this; that")
    assert (quick.measured, quick.verdict, quick.reason) == ("2", "", "")


def test_a_rival_that_was_stopped_early_loses_no_cell():
    def job(seconds, gaps):
        return SimpleNamespace(trace=pd.DataFrame({"seconds": seconds, "gap": gaps}))

    own = job([1, 2, 3], [0.05, 0.005, 0.0005])
    assert cells_won(own, job([0.5, 4], [0.05, 0.0000005])) == (2, 1)
    assert cells_won(own, job([0.5, 2.5], [0.05, 0.05])) == (1, 1)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "conf/algo/printed").glob("*.yaml")), ids=lambda p: p.stem
)
def test_one_setting_gives_a_method_as_printed(path, capsys):
    with suppress(SystemExit):
        launch([f"algo=printed/{path.stem}", "--cfg", "job"])
    shown = yaml.safe_load(capsys.readouterr().out)["algo"]
    assert shown == defaults("algo", f"printed/{path.stem}") != defaults("algo", path.stem)
    assert shown.keys() == defaults("algo", path.stem).keys()
