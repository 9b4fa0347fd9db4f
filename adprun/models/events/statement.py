"""An event model's methods, checked, and callable in one way whatever arguments they take."""

import inspect
import numbers
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from itertools import islice, pairwise
from types import CodeType, FrameType
from typing import Any

import numpy as np

from adprun.compiling.cache import instructions
from adprun.compiling.readings import Readings
from adprun.core.errors import InputError, PlacedError, source_line
from adprun.core.machine import spare_memory
from adprun.models.check import WholeNumbers
from adprun.models.events.laws import EventLaw
from adprun.models.faults import first_line, shown_state
from adprun.models.hooks import ExploredEnvironment, hook, required, start_law, takes_stage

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
            if event == "return" and (frame.f_code is main or result is None):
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
        if lost:
            raise PlacedError(
                "assigning to the state's name makes a new array, and moves nothing; write "
                f"`state[:] = ...`. See {lost[0]}"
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
        self.staged = {
            name
            for name, method in self.methods.items()
            if takes_stage(env, method, ARGUMENTS[name])
        }
        self._check_methods()
        self.start = _start_law(required(env, "start")())
        self.labels = _labels(required(env, "actions"), env.max_gigabytes)
        events = required(env, "events")
        stages = range(self.criterion.horizon) if takes_stage(env, events, 0) else None
        given = [events()] if stages is None else [events(stage) for stage in stages]
        self.law = EventLaw.of(given, fixed=not self.varies)
        stepping = sorted(self.methods.items(), key=lambda named: named[0] != "transition")
        self.readings = Readings(env, [method for _, method in stepping])
        self._transition = watched(self.methods["transition"], self.readings.functions)

    @property
    def width(self) -> int:
        return len(next(iter(self.start)))

    @property
    def is_timed(self) -> bool:
        return "rate" in self.methods

    @property
    def varies(self) -> bool:
        """Whether the chances of the events depend on the state or action."""
        return self.is_timed or "chance" in self.methods

    @property
    def depends_on_stage(self) -> bool:
        return len(self.law.stages) > 1 or bool(self.staged - {"features", "terminal_reward"})

    def call(self, name: str, state: Sequence[int], *arguments: Any, stage: int = 0) -> Any:
        """In plain Python, on a copy of the state that only `transition` may change."""
        vector = np.array(state, np.int64)
        vector.flags.writeable = False
        return self.methods[name](vector, *arguments, *[stage] * (name in self.staged))

    def allows(self, state: Sequence[int], action: int, stage: int, name: str = "allowed") -> bool:
        return name not in self.methods or bool(self.call(name, state, action, stage=stage))

    def moved(
        self, state: Sequence[int], action: int, event: Any, stage: int, wary: bool = True
    ) -> tuple[Any, float]:
        """The next state and the reward. Being `wary` of fractions in the state is slow."""
        vector = np.array(state, np.int64).view(WholeNumbers if wary else np.ndarray)
        later = [stage] * ("transition" in self.staged)
        own = event.copy() if self.law.is_vector else event  # which it may count down
        reward = self._transition(vector, action, own, *later)
        if not (type(reward) is float or isinstance(reward, numbers.Real | np.bool_)):
            raise TypeError(
                f"transition must move `state` in place and return the reward, not {reward!r}"
            )
        return tuple(vector.tolist()), float(reward)

    def place(self, state: Sequence[int], stage: int, action: int = -1, event: Any = None) -> str:
        """Words for where something happened."""
        parts = [f"state {shown_state(np.asarray(state))}"]
        parts += [f"stage {stage}"] * (self.criterion.kind == "finite")
        parts += [f"action {self.labels[action]!r}"] if action >= 0 else []
        return ", ".join(parts + ([] if event is None else [f"event {np.asarray(event).tolist()}"]))

    def line_of(self, name: str) -> str:
        return first_line(self.methods[name])

    def _check_methods(self) -> None:
        name, methods = type(self.env).__name__, self.methods
        for key, method in methods.items():
            try:
                inspect.signature(method).bind(*range(ARGUMENTS[key] + (key in self.staged)))
            except TypeError:
                wanted = ", ".join(["self", "state", "action", "event"][: 1 + ARGUMENTS[key]])
                raise InputError(f"{name}.{key} must take ({wanted}), and may add stage.") from None
        if "chance" in methods and "rate" in methods:
            raise InputError(f"{name} may define chance() or rate(), but not both.")
        if "reward_rate" in methods and "rate" not in methods:
            raise InputError(f"{name}.reward_rate is for continuous time, so it needs rate().")
        if self.is_timed and (self.criterion.kind == "finite" or self.criterion.discount == 0):
            raise InputError(
                f"{name} runs in continuous time, which has no stages: use the average or total "
                "criterion, or a discount above 0."
            )


def _labels(actions: Any, gigabytes: float) -> list[Any]:
    if any(p.default is p.empty for p in inspect.signature(actions).parameters.values()):
        raise InputError("actions() takes no state: list them all, and rule some out in allowed().")
    given, most = actions(), int(min(gigabytes * 1e9, spare_memory()) / BYTES_PER_ACTION)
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
        if array.ndim != 1 or array.dtype.kind not in "biuf" or not array.size or (array % 1).any():
            raise InputError(f"start() must give vectors of whole numbers, not {state!r}.")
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
