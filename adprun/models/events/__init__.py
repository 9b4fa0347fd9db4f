"""Models stated once, as a law of random events and what each event does.

statement    the user's methods, checked, and callable in one way from Python
laws         what `events()` returns, as arrays
forms        what is derived from a statement; `listing` finds its states
compiling    from the methods to a compiled simulator, whose code is in `stepping`
interpreted  the same model in plain Python: to try it out, and to explain a failure
small        a small model, listed with no compiling
obstacles    the lines that cannot be compiled; `rebinding`, a slip that would pass in silence
audit        holding the compiled methods to their Python
backup       Bellman operators that need no table
counting     what each pair adds to the quantity of a limit or a measure
rare         cut tails, and rare events
scenarios    a few events that stand for many, for looking ahead
cells        a continuous law as a few values
discretising the finite model that stands for real states, continuous laws or continuous time; its
             compiled code is in `interpolating`
"""

from typing import TYPE_CHECKING

from adprun.core.environment import Capability, Forms, Kind, is_built_in
from adprun.core.errors import InputError
from adprun.core.monitor import Progress, unwatched
from adprun.core.settings import Count, Positive
from adprun.models.arguments import has_world, keeps_time
from adprun.models.events.forms import event_forms
from adprun.models.events.statement import USUAL, Statement
from adprun.models.hooks import ExploredEnvironment

WORLD_CRITERIA: tuple[Kind, ...] = "finite", "discounted"
_SIMULATED = {Capability.SIMULATOR, Capability.OWN_STEP}
_LISTED = {Capability.LISTED_SIMULATOR, Capability.TABLE, Capability.BACKUP, Capability.MATRIX_FREE}


class EventModel(ExploredEnvironment):
    """A model whose state is a vector of numbers, stated as four ordinary methods.

    - `start()`: the first state; or a list of equally likely ones, or a mapping to their chances.
    - `actions()`: all of them, as `Choices`. With a plain list, methods get an action's position.
    - `events()`: the law of one step's randomness. It is a SciPy law, a sequence or a mapping of
      chances, or a list of such laws, which are independent and make the event a vector.
    - `transition(state, action, event)`: returns the next state and the reward; or moves `state`
      in place, and returns the reward.

    These are optional:

    - `allowed(state, action)`. A state that allows nothing is terminal.
    - `ended(state)`: where the process is meant to end. Any other state that allows nothing is then
      a dead end, which no policy may risk.
    - `promising(state, action)`: false for allowed actions that no optimal policy needs.
    - `chance(state, action, event)`, for a law that depends on the state; `events()` lists them.
    - `rate(state, action, event)` and `reward_rate(state, action)`, for continuous time. Under
      a finite horizon, which is then a length of time, they may take an argument named `time`.
    - `grid()`: for each coordinate, the increasing points on which a real one is solved; or None
      for a whole one. Without it, all are whole.
    - `terminal_reward(state)`, paid at a finite horizon.
    - `features(state)`: numbers for the methods that keep no table.
    - `parts()` and `relaxations()`, from which a bound on the optimum is found.
    - Rules to compare with, marked by `adprun.rule`; and things to report, by `adprun.measure`.

    Real numbers that no action moves, such as prices, are the *world*. `world()` gives the first,
    and `evolve(world, event)` moves it. `transition` then gets the world in the event's place.
    `allowed`, `terminal_reward`, `features` and rules may take an argument named `world`.

    Under a finite horizon the methods and rules may take an argument named `stage`, counted from 0.
    Annotated attributes are settings. The methods are compiled, so they should leave SciPy and
    pandas to `check`.

    Attributes:
        clock_rate: In continuous time, the greatest sum of rates. It is found if not given.
        max_gigabytes: The memory that listing the states may take.

    Examples:
        >>> class Gamble(adprun.EventModel):
        ...     criterion = "total"
        ...     def start(self): return [1]
        ...     def actions(self): return adprun.Choices(["bet"])
        ...     def allowed(self, state, action): return 0 < state[0] < 4
        ...     def events(self): return {-1: 0.5, 1: 0.5}
        ...     def transition(self, state, action, won):
        ...         return state + won, float(state[0] + won == 4)
        >>> round(adprun.solve(Gamble()).estimate, 6)
        0.25
    """

    _is_explored = True
    _hooks = (
        "start",
        "actions",
        "events",
        "world",
        "evolve",
        "ended",
        "grid",
        *USUAL,
        "relaxations",
        "parts",
    )

    if not TYPE_CHECKING:  # only where rates make it a length of time may it have a fraction
        horizon: Count | Positive | None = None
    clock_rate: Positive | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.horizon and self.horizon % 1 and not keeps_time(self):
            raise InputError(
                f"env.horizon must be a whole number of decisions, not {self.horizon}."
            )
        self.horizon = self.objective().horizon or self.horizon  # the methods may read it
        if has_world(self) and self.criterion not in WORLD_CRITERIA:
            raise InputError(
                f"{type(self).__name__} has a world, so env.criterion must be finite or "
                f"discounted, not {self.criterion}."
            )

    def build_forms(self, progress: Progress = unwatched) -> Forms:
        return event_forms(Statement(self), self.clock_rate, progress)

    def _exact_forms(self, progress: Progress) -> Forms:
        if is_built_in(type(self)) or type(self).build_forms is not EventModel.build_forms:
            return self.build_forms(progress)
        return event_forms(Statement(self), self.clock_rate, progress, may_stay_plain=True)

    def capabilities(self) -> set[Capability]:
        return (_SIMULATED if has_world(self) else _SIMULATED | _LISTED) | self.declared_structure()

    def declared_structure(self) -> set[Capability]:
        return super().declared_structure() | ({Capability.WORLD} if has_world(self) else set())

    def frozen_names(self) -> list[str]:
        return list(dict.fromkeys([*self.setting_names(), *(n for n in vars(self) if n[0] != "_")]))
