"""How a stream of rewards becomes one number."""

from dataclasses import dataclass
from typing import Literal, get_args

Kind = Literal["discounted", "average", "finite", "total"]
Sense = Literal["max", "min"]
KINDS: tuple[Kind, ...] = get_args(Kind)


@dataclass(frozen=True)
class Criterion:
    """The discount is 1 where there is none; the horizon is 0 unless the kind is finite."""

    kind: Kind
    discount: float = 1.0
    horizon: int = 0
