"""How an exported file asks the model's own questions, such as whether an action is allowed.

Each answer is a Python expression, in which `state`, `stage`, `world` and `time` have their usual
meanings. It calls the model's method, carried over; or failing that, it looks in a table.
"""

import math
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from adprun.core.environment import Capability
from adprun.models.arguments import Signature, signature_of
from adprun.models.choices import Choices
from adprun.models.endings import ending_of
from adprun.models.events import EventModel
from adprun.models.events.statement import Statement
from adprun.models.model import Model
from adprun.models.plain import PlainEnvironment
from adprun.policies.exporting.script import NotPortableError, Script, literal, needs_array
from adprun.policies.exporting.templates import name_of
from adprun.tables.space import action_labels, state_labels

# A table of the actions that are not allowed is written for at most this many states.
MOST_LISTED = 200_000


class Asker:
    """Writes the model's part of a script. If `by_table`, it carries over none of the methods."""

    def __init__(self, model: Model, script: Script, by_table: bool) -> None:
        self.model = model
        self.script = script
        self._by_table = by_table

    @property
    def parameters(self) -> str:
        """Those of `act`."""
        if self.model.duration:
            return "state, time=0.0"
        return "state, stage=0" + ", world=None" * self.model.offers(Capability.WORLD)

    @cached_property
    def statement(self) -> Statement | None:
        env = self.model.env
        return Statement(env) if isinstance(env, EventModel) else None

    @cached_property
    def labels(self) -> list[Any]:
        if self.model.offers(Capability.OWN_STEP) and not self.model.simulator.handwritten:
            return list(self.model.simulator.action_labels)
        if not self.model.offers(Capability.TABLE):
            raise NotPortableError("it is stepped by compiled code")
        return [label for label in action_labels(self.model.space) if label is not None]

    @cached_property
    def actions(self) -> str:
        """The name of the list of all the actions."""
        return self.script.assign("actions", _briefly(self.labels))

    def allows(self, action: str, methods: tuple[str, ...] = ("allowed",), **given: str) -> str:
        """Return an expression for whether an action is allowed, or no text if all always are."""
        if self.statement and not self._by_table:
            stops = self.statement.stops_itself
            tests = [f"not {self.call('ended', **given)}"] if stops else []
            tests += [
                self.call(name, action, **given)
                for name in methods
                if name in self.statement.methods
            ]
            return " and ".join(tests)
        if isinstance(self.model.env, PlainEnvironment) and not self._by_table:
            return self._plainly_allows(action)
        return self._barred and f"{action} not in {self._barred}"

    def call(self, name: str, action: str = "action", **given: str) -> str:
        """Return an expression that calls one of an event model's methods."""
        assert self.statement is not None
        return self.calling(self.statement.signatures[name], action, **given)

    def calling(self, signature: Signature, action: str = "action", **given: str) -> str:
        """Return the same for any of its methods. `given` has expressions for things, by name."""
        state = given.pop("state", "state")
        if signature.takes("state") and needs_array(signature.function, signature.name_of("state")):
            self.script.use_numpy()
            state = f"np.array({state}, ndmin=1)"
        things = {"state": state, "stage": "stage"} | given
        if signature.takes("action"):
            things["action"] = self._as_methods_get(action)
        if signature.takes("world"):
            things["world"] = self._world()
        return self._spelt_call(signature, things)

    def _spelt_call(self, signature: Signature, things: dict[str, str]) -> str:
        arguments: list[str] = []
        for place, parameter in enumerate(signature.parameters):
            if parameter.name in signature.things:
                is_in_place = place == len(arguments) and parameter.kind != parameter.KEYWORD_ONLY
                prefix = "" if is_in_place else f"{parameter.name}="
                arguments.append(prefix + things[signature.things[parameter.name]])
        return f"{self.script.carry(signature.function)}({', '.join(arguments)})"

    def _world(self) -> str:
        if self.model.duration:
            return "time"
        self.script.use_numpy()
        world = self.model.simulator.world
        return "np.ravel(world)" + "[0]" * bool(world and world.is_bare)

    def _as_methods_get(self, action: str) -> str:
        assert self.statement is not None
        if not isinstance(self.statement.labels, Choices):
            are_positions = self.labels == list(range(len(self.labels)))
            return action if are_positions else f"{self.actions}.index({action})"
        return self._with_fields("Action", self.labels[0], action)

    def _with_fields(self, kind: str, example: Any, expression: str) -> str:
        """Return the expression as a tuple with named items, if the example is one."""
        if fields := getattr(example, "_fields", None):
            return f"{self.script.named_tuple(kind, fields)}({expression})"
        return expression

    def _plainly_allows(self, action: str) -> str:
        env: Any = self.model.env
        space = self.model.space
        example = state_labels(space, [int(space.start.argmax())])[0]
        things = {"state": self._with_fields("State", example, "state"), "stage": "stage"}
        tests = []
        if (ending := ending_of(env, "actions")) and ending.stops:
            tests.append(f"not {self._spelt_call(ending.signature, things)}")
        actions = signature_of(env.actions, ("state",), env, sees_world=False)
        return " and ".join([*tests, f"{action} in {self._spelt_call(actions, things)}"])

    @cached_property
    def _barred(self) -> str:
        """An expression for the actions that a state does not allow; no text if there are none."""
        model = self.model
        if model.forms.restricted or not model.may_list(MOST_LISTED):
            raise NotPortableError("its states are too many for a table of what each allows")
        space = model.space
        ids = space.pair_actions()
        is_staged = space.layers is not None
        stages = space.stages().tolist()
        barred = {}
        for state in np.flatnonzero(np.diff(space.first_pair) - space.terminal < len(self.labels)):
            allowed = set(ids[space.first_pair[state] : space.first_pair[state + 1]].tolist())
            name = name_of(state_labels(space, [int(state)])[0])
            key = (name, stages[state]) if is_staged else name
            barred[key] = [label for k, label in enumerate(self.labels) if k not in allowed]
        if not barred:
            return ""
        self.script.template(name_of)
        key = "(name_of(state), stage)" if is_staged else "name_of(state)"
        return f"{self.script.assign('not_allowed', literal(barred))}.get({key}, ())"


def _briefly(labels: list[Any]) -> str:
    """Return the text of a list of actions: as a range, or a product of lists, if it is one."""
    if all(type(label) is int for label in labels):
        even = range(labels[0], labels[0] + len(labels))
        return literal(even if list(even) == labels else labels)
    if all(isinstance(label, tuple) and len(label) == len(labels[0]) > 1 for label in labels):
        columns = [list(dict.fromkeys(column)) for column in zip(*labels, strict=True)]
        if math.prod(map(len, columns)) == len(labels) and list(product(*columns)) == labels:
            names = [f"a{k}" for k in range(len(columns))]
            loops = (f"for {n} in {_briefly(c)}" for n, c in zip(names, columns, strict=True))
            return f"[({', '.join(names)}) {' '.join(loops)}]"
    return literal(labels)
