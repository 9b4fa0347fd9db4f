"""Functions that are copied into exported files. They may use nothing but NumPy and each other."""

from typing import Any

import numpy as np


def name_of(state: Any) -> str:
    """Return one spelling for all the ways of writing a state."""
    if isinstance(state, str):
        parts = state.strip(" ()[],").replace(",", " ").split()
    else:
        parts = list(np.ravel(np.array(state, object)))
    try:
        return ",".join(f"{float(part) + 0.0:.15g}" for part in parts)
    except (TypeError, ValueError):
        return " ".join(str(state).split())


def action_scores(network: Any, readings: Any) -> Any:
    """Return a score for each action, from a network with two hidden layers."""
    scaled = (readings - network["centre"]) / network["spread"]
    tamed = (scaled / (1 + scaled**2 / 9) ** 0.25).astype(np.float32)
    one = network["first_bias"] + tamed @ network["first"][: len(tamed)]
    row = len(tamed)
    for reading, lowest, count in zip(readings, network["lowest"], network["counts"], strict=False):
        if 0 <= np.floor(reading) - lowest < count:
            one = one + network["first"][row + int(np.floor(reading)) - lowest]
        row += count
    two = network["second_bias"] + np.maximum(one, 0) @ network["second"]
    return network["last_bias"] + network["last"] @ np.maximum(two, 0)


def network_outputs(network: Any, readings: Any) -> Any:
    """Return the outputs of a network whose first layer has a broken line for each reading."""
    one = network["first_bias"].astype(float)
    for j, reading in enumerate(readings):
        low, high = network["first_knot"][j : j + 2]
        knots = network["knots"][low:high]
        piece = np.clip(np.searchsorted(knots, reading, "right") - 1, 0, len(knots) - 2)
        share = (reading - knots[piece]) / (knots[piece + 1] - knots[piece])
        one += (1 - share) * network["first"][low + piece] + share * network["first"][
            low + piece + 1
        ]
    two = np.maximum(network["second_bias"] + np.maximum(one, 0) @ network["second"], 0)
    return network["last_bias"] + network["last"].reshape(-1, len(two)) @ two


def interpolate(mesh: Any, values: Any, state: Any, extends: bool) -> float:
    """Return the value at a state, given that at each place of a grid.

    The whole coordinates go to the nearest that are listed. The real ones lie in a simplex, whose
    corners are reached by one step along each axis, the furthest fraction first.
    """
    state = np.array(state, float, ndmin=1)
    counts = mesh["point_counts"]
    wholes = state[counts == 0]
    block = np.abs(mesh["wholes"][:, : len(wholes)] - wholes).sum(axis=1).argmin()
    sizes = counts[counts > 0]
    grid = values.reshape(-1, *sizes)[block]
    corner = []
    fractions = []
    for number, axis in zip(
        state[counts > 0], np.split(mesh["points"], sizes.cumsum()), strict=False
    ):
        below = np.clip(np.searchsorted(axis, number, "right") - 1, 0, len(axis) - 2)
        fraction = (number - axis[below]) / (axis[below + 1] - axis[below])
        corner.append(below)
        fractions.append(fraction if extends else np.clip(fraction, 0, 1))
    total = grid[tuple(corner)]
    for k in np.argsort(fractions)[::-1]:
        before = grid[tuple(corner)]
        corner[k] += 1
        total += fractions[k] * (grid[tuple(corner)] - before)
    return float(total)
