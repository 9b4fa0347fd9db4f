"""The points of a sweep, from its command line."""

import math
from collections.abc import Sequence
from itertools import islice
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser

from adprun.core.errors import InputError

MOST_JOBS = 100_000


def axes_of(arguments: Sequence[str], loader: Any) -> dict[str, list[str]]:
    """A later argument replaces an earlier one, so the command line beats a preset."""
    axes = {}
    for override in OverridesParser.create(config_loader=loader).parse_overrides(list(arguments)):
        axes[override.get_key_element()] = _values(override)
    if math.prod(map(len, axes.values())) > MOST_JOBS:
        raise InputError(f"The grid has more than the limit of {MOST_JOBS:,} jobs; split it up.")
    return axes


def _values(override: Any) -> list[str]:
    if not override.is_sweep_override():
        return [override.get_value_element_as_str()]
    if not override.is_discrete_sweep():
        raise InputError(f"{override.input_line}: a sweep takes lists and ranges, not intervals.")
    if not (values := list(islice(override.sweep_string_iterator(), MOST_JOBS + 1))):
        raise InputError(f"{override.input_line} has no values, so the grid is empty.")
    return values
