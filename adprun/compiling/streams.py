"""Random streams for compiled loops: SplitMix64 (Steele, Lea and Flood, 2014), inlined."""

import zlib
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from adprun.compiling.loops import compiled
from adprun.core.arrays import Floats, Ints

Stream: TypeAlias = NDArray[np.uint64]

SCORE_KEY = zlib.crc32(b"evaluation")
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)


def stream(seed: int, purpose: str) -> Stream:
    """Return a stream unrelated to that of any other seed or purpose, and to the score's."""
    if (key := zlib.crc32(purpose.encode())) == SCORE_KEY:
        raise ValueError("Only a score may use the score's random numbers.")
    sequence = np.random.SeedSequence([seed, key])
    return sequence.generate_state(1, np.uint64).astype(np.uint64)


def generator(seed: int, purpose: str, block: int = 0) -> np.random.Generator:
    """Return such a stream as a NumPy generator, for code that draws in numbered blocks."""
    return np.random.default_rng([int(stream(seed, purpose)[0]), block])


@compiled
def scramble(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@compiled
def random_bits(rng: Stream) -> np.uint64:
    rng[0] += _INCREMENT
    return scramble(rng[0])


@compiled
def _next_in_script(script: Stream) -> np.uint64:
    script[1] += np.uint64(1)
    return script[script[1]] if script[1] < len(script) else random_bits(script)


@compiled
def uniform(rng: Stream) -> float:
    """Return the stream's next number, uniform on [0, 1).

    Args:
        rng: The stream that a `Simulator`'s function was given.

    Examples:
        >>> def die(rng):
        ...     return 1 + int(6 * adprun.uniform(rng))
    """
    if rng.ndim == 2:  # noqa: SIM108 - numba drops the other branch only from a statement
        bits = _next_in_script(rng[0])
    else:
        bits = random_bits(rng)
    return uniform_of(bits)


@compiled
def uniform_of(bits: np.uint64) -> float:
    """Return the number on [0, 1) that 64 random bits stand for."""
    return float(np.int64(bits >> np.uint64(11))) * 2.0**-53


def seeds_giving(draws: Floats, positions: Ints) -> Stream:
    """Return for each draw the seed of a stream that gives it at this position."""
    bits = bits_of(draws)
    for shift, factor in ((31, 0x94D049BB133111EB), (27, 0xBF58476D1CE4E5B9), (30, 1)):
        bits = bits ^ (bits >> np.uint64(shift)) ^ (bits >> np.uint64(2 * shift))
        bits = bits * np.uint64(pow(factor, -1, 2**64))
    return bits - (positions + 1).astype(np.uint64) * _INCREMENT


def draws_from(seeds: Stream, count: int) -> Floats:
    """Return a row of the first draws of each stream."""
    places = seeds[:, None] + np.arange(1, count + 1, dtype=np.uint64) * _INCREMENT
    bits: Stream = scramble.py_func(places)  # type: ignore[attr-defined]
    return (bits >> np.uint64(11)) * 2.0**-53


def draws_between(seeds: Stream, ends: Stream) -> Ints:
    """Return how many draws took each stream from one place to the other."""
    return ((ends - seeds) * np.uint64(pow(int(_INCREMENT), -1, 2**64))).astype(np.int64)


def bits_of(draws: Floats) -> Stream:
    """Return the bits from which `uniform` would make these draws."""
    return (np.clip(draws, 0, 1 - 2.0**-53) * 2.0**53).astype(np.uint64) << np.uint64(11)


def scripts(draws: Floats, seeds: Stream) -> Stream:
    """Return for each row a stream that gives those draws, and then goes on from its seed."""
    return np.column_stack([seeds, np.ones_like(seeds), bits_of(draws)])[:, None]


@compiled
def rewind(script: Stream, seed: np.uint64) -> None:
    script[0, 0] = seed
    script[0, 1] = 1


@compiled
def branch(rng: Stream, parent: Stream, number: int) -> None:
    """Restart `rng` as the parent's numbered substream. A script restarts at a random place."""
    seed = scramble(parent[0] + np.uint64(number) * _INCREMENT)
    if rng.ndim == 2:
        rng[0, 0], rng[0, 1] = seed, np.uint64(1) + seed % np.uint64(rng.shape[1] // 2)
    else:
        rng[0] = seed


@compiled
def split(rng: Stream, child: Stream) -> None:
    """Hand the stream's next draws to the child, and move the stream elsewhere."""
    child[0] = rng[0]
    rng[0] = scramble(rng[0])


@compiled
def pick(probabilities: Floats, count: int, rng: Stream) -> int:
    """Draw one of the first `count` positions, without a branch for the processor to guess."""
    draw = uniform(rng)
    position = 0
    reached = 0.0
    for k in range(count - 1):
        reached += probabilities[k]
        position += draw >= reached
    while position > 0 and probabilities[position] == 0:  # rounding left the sum short of 1
        position -= 1
    return position
