"""How a model declares that it is made of small parts, joined by linear constraints."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any


@dataclass(frozen=True, eq=False, kw_only=True)
class Part:
    """A small process that moves by itself, given its own action.

    Its state is the model's at `coordinates`: a number if that is one position, else a tuple.

    - `actions(state)` gives its feasible actions, which are any hashable values.
    - `outcomes(state, action)` gives (probability, next state, reward) for all that can happen. The
      parts' rewards add up to the model's. In continuous time the first item is a rate.
    - `uses(state, action)` gives what the action takes of each link, as a mapping by name.
    - `action_of(action)` gives its action when the model takes the action with that label.
    - `terminal_reward(state)` and `reward_rate(state, action)` are its shares of the model's.

    `actions`, `outcomes` and `uses` may also take `shared` and `stage`, by those names.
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
    """A model's parts, and the links that every feasible action keeps.

    What the parts use of a link sums to no more than its entry in `at_most`, or to its entry in
    `exactly`. `shared` is the position in the state of an event that all parts see before they
    act. It is drawn afresh at each stage, from 0, 1, ... with the chances `shared_law(stage)`.

    The bound needs only each part's own law. If the parts' moves are `independent` as well, small
    ones may be merged, which tightens it.
    """

    parts: Sequence[Part]
    _: KW_ONLY
    at_most: Mapping[str, float] = field(default_factory=dict)
    exactly: Mapping[str, float] = field(default_factory=dict)
    shared: int | None = None
    shared_law: Callable[[int], Any] | None = None
    independent: bool = False
