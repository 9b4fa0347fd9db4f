"""Features computed from a state's coordinates on the fly, so that no state is ever listed.

Where a step's outcomes cannot be listed, look-ahead estimates their mean from fixed draws. Half of
them form a Latin hypercube. The others each push one of the step's first few draws far into a tail,
where rare and costly events usually lie, and are weighted down to match (the balance heuristic of
Veach and Guibas, 1995). Every state and action meets the same ones, so a greedy policy stays
deterministic and compares its actions fairly.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
from scipy import sparse

from adprun.compiling.linking import COMPILE_ERRORS, specialise
from adprun.compiling.loops import Code, compiled, constant
from adprun.compiling.streams import branch, generator, scripts
from adprun.core.arrays import Array, Floats, Ints, offsets, owners, scratch
from adprun.core.errors import InputError, must_fit
from adprun.core.settings import imported
from adprun.features import LookAhead, Term, polynomial, write_features
from adprun.features.expectations import (
    AFFINE,
    ENDS,
    OWN,
    Draws,
    Products,
    by_listing,
    by_marginals,
    by_sampling,
    look_ahead,
    look_ahead_all,
    write_all,
    write_computed,
)
from adprun.models.beliefs import believed_params, named_arrays
from adprun.models.faults import users_line
from adprun.models.model import Model
from adprun.models.simulator import CompiledSimulator, own_features

# Look-ahead takes this many steps. More give truer means, and slower decisions.
SAMPLES = 256
# This many of a step's random numbers are fixed. Any later ones are drawn plainly.
SCRIPTED = 16
# How the draws in the tails are shared among a step's first random numbers.
TAIL_SHARES = np.array([4, 2, 1, 1]) / 8
# The tails reach from the first chance to the second. A wider range has fewer draws in each decade.
RAREST = 1e-7
COMMONEST = 1 / 32
# Where paths can end, marginals cost 3**coordinates. Beyond this many, sampling is quicker.
MOST_JOINT_COORDINATES = 8

_FUNCTION = constant()  # a user's function of features
_WIDTH = constant()  # the number of coordinates that it takes


def stratified_draws(seed: int) -> Draws:
    """Return the draws for looking ahead, as the module describes them."""
    rng = generator(seed, "look-ahead")
    half = SAMPLES // 2
    draws = np.vstack([_hypercube(rng, half), _hypercube(rng, half)])
    cuts = half + offsets((half * TAIL_SHARES).astype(int))
    for column, (first, last) in enumerate(pairwise(cuts)):
        depth = (np.arange((last - first) // 2) + rng.random()) / ((last - first) // 2)
        rare = RAREST * (COMMONEST / RAREST) ** depth
        draws[first:last, column] = np.concatenate([rare, 1 - rare])
    chance = np.minimum(draws, 1 - draws)[:, : len(TAIL_SHARES)].clip(RAREST)
    density = (chance < COMMONEST) / (2 * chance * np.log(COMMONEST / RAREST))
    weights = 1 / (1 + density @ TAIL_SHARES)
    seeds = rng.integers(0, 2**64, SAMPLES, np.uint64)
    return Draws(scripts(draws, seeds), weights / weights.sum())


def stored_draws(arrays: Mapping[str, Array]) -> Draws:
    """Return a stored policy's draws. One that has none uses the first 32 substreams of zero."""
    if "draws" not in arrays:
        seeds = np.zeros((32, 1), np.uint64)
        for number, seed in enumerate(seeds, 1):
            specialise(branch)(seed, np.zeros(1, np.uint64), number)
        return Draws(scripts(np.empty((32, 0)), seeds[:, 0]), np.full(32, 1 / 32))
    given = arrays["draws"].astype(np.uint64)
    weights = arrays["draw_weights"].astype(float)
    shaped = given.ndim == 3 and given.shape[1] == 1 and given.shape[2] >= 2
    must_fit(shaped and weights.shape == given.shape[:1], "its draws are damaged")
    return Draws(given, weights)


def _hypercube(rng: np.random.Generator, count: int) -> Floats:
    strata = rng.permuted(np.tile(np.arange(count), (SCRIPTED, 1)), axis=1).T
    return (strata + rng.random(strata.shape)) / count


def feature_matrix(name: str, function: Any, states: Floats) -> Any:
    """Return what a user's function gives for these states, as a dense or a sparse matrix."""
    try:
        matrix = function(states)
        return matrix if sparse.issparse(matrix) else np.asarray(matrix, float)
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"algo.features={name} is given many states at once, as an array with a row for each, "
            f"and must return a row of numbers for each. It failed: {error}"
        ) from error


def compiled_features(name: str, simulator: CompiledSimulator) -> tuple[Code, int]:
    """Return what fills `own_features` with the named function, and how many numbers it writes."""
    function = imported(name, "algo.features")
    start = simulator.starts[0]
    width = len(start) + simulator.shows_stage
    example = feature_matrix(name, function, np.append(start, 0.0)[None, :width])
    if example.ndim != 2 or example.shape[0] != 1:
        raise InputError(
            f"algo.features={name} must give a row of numbers for each state; "
            f"for one state it gave shape {example.shape}."
        )
    code = {own_features: _write, _FUNCTION: function, _WIDTH: width}
    try:
        specialise(_write, code)((), start, 0, np.zeros(example.size))
    except COMPILE_ERRORS as error:
        raise InputError(
            f"algo.features={name} must be compiled, since the states cannot be listed, and "
            f"{users_line(error)} cannot be. Keep to NumPy, and give functions such as "
            "np.column_stack a tuple instead of a list."
        ) from None
    return code, example.size


def _first_row(state: Ints, time: int, out: Floats) -> None:
    """Write the user's features of one state. It is not marked compiled, so it may allocate."""
    rows = np.empty((1, _WIDTH))
    for j in range(_WIDTH):
        rows[0, j] = state[j] if j < len(state) else time
    values = _FUNCTION(rows)
    for k in range(min(values.shape[1], len(out))):
        out[k] = values[0, k]


@compiled
def _write(params: Any, state: Ints, time: int, out: Floats) -> None:
    _first_row(state, time, out)


@dataclass(frozen=True, eq=False)
class ProductFeatures:
    """Products of powers of the coordinates; or without any terms, 1 and the model's own."""

    simulator: CompiledSimulator
    factors: Ints
    terms: Ints
    params: Any  # those of the model that look-ahead believes in
    draws: Draws
    closing: Floats  # what a terminal reward counts for, by the stage at which the path ends
    function: str = ""  # a user's, in place of the model's own features

    @classmethod
    def of(cls, terms: Sequence[Term], model: Model, seed: int = 0) -> Self:
        factors, places = _numbered(terms)
        simulator = model.simulator
        if not ((factors[:, 0] >= 0) & (factors[:, 0] < simulator.width)).all():
            raise InputError("A feature uses a coordinate that the states do not have.")
        draws = stratified_draws(seed)
        return cls(simulator, factors, places, simulator.params, draws, _closing(model))

    def arrays(self) -> dict[str, Any]:
        arrays = {"factors": self.factors, "terms": self.terms, "function": self.function}
        arrays |= named_arrays(self.params, self.simulator)
        if self._look_ahead is by_sampling:
            arrays |= {"draws": self.draws.scripts, "draw_weights": self.draws.weights}
        return arrays

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Self:
        simulator = model.simulator
        function = str(arrays.get("function", ""))
        factors = arrays["factors"].astype(np.int64)
        terms = arrays["terms"].astype(np.uint32)
        must_fit(factors.shape[1:] == terms.shape[1:] == (3,), "its features are damaged")
        must_fit(terms.max(initial=0) <= len(factors), "its features are damaged")
        must_fit(len(terms) or function or simulator.features, "it needs the model's own features")
        used = factors[:, 0]
        width = simulator.width
        must_fit(((used >= 0) & (used < width)).all(), "its states have other parts")
        params = believed_params(arrays, simulator)
        return cls(
            simulator, factors, terms, params, stored_draws(arrays), _closing(model), function
        )

    @property
    def count(self) -> int:
        return len(self.terms) or 1 + self._declared[1]

    @property
    def is_quick(self) -> bool:
        """Whether a look ahead costs about as little as a step."""
        return self._look_ahead is by_marginals and not self._ends

    def program(self) -> tuple[Code, Products]:
        successor = self.simulator.blank(1)[0]
        affine = _numbered(polynomial(len(successor), 1))
        code = {
            **self._declared[0],
            write_features: write_computed,
            look_ahead: self._look_ahead,
            AFFINE: all(map(np.array_equal, affine, (self.factors, self.terms))),
            OWN: len(self.terms) == 0,
            ENDS: self._look_ahead is by_marginals and self._ends,
        }
        return code, Products(
            self.params,
            self.factors,
            self.terms,
            values=scratch(len(self.factors) + 1),
            listed=self.simulator.outcomes,
            outcomes=scratch(len(successor), 3, dtype=np.int64),
            chances=scratch(len(successor), 3),
            successor=successor,
            sample=scratch(self.count),
            draws=self.draws._replace(scripts=self.draws.scripts.copy()),
            closing=self.closing,
        )

    def at(self, states: Array, time: int = 0) -> Floats:
        if self.simulator.may_end or not len(self.terms):
            return self._write_all(states, time)[0]
        coordinate, power, cap = self.factors.T  # NumPy can do this much, and needs no compiling
        values = np.minimum(states[:, coordinate], cap).astype(float) ** power
        return np.column_stack([np.ones(len(states)), values])[:, self.terms].prod(axis=2)

    def ahead(self, states: Array, time: int = 0) -> LookAhead:
        first = offsets(self._write_all(states, time)[1])
        reward = np.empty(first[-1])
        expected = np.empty((first[-1], self.count))
        self._call(look_ahead_all, states, time, first, reward, expected)
        return LookAhead(owners(first), reward, expected)

    @cached_property
    def _declared(self) -> tuple[Code, int]:
        """The code of the user's or the model's features, and their number."""
        if self.function:
            return compiled_features(self.function, self.simulator)
        return {}, self.simulator.feature_count

    @property
    def _look_ahead(self) -> Any:
        if self.simulator.lists_quickly:
            return by_listing
        narrow = self.simulator.width <= MOST_JOINT_COORDINATES
        exact = self.simulator.marginals and (narrow or not self._ends)
        return by_marginals if exact else by_sampling

    @property
    def _ends(self) -> bool:
        """Whether a path can end. With many coordinates, it is enough that no walk found an end."""
        narrow = self.simulator.width <= MOST_JOINT_COORDINATES // 2
        return self.simulator.may_end and (narrow or self.simulator.is_seen_to_end)

    def _write_all(self, states: Array, time: int) -> tuple[Floats, Ints]:
        matrix = np.empty((len(states), self.count))
        counts = np.empty(len(states), np.int64)
        self._call(write_all, states, time, matrix, counts)
        return matrix, counts

    def _call(self, loop: Any, states: Array, time: int, *outputs: Array) -> None:
        code, data = self.program()
        states = np.ascontiguousarray(states, np.int64)
        ids = self.simulator.blank_options().ids
        specialise(loop, {**self.simulator.code, **code})(data, states, time, ids, *outputs)


def _closing(model: Model) -> Floats:
    """Return the discount from each stage to the horizon, when a path that has ended is paid."""
    stages = model.criterion.horizon + 1 if model.criterion.horizon else 0
    return model.criterion.discount ** np.arange(stages, 0.0, -1)


def _numbered(terms: Sequence[Term]) -> tuple[Ints, Ints]:
    """Return the distinct factors, and the numbers of each term's three, from 1; 0 for none."""
    if any(len({f.coordinate for f in term}) < len(term) or len(term) > 3 for term in terms):
        raise InputError("A feature may multiply at most three factors, of different coordinates.")
    factors = list(dict.fromkeys(factor for term in terms for factor in term))
    places = [[1 + factors.index(f) for f in term] + [0] * (3 - len(term)) for term in terms]
    return np.array(factors, np.int64).reshape(-1, 3), np.array(places, np.uint32).reshape(-1, 3)
