"""An event model's methods, checked, and callable in one way whatever arguments they take."""

import copy
import functools
import inspect
import numbers
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from functools import cached_property
from itertools import islice
from types import MethodType
from typing import Any

import numpy as np

from adprun.compiling.cache import is_users
from adprun.compiling.guards import FRACTION
from adprun.compiling.readings import Readings
from adprun.compiling.rewriting import as_python, laws_in
from adprun.core.environment import Criterion, is_built_in
from adprun.core.errors import InputError, PlacedError, one_error, source_line
from adprun.core.machine import spare_memory
from adprun.models.arguments import Signature, has_world, keeps_time, signature_of
from adprun.models.check import WholeNumbers
from adprun.models.choices import Choices, as_plain
from adprun.models.endings import Ending, ending_of
from adprun.models.events.costs import LINES_A_PYTHON_CALL, lines_run
from adprun.models.events.laws import EventLaw
from adprun.models.events.obstacles import obstacles
from adprun.models.events.rebinding import rebinding_line, watched
from adprun.models.faults import first_line
from adprun.models.grids import GRID_FORM, Grid, grid_of
from adprun.models.hooks import (
    ExploredEnvironment,
    hook,
    required,
    start_law,
)
from adprun.models.layout import Layout
from adprun.models.limits import declared_limits
from adprun.models.measures import marked_measures, quantities_of, with_limits
from adprun.models.restarting import Restart, restart_of
from adprun.models.worlds import Time, World

BYTES_PER_ACTION = 1_000  # its label and name, and its pairs in a few dozen states
SCIPY_COST = 25  # of a method that makes a SciPy law; in truth it is nearer a hundred
# The things that each method takes besides `self`, and besides any stage or world.
USUAL = {
    "allowed": ("state", "action"),
    "promising": ("state", "action"),
    "transition": ("state", "action", "event"),
    "chance": ("state", "action", "event"),
    "rate": ("state", "action", "event"),
    "reward_rate": ("state", "action"),
    "terminal_reward": ("state",),
    "features": ("state",),
}
_USUAL_IN_WORLD = {"transition": ("state", "action", "world"), "evolve": ("world", "event")}
_ALL_THINGS = "state", "world", "stage", "action", "event"
WORLD_FORM = """ A real number that no action moves, such as a price, belongs in the world:
    def world(self): return [50.0]
    def evolve(self, world, shock): world[0] += shock
    def transition(self, state, action, world): ..."""


class Statement:
    """An event model as the user has stated it. Building one reports all its faults at once.

    Its methods run the model in plain Python. They take a state as the simulator writes it (see
    `layout`); an action as its position; and an event as `law` numbers it.

    Attributes:
        criterion: That of the steps. With rates and a horizon, they go on until the time is up.
        duration: That length of time, or else 0.
        methods: Those of the user's that play a part, by name, with the `signatures` of each.
        quantities: The names of the methods that limits and measures are about.
        start: Each first state's chance.
        labels: The actions.
        law: That of the events.
    """

    def __init__(self, env: ExploredEnvironment) -> None:
        self.env = env
        self.criterion = env.objective()
        required(env, "transition", "state, action, event")
        self.methods = {name: method for name in USUAL if (method := hook(env, name))}
        if self.criterion.kind != "finite":
            self.methods.pop("terminal_reward", None)
        self.stated = self.criterion
        self.duration = float(self.criterion.horizon) if keeps_time(env) else 0.0
        if self.duration:
            self.criterion = Criterion("total")
        self.limits = declared_limits(env)
        self.quantities = quantities_of(with_limits(self.limits, marked_measures(env)))
        if taken := self.methods.keys() & set(self.quantities):
            raise InputError(
                f"{min(taken)} is part of the model; measure it by a method of its own."
            )
        self.methods |= {name: hook(env, name) for name in self.quantities}
        if self.limits:  # an action that no optimum needs may be needed to meet a limit
            self.methods.pop("promising", None)
        self.world: World | None = None
        if has_world(env):
            self.methods["evolve"] = hook(env, "evolve")
        faults: list[str] = []
        self.signatures: dict[str, Signature] = {}
        for name in self.methods:
            with _noting(faults):
                self.signatures[name] = self._signature(name)
        self.ending: Ending | None = None
        with _noting(faults):
            self.ending = ending_of(env, "allowed")
        if self.ending:
            self.methods["ended"] = self.ending.signature.function
            self.signatures["ended"] = self.ending.signature
        self.grid: Grid | None = None
        with _noting(faults):
            self.grid = grid_of(env)
            self._begin()
        faults += self._faults_of_methods()
        with _noting(faults):
            self.labels = _labels(required(env, "actions"), env.max_gigabytes)
        with _noting(faults):
            self.law = self._event_law()
        if faults:
            raise self.refusal(faults)
        # Trying the model out finds these two.
        self.known_end: str | None = None  # a state that allows nothing
        self.largest_reward = 0.0
        self._calls = {
            name: signature.called_with(*_ALL_THINGS) for name, signature in self.signatures.items()
        }
        stepping = sorted(self.methods.items(), key=lambda named: named[0] != "transition")
        self.readings = Readings(env, [method for _, method in stepping])
        transition = self.signatures["transition"]
        self._transition = watched(
            self._calls["transition"],
            transition.function.__code__,
            transition.name_of("state"),
            self.readings.functions,
        )

    def takes(self, name: str, thing: str) -> bool:
        """Return whether the model has this method, and the method takes this thing."""
        return name in self.signatures and self.signatures[name].takes(thing)

    @property
    def width(self) -> int:
        """The length of the state as the user knows it, without any world."""
        return self.layout.width

    def evolves_after(self, stage: int) -> bool:
        """Return whether the world moves after a stage. After the last, only if it is paid for."""
        is_paid = self.takes("terminal_reward", "world")
        return self.world is not None and (is_paid or stage + 1 != self.criterion.horizon)

    @property
    def stops_itself(self) -> bool:
        """Whether `ended` rules every action out where it is true."""
        return self.ending is not None and self.ending.stops

    @property
    def has_dead_ends(self) -> bool:
        """Whether there may be any."""
        return self.ending is not None and self.ending.has_dead_ends

    @property
    def is_timed(self) -> bool:
        return "rate" in self.methods

    @property
    def varies(self) -> bool:
        """Whether the chances of the events depend on the state or action."""
        return self.is_timed or "chance" in self.methods

    @property
    def depends_on_stage(self) -> bool:
        stepping = self.methods.keys() - {"features", "terminal_reward"}
        return self.law.is_staged or any(self.takes(name, "stage") for name in stepping)

    @cached_property
    def call_cost(self) -> int:
        """What a call of a method costs in Python, beside that of an ordinary one."""
        by_lines = max(self.move_lines, self.weight_lines) // LINES_A_PYTHON_CALL
        return max(by_lines, SCIPY_COST if any(map(laws_in, self.readings.functions)) else 1)

    @cached_property
    def move_lines(self) -> int:
        """How many lines one move executes; see `costs`."""
        return self._lines_of(lambda state, action, event: self.moved(state, action, event, 0))

    @cached_property
    def weight_lines(self) -> int:
        """The same for the chance or the rate of one event."""
        name = "rate" if self.is_timed else "chance"
        return self._lines_of(functools.partial(self.call, name)) if self.varies else 0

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

    def as_rewritten(self) -> "Statement":
        """Return the same model, with its methods as the compiler is given them."""
        rewritten_env = copy.copy(self.env)
        for name in dir(type(rewritten_env)):
            plain = inspect.getattr_static(rewritten_env, name)
            if inspect.isfunction(plain) and is_users(plain):
                in_place = name == "transition" and self.moves_first_argument
                vars(rewritten_env)[name] = MethodType(
                    functools.wraps(plain)(as_python(plain, in_place)), rewritten_env
                )
        with warnings.catch_warnings(action="ignore"):
            statement = Statement(rewritten_env)
        statement.law = self.law
        return statement

    @property
    def moves_first_argument(self) -> bool:
        transition = self.signatures["transition"]
        return transition.parameters[0].name == transition.name_of("state")

    def refusal(self, faults: Sequence[str]) -> InputError:
        """Return one error for these faults and for every line that cannot be compiled."""
        return one_error([*faults, *self.obstacles], type(self.env).__name__)

    def action(self, position: int) -> Any:
        """Return what the methods get for the action at this position."""
        return self.labels[position] if isinstance(self.labels, Choices) else position

    def call(
        self, name: str, state: Sequence[int], action: int = -1, event: Any = None, stage: int = 0
    ) -> Any:
        """Call a method in plain Python, on a copy of the state that it cannot change."""
        vector = self.layout.seen(state)
        vector.flags.writeable = False
        chosen = None if action < 0 else self.action(action)
        drawn = None if event is None else self.law.value_of(event, stage)
        return self._calls[name](vector, self._seen(state), stage, chosen, drawn)

    def terminal_reward(self, state: Sequence[int]) -> float:
        return float(self.call("terminal_reward", state, stage=self.criterion.horizon))

    def allows(self, state: Sequence[int], action: int, stage: int, name: str = "allowed") -> bool:
        if name == "allowed" and self.stops_itself and self.has_ended(state, stage):
            return False
        return name not in self.methods or bool(self.call(name, state, action, stage=stage))

    def has_ended(self, state: Sequence[int], stage: int) -> bool:
        return bool(self.call("ended", state, stage=stage))

    def moved(
        self, state: Sequence[int], action: int, event: Any, stage: int, wary: bool = True
    ) -> tuple[Any, float]:
        """Return the next state and the reward. Being `wary` of fractions in the state is slow."""
        if self.world is None:
            level, reward = self.decided(
                state, action, stage, self.law.value_of(event, stage), wary
            )
            return ((*level, state[-1]) if self.duration else level), reward
        level, reward = self.decided(state, action, stage, wary=wary)
        later = self.evolved(state, event, stage) if self.evolves_after(stage) else state
        return (*level, *later[self.width :]), reward

    def evolved(self, state: Sequence[int], event: Any, stage: int) -> tuple[int, ...]:
        """Return the same level in the next world."""
        assert self.world is not None
        method = self.methods["evolve"]
        before = self.world.seen(state)
        world = before if self.world.is_bare else before.copy()
        returned = self._calls["evolve"](None, world, stage, None, self.law.value_of(event, stage))
        if returned is None and np.array_equal(world, before):
            code = method.__code__
            if line := rebinding_line(code, self.signatures["evolve"].name_of("world")):
                raise PlacedError(
                    "assigning to the world's name moves nothing; return the new world. "
                    f"See {source_line(code.co_filename, line)}"
                )
        try:
            return self.world.joined(state[: self.width], world if returned is None else returned)
        except InputError as error:
            raise PlacedError(f"after evolve, {error}. See {self.line_of('evolve')}") from None

    def decided(
        self, state: Sequence[int], action: int, stage: int, drawn: Any = None, wary: bool = True
    ) -> tuple[Any, float]:
        """Return what `transition` alone does, where `drawn` is the event as it gets it."""
        vector = self.layout.seen(state)
        if wary and not self.grid:
            vector = vector.view(WholeNumbers)
        reward = self._transition(vector, self._seen(state), stage, self.action(action), drawn)
        is_returned = type(reward) is tuple and len(reward) == 2
        if self.grid:
            following = self.layout.packed(reward[0] if is_returned else vector)
        else:
            following = _next_state(reward[0], len(vector)) if is_returned else vector.tolist()
        reward = reward[1] if is_returned else reward
        if not (type(reward) is float or isinstance(reward, numbers.Real | np.bool_)):
            raise TypeError(
                "transition must move `state` in place and return the reward, or return "
                f"(next_state, reward); not {reward!r}"
            )
        return tuple(following), float(reward)

    def place(self, state: Sequence[int], stage: int, action: int = -1, event: Any = None) -> str:
        """Return words for where something happened."""
        parts = [f"state {self.layout.shown(state)}"]
        if self.criterion.kind == "finite":
            parts.append(f"stage {stage}")
        if action >= 0:
            parts.append(f"action {self.labels[action]!r}")
        if event is not None:
            parts.append(f"event {np.asarray(self.law.value_of(event, stage)).tolist()}")
        return ", ".join(parts)

    def line_of(self, name: str) -> str:
        return first_line(self.methods[name])

    def _lines_of(self, method: Callable[[Any, int, Any], Any]) -> int:
        """Return the most lines that a method of a state, an action and an event runs at the start.

        It is tried with the first action and with the last. Ours are taken to cost nothing more.
        """
        if is_built_in(type(self.env)):
            return 0
        state = next(iter(self.start))
        counts = []
        for action in {0, len(self.labels) - 1}:
            number = np.array([self.law.number(0, action)])
            event = self.law.any_events(number, np.random.default_rng(0))[0]
            call = functools.partial(
                method, state, action, event if self.law.is_vector else event[0]
            )
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                counts.append(lines_run(call, self.readings.functions))
        return max(counts)

    def _seen(self, state: Sequence[int]) -> Any:
        """Return the state's world, or its time."""
        return self.layout.world.seen(state) if self.layout.world else None

    def _signature(self, name: str) -> Signature:
        method = self.methods[name]
        if name in self.quantities:
            takes_event = not has_world(self.env) or "event" in inspect.signature(method).parameters
            third = "event" if takes_event else "world"
            return signature_of(method, ("state", "action"), self.env, optional=third)
        usual = USUAL | _USUAL_IN_WORLD if has_world(self.env) else USUAL
        return signature_of(
            method, usual[name], self.env, title=f"{type(self.env).__name__}.{name}"
        )

    def _begin(self) -> None:
        """Read the start, and with it how a state is laid out."""
        self.start = _start_law(required(self.env, "start")(), self.grid)
        width = len(next(iter(self.start)))
        self.layout = Layout(width, self.grid)
        self.also_listed = self._restart(restart_of(self.env))
        if has_world(self.env):
            first = hook(self.env, "world")()
            beside = self.world = World.of(first, width)
            if (given := restart_of(self.env).world) is not None:
                first = given
        elif self.duration:
            first = 0.0
            beside = Time(width, size=1, is_bare=True)
        else:
            return
        self.layout = Layout(width, self.grid, beside)
        self.start = {beside.joined(level, first): chance for level, chance in self.start.items()}

    def _restart(self, restart: Restart) -> list[tuple[int, ...]]:
        """Take the restart's start. Return the other states to list, with the stage after each."""
        also = [(*next(iter(_start_law(state, self.grid))), stage) for state, stage in restart.also]
        given = self.start if restart.start is None else _start_law(restart.start, self.grid)
        if {*map(len, given), *(len(row) - 1 for row in also)} != {self.width}:
            raise InputError(f"A state of this model is {self.width} whole number(s).")
        also += [(*state, 0) for state in self.start if state not in given]
        self.start = given
        return also

    def _event_law(self) -> EventLaw:
        """Call `events()` for each stage and action that it depends on, and return their law."""
        events = required(self.env, "events")
        parameters = inspect.signature(events).parameters.values()
        needed = [p.name for p in parameters if p.default is p.empty and p.name != "stage"]
        if needed and (len(needed) > 1 or needed[0] == "state" or not self.varies):
            raise InputError(
                "events() takes no state, and an action only beside chance() or rate(). For a law "
                "that depends on them, list the events there, and define "
                "chance(state, action, event)."
            )
        if needed and not hasattr(self, "labels"):
            return EventLaw([], False)  # the fault of actions() is reported
        signature = signature_of(events, (), self.env, optional="action", sees_world=False)
        law_at = signature.called_with("action", "stage")
        actions = list(map(self.action, range(len(self.labels)))) if needed else [None]
        stages = range(self.criterion.horizon if signature.takes("stage") else 1)
        given = [law_at(action, stage) for stage in stages for action in actions]
        return EventLaw.of(given, not self.varies, len(actions))

    def _faults_of_methods(self) -> Iterator[str]:
        name = type(self.env).__name__
        methods = self.methods
        yield from self._faults_of_world()
        if "chance" in methods and "rate" in methods:
            yield f"{name} may define chance() or rate(), but not both."
        if "reward_rate" in methods and "rate" not in methods:
            yield f"{name}.reward_rate is for continuous time, so it needs rate()."
        if self.is_timed and self.stated.discount == 0:
            yield f"{name} runs in continuous time, so it needs a discount above 0."
        for bounding in ("parts", "relaxations"):
            if (self.grid or self.duration) and inspect.ismethod(hook(self.env, bounding)):
                reason = "a grid" if self.grid else "rates and a horizon"
                yield f"{name} has {reason}, so it cannot have {bounding}()."

    def _faults_of_world(self) -> Iterator[str]:
        name = type(self.env).__name__
        if not has_world(self.env):
            halves = [half for half in ("world", "evolve") if hook(self.env, half)]
            if halves and "world" in inspect.signature(self.methods["transition"]).parameters:
                yield f"{name} defines {halves[0]}(), but a world needs both world() and evolve()."
        elif self.varies:
            yield (
                f"{name} has a world, which no state or action may move, so it cannot have "
                "chance() or rate(). For a chance that depends on the world, let events() give "
                "scipy.stats.uniform(), and compare that with the chance in evolve."
            )
        elif self.limits:
            yield f"{name} has a world, so it cannot have limits."
        elif hook(self.env, "parts"):
            yield f"{name} has a world, so it needs no parts() for a bound, and cannot have them."


def as_list(lines: Iterable[str]) -> str:
    return "".join(f"\n- {line}" for line in lines)


@contextmanager
def _noting(faults: list[str]) -> Iterator[None]:
    """Add an InputError's message to the faults, and go on."""
    try:
        yield
    except InputError as error:
        faults.append(str(error))


def _next_state(given: Any, width: int) -> list[int]:
    is_sequence = type(given) in (list, tuple) and len(given) == width
    if is_sequence and all(
        type(v) is np.int64 or (type(v) is int and abs(v) < 2**63) for v in given
    ):
        return list(map(int, given))  # the usual case, in a third of the time
    values = np.atleast_1d(given)
    if values.shape != (width,) or values.dtype.kind not in "biuf":
        raise InputError(f"the next state must be {width} whole number(s), not {given!r}")
    if values.dtype.kind == "f" and (values % 1).any():
        raise InputError(FRACTION.format(values[values % 1 != 0][0]))
    return list(values.astype(np.int64).tolist())


def _labels(actions: Any, gigabytes: float) -> Sequence[Any]:
    """Return the actions that `actions()` gives, checked."""
    if any(p.default is p.empty for p in inspect.signature(actions).parameters.values()):
        raise InputError("actions() takes no state: list them all, and rule some out in allowed().")
    given = actions()
    most = int(min(gigabytes * 1e9, spare_memory()) / BYTES_PER_ACTION)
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


def _start_law(start: Any, grid: Grid | None) -> dict[tuple[int, ...], float]:
    """Return each first state's chance, with the states as tuples of one length."""

    def vector(state: Any) -> tuple[int, ...]:
        if grid:
            try:
                return tuple(Layout(len(grid.points), grid).packed(state))
            except InputError as error:
                raise InputError(f"At the start, {error}.") from None
        array = np.atleast_1d(state)
        is_numeric = array.ndim == 1 and array.dtype.kind in "biuf" and array.size
        if not is_numeric or (array % 1).any():
            advice = f"{GRID_FORM}\n{WORLD_FORM.lstrip()}" if is_numeric else ""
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
