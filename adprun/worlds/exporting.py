"""The continuation value as an exported function; see `continuation` and `inputs`."""

from functools import partial

import numpy as np

from adprun.core.arrays import Array, Floats
from adprun.models.mesh import corners_of
from adprun.numerics.network import HIDDEN_LAYERS
from adprun.policies.exporting import templates
from adprun.policies.exporting.asking import Asker
from adprun.policies.exporting.kinds import Written, stored
from adprun.policies.exporting.script import literal
from adprun.worlds.continuation import ContinuationPolicy, ContinuationValues
from adprun.worlds.inputs import AT_EACH_END, FINAL, MOST_RANKED

_ABOUT = """\
value(state, stage, world) returns what the future is believed to be worth, if this stage's action
leaves that state. The world is this stage's, before it moves. The discount is counted already.

A decision needs the model's transition too. For each allowed action, add its reward to the value of
the state that it leads to, and choose the action with the {best} sum."""


def write_continuation(policy: ContinuationPolicy, asker: Asker) -> Written:
    values = policy.values
    model = asker.model
    layout = model.simulator.layout
    arrays = values.networks._asdict() | {"layers_of": values.layers_of, "signs": values.signs}
    networks = stored(asker, "networks", arrays)
    mesh = stored(asker, "mesh", values.mesh.arrays(layout))
    asker.script.template(templates.corners, templates.interpolate, templates.network_outputs)
    row = "stage" if model.criterion.horizon else 0
    asker.script.function(
        [
            f"def value({asker.parameters}):",
            "    numbers = np.ravel(world)",
            *(f"    {line}" for line in _readings(values, asker)),
            f"    network = dict({networks})",
            f"    for name in {HIDDEN_LAYERS}:",
            f"        network[name] = network[name][network['layers_of'][{row}]]",
            "    for name in ('last', 'last_bias', 'signs'):",
            f"        network[name] = network[name][{row}]",
            "    outputs = network_outputs(network, readings)  # one for each listed state",
            "    outputs[outputs * network['signs'] < 0] = 0.0  # some are known to keep one sign",
            f"    return {'-' * (model.sign < 0)}interpolate({mesh}, outputs, state, False)",
        ]
    )
    about = _ABOUT.format(best="greatest" if model.sign > 0 else "least")
    return Written(about, partial(_continuation_values, values))


def _readings(values: ContinuationValues, asker: Asker) -> list[str]:
    """Return the lines that make the network's readings of the world."""
    inputs = values.inputs
    model = asker.model
    label = model.simulator.layout.label
    lines = [f"readings = list(numbers[{inputs.plain.tolist()}])"]
    if len(inputs.alike):
        lines.append(f"alike = np.sort(numbers[{inputs.alike.tolist()}])")
        ends = f"[*alike[::-1][:{AT_EACH_END}], *-alike[:{AT_EACH_END}], alike.mean()]"
        lines.append(
            f"readings += {ends if len(inputs.alike) > MOST_RANKED else 'list(alike[::-1])'}"
        )
    for *level, action in inputs.probes.tolist():
        state = literal(label(level))
        if action == FINAL:
            reward = asker.call("terminal_reward", state=state, stage=str(model.criterion.horizon))
        else:
            chosen = literal(asker.labels[action])
            moved = asker.call("transition", chosen, state=state)
            allows = asker.allows(chosen, state=state) or "True"
            lines.append(f"moved = {moved} if {allows} else 0.0")
            reward = "(moved[1] if isinstance(moved, tuple) else moved)"
        lines.append(f"readings.append({model.sign:g} * {reward})")
    for level in inputs.featured.tolist():
        lines.append(f"readings += list({asker.call('features', state=literal(label(level)))})")
    return lines


def _continuation_values(values: ContinuationValues, states: Array, stage: int) -> Floats:
    """Return C of each state's own level in its world, in the model's sense."""
    model = values.model
    hidden = {
        name: getattr(values.networks, name)[values.layers_of[stage]] for name in HIDDEN_LAYERS
    }
    network = values.networks._replace(
        **hidden, last=values.networks.last[stage], last_bias=values.networks.last_bias[stage]
    )
    two = network.hidden_at(values.inputs.readings(model, states, np.full(len(states), stage)))
    outputs = two @ network.last.reshape(-1, two.shape[1]).T + network.last_bias
    outputs[outputs * values.signs[stage] < 0] = 0.0
    places, weights = corners_of(values.mesh, model.simulator.layout, states)
    return model.signed(np.sum(weights * np.take_along_axis(outputs, places, axis=1), axis=1))
