"""A policy as the rows of policy.csv, with what each other action would be worth.

A row is a state and an action that the policy may take there. Its *runner-up* is the best of that
state's other actions, by their Q-values when the policy itself is followed afterwards.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial, singledispatch
from typing import Any, TypeAlias

import numpy as np

from adprun.core.arrays import Array, Floats, Ints, group_argmax, owners
from adprun.core.environment import Capability
from adprun.core.errors import InputError, TooLargeError
from adprun.core.monitor import Monitor
from adprun.core.settings import Natural, checked
from adprun.exact.valuation import is_small
from adprun.models.model import Model
from adprun.policies.mixture import Mixture
from adprun.policies.policy import Valuation
from adprun.policies.stepping import StepPolicy, TablePolicy
from adprun.tables.space import StateSpace, action_labels, state_labels

# A policy with more rows gets no file, which would take longer to write than to solve.
MOST_ROWS = 2_000_000
# Rows are given their labels this many at a time, to bound the memory.
ROWS_PER_BATCH = 100_000

Batch: TypeAlias = dict[str, Sequence[Any]]  # some rows, by column


def action_values(model: Model, found: Valuation, stage: int) -> Floats | None:
    """Return each listed pair's maximised Q-value, or None if the later values were not kept.

    Under average reward they are relative values, r + P h - g.
    """
    assert found.values is not None
    criterion = model.criterion
    space = model.space
    later = found.bias if criterion.kind == "average" else found.values
    if criterion.kind == "finite" and space.layers is None:
        if stage + 1 == criterion.horizon:
            later = space.at_horizon(criterion.discount)
        else:
            later = found.values[stage + 1] if stage + 1 < len(found.values) else None
    if later is None:
        return None
    worth = _backed_up(model, later.ravel() if criterion.discount else np.zeros(len(space)))
    counts = np.diff(space.first_pair)
    if criterion.kind == "average":
        worth -= np.repeat(found.values, counts)
    if space.pace is not None:  # from a step of the table to the action's own duration
        held = np.repeat(later, counts)
        worth = held + (worth - held) / space.pace
    return worth / (model.clock or 1) if criterion.kind == "average" else worth


@np.errstate(invalid="ignore")
def _backed_up(model: Model, values: Floats) -> Floats:
    """Return r + discount P values for each pair, without a table if the model needs none."""
    discount = model.criterion.discount
    if is_small(model) or not model.offers(Capability.MATRIX_FREE) or not np.isfinite(values).all():
        return model.table.mdp.action_values(values, discount)
    first = model.space.first_pair
    counts = np.diff(first)
    worth = np.empty(first[-1])
    out = np.empty(len(values))
    for index in range(counts.max()):
        decisions = np.minimum(index, counts - 1)
        model.backup.following(discount, decisions)(values, out, 0.0)
        worth[first[:-1] + decisions] = out
    return worth


def runners_up(worth: Floats, pairs: Ints, first_pair: Ints) -> tuple[Ints, Floats]:
    """Return for each of these pairs its state's best other one, and what that loses.

    They are -1 and NaN where the state has no other.
    """
    rest = np.nan_to_num(worth, nan=-np.finfo(float).max)
    best = first_pair[:-1] + group_argmax(rest, first_pair)
    rest[best] = -np.inf
    second = first_pair[:-1] + group_argmax(rest, first_pair)
    states = owners(first_pair)[pairs]
    other = np.where(pairs == best[states], second[states], best[states])
    with np.errstate(invalid="ignore"):
        loss = worth[pairs] - worth[other]
    return np.where(other == pairs, -1, other), np.where(other == pairs, np.nan, loss)


@singledispatch
def policy_rows(
    policy: Any, model: Model, found: Valuation | None, as_text: bool
) -> Iterator[Batch] | None:
    """Return the policy's rows in batches, or None if they are too many or its kind has none.

    States and actions are the user's labels; or with `as_text`, their names.
    """
    return None


@singledispatch
def worths_in_worlds(policy: Any, model: Model, worlds: Any, stages: Sequence[int]) -> Batch:
    """Return the rows of `q_values` for a model with a world, at these worlds and stages."""
    if not model.offers(Capability.WORLD):
        raise InputError("The model has no world, so it takes no world=.")
    raise InputError(
        "Only a policy with fitted values, such as that of algo=auto, has them at a given world. "
        "For any other, call act."
    )


def chosen_stages(model: Model, given: Any) -> list[int]:
    """Return the stages that the user has asked for: one, several, or by default all."""
    horizon = model.criterion.horizon
    if given is None:
        return list(range(horizon or 1))
    stages = [checked("stage", stage, Natural) for stage in np.ravel(given).tolist()]
    if not stages or max(stages) >= (horizon or 1):
        reason = f"be below the horizon, {horizon}" if horizon else "go with a finite horizon"
        raise InputError(f"stage= must {reason}.")
    return stages


def best_rows(worths: Batch, sign: float) -> Batch:
    """Return the rows of a policy that takes the best of these Q-values in each situation."""
    keys = [worths[name] for name in ("state", "world", "stage") if name in worths]
    situations = list(zip(*keys, strict=True))
    changes = [k for k, each in enumerate(situations) if k == 0 or each != situations[k - 1]]
    first = np.array([*changes, len(situations)])
    worth = sign * np.array(worths["q"])
    best = first[:-1] + group_argmax(worth, first)
    other, loss = runners_up(worth, best, first)
    rows = {
        name.replace("q", "value"): _picked(list(column), best) for name, column in worths.items()
    }
    runner_up = _picked([*worths["action"], None], other)
    return {**rows, "runner_up": runner_up, "runner_up_loss": loss.tolist()}


def listed_policy(
    policy: StepPolicy, model: Model, found: Valuation | None
) -> tuple[Model, TablePolicy] | None:
    """Return the policy's table and the model whose list it is on, or None if that is too large."""
    if found and found.model:
        return found.model, found.table
    with suppress(TooLargeError):
        if isinstance(policy, TablePolicy) or model.may_list():
            return policy.listed(model)
    return None


def taken_pairs(table: TablePolicy, phase: int) -> tuple[Ints, Ints, Floats]:
    """Return the state, the pair and the probability of each thing that one row can do."""
    decisions = table.cycle[phase]
    first = table.space.first_pair
    if table.deterministic:
        return np.arange(len(decisions)), first[:-1] + decisions, np.ones(len(decisions))
    pairs = np.flatnonzero(decisions)
    return owners(first)[pairs], pairs, decisions[pairs]


@policy_rows.register
def _step_rows(
    policy: StepPolicy, model: Model, found: Valuation | None, as_text: bool
) -> Iterator[Batch] | None:
    listed = listed_policy(policy, model, found)
    if listed is None or (as_text and listed[1].cycle.size > MOST_ROWS):
        return None
    model, table = listed
    space = table.space
    names = partial(StateSpace.state_names if as_text else state_labels, space)
    actions = [*(space.action_names if as_text else action_labels(space)), None]
    labelled = {"state": names, "action": lambda ids: [actions[k] for k in ids.tolist()]}
    labelled["runner_up"] = labelled["action"]
    components = components_of(action_labels(space))
    for name, values in components.items():
        labelled[f"action.{name}"] = partial(_picked, values)

    def batches() -> Iterator[Batch]:
        for phase in range(table.period):
            columns = _columns(model, table, found, phase)
            columns |= {f"action.{name}": columns["action"] for name in components}
            for first in range(0, len(columns["state"]), ROWS_PER_BATCH):
                rows = slice(first, first + ROWS_PER_BATCH)
                yield {
                    name: labelled.get(name, np.ndarray.tolist)(column[rows])
                    for name, column in columns.items()
                }

    return batches()


def components_of(labels: Sequence[Any]) -> dict[str, list[Any]]:
    """Return by name each component's value in every action, if the actions are vectors.

    A component with no name has its position. The label of no action, None, has None.
    """
    vectors = [label for label in labels if label is not None]
    if not (vectors and all(isinstance(v, tuple) and len(v) == len(vectors[0]) for v in vectors)):
        return {}
    names = getattr(vectors[0], "_fields", None) or range(len(vectors[0]))
    return {
        str(name): [None if label is None else label[k] for label in labels]
        for k, name in enumerate(names)
    }


def _picked(values: list[Any], ids: Ints) -> list[Any]:
    return [values[k] for k in ids.tolist()]


@policy_rows.register
def _mixture_rows(
    policy: Mixture, model: Model, found: Valuation | None, as_text: bool
) -> Iterator[Batch] | None:
    """Return each table's rows, with the side of the `coin` that picks it, and its `chance`."""
    if as_text and len(policy.tables) * len(model.space) > MOST_ROWS:
        return None

    def batches() -> Iterator[Batch]:
        for side, (chance, table) in enumerate(zip(policy.chances, policy.tables, strict=True)):
            valued = table.exact_value(model, None, Monitor())
            for batch in _step_rows(table, model, valued, as_text) or ():
                rows = len(batch["state"])
                yield {"coin": [side] * rows, "chance": [float(chance)] * rows, **batch}

    return batches()


def _columns(
    model: Model, table: TablePolicy, found: Valuation | None, phase: int
) -> dict[str, Array]:
    """Return the columns for one row of the table, with states and actions as their numbers."""
    space = table.space
    ids = np.append(space.pair_actions(), -1)  # so that pair -1, which is none, has action -1
    states, pairs, chances = taken_pairs(table, phase)
    values: Any = np.atleast_2d(found.values) if found and found.values is not None else []
    is_valued = phase < len(values)
    columns = {
        "state": states,
        "action": ids[pairs],
        "value": model.signed(values[phase][states]) if is_valued else np.full(len(states), np.nan),
    }
    if table.period > 1 or space.layers is not None:
        columns["stage"] = space.stages(phase)[states]
    if not table.deterministic:
        columns["probability"] = chances
    if found and (bias := model.signed_bias(found.bias)) is not None:
        columns["bias"] = bias[states]

    is_cyclic = table.period > 1 and model.criterion.kind != "finite"
    worth = action_values(model, found, phase) if found and is_valued and not is_cyclic else None
    if worth is None:
        other = np.full(len(pairs), -1)
        loss = np.full(len(pairs), np.nan)
    else:
        other, loss = runners_up(worth, pairs, space.first_pair)
    columns["runner_up"] = ids[other]
    columns["runner_up_loss"] = loss
    before_horizon = slice(None) if space.layers is None else states < space.layers[-2]
    return {name: column[before_horizon] for name, column in columns.items()}
