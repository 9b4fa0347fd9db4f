"""The library's parser against the careful reader."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import adprun
from adprun.core.errors import InputError
from adprun.readers import gathering

NAMES = ["1", "01", "1.0", "NA", "a long name, with a comma", "é", "two\nlines", "x" * 80]
ODDITIES = {
    "nothing": None,
    "a blank line": "",
    "a comment": "# 1,2,3,4,five",
    "the header again": "state,action,next_state,probability,reward",
    "a total": "Total,,,60,12",
    "a percentage": "0,new,1,100%,2",
    "a word": "0,new,1,1,True",
    "an infinity": "0,new,1,1,-inf",
    "a missing name": "0,new, ,1,2",
    "a cell too many": "0,new,1,1,2,3",
    "a cell too few": "0,new,1,1",
    "a wrong sum": "0,new,1,0.5,2",
    **{name: f'"{name}",new,"{name}",1,2' for name in NAMES},
}


def outcome(path):
    with warnings.catch_warnings(record=True, action="always") as notes:
        try:
            table = adprun.environment("tabular", path=path).table()
        except InputError as error:
            return str(error)
    space, mdp = table.space, table.mdp
    numbers = mdp.transitions.toarray(), mdp.reward, space.action_ids, table.outcome_reward
    return [space.names, space.action_names, *(a.tolist() for a in numbers), len(notes)]


@given(st.lists(st.tuples(st.sampled_from(NAMES), st.integers(1, 12)), min_size=1))
def test_names_that_come_in_runs_are_numbered_in_the_order_of_their_coming(runs):
    names = [name.encode() for name, count in runs for _ in range(count)]
    distinct, codes = gathering._coded(np.array(names, "S88"))
    assert distinct.tolist() == list(dict.fromkeys(names))
    assert distinct[codes].tolist() == names


@pytest.mark.parametrize("oddity", ODDITIES)
@pytest.mark.parametrize("semicolons", [False, True])
def test_the_shortcut_changes_nothing(monkeypatch, oddity, semicolons):
    rng, lines = np.random.default_rng(0), ["state,action,next_state,probability,reward"]
    for state in range(30):
        for action in ("wait", f"do {-state}"):
            for chance in rng.dirichlet(np.ones(2)):
                lines.append(f"{state},{action},{rng.integers(30)},{chance},{rng.normal() / 1e3}")
    lines[81:81] = [] if ODDITIES[oddity] is None else [ODDITIES[oddity]]
    text = "\r\n".join(lines)
    text = text.replace(",", ";").replace(".", ",") if semicolons else text
    Path("model.csv").write_bytes(text.encode())
    careful, taken, parsed = outcome("model.csv"), [], gathering.parsed
    monkeypatch.setattr(gathering, "FIRST_ROWS", 10)
    monkeypatch.setattr(gathering, "FEWEST_CHARACTERS", 0)
    monkeypatch.setattr("adprun.readers.source.BLOCK_CHARACTERS", 700)
    monkeypatch.setattr(gathering, "parsed", lambda *a: taken.append(parsed(*a)) or taken[-1])
    assert outcome("model.csv") == careful
    assert all(taken[:3]) and len(taken) > 3


def test_an_unreadable_line_beyond_the_shortcut_has_its_own_number(monkeypatch):
    monkeypatch.setattr(gathering, "FEWEST_CHARACTERS", 0)
    monkeypatch.setattr("adprun.readers.source.BLOCK_CHARACTERS", 20_000)
    rows = [f"{state},stay,{state},1,0.5" for state in range(30_000)]
    lines = ["state,action,next_state,probability,reward", *rows, f"0,{'x' * 200_000},0,1,2"]
    Path("model.csv").write_text("\n".join(lines))
    assert "line 30002: field larger" in outcome("model.csv")
