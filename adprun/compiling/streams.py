"""Random streams for compiled loops: SplitMix64 (Steele, Lea and Flood, 2014), inlined."""

import zlib
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from adprun.compiling.loops import compiled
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
def _next(rng: Stream) -> np.uint64:
    rng[0] += _INCREMENT
    return scramble(rng[0])


@compiled
def _next_in_script(script: Stream) -> np.uint64:
    script[1] += np.uint64(1)
    return script[script[1]] if script[1] < len(script) else _next(script)


@compiled
def uniform(rng: Stream) -> float:
    """The stream's next number, uniform on [0, 1).

    Args:
        rng: The stream that a `Simulator`'s function was given.

    Examples:
        >>> def die(rng):
        ...     return 1 + int(6 * adprun.uniform(rng))
    """
    if rng.ndim == 2:  # noqa: SIM108 - numba drops the other branch only from a statement
        bits = _next_in_script(rng[0])
    else:
        bits = _next(rng)
    return float(np.int64(bits >> np.uint64(11))) * 2.0**-53


def scripts(draws: Floats, seeds: Stream) -> Stream:
    """For each row, a stream that gives those draws first, and then goes on from its seed.

    It has two axes, and holds the seed, the position of the last draw given, and the draws.
    """
    bits = (np.clip(draws, 0, 1 - 2.0**-53) * 2.0**53).astype(np.uint64) << np.uint64(11)
    return np.column_stack([seeds, np.ones_like(seeds), bits])[:, None]


@compiled
def rewind(script: Stream, seed: np.uint64) -> None:
    script[0, 0], script[0, 1] = seed, 1


@compiled
def branch(rng: Stream, parent: Stream, number: int) -> None:
    """Restart `rng` as the parent's numbered substream. A script restarts at a random place."""
    seed = scramble(parent[0] + np.uint64(number) * _INCREMENT)
    if rng.ndim == 2:
        rng[0, 0], rng[0, 1] = seed, np.uint64(1) + seed % np.uint64(rng.shape[1] // 2)
    else:
        rng[0] = seed


@compiled
def pick(probabilities: Floats, count: int, rng: Stream) -> int:
    """Draw one of the first `count` positions, without a branch for the processor to guess."""
    draw = uniform(rng)
    position, reached = 0, 0.0
    for k in range(count - 1):
        reached += probabilities[k]
        position += draw >= reached
    while position > 0 and probabilities[position] == 0:  # rounding left the sum short of 1
        position -= 1
    return position
