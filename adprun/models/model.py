"""An environment as algorithms see it: maximising, with every capability that can be derived."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from adprun.core.arrays import Array
from adprun.core.asset import Asset, AssetLaw
from adprun.core.environment import Capability, Environment
from adprun.core.errors import InputError, TooLargeError, require_memory, spell_count
from adprun.models.simulator import CompiledSimulator
from adprun.models.table_simulator import table_simulator
from adprun.tables.backup import Backup, TableBackup
from adprun.tables.space import StateIndex, StateSpace, index_states
from adprun.tables.table import Table

LISTED_STATES = 4_000_000  # up to here, work that is optional may list the states
BYTES_PER_STATE = 200  # the list, and the vectors of a solver and an evaluation
BYTES_PER_TRANSITION = 80  # at the peak of building a table


class Model:
    """Each part is built when it is first needed, and refused if it would not fit."""

    def __init__(self, env: Environment) -> None:
        self.env = env
        self.criterion = env.objective()
        self.forms = env.forms()
        self.capabilities = self.forms.capabilities()
        self._too_large: TooLargeError | None = None

    @cached_property
    def sign(self) -> float:
        if self.env.direction() not in ("max", "min"):
            raise InputError(f"env.sense must be max or min, not {self.env.direction()!r}.")
        return 1.0 if self.env.direction() == "max" else -1.0

    def signed(self, value: Any) -> Any:
        """Between maximised values and the environment's own sense, in either direction."""
        return self.sign * value + 0.0

    def offers(self, capability: Capability) -> bool:
        return capability in self.capabilities

    def fits(self, max_states: int) -> bool:
        """Whether the states can be listed, and number at most this many."""
        size = self.env.size()
        if not self.offers(Capability.BACKUP) or (size and size.states > max_states):
            return False
        try:
            return len(self.space) <= max_states
        except TooLargeError:
            return False

    @cached_property
    def table(self) -> Table:
        if self._too_large:
            raise self._too_large
        try:
            self._require(lambda size: size.transitions * BYTES_PER_TRANSITION, "A table of")
            table = _built(self.forms.table, Capability.TABLE)
        except TooLargeError as error:
            self._too_large = error  # finding this out can take seconds
            raise
        return table if self.sign > 0 else table.negated()

    @cached_property
    def space(self) -> StateSpace:
        if self.forms.space is None:
            return self.table.space
        self._require(lambda size: size.states * BYTES_PER_STATE, "Listing")
        return self.forms.space()

    @cached_property
    def backup(self) -> Backup:
        if self.forms.backup:
            return self.forms.backup(self.space)
        return TableBackup(self.table.mdp)

    @cached_property
    def simulator(self) -> CompiledSimulator:
        if self.forms.simulator:
            return CompiledSimulator(self.forms.simulator(), self.sign)
        return CompiledSimulator(table_simulator(self.table))

    @cached_property
    def states(self) -> Array:
        """The listed states as the simulator writes them."""
        if self.forms.simulator:
            return np.ascontiguousarray(self.space.coordinates, np.int32)
        return np.arange(len(self.space), dtype=np.int32)[:, None]

    @cached_property
    def index(self) -> StateIndex:
        return index_states(self.states if self.forms.simulator else None)

    @cached_property
    def asset(self) -> Asset:
        if self.sign < 0:
            raise InputError("A concave asset model maximises profit; its sense must be max.")
        return _built(self.forms.asset, Capability.ASSET)

    def asset_law(self, step: float) -> AssetLaw:
        return _built(self.forms.asset_law, Capability.ASSET_LAW, step)

    def start_value(self, values: Array) -> float:
        """The mean of the values under the start law. States that never start do not count."""
        starts = np.flatnonzero(self.space.start)
        return float(np.sum(self.space.start[starts] * values[starts]))

    def _require(self, memory: Callable[[Any], int], work: str) -> None:
        if size := self.env.size():
            require_memory(memory(size), f"{work} {spell_count(size.states)} states")


def _built(builder: Callable[..., Any] | None, capability: Capability, *arguments: Any) -> Any:
    if builder is None:
        raise InputError(f"This needs {capability.value}, which the model does not have.")
    return builder(*arguments)
