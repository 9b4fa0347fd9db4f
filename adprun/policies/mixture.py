"""A policy that tosses one coin at the start of a path, and keeps to the table that it picks.

Under total reward the best policy that meets some limits may need this. Suppose that half of the
paths should wait for ever: a coin at every step would, sooner or later, move them all.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from adprun.core.arrays import Array, Floats
from adprun.core.environment import Capability
from adprun.core.errors import must_fit
from adprun.core.monitor import Monitor
from adprun.exact.proved import ROUNDED
from adprun.models.model import Model
from adprun.policies.carried import carried_table
from adprun.policies.policy import Decider, Drawer, Policy, Valuation
from adprun.policies.stepping import TablePolicy


class Mixture(Policy):
    """Some deterministic tables on one list of states, each with its chance."""

    kind = "mixture"
    needs_whole_states = True
    needs = Capability.TABLE

    def __init__(self, sides: Sequence[tuple[float, TablePolicy]]) -> None:
        self.chances = np.array([chance for chance, _ in sides])
        self.tables = [table for _, table in sides]

    @property
    def likeliest(self) -> TablePolicy:
        return self.tables[int(self.chances.argmax())]

    @property
    def branches(self) -> list[tuple[float, Array]]:
        """The rules that a path may follow, each with its chance."""
        return [(p, table.cycle) for p, table in zip(self.chances, self.tables, strict=True)]

    def tossed(self, draws: Any) -> Any:
        """Return the number of the table that each uniform draw picks."""
        return np.searchsorted(np.cumsum(self.chances)[:-1], draws, "right")

    def exact_value(self, model: Model, guess: Floats | None, monitor: Monitor) -> Valuation:
        found = [table.exact_value(model, None, monitor) for table in self.tables]
        values = np.array([each.value for each in found])
        errors = np.array([each.error for each in found]) + ROUNDED * np.abs(values)
        by_state = np.tensordot(self.chances, np.array([each.values for each in found]), 1)
        return Valuation(
            value=float(self.chances @ values),
            error=float(self.chances @ errors),
            values=by_state,
            model=model,
            table=self,
        )

    def decider(self, model: Model) -> Decider:
        return self.likeliest.decider(model)

    def drawer(self, model: Model) -> Drawer:
        """Return a function that tosses the coin once for each path, and then keeps to its table.

        A new path begins with a new generator, or when the stage goes back.
        """
        deciders = [table.decider(model) for table in self.tables]
        last_rng = None
        last_stage = 0
        side = 0

        def draw(state: Any, stage: int, rng: Any) -> Any:
            nonlocal last_rng, last_stage, side
            if rng is not last_rng or stage < last_stage:
                side = int(self.tossed(rng.random()))
            last_rng = rng
            last_stage = stage
            (action,) = deciders[side](state, stage)
            return action

        return draw

    def arrays(self) -> dict[str, Any]:
        arrays = self.tables[0].arrays()
        del arrays["rules"]
        sides = np.array([table.cycle for table in self.tables])
        return arrays | {"sides": sides, "chances": self.chances}

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Self:
        chances = np.array(arrays["chances"], float)
        sides = arrays["sides"]
        is_law = chances.shape == sides.shape[:1] and (chances > 0).all()
        must_fit(is_law and np.isclose(chances.sum(), 1), "its coin is damaged")
        must_fit(sides.dtype.kind in "iu", "its table is damaged")
        tables: list[Any] = [
            carried_table(TablePolicy.restore({**arrays, "rules": rules}, model), model)
            for rules in sides
        ]
        are_tables = all(isinstance(table, TablePolicy) and table.deterministic for table in tables)
        must_fit(are_tables, "it was made for other states")
        return cls(list(zip(chances, tables, strict=True)))
