"""How a model declares that it is made of small parts, joined by linear constraints."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any


@dataclass(frozen=True, eq=False, kw_only=True)
class Part:
    """A small process that moves by itself, given its own action.

    `actions`, `outcomes` and `uses` may also take `shared` and `stage`, by those names.

    Args:
        coordinates: Where its state is in the model's: one position, or several for a tuple.
        actions: From its state to its feasible actions, which are any hashable values.
        outcomes: From its state and action to each (probability, next state, reward). The parts'
            rewards add up to the model's. In continuous time the first item is a rate.
        uses: From its state and action to what that takes of each link, as a mapping by name.
        action_of: From the label of the model's action to its own.
        terminal_reward: Its share of the model's, from its state.
        reward_rate: Its share of the model's, from its state and action.

    Examples:
        >>> lamp = adprun.Part(
        ...     coordinates=0,
        ...     actions=lambda lit: [False, True],
        ...     outcomes=lambda lit, fed: [(1.0, int(fed), float(lit))],
        ...     uses=lambda lit, fed: {"power": fed},
        ...     action_of=lambda chosen: chosen == 0,
        ... )
    """

    coordinates: int | Sequence[int]
    actions: Callable[..., Iterable[Hashable]]
    outcomes: Callable[..., Iterable[tuple[float, Any, float]]]
    uses: Callable[..., Mapping[str, float]]
    action_of: Callable[[Any], Hashable]
    terminal_reward: Callable[[Any], float] | None = None
    reward_rate: Callable[[Any, Any], float] | None = None


@dataclass(frozen=True, eq=False)
class Parts:
    """A model's parts, and the links that every feasible action keeps. `parts()` returns one.

    Args:
        parts: Each `Part`.
        at_most: For each link, a limit on the sum of what the parts use.
        exactly: The same, for links whose sum is fixed.
        shared: The position in the state of an event that all parts see before they act.
        shared_law: From the stage to the chances that this event, drawn afresh, is 0, 1, ...
        independent: Whether the parts move independently. The bound does not need that, but small
            parts can then be merged, which tightens it.

    Examples:
        >>> def parts(self):
        ...     return adprun.Parts([self.lamp(k) for k in range(9)], at_most={"power": 1})
    """

    parts: Sequence[Part]
    _: KW_ONLY
    at_most: Mapping[str, float] = field(default_factory=dict)
    exactly: Mapping[str, float] = field(default_factory=dict)
    shared: int | None = None
    shared_law: Callable[[int], Any] | None = None
    independent: bool = False
