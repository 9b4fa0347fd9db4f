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
        left, right = network["first"][low + piece : low + piece + 2]
        one += (1 - share) * left + share * right
    two = np.maximum(network["second_bias"] + np.maximum(one, 0) @ network["second"], 0)
    return network["last_bias"] + network["last"].reshape(-1, len(two)) @ two


def corners(mesh: Any, state: Any, extends: bool) -> Any:
    """Return the places of a grid around a state, and their weights.

    The whole coordinates go to the nearest that are listed. The real ones lie in a simplex, whose
    corners are reached by one step along each axis, the furthest fraction first.
    """
    state = np.array(state, float, ndmin=1)
    counts = mesh["point_counts"]
    sizes = counts[counts > 0]
    wholes = state[counts == 0]
    place = np.abs(mesh["wholes"][:, : len(wholes)] - wholes).sum(axis=1).argmin()
    axes = np.split(mesh["points"], sizes.cumsum())
    fractions = []
    for number, axis in zip(state[counts > 0], axes, strict=False):
        below = np.clip(np.searchsorted(axis, number, "right") - 1, 0, len(axis) - 2)
        fraction = (number - axis[below]) / (axis[below + 1] - axis[below])
        place = place * len(axis) + below
        fractions.append(fraction if extends else np.clip(fraction, 0, 1))
    order = np.argsort(fractions)[::-1]
    places = np.cumsum([place, *(sizes[k + 1 :].prod() for k in order)])
    return places, -np.diff([1, *(fractions[k] for k in order), 0])


def interpolate(mesh: Any, values: Any, state: Any, extends: bool) -> float:
    """Return the value at a state, given that at each place of a grid."""
    places, weights = corners(mesh, state, extends)
    return float(weights @ values[places])


def corner_chances(mesh: Any, table: Any, row: int, state: Any, feasible: Any) -> Any:
    """Return the chance of each feasible action: those of the corners, by their weights.

    If none of those is feasible, the nearest to the heaviest one is certain.
    """
    chances = dict.fromkeys(feasible, 0.0)
    wanted = []
    for place, weight in zip(*corners(mesh, state, False), strict=True):
        cell = row * table["places"] + place
        for entry in range(*table["first"][cell : cell + 2]):
            wanted.append((weight * table["chances"][entry], table["actions"][entry]))
    for chance, action in wanted:
        if action in chances:
            chances[action] += chance
    if any(chances.values()):
        return chances
    heaviest = max(wanted, key=lambda each: each[0], default=(0, 0))[1]
    return {min(feasible, key=lambda action: abs(action - heaviest)): 1.0}
