import json
from pathlib import Path

import numpy as np
import pytest

from adprun.papers import regenerate, testbeds
from adprun.papers.claims import VERDICTS, judge
from adprun.runs.catalogue import read_yaml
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
        assert all(
            row["verdict"] in VERDICTS and row["measured"] and row["reason"] for row in claims
        )
        assert all(
            Path(f"papers/{name}/figure_{number}.png").stat().st_size > 5_000 for number in figures
        )
    verdicts = {row["claim"]: row["verdict"] for row in read_rows("papers/claims.csv")}
    assert verdicts["Yet the cost of its greedy policy is huge"] == "reproduced"
    assert verdicts["That cost is the same at any buffer (100, 200, 1,000)"] == "not reproduced"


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


def test_a_paper_regenerates():
    regenerate("alp", Path("papers"), quick=True)
    assert len(read_rows("papers/alp/claims.csv")) == len(read_yaml(PAPERS / "alp.yaml")["claims"])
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


def test_every_preset_belongs_to_a_paper():
    used = {
        preset for path in PAPERS.glob("*.yaml") for preset in read_yaml(path).get("presets", {})
    }
    assert used == {path.stem for path in (ROOT / "experiments" / "experiment").glob("*.yaml")}


@pytest.mark.parametrize(
    ("test", "measured", "verdict"),
    [
        ({"within": 0.1}, [10.5, 19], "reproduced"),
        ({"within": 0.1}, [10.5, 17], "not reproduced"),
        ({"at_least": 3}, 3, "reproduced"),
        ({"at_most": 3}, 4, "not reproduced"),
        ({"at_most": 3}, float("nan"), "not reproduced"),
        ({"why": "No horizon is given."}, 4, "not comparable"),
    ],
)
def test_a_verdict_follows_from_the_measurement(test, measured, verdict):
    assert (
        judge({"claim": "x", "paper": [10, 20], "measure": "m", **test}, {"m": measured}).verdict
        == verdict
    )
