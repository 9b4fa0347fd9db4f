"""An event model's methods, checked, and callable in one way whatever arguments they take."""

import inspect
import numbers
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from functools import cached_property
from itertools import islice, pairwise
from types import CodeType, FrameType
from typing import Any

import numpy as np

from adprun.compiling.cache import instructions
from adprun.compiling.guards import FRACTION
from adprun.compiling.readings import Readings
from adprun.core.arrays import Ints
from adprun.core.environment import is_built_in
from adprun.core.errors import InputError, PlacedError, source_line
from adprun.core.machine import spare_memory
from adprun.models.check import WholeNumbers
from adprun.models.choices import Choices, as_plain
from adprun.models.events.laws import EventLaw
from adprun.models.events.obstacles import obstacles
from adprun.models.faults import first_line, shown_state
from adprun.models.hooks import (
    ExploredEnvironment,
    has_world,
    hook,
    required,
    start_law,
    takes_stage,
)
from adprun.models.limits import argument_count, declared_limits
from adprun.models.restarting import Restart, restart_of
from adprun.models.worlds import World, with_world, world_place

BYTES_PER_ACTION = 1_000  # its label and name, and its pairs in a few dozen states
# How many arguments each has besides `self` and `stage`.
ARGUMENTS = {
    "allowed": 2,
    "promising": 2,
    "transition": 3,
    "chance": 3,
    "rate": 3,
    "reward_rate": 2,
    "terminal_reward": 1,
    "features": 1,
}
WORLD_FORM = """ A real number that no action moves, such as a price, belongs in the world:
    def world(self): return [50.0]
    def evolve(self, world, shock): world[0] += shock
    def transition(self, state, action, world): ..."""


def watched(transition: Any, helpers: Iterable[Any]) -> Callable[..., Any]:
    """The method, refused where it leaves a next state under the old one's name."""
    main = getattr(transition, "__func__", transition).__code__
    names = {main.co_varnames[min(1, main.co_argcount - 1)], "state"}
    lines = {
        (code, name): line
        for code in (main, *(helper.__code__ for helper in helpers))
        for name in names & set(code.co_varnames[: code.co_argcount])
        if (line := _rebinding(code, name))
    }
    if not lines:
        return transition

    def run(state: Any, *arguments: Any) -> Any:
        lost: list[str] = []

        def look(frame: FrameType, event: str, result: Any) -> None:
            # What a helper returns, its caller may yet store.
            is_last = frame.f_code is main and not isinstance(result, tuple)
            if event == "return" and (is_last or result is None):
                for name in names:
                    line = lines.get((frame.f_code, name))
                    if line and _is_another(frame.f_locals.get(name), state):
                        lost.append(source_line(frame.f_code.co_filename, line))

        if sys.getprofile() is not None:
            return transition(state, *arguments)
        sys.setprofile(look)
        try:
            reward = transition(state, *arguments)
        finally:
            sys.setprofile(None)
        if lost and not isinstance(reward, tuple):
            raise PlacedError(
                "assigning to the state's name makes a new array, and moves nothing; write "
                f"`state[:] = ...`, or `return state, reward`. See {lost[0]}"
            )
        return reward

    return run


def _rebinding(code: CodeType, name: str) -> int:
    """The line of an assignment to the name, or 0. `state += ...` keeps the array."""
    for before, step in pairwise(instructions(code)):
        named = step.name if isinstance(step.name, tuple) else (step.name,)
        stored = named[:1] if "LOAD" in step.operation else named
        assigns = step.operation.startswith(("STORE_FAST", "STORE_DEREF")) and name in stored
        if assigns and not (before.operation == "BINARY_OP" and before.text.endswith("=")):
            return step.line
    return 0


def _is_another(local: Any, state: Any) -> bool:
    try:
        values = np.ravel(local)
    except ValueError:
        return False
    is_state = values.dtype.kind in "biuf" and values.size == state.size
    return is_state and not np.shares_memory(values, state) and bool((values != state).any())


class Statement:
    def __init__(self, env: ExploredEnvironment) -> None:
        self.env, self.criterion = env, env.objective()
        required(env, "transition", "state, action, event")
        self.methods = {name: hook(env, name) for name in ARGUMENTS if hook(env, name)}
        if self.criterion.kind != "finite":
            self.methods.pop("terminal_reward", None)
        self.arguments = dict(ARGUMENTS)  # besides the world
        self.quantities = declared_limits(env).quantities
        for name in self.quantities:
            self.methods[name] = hook(env, name)
            self.arguments[name] = min(max(argument_count(self.methods[name]), 2), 3)
        if self.quantities:  # an action that no optimum needs may be needed to meet a limit
            self.methods.pop("promising", None)
        self.world: World | None = None
        self.world_places: dict[str, int | None] = {}
        if has_world(env):
            self._take_world_methods()
        self.staged = {
            name
            for name, method in self.methods.items()
            if takes_stage(env, method, self.arguments[name])
        }
        faults = list(self._faults_of_methods())
        with _noting(faults):
            self.start = _start_law(required(env, "start")())
            self.also_listed = self._restart(restart_of(env))
            if has_world(env):
                self._join_world(hook(env, "world")())
        with _noting(faults):
            self.labels = _labels(required(env, "actions"), env.max_gigabytes)
        with _noting(faults):
            self.law = self._event_law()
        if faults:
            raise self.refusal(faults)
        stepping = sorted(self.methods.items(), key=lambda named: named[0] != "transition")
        self.readings = Readings(env, [method for _, method in stepping])
        self.dead_end: str | None = None  # a state that was found to allow nothing
        self._transition = watched(self.methods["transition"], self.readings.functions)

    @property
    def width(self) -> int:
        """Of the state as the user knows it."""
        return self.world.first if self.world else len(next(iter(self.start)))

    def evolves_after(self, stage: int) -> bool:
        """The world beyond the horizon is not made unless it is paid for."""
        is_paid = self.world_places.get("terminal_reward") is not None
        return self.world is not None and (is_paid or stage + 1 != self.criterion.horizon)

    @property
    def is_timed(self) -> bool:
        return "rate" in self.methods

    @property
    def varies(self) -> bool:
        """Whether the chances of the events depend on the state or action."""
        return self.is_timed or "chance" in self.methods

    @property
    def depends_on_stage(self) -> bool:
        return self.law.is_staged or bool(self.staged - {"features", "terminal_reward"})

    @cached_property
    def obstacles(self) -> list[str]:
        """The lines that cannot be compiled. Ours have none."""
        return [] if is_built_in(type(self.env)) else obstacles(self.env, self.methods.values())

    @cached_property
    def confusion(self) -> str:
        """A warning, if an action's position could be taken for its label."""
        if isinstance(self.labels, Choices) or is_built_in(type(self.env)):
            return ""
        for position, label in enumerate(self.labels):
            if isinstance(label, numbers.Real | tuple) and label != position:
                label = as_plain(label)
                return (
                    f"Methods and rules get an action's position, so {label!r} arrives as "
                    f"{position}. For its value, return adprun.Choices(...) from actions()."
                )
        return ""

    def refusal(self, faults: Sequence[str]) -> InputError:
        """One error for these faults, and for every line that could not be compiled anyway."""
        found = [*dict.fromkeys(faults), *self.obstacles]
        if len(found) == 1:
            return InputError(found[0])
        return InputError(f"{type(self.env).__name__} has {len(found)} faults:{as_list(found)}")

    def action(self, position: int) -> Any:
        """What the methods get."""
        return self.labels[position] if isinstance(self.labels, Choices) else position

    def call(self, name: str, state: Sequence[int], *arguments: Any, stage: int = 0) -> Any:
        """In plain Python, on a copy of the state that only `transition` may change."""
        vector = np.array(state[: self.width], np.int64)
        vector.flags.writeable = False
        own = [*map(self.action, arguments[:1]), *map(self.law.value_of, arguments[1:])]
        return self.methods[name](vector, *self._completed(name, own, state, stage))

    def allows(self, state: Sequence[int], action: int, stage: int, name: str = "allowed") -> bool:
        return name not in self.methods or bool(self.call(name, state, action, stage=stage))

    def moved(
        self, state: Sequence[int], action: int, event: Any, stage: int, wary: bool = True
    ) -> tuple[Any, float]:
        """The next state and the reward. Being `wary` of fractions in the state is slow."""
        if self.world is None:
            return self.decided(state, [self.action(action), self.law.value_of(event)], stage, wary)
        level, reward = self.decided(state, [self.action(action)], stage, wary)
        later = self.evolved(state, event, stage) if self.evolves_after(stage) else state
        return (*level, *later[self.width :]), reward

    def evolved(self, state: Sequence[int], event: Any, stage: int) -> tuple[int, ...]:
        """The same level in the next world."""
        assert self.world is not None
        method, before = self.methods["evolve"], self.world.seen(state)
        own = before if self.world.is_bare else before.copy()
        returned = method(own, self.law.value_of(event), *[stage] * ("evolve" in self.staged))
        if returned is None and np.array_equal(own, before):
            code = method.__code__
            if line := _rebinding(code, code.co_varnames[1]):
                raise PlacedError(
                    "assigning to the world's name moves nothing; return the new world. "
                    f"See {source_line(code.co_filename, line)}"
                )
        try:
            return self.world.joined(state[: self.width], own if returned is None else returned)
        except InputError as error:
            raise PlacedError(f"after evolve, {error}. See {self.line_of('evolve')}") from None

    def decided(
        self, state: Sequence[int], arguments: list[Any], stage: int, wary: bool = True
    ) -> tuple[Any, float]:
        """What `transition` alone does."""
        vector = np.array(state[: self.width], np.int64).view(WholeNumbers if wary else np.ndarray)
        reward = self._transition(vector, *self._completed("transition", arguments, state, stage))
        if type(reward) is tuple and len(reward) == 2:
            vector, reward = _next_state(reward[0], len(vector)), reward[1]
        if not (type(reward) is float or isinstance(reward, numbers.Real | np.bool_)):
            raise TypeError(
                "transition must move `state` in place and return the reward, or return "
                f"(next_state, reward); not {reward!r}"
            )
        return tuple(vector.tolist()), float(reward)

    def place(self, state: Sequence[int], stage: int, action: int = -1, event: Any = None) -> str:
        """Words for where something happened."""
        parts = [f"state {self.world.shown(state) if self.world else shown_state(np.array(state))}"]
        parts += [f"stage {stage}"] * (self.criterion.kind == "finite")
        parts += [f"action {self.labels[action]!r}"] if action >= 0 else []
        if event is not None:
            parts.append(f"event {np.asarray(self.law.value_of(event)).tolist()}")
        return ", ".join(parts)

    def line_of(self, name: str) -> str:
        return first_line(self.methods[name])

    def _completed(self, name: str, own: list[Any], state: Sequence[int], stage: int) -> list[Any]:
        """A method's arguments after the state, with the stage and the world if it takes them."""
        own = [*own, stage] if name in self.staged else own
        return (
            with_world(own, self.world_places[name], self.world.seen(state)) if self.world else own
        )

    def _take_world_methods(self) -> None:
        self.world_places = {name: world_place(method) for name, method in self.methods.items()}
        if self.world_places["transition"] is None:  # it has a name of its own, such as `price`
            self.world_places["transition"] = 1
        self.methods["evolve"] = hook(self.env, "evolve")
        self.arguments |= {"transition": 2, "evolve": 2}

    def _join_world(self, first: Any) -> None:
        self.world = world = World.of(first, self.width)
        self.start = {world.joined(level, first): chance for level, chance in self.start.items()}

    def _restart(self, restart: Restart) -> list[tuple[int, ...]]:
        """Take its start. Returns the other states to list, with the stage after each."""
        also = [(*next(iter(_start_law(state))), stage) for state, stage in restart.also]
        given = self.start if restart.start is None else _start_law(restart.start)
        if {*map(len, given), *(len(row) - 1 for row in also)} != {self.width}:
            raise InputError(f"A state of this model is {self.width} whole number(s).")
        also += [(*state, 0) for state in self.start if state not in given]
        self.start = given
        return also

    def _event_law(self) -> EventLaw:
        events = required(self.env, "events")
        is_staged = takes_stage(self.env, events, 0)
        parameters = list(inspect.signature(events).parameters.values())
        needed = [p.name for p in parameters if p.default is p.empty and p.name != "stage"]
        if needed and (len(needed) > 1 or needed[0] == "state" or not self.varies):
            raise InputError(
                "events() takes no state, and an action only beside chance() or rate(). For a law "
                "that depends on them, list the events there, and define "
                "chance(state, action, event)."
            )
        if needed and not hasattr(self, "labels"):
            return EventLaw([], False)  # the fault of actions() is reported
        actions = range(len(self.labels) if needed else 1)
        given = [
            events(*[self.action(action) for _ in needed], *[stage] * is_staged)
            for stage in range(self.criterion.horizon if is_staged else 1)
            for action in actions
        ]
        return EventLaw.of(given, not self.varies, len(actions))

    def _faults_of_methods(self) -> Iterator[str]:
        name, methods = type(self.env).__name__, self.methods
        last = "world" if has_world(self.env) else "event"
        for key, method in methods.items():
            sees = self.world_places.get(key) is not None
            try:
                inspect.signature(method).bind(
                    *range(self.arguments[key] + sees + (key in self.staged))
                )
            except TypeError:
                usual = ["world", "event"] if key == "evolve" else ["state", "action", last]
                wanted = ", ".join(["self", *usual[: ARGUMENTS.get(key, self.arguments[key])]])
                yield f"{name}.{key} must take ({wanted}), and may add stage."
        yield from self._faults_of_world()
        if "chance" in methods and "rate" in methods:
            yield f"{name} may define chance() or rate(), but not both."
        if "reward_rate" in methods and "rate" not in methods:
            yield f"{name}.reward_rate is for continuous time, so it needs rate()."
        if self.is_timed and (self.criterion.kind == "finite" or self.criterion.discount == 0):
            yield (
                f"{name} runs in continuous time, which has no stages: use the average or total "
                "criterion, or a discount above 0."
            )

    def _faults_of_world(self) -> Iterator[str]:
        name = type(self.env).__name__
        if not has_world(self.env):
            halves = [half for half in ("world", "evolve") if hook(self.env, half)]
            if halves and world_place(self.methods["transition"]) is not None:
                yield f"{name} defines {halves[0]}(), but a world needs both world() and evolve()."
        elif self.varies:
            yield (
                f"{name} has a world, which no state or action may move, so it cannot have "
                "chance() or rate(). For a chance that depends on the world, let events() give "
                "scipy.stats.uniform(), and compare that with the chance in evolve."
            )
        elif self.quantities:
            yield f"{name} has a world, so it cannot have limits."
        elif hook(self.env, "parts"):
            yield f"{name} has a world, so it needs no parts() for a bound, and cannot have them."


def as_list(lines: Iterable[str]) -> str:
    return "".join(f"\n- {line}" for line in lines)


@contextmanager
def _noting(faults: list[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        faults.append(str(error))


def _next_state(given: Any, width: int) -> Ints:
    values = np.atleast_1d(given)
    if values.shape != (width,) or values.dtype.kind not in "biuf":
        raise InputError(f"the next state must be {width} whole number(s), not {given!r}")
    if values.dtype.kind == "f" and (values % 1).any():
        raise InputError(FRACTION.format(values[values % 1 != 0][0]))
    return values.astype(np.int64)


def _labels(actions: Any, gigabytes: float) -> Sequence[Any]:
    if any(p.default is p.empty for p in inspect.signature(actions).parameters.values()):
        raise InputError("actions() takes no state: list them all, and rule some out in allowed().")
    given, most = actions(), int(min(gigabytes * 1e9, spare_memory()) / BYTES_PER_ACTION)
    if isinstance(given, Choices):
        return given
    labels = [] if isinstance(given, Sized) and len(given) > most else list(islice(given, most + 1))
    if len(given if isinstance(given, Sized) else labels) > most:
        raise InputError(
            f"actions() gives over {most:,}, which is all that env.max_gigabytes={gigabytes:g} "
            "allows. Every one is weighed in every state, so use a coarser grid."
        )
    labels = [tuple(label) if isinstance(label, list) else label for label in labels]
    labels = [label.item() if isinstance(label, np.generic) else label for label in labels]
    if not labels or len(set(map(str, labels))) < len(labels):
        raise InputError("actions() must give at least one action, and none twice.")
    return labels


def _start_law(start: Any) -> dict[tuple[int, ...], float]:
    def vector(state: Any) -> tuple[int, ...]:
        array = np.atleast_1d(state)
        is_numeric = array.ndim == 1 and array.dtype.kind in "biuf" and array.size
        if not is_numeric or (array % 1).any():
            advice = WORLD_FORM if is_numeric else ""
            raise InputError(f"start() must give vectors of whole numbers, not {state!r}.{advice}")
        return tuple(map(int, array))

    if isinstance(start, Mapping):
        start = {vector(state): chance for state, chance in start.items()}
    else:
        many = isinstance(start, Iterable) and any(map(np.ndim, start := list(start)))
        start = list(map(vector, start if many else [start]))
    law: Any = {state: chance for state, chance in start_law(start).items() if chance}
    if len(set(map(len, law))) > 1:
        raise InputError("start() must give vectors that all have the same length.")
    return law
