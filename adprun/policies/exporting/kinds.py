"""What the exported file holds for each kind of policy.

A writer adds `act` to the script. For a policy that looks ahead through the model it adds `value`
in its place, and says what else a decision needs.
"""

from collections.abc import Callable, Mapping
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from adprun.core.arrays import Array, Floats
from adprun.models.choices import Choices
from adprun.policies.coded import RulePolicy
from adprun.policies.exporting import templates
from adprun.policies.exporting.asking import Asker
from adprun.policies.exporting.rules import write_simple_rule
from adprun.policies.exporting.script import INLINE_NUMBERS, NotPortableError, literal
from adprun.policies.gridded import CornerPolicy, GridPolicy
from adprun.policies.network import NetworkPolicy
from adprun.policies.rows import taken_pairs
from adprun.policies.simple import SimpleRule
from adprun.policies.stepping import TablePolicy
from adprun.policies.values import LookAheadPolicy
from adprun.tables.space import action_labels, state_labels

# A table with up to this many entries is written out in the file, where a person can read it.
INLINE_ENTRIES = 300
_ACTS = "act(state) returns the action, or None in a state that allows none."
_TOSSES = """

In some states the policy tosses a coin. Give act a NumPy generator as rng. Without one it returns
the likeliest action, which is another policy: it has another value, and may break a limit."""
_LOOKS_AHEAD = """\
value(state) returns what a state is believed to be worth from its stage on. Under average reward
only the differences between values have a meaning.

A decision needs the model too. For each allowed action, take the mean over the events of
    reward + {discount} * value(next state, stage + 1),
and choose the action with the {best} mean. Where the process has ended or the horizon has come, use
the terminal reward, or 0, in place of the value."""
_IN_CONTINUOUS_TIME = """

A step is one tick of a clock with the rate {clock}. An event has the chance rate / {clock}, and
otherwise the state stays.
The reward is {lump} times the event's, plus {flow} times the reward rate."""


class Written(NamedTuple):
    """What a writer has added. With `values`, the file has a function `value` that gives those."""

    about: str = _ACTS
    values: Callable[[Array, int], Floats] | None = None  # of the simulator's states at a stage


@singledispatch
def write_policy(policy: Any, asker: Asker) -> Written:
    """Add the policy's functions to the asker's script. A family may register its own kinds."""
    raise NotPortableError(f"a policy of the kind {policy.kind} has no code of its own to write")


@write_policy.register
def _simple_rule(policy: SimpleRule, asker: Asker) -> Written:
    write_simple_rule(policy, asker)
    return Written()


@write_policy.register
def _own_rule(policy: RulePolicy, asker: Asker) -> Written:
    rule = policy.rule
    if asker.statement is None:
        raise NotPortableError("its rule is for a compiled step")
    values = (literal(policy.parameters[name]) for name in rule.grids)
    chosen = asker.calling(rule.signature, **dict(zip(rule.tuned, values, strict=True)))
    if not isinstance(asker.statement.labels, Choices):
        chosen = f"{asker.actions}[int({chosen})]"
    lines = [f"def act({asker.parameters}):"]
    if allows := asker.allows("each"):
        lines += [f"    if not any({allows} for each in {asker.actions}):", "        return None"]
    asker.script.function([*lines, f"    return {chosen}"])
    return Written()


@write_policy.register
def _table(policy: TablePolicy, asker: Asker) -> Written:
    """Write a row of actions for each state, with one for each stage if that matters."""
    script = asker.script
    space = policy.space
    labels = [label for label in action_labels(space) if label is not None] + [None]
    ids = space.pair_actions()[space.first_pair[:-1] + policy.most_likely().cycle].astype(np.int32)
    choices = space.by_stage(ids, -1).T
    first = np.arange(len(space))
    if space.identities is not None:
        first = np.unique(space.identities, return_index=True)[1]
        choices = choices[space.identities[first]]
    names = list(map(templates.name_of, state_labels(space, first)))
    if len(set(names)) < len(names):
        raise NotPortableError("two of its states have the same name")

    script.template(templates.name_of)
    if choices.size <= INLINE_ENTRIES:
        rows = ([labels[action] for action in row] for row in choices.tolist())
        table = script.assign("table", literal(dict(zip(names, rows, strict=True))))
        chosen = "row[stage % len(row)]"
    else:
        keys = script.array("states", np.array(names))
        table = script.assign(
            "table", f"dict(zip({keys}.tolist(), {script.array('choices', choices)}))"
        )
        chosen = f"{script.assign('actions', literal(labels))}[row[stage % len(row)]]"
    lines = [
        "def act(state, stage=0):",
        f"    row = {table}.get(name_of(state))  # an action for each stage, or one for all",
        "    if row is None:",
        '        raise KeyError(f"The table has no state {state!r}.")',
        f"    return {chosen}",
    ]
    if not (coins := _coins(policy)):
        script.function(lines)
        return Written()
    lines[:1] = [
        "def act(state, stage=0, rng=None):",
        f"    key = name_of(state), stage % {choices.shape[1]}",
        f"    coin = {script.assign('coins', literal(coins))}.get(key)",
        "    if coin and rng is not None:",
        "        return list(coin)[rng.choice(len(coin), p=list(coin.values()))]",
    ]
    script.function(lines)
    return Written(_ACTS + _TOSSES)


def _coins(policy: TablePolicy) -> dict[tuple[str, int], dict[Any, float]]:
    """Return the chances of the actions, by state and stage, wherever there is more than one."""
    space = policy.space
    labels = action_labels(space)
    ids = space.pair_actions()
    coins: dict[tuple[str, int], dict[Any, float]] = {}
    for phase in range(0 if policy.deterministic else policy.period):
        stages = space.stages(phase)
        for state, pair, chance in zip(*taken_pairs(policy, phase), strict=True):
            if chance < 1:
                key = templates.name_of(state_labels(space, [state])[0]), int(stages[state])
                coins.setdefault(key, {})[labels[ids[pair]]] = float(chance)
    return coins


def stored(asker: Asker, name: str, arrays: Mapping[str, Any]) -> str:
    """Add a dictionary of arrays, and return its name. If any is large, all go beside the file."""
    are_small = all(np.size(array) <= INLINE_NUMBERS for array in arrays.values())
    items = (
        f"{key!r}: {asker.script.array(key, np.asarray(array), may_inline=are_small)}"
        for key, array in arrays.items()
    )
    return asker.script.assign(name, "{" + ",\n ".join(items) + "}")


def _readings(asker: Asker) -> str:
    """Return the line that makes a network's readings; see `features.readings`."""
    model = asker.model
    parts = ["*np.ravel(state)"] + ["time"] * bool(model.duration)
    parts += ["*np.ravel(world)"] * bool(model.simulator.world and not model.duration)
    parts += ["stage"] * (model.criterion.horizon > 0)
    if model.simulator.feature_count:
        parts.append(f"*{asker.call('features')}")
    return f"    readings = np.array([{', '.join(parts)}], float)"


@write_policy.register
def _action_network(policy: NetworkPolicy, asker: Asker) -> Written:
    arrays = policy.arrays()
    network = stored(asker, "network", arrays)
    known = len(np.trim_zeros(arrays["last_bias"], "b"))
    feasible = asker.allows("each", ("allowed", "promising")) or "True"
    asker.script.template(templates.action_scores)
    asker.script.function(
        [
            f"def act({asker.parameters}):",
            _readings(asker),
            f"    scores = action_scores({network}, readings)",
            f"    scores[{known}:] = -np.inf  # these actions were never tried",
            f"    feasible = [k for k, each in enumerate({asker.actions}) if {feasible}]",
            "    best = max(feasible, key=scores.__getitem__, default=None)",
            f"    return None if best is None else {asker.actions}[best]",
        ]
    )
    return Written()


def _looking_ahead(policy: LookAheadPolicy, asker: Asker) -> Written:
    model = asker.model
    best = "greatest" if model.sign > 0 else "least"
    about = _LOOKS_AHEAD.format(discount=model.criterion.discount, best=best)
    if model.clock:
        params = model.simulator.params
        about += _IN_CONTINUOUS_TIME.format(clock=model.clock, lump=params.lump, flow=params.flow)
    return Written(about, lambda states, stage: model.signed(policy.values.at(states, stage)))


@write_policy.register
def _value_network(policy: LookAheadPolicy, asker: Asker) -> Written:
    network = stored(asker, "network", policy.values.network._asdict())
    offsets = asker.script.constant("offsets", policy.values.offsets)
    asker.script.template(templates.network_outputs)
    stage = "stage" if len(policy.values.offsets) > 1 else 0
    total = f"{offsets}[{stage}] + network_outputs({network}, readings)[0]"
    signed = f"{'-' * (asker.model.sign < 0)}float({total})"
    asker.script.function(
        [f"def value({asker.parameters}):", _readings(asker), f"    return {signed}"]
    )
    return _looking_ahead(policy, asker)


@write_policy.register
def _grid_values(policy: GridPolicy, asker: Asker) -> Written:
    model = asker.model
    values = policy.values
    if model.duration or not np.isfinite(values.values).all():
        raise NotPortableError("its values depend on continuous time, or some are infinite")
    mesh = stored(asker, "mesh", values.mesh.arrays(model.simulator.layout))
    rows = asker.script.constant("values", model.signed(values.values))
    asker.script.template(templates.corners, templates.interpolate)
    row = f"{rows}[{'stage' if len(values.values) > 1 else 0}]"
    asker.script.function(
        [f"def value({asker.parameters}):", f"    return interpolate({mesh}, {row}, state, True)"]
    )
    return _looking_ahead(policy, asker)


@write_policy.register
def _grid_table(policy: CornerPolicy, asker: Asker) -> Written:
    model = asker.model
    table = policy.table
    mesh = stored(asker, "mesh", table.mesh.arrays(model.simulator.layout))
    arrays = {name: getattr(table, name) for name in ("first", "actions", "chances")}
    entries = stored(asker, "table", arrays | {"places": table.mesh.size})
    asker.script.template(templates.corners, templates.corner_chances)
    row = f"stage % {table.rows}"
    if model.duration:
        row = f"min(int(time * {table.rows_a_time!r}), {table.rows - 1})"
    feasible = asker.allows("each", ("allowed", "promising")) or "True"
    asker.script.function(
        [
            f"def act({asker.parameters}, rng=None):",
            f"    feasible = [k for k, each in enumerate({asker.actions}) if {feasible}]",
            "    if not feasible:",
            "        return None",
            f"    chances = corner_chances({mesh}, {entries}, {row}, state, feasible)",
            "    if rng is None:",
            f"        return {asker.actions}[max(chances, key=chances.get)]",
            "    weights = np.array(list(chances.values()))",
            f"    return {asker.actions}[rng.choice(list(chances), p=weights / weights.sum())]",
        ]
    )
    tosses = len(table.mesh.points) or ((table.chances > 0) & (table.chances < 1)).any()
    return Written(_ACTS + _TOSSES * bool(tosses))
