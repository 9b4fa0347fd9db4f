"""Random streams for compiled loops: SplitMix64 (Steele, Lea and Flood, 2014), inlined."""

import zlib
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from adprun.compiling.linking import compiled
from adprun.core.arrays import Floats

Stream: TypeAlias = NDArray[np.uint64]

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)


def stream(seed: int, purpose: str) -> Stream:
    """A stream that is unrelated to that of any other seed or purpose."""
    sequence = np.random.SeedSequence([seed, zlib.crc32(purpose.encode())])
    return sequence.generate_state(1, np.uint64).astype(np.uint64)


def generator(seed: int, purpose: str, block: int = 0) -> np.random.Generator:
    """The same for vectorised code, which draws in numbered blocks."""
    return np.random.default_rng([int(stream(seed, purpose)[0]), block])


@compiled
def scramble(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@compiled
def uniform(rng: Stream) -> float:
    """The stream's next number, uniform on [0, 1)."""
    rng[0] += _INCREMENT
    return float(np.int64(scramble(rng[0]) >> np.uint64(11))) * 2.0**-53


@compiled
def branch(rng: Stream, parent: Stream, number: int) -> None:
    """Restart `rng` as the parent's numbered substream."""
    rng[0] = scramble(parent[0] + np.uint64(number) * _INCREMENT)


@compiled
def pick(probabilities: Floats, count: int, rng: Stream) -> int:
    """Draw one of the first `count` positions, without a branch for the processor to guess."""
    draw = uniform(rng)
    position, reached = 0, 0.0
    for k in range(count - 1):
        reached += probabilities[k]
        position += draw >= reached
    return position
