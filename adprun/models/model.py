"""An environment as algorithms see it: maximising, with every capability that can be derived."""

import copy
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from adprun.compiling.linking import specialise
from adprun.compiling.loops import Code
from adprun.compiling.readings import Readings
from adprun.core.arrays import Array, Floats, Ints
from adprun.core.environment import Capability, Environment, Forms, Size, sign_of
from adprun.core.errors import InputError, TooLargeError, note, require_memory, spell_count
from adprun.core.machine import spare_memory
from adprun.core.monitor import Progress, Relay, unwatched
from adprun.models.faults import BAD_CHOICE, POLICY_RAISED, FaultError, policy_fault
from adprun.models.handwritten import adapted
from adprun.models.limits import LimitSet, declared_limits
from adprun.models.measures import Measure, marked_measures, quantities_of, with_limits
from adprun.models.naming import coordinate_names
from adprun.models.restarting import restart_of
from adprun.models.simulator import LISTED_ACTIONS, CompiledSimulator
from adprun.models.table_simulator import table_simulator
from adprun.tables.backup import Backup, TableBackup
from adprun.tables.index import StateIndex, index_states
from adprun.tables.mdp import PairOutcomes, Table
from adprun.tables.space import StateSpace, as_vector, state_labels

# Up to this many states, work that is optional may list them. More would take minutes unasked.
LISTED_STATES = 4_000_000
# This many may be counted whatever eval.max_states says. It takes no time that could be noticed.
FEW_STATES = 10_000
# This many specialised loops are kept at hand. Tuning a rule would otherwise pile them up.
KEPT_LOOPS = 64

# Estimates of memory, by which work is refused before it starts.
BYTES_PER_STATE = 200  # the list, and the vectors of a solver and an evaluation
BYTES_PER_STAGE_VALUE = 48  # of a solution and a score
BYTES_PER_TRANSITION = 80  # at the peak of building a table

_SAMPLERS: list[Callable[["Model", int, int], Any]] = []


def register_sampler(sampler: Callable[["Model", int, int], Any]) -> None:
    """Say what `Model.sampler` builds. That needs features, which lie in a layer above this."""
    _SAMPLERS.append(sampler)


class Situation(NamedTuple):
    """A state, and a world or a time, both as the user gives them."""

    state: Any
    world: Any


class Origin(NamedTuple):
    """The true model that a finite one stands for, and how; see `events.discretising`."""

    model: "Model"
    finite: Any


class Model:
    """An environment as an algorithm sees it: always maximising.

    Each part is built when it is first needed, and refused if it would not fit.

    Attributes:
        criterion: Its `kind`, `discount` and `horizon`.
        table: Its `mdp` has `states`, `first_pair`, `transitions` (a sparse row for each pair),
            `reward`, `action_values(v, discount)` and `greedy(v, discount)`.
        space: The listed states, which a `TablePolicy` needs.

    Examples:
        >>> model = adprun.Model(adprun.environment("queue", buffer=9))
        >>> model.table.mdp.transitions.shape, model.signed(-2.0)
        ((40, 10), 2.0)
    """

    # A family of models subclasses `Model`, and names the capabilities that mark its members.
    claims: ClassVar[frozenset[Capability]] = frozenset()
    _families: ClassVar[list[type["Model"]]] = []

    # What `auto` does beyond exact reach, in words.
    approach: ClassVar[str] = "tune the rules, and let two learners try to beat the best"
    origin: Any = None  # an `Origin`, if this model stands for another

    def __init_subclass__(cls) -> None:
        if "claims" in vars(cls):
            Model._families.append(cls)

    def __new__(
        cls,
        env: Environment,
        most_values: float = math.inf,
        progress: Progress = unwatched,
        _forms: Forms | None = None,
        _is_exact_job: bool = False,
    ) -> "Model":
        """Return a blank model of the family that claims the environment, if any does."""
        if cls is not Model:
            return super().__new__(cls)
        if _forms is None:
            offered = env.capabilities()
        else:
            offered = _forms.capabilities() | env.declared_structure()
        claiming = (family for family in cls._families if family.claims & offered)
        return super().__new__(next(claiming, Model))

    def __reduce__(self) -> tuple[Any, ...]:
        """Copy it without `__new__`, since its family is settled."""
        return object.__new__, (type(self),), vars(self)

    def __init__(
        self,
        env: Environment,
        most_values: float = math.inf,
        progress: Progress = unwatched,
        _forms: Forms | None = None,
        _is_exact_job: bool = False,
    ) -> None:
        self.env = env
        self.stated = env.objective()  # the criterion as the user has it
        self.progress = Relay(progress)  # of going through the states, whenever that is done
        build_forms = env._exact_forms if _is_exact_job else env.build_forms
        self.forms = _forms or build_forms(self.progress)
        # The criterion for one step, which differs from the user's in continuous time.
        self.criterion = self.forms.criterion or self.stated
        # Whether it was listed in plain Python, and is to be kept from the compiler if possible.
        self.is_plain = self.forms.compile_late is not None
        self.capabilities = self.forms.capabilities() | env.declared_structure()
        if restart_of(env).start is not None:  # easier models keep the start that they were given
            self.capabilities -= {Capability.RELAXATIONS}
        self.has_noted_end = False
        self._note_end(self.forms.known_end)
        self.clock = self.forms.clock() if self.forms.clock else None  # steps in a unit of time
        if self.clock and self.criterion.kind == "discounted":
            discount = self.clock / (self.clock - math.log(self.criterion.discount))
            self.criterion = replace(self.criterion, discount=discount)
        self.limits = declared_limits(env) if _forms is None else LimitSet()
        if self.limits and not self.forms.amounts:
            raise InputError("Limits need a table, a plain class, or an event model with no world.")
        self._marked = marked_measures(env) if _forms is None else []
        if self._marked and not env._is_explored:
            raise InputError("Measures need a table, a plain class, an event model or a fleet.")
        self.readings: Readings | None = None  # of the user's code, where that may be edited

        self._most_values = most_values  # that are kept of a finite horizon's stages
        self._is_whole = _forms is None  # and not some variant of the environment's own model
        self._too_large: TooLargeError | None = None  # why it has no table, once that is known
        self._facts: dict[Hashable, Any] = {}
        self._loops: dict[Hashable, tuple[Any, Code]] = {}
        self._counted = 0  # the place among `tail_errors` of what its simulator sums
        self._exceeded = 0  # it has more states than this
        self._most_counted = LISTED_STATES  # by optional work, in this job

    @cached_property
    def sign(self) -> float:
        """1 if the environment's numbers are rewards, and -1 if they are costs."""
        return sign_of(self.env)

    @cached_property
    def measures(self) -> list[Measure]:
        """What a score reports beside the value. Those of the limits come first."""
        return with_limits(self.limits, [*self._marked, *self.forms.measures()])

    @property
    def quantities(self) -> list[str]:
        """The names of all that the measures are about, in the order in which they are counted."""
        return quantities_of(self.measures)

    @cached_property
    def told_size(self) -> Size | None:
        """Upper bounds on its size, if the environment tells them."""
        is_told = self._is_whole and callable(self.env.size)  # or that is a user's setting
        return self.env.size() if is_told else None

    def signed(self, value: Any) -> Any:
        """Return a maximised value in the environment's own sense, or the other way round."""
        return self.sign * value + 0.0

    def positions(self, coordinates: Array) -> Array | None:
        """Return where the environment would have a plot put these states, if it says."""
        return self.env.positions(coordinates) if callable(self.env.positions) else None

    def signed_bias(self, bias: Floats | None) -> Floats | None:
        """Return relative values in the environment's own sense and unit of time."""
        return None if bias is None else self.signed(bias) / (self.clock or 1)

    @property
    def duration(self) -> float:
        """The horizon, if that is a length of time which the state keeps; else 0."""
        is_kept = self.stated.kind == "finite" and self.criterion.kind == "total"
        return float(self.stated.horizon) if is_kept else 0.0

    @property
    def has_discrete_states(self) -> bool:
        """Whether a policy may keep to a few of them."""
        return not (self.forms.grid or self.duration or self.offers(Capability.WORLD))

    def offers(self, capability: Capability) -> bool:
        return capability in self.capabilities

    def fits(self, max_states: int) -> bool:
        """Return whether the states can be listed, and number at most this many."""
        size = self.told_size
        if not self.offers(Capability.BACKUP) or (size and size.states > max_states):
            return False
        if "space" not in vars(self) and self._is_known_to_exceed(max_states):
            return False
        try:
            return len(self.space) <= max_states
        except TooLargeError:
            return False

    def compile(self) -> bool:
        """Get a plain model ready to be simulated, and return whether that could be done."""
        if self.forms.compile_late and self.forms.compile_late():
            return False
        self.is_plain = False
        return True

    def count_at_most(self, max_states: int) -> None:
        """Keep the optional work of this job from counting more states than the score may."""
        self._most_counted = max(max_states, FEW_STATES)

    def may_list(self, max_states: int = LISTED_STATES) -> bool:
        """Return whether optional work may list the states: they fit, and may be counted."""
        is_counted = "space" in vars(self) or not self.offers(Capability.OWN_STEP)
        return self.fits(max_states if is_counted else min(max_states, self._most_counted))

    @property
    def lists_actions(self) -> bool:
        """Whether a state's actions are numbers, and few enough to go through."""
        return not self.offers(Capability.OWN_STEP) or self.simulator.lists_actions

    @property
    def has_too_many_actions(self) -> bool:
        """Whether they are too many for any method to weigh them one by one."""
        return self.offers(Capability.OWN_STEP) and self.simulator.actions > LISTED_ACTIONS

    def can_tabulate(self) -> bool:
        try:
            return self.offers(Capability.TABLE) and self.table is not None
        except TooLargeError:
            return False

    @property
    def is_ruinous(self) -> bool:
        """Whether some reward is minus infinity. Finding out lists the states."""
        if not self.offers(Capability.TABLE):
            return False
        final = self.space.final
        ends_badly = final is not None and np.isinf(final).any()
        has_dead_ends = self.space.dead_ends is not None
        return bool(ends_badly or has_dead_ends or self.backup.rounding.largest_reward == np.inf)

    @property
    def kept_stages(self) -> int:
        """For how many stages of a finite horizon values are kept: all, or only the first."""
        values = self.criterion.horizon * len(self.space)
        affordable = values <= min(self._most_values, spare_memory() / BYTES_PER_STAGE_VALUE)
        return self.criterion.horizon if affordable else 1

    @property
    def decision_stages(self) -> int:
        """How many rules an optimal policy needs: one for each stage, unless states tell it."""
        return 1 if self.space.layers is not None else self.criterion.horizon or 1

    def with_table(self, table: Table) -> "Model":
        """Return the same problem on another table, whose rewards are maximised already."""
        forms = Forms(
            table=lambda: table,
            clock=self.forms.clock,
            criterion=self.forms.criterion,
            tails=self.forms.tails,
            structure=self.forms.structure,
            labels=self.forms.labels,
            amounts=self.forms.amounts,
        )
        other = Model(self.env, self._most_values, _forms=forms)
        other.limits = self.limits
        other.measures = self.measures
        return other

    def discretised(self, finite: Any) -> "Model":
        """Return one of the finite models that `forms.discretisation` makes."""
        other = Model(self.env, progress=self.progress, _forms=finite.forms())
        other.limits = self.limits
        other.measures = self.measures
        other.origin = Origin(self, finite)
        return other

    @cached_property
    def table(self) -> Table:
        if self._too_large:
            raise self._too_large
        try:
            self._require(lambda size: size.transitions * BYTES_PER_TRANSITION, "A table of")
            table = built_form(self.forms.table, Capability.TABLE)
        except TooLargeError as error:
            self._too_large = error  # finding this out can take seconds
            raise
        return self._without_windfalls(table).charging_dead_ends()

    @cached_property
    def space(self) -> StateSpace:
        if self.forms.space is not None:
            self._require(lambda size: size.states * BYTES_PER_STATE, "Listing")
        space: StateSpace = self.table.space if self.forms.space is None else self.forms.space()
        if not self.has_noted_end and space.terminal is not None and space.terminal.any():
            self._note_end(space.state_names([int(space.terminal.argmax())])[0])
        return space

    @cached_property
    def backup(self) -> Backup:
        if self.forms.backup and self.space.dead_ends is None:
            return self.forms.backup(self.space)
        return TableBackup(self.table.mdp)

    @cached_property
    def simulator(self) -> CompiledSimulator:
        if self.forms.simulator is None:
            counts: Any = self.amounts(self.space).any(axis=1) if self.measures else None
            return table_simulator(self.table, self.criterion.horizon, counts)
        built = self.forms.simulator()
        if isinstance(built, CompiledSimulator):
            return built
        return adapted(built, self.sign, self.criterion.horizon)

    @cached_property
    def states(self) -> Array:
        """The listed states as the simulator writes them."""
        if self.forms.simulator:
            return np.ascontiguousarray(self.space.places, np.int32)
        return np.arange(len(self.space), dtype=np.int32)[:, None]

    @cached_property
    def index(self) -> StateIndex:
        """What finds a simulator's state in the list."""
        if not self.forms.simulator:
            return index_states(None)
        return self.space.index or index_states(self.space.coordinates.astype(np.int32))

    def amounts(self, space: StateSpace) -> Floats:
        """Return what each pair adds to each quantity, on average."""
        find = partial(built_form, self.forms.amounts, Capability.LIMITS, space)
        return self.once("amounts", find) if space is vars(self).get("space") else find()

    @property
    def can_count(self) -> bool:
        """Whether its simulator can sum a quantity. A hand-written step knows only its reward."""
        return not (self.offers(Capability.OWN_STEP) and self.simulator.handwritten)

    def counting(self, quantity: int, by_outcome: bool = False) -> "Model":
        """Return the same model for simulation, with a quantity in the reward's place.

        So a quantity is sampled by the code that samples the reward, and has the same guarantees.
        Policies go on seeing the true model. A table's step adds its pair's mean amount, which
        varies less, unless the amount is wanted `by_outcome`.
        """
        simulator = self.simulator
        if self.offers(Capability.OWN_STEP):
            change = self._counted_params(quantity)
        elif by_outcome and self.forms.outcome_amounts:
            amounts = self.once("outcome amounts", partial(self.forms.outcome_amounts, self.table))
            change = {
                "outcome_reward": amounts[:, quantity].copy(),
                "final": np.zeros(len(self.space)),
            }
        else:
            amounts = self.amounts(self.space)[:, quantity]
            means = amounts.repeat(np.diff(simulator.params.first_outcome))
            change = {"outcome_reward": means, "final": np.zeros(len(self.space))}
        other = copy.copy(self)
        other.simulator = simulator.altered(change)
        other.sign = simulator.sign
        other.forms = self.forms._replace(audit=None)  # the reward's audit covers the quantities
        other._counted = 1 + quantity
        return other

    def _counted_params(self, quantity: int) -> dict[str, Any]:
        """Return the fields of its own simulator's `params` that make it count a quantity."""
        return {"counted": quantity}

    def outcomes(self) -> PairOutcomes:
        """Return each listed pair's outcomes, each with its own reward."""
        return self.table.outcomes

    @property
    def is_counted(self) -> bool:
        """Whether its chances are the shares of what was seen."""
        is_table = self.offers(Capability.TABLE) and not self.offers(Capability.OWN_STEP)
        unmerged = self.table.unmerged if is_table and not self.forms.asset else None
        return unmerged is not None and unmerged.seen is not None

    def unmerged_params(self) -> Any:
        """Return `params` that pay each outcome its own reward, if its simulator's own do not."""
        return None

    def names(self) -> tuple[list[str], list[str]]:
        """Return the names of the state's coordinates, and of the world's. Either may be empty."""
        return coordinate_names(self.env), []

    def situation(self, state: Any, world: Any) -> Any:
        """Return what a policy is asked about when the user gives a world beside the state."""
        if not self.offers(Capability.WORLD):
            raise InputError("The model has no world, so act takes none.")
        return Situation(state, world)

    def vector_of(self, state: Any) -> Ints:
        """Return the simulator's vector for a state as the user gives it, or for a `Situation`."""
        layout = self.simulator.layout
        state, world = state if isinstance(state, Situation) else (state, None)
        try:
            level = layout.packed(as_vector(state) or state) if layout.grid else None
        except InputError as error:
            raise InputError(f"In this model, {error}.") from None
        level = level or whole_numbers(state, layout.width)
        try:
            return np.array(layout.world.joined(level, world) if layout.world else level, np.int64)
        except InputError as error:
            raise InputError(f"This model needs world=, and {error}.") from None

    def actions_of(self, ids: Ints, joint: Ints) -> list[Any]:
        """Return the user's labels for recorded actions.

        Each action has its id, or else a row of `joint` if the simulator's actions are vectors.
        """
        labels = self.simulator.action_labels
        return [labels[action] for action in ids.tolist()]

    def further_columns(self, vectors: Array) -> dict[str, list[Any]]:
        """Return what a table of paths shows of these states besides their labels."""
        world = self.simulator.world
        return (
            {"time" if self.duration else "world": list(map(world.label, vectors))} if world else {}
        )

    @property
    def can_restart(self) -> bool:
        """Whether its forms are built anew for another start; see `restarting`."""
        return self.env._is_explored

    @property
    def statements(self) -> list[Any]:
        """The user's classes and objects whose code states the model, and may be edited."""
        return [type(self.env)]

    def places(self, vectors: Array) -> Ints:
        """Return the user's coordinates of states that the simulator has written."""
        if self.offers(Capability.OWN_STEP):
            return vectors
        places = self.space.places[vectors[:, 0]]
        if (places % 1).any():
            raise InputError("This needs states that are whole numbers, or tuples of them.")
        return places.astype(np.int64)

    @property
    def dimensions(self) -> int:
        """How many coordinates a state has."""
        if self.offers(Capability.OWN_STEP):
            return self.simulator.width
        return self.space.places.shape[1]

    def labels_of(self, vectors: Array) -> list[Any]:
        """Return the user's own objects for states that the simulator has written."""
        if self.offers(Capability.OWN_STEP):
            return list(map(self.label_of, vectors.tolist()))
        return state_labels(self.space, vectors[:, 0])

    def label_of(self, vector: Sequence[int]) -> Any:
        """Return a state's label: a tuple, unless the model's `start` gives a bare number."""
        if not self.has_discrete_states:
            return self.simulator.layout.label(vector)
        return vector[0] if self._has_bare_states else tuple(vector)

    @cached_property
    def _has_bare_states(self) -> bool:
        if self.forms.excerpt is None:
            return False
        return not isinstance(state_labels(self.forms.excerpt().space, [0])[0], tuple)

    @cached_property
    def action_ids(self) -> Ints:
        """The simulator's id for each listed pair. A hand-written step counts a state's actions."""
        if self.forms.simulator and self.simulator.handwritten:
            return replace(self.space, action_ids=None).pair_actions()
        return self.space.pair_actions()

    def sampler(self, seed: int, paths: int = 1) -> Any:
        """Return so many paths that step together, as NumPy arrays.

        It has `states`, `stages`, `allowed`, and the number of `actions`. `step(actions)` returns
        the maximised rewards, the next states, and which paths have ended; those then start afresh.
        It also has `reset`, `allowed_in`, `features` and `index`, and counts its own samples.
        """
        return _SAMPLERS[-1](self, seed, paths)

    def start_value(self, values: Array) -> float:
        """Return the mean of the values under the start law. Other states' may be infinite."""
        starts = np.flatnonzero(self.space.start)
        return float(np.sum(self.space.start[starts] * values[starts]))

    def tail_errors(self, listed: bool = False) -> Floats:
        """Return what the cut tails of its laws could add to a value, and to each quantity.

        They are weighed near the start, and if the states are `listed`, among all of those too.
        """
        weigh = self.forms.tails
        if weigh is None:
            return np.zeros(1 + len(self.quantities))
        criterion = self.criterion
        is_discounted = criterion.kind == "discounted"
        steps = 1 / (1 - criterion.discount) if is_discounted else criterion.horizon or 1
        steps *= criterion.growth
        if not (listed and self.space.index):
            return steps * weigh(None, None)
        return steps * self.once("tails", lambda: weigh(self.space.places, self.space.times))

    def tail_error(self, listed: bool = False) -> float:
        """Return the same for the value alone."""
        errors = self.tail_errors(listed) if self.forms.tails else [0.0] * (1 + self._counted)
        return float(errors[self._counted])

    def once(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        """Return a fact about the model, such as its optimum, computing it only the first time."""
        if key not in self._facts:
            self._facts[key] = compute()
        return self._facts[key]

    def knows(self, key: Hashable) -> bool:
        """Return whether `once` has this fact already."""
        return key in self._facts

    def loop(self, function: Any, code: Code) -> Any:
        """Return the function specialised with this code, and keep it for the rest of the job.

        `specialise` itself takes milliseconds to see that nothing has changed.
        """
        key = function, *((id(name), id(value)) for name, value in code.items())
        if key not in self._loops:
            if len(self._loops) >= KEPT_LOOPS:
                self._loops = {}
            self._loops[key] = specialise(function, code), code  # which keeps the ids in use
        return self._loops[key][0]

    def begin_job(self, progress: Progress) -> None:
        """Take a new listener, and forget the loops: a notebook may have edited a policy since."""
        self.progress.listener = progress
        self._loops = {}
        self._most_counted = LISTED_STATES

    def latest(self, name: str) -> Any:
        """Return the last fact that was kept under a key which begins with this name, or None."""
        named = (key for key in reversed(self._facts) if isinstance(key, tuple) and key[0] == name)
        return self._facts.get(next(named, None))

    def explained(self, fault: FaultError) -> BaseException:
        """Return a failure inside compiled code as an error in the user's terms."""
        if fault.kind not in (BAD_CHOICE, POLICY_RAISED) and self.forms.explain:
            return self.forms.explain(fault)
        state = self.simulator.shown(fault.state)
        return policy_fault(fault, state, self.criterion.horizon > 0, self.simulator.action_labels)

    def _note_end(self, state: str | None) -> None:
        """Warn at once of an unmarked end under average reward, where one is seldom meant."""
        if state is not None and not self.forms.marks_ends and self.stated.kind == "average":
            self.has_noted_end = True
            note(
                f"State {state} allows no action, so the process ends there, and its long-run "
                "average is 0 from then on. If that is a slip, allow an action that does nothing. "
                "If it is meant, say so with a method ended(state)."
            )

    def _is_known_to_exceed(self, states: int) -> bool:
        if states > self._exceeded and self.forms.exceeds and self.forms.exceeds(states):
            self._exceeded = states
        return states <= self._exceeded

    def _without_windfalls(self, table: Table) -> Table:
        """Return the table, unless some maximised reward is plus infinity or NaN."""
        if table.mdp.reward.max() < np.inf and not np.isnan(table.mdp.reward).any():
            return table
        pair = int((~(table.mdp.reward < np.inf)).argmax())
        (name,) = table.space.state_names([table.mdp.owner[pair]])
        action = int(table.space.pair_actions()[pair])
        raise InputError(
            f"In state {name!r}, action {table.space.action_names[action]!r}, "
            f"{self.signed(np.inf):g} cannot be a {'reward' if self.sign > 0 else 'cost'}."
        )

    def _require(self, memory: Callable[[Any], int], work: str) -> None:
        """Refuse work that would not fit in memory, if the environment tells its size."""
        if size := self.told_size:
            require_memory(memory(size), f"{work} {spell_count(size.states)} states")


def built_form(builder: Callable[..., Any] | None, capability: Capability, *arguments: Any) -> Any:
    """Return what one of a model's `Forms` builds, or refuse if the model lacks that form."""
    if builder is None:
        raise InputError(f"This needs {capability.value}, which the model does not have.")
    return builder(*arguments)


def whole_numbers(state: Any, width: int) -> list[int]:
    """Return a user's state as so many integers, or refuse it."""
    vector = as_vector(state)
    if vector is None or len(vector) != width or any(number % 1 for number in vector):
        raise InputError(f"A state of this model is {width} whole number(s), not {state!r}.")
    return list(map(int, vector))
