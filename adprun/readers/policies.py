"""A policy as a table: a row for each state, with its action."""

from pathlib import Path
from typing import Any

import numpy as np

from adprun.readers.columns import Column, Names
from adprun.readers.gathering import read_columns
from adprun.readers.source import Source

MOST_MEGABYTES = 1_000


def read_policy_table(path: Path) -> Any:
    """A DataFrame of state and action, and of stage and probability if the file has them."""
    import pandas as pd

    states, actions = Names(), Names()
    wanted = {
        "state": Column(("state",), states),
        "action": Column(("action", "decision"), actions, blank="(none)"),
        "stage": Column(("stage",), required=False),
        "probability": Column(("probability", "prob", "chance"), required=False, at_most_one=True),
    }
    source = Source(path, MOST_MEGABYTES, setting="algo.policy")
    columns: dict[str, Any] = read_columns(source, wanted).columns
    for name, known in (("state", states), ("action", actions)):
        texts = np.array([_unguarded(text) for text in known.numbers], object)
        columns[name] = texts[columns[name]]
    return pd.DataFrame(columns)


def _unguarded(text: str) -> str:
    """Without the apostrophe that policy.csv puts before what a spreadsheet would run."""
    return text[1:] if text.startswith(("'=", "'+", "'-", "'@")) else text
