"""A small neural network from some real numbers, its *readings*, to others; and how it is trained.

    one = relu(first_bias + sum over readings j of f_j(x_j))
    two = relu(second_bias + one @ second)
    output k = last_bias[k] + two @ (row k of last)

Each f_j is a piecewise-linear curve through a row of `first` at each of its *knots*, and goes on
straight beyond them. A reading with few values has a knot at each, so that an empty queue can be
unlike a short one, and a wide one has knots at its quantiles (Gorishniy, Rubachev and Babenko,
2022). The first layer thus costs one or two rows for each reading, however many knots there are.

Training moves a slope for each curve, and the rise from each knot to the next. So what is learned
at one value carries over to those beyond it.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from adprun.compiling.intrinsics import stack_vector
from adprun.compiling.linking import specialise
from adprun.compiling.loops import compiled, vectorised
from adprun.compiling.simd import add_scaled, dot_product, lowest_bit, rectify, set_scaled
from adprun.compiling.streams import Stream, uniform
from adprun.core.arrays import Array, Floats, Ints, offsets, owners
from adprun.core.errors import must_fit

# The widths of the two hidden layers. At 64, one word holds a bit for each unit that is active.
FIRST_UNITS = 64
SECOND_UNITS = 64
# A reading has at most this many knots, besides the two outermost. More follow it more closely, and
# need more samples.
MOST_KNOTS = 32

# A step of training takes this many rows. More give a steadier gradient, and fewer steps.
BATCH = 128
# Adam's three constants: what it keeps of the mean gradient and of its square, and its floor.
MOMENTUM = 0.9
SQUARES_KEPT = 0.99
SMALL = 1e-6
# The decay of the weights. More would act as a discount where values settle slowly.
DECAY = 0.005
# An error counts for at most this many times the usual one. Less is safer, and more biased.
CLIPPED = 3.0
# The averaged weights move this share of the way after each step. Less is smoother, and lags more.
FOLLOWING = 0.03
# The last layer's ridge, as a share of a unit's mean variance.
RIDGE = 1e-5
# The output's units move this share of the way toward those of the newest targets.
RESCALING = 0.1

HIDDEN_LAYERS = "first", "first_bias", "second", "second_bias"


class Network(NamedTuple):
    """The knots of reading j are first_knot[j]:first_knot[j + 1]. Weights have single precision."""

    first_knot: Ints
    knots: Floats
    first: Array  # (knots, first units)
    first_bias: Array
    second: Array  # (first units, second units)
    second_bias: Array
    last: Array  # a row for each output, end to end
    last_bias: Floats  # in double precision

    @classmethod
    def zero(cls, readings: int) -> Self:
        knots = np.tile([0.0, 1.0], readings)
        weights = [np.zeros(shape, np.float32) for shape in weight_shapes(len(knots))]
        return cls._make([2 * np.arange(readings + 1), knots, *weights[:-1], np.zeros(1)])

    def at(self, readings: Floats) -> Floats:
        """Return the first output for each row of readings."""
        out = np.zeros(len(readings))
        specialise(_output_many)(self, np.ascontiguousarray(readings, float), out)
        return out

    def hidden_at(self, readings: Floats) -> Array:
        """Return the second layer for each row of readings."""
        out = np.zeros((len(readings), SECOND_UNITS), np.float32)
        _hidden_loop()(self, np.ascontiguousarray(readings, float), out)
        return out


def weight_shapes(knots: int, outputs: int = 1) -> list[tuple[int, ...]]:
    one = FIRST_UNITS
    two = SECOND_UNITS
    return [(knots, one), (one,), (one, two), (two,), (outputs * two,), (outputs,)]


def restored_network(
    arrays: Mapping[str, Array], readings: int, outputs: int = 1, stacked: Sequence[int] = ()
) -> Network:
    """Return a stored network, once all that compiled code trusts has been checked.

    If it is `stacked`, that gives how many hidden layers it has along a first axis, and how many
    last.
    """
    network = Network._make(
        np.array(arrays[name], like.dtype, order="C")
        for name, like in Network.zero(1)._asdict().items()
    )
    first = network.first_knot
    knots = network.knots
    must_fit(first.shape == (readings + 1,), "its states had other coordinates")
    damaged = "its network is damaged"
    must_fit(first[0] == 0 and (np.diff(first) > 1).all() and knots.shape == (first[-1],), damaged)
    layers = *HIDDEN_LAYERS, "last", "last_bias"
    for name, shape in zip(layers, weight_shapes(knots.size, outputs), strict=True):
        copies = stacked[:1] if name in HIDDEN_LAYERS else stacked[1:]
        must_fit(getattr(network, name).shape == (*copies, *shape), damaged)
    must_fit(all(np.isfinite(array).all() for array in network), damaged)
    rises = np.delete(np.diff(knots), first[1:-1] - 1)  # within each reading's knots
    must_fit((rises > 0).all(), damaged)
    return network


@compiled
def _bracket(network: Network, j: int, reading: float) -> tuple[np.uint64, np.float32]:
    """Return the knot that begins a reading's piece, and its share of the way to the next."""
    knots = network.knots
    low = network.first_knot[j]
    high = network.first_knot[j + 1] - 1
    guess = low + 1 + int(reading - knots[np.uint64(low + 1)])  # right if the knots count by ones
    if low <= guess <= high and knots[np.uint64(guess)] == reading:
        return np.uint64(guess), np.float32(0)
    span = high - low
    while span > 1:
        half = span >> 1
        low += half * (knots[np.uint64(low + half)] <= reading)
        span -= half
    below = knots[np.uint64(low)]
    above = knots[np.uint64(low + 1)]
    return np.uint64(low), np.float32((reading - below) / (above - below))


@vectorised
def write_layers(network: Network, readings: Floats, one: Array, two: Array) -> None:
    """Write both hidden layers. Units of the first that are 0 cost nothing in the second."""
    set_scaled(FIRST_UNITS, one, 1, network.first_bias)
    for j in range(len(readings)):
        knot, share = _bracket(network, j, readings[j])
        add_scaled(FIRST_UNITS, one, np.float32(1) - share, network.first[knot])
        if share != 0:
            add_scaled(FIRST_UNITS, one, share, network.first[knot + np.uint64(1)])
    set_scaled(SECOND_UNITS, two, 1, network.second_bias)
    active = rectify(FIRST_UNITS, one)
    while active:
        unit = lowest_bit(active)
        active = active & (active - np.uint64(1))
        add_scaled(SECOND_UNITS, two, one[unit], network.second[unit])
    rectify(SECOND_UNITS, two)


@compiled
def output_from(network: Network, two: Array, k: int) -> float:
    row = network.last[np.uint64(k * SECOND_UNITS) :]
    return dot_product(SECOND_UNITS, two, row) + network.last_bias[np.uint64(k)]


@compiled
def output(network: Network, readings: Floats) -> float:
    one = stack_vector(FIRST_UNITS, network.last)
    two = stack_vector(SECOND_UNITS, network.last)
    write_layers(network, readings, one, two)
    return output_from(network, two, 0)


@compiled
def _output_many(network: Network, readings: Floats, out: Floats) -> None:
    for row in range(len(out)):
        out[row] = output(network, readings[row])


@functools.cache
def _hidden_loop() -> Any:
    return specialise(_hidden_many)


@compiled
def _hidden_many(network: Network, readings: Floats, out: Array) -> None:
    one = stack_vector(FIRST_UNITS, network.last)
    for row in range(len(out)):
        write_layers(network, readings[row], one, out[row])


class _Basis(NamedTuple):
    """What the trained numbers of the first layer multiply, for each knot."""

    first_knot: Ints
    knots: Floats
    scaled: Array  # the knot, centred and in units of its reading's spread
    reached: Array  # the share of the sample that has made the rise to this knot

    @classmethod
    def of(cls, sample: Floats, most: int) -> Self:
        """Return knots that suit a sample. The outermost lie as far out again as it is wide."""
        knots = []
        scaled = []
        reached = []
        for column in sample.T:
            seen = np.unique(column)
            width = np.ptp(column) or 1.0
            if len(seen) > most:
                levels = (1 - np.cos(np.linspace(0, np.pi, most // 2))) / 2
                common = np.quantile(column, levels, method="nearest")
                seen = np.union1d(common, seen[np.round(levels * (len(seen) - 1)).astype(int)])
            places = np.concatenate([[seen[0] - width], seen, [seen[-1] + width]])
            rises = (column[:, None] - places[:-1]) / np.diff(places)
            knots.append(places)
            scaled.append((places - column.mean()) / max(column.std(), width / 4))
            reached.append(np.append(1.0, rises.clip(0, 1).mean(axis=0)))
        return cls(
            first_knot=offsets(np.array(list(map(len, knots)))),
            knots=np.concatenate(knots),
            scaled=np.concatenate(scaled).astype(np.float32),
            reached=np.concatenate(reached).astype(np.float32),
        )


class _Flat(NamedTuple):
    """Numbers for every weight, end to end, and the same cut up in the shapes of a network.

    Of each reading's rows in `first`, the first is for its slope and the others for its rises.
    """

    numbers: Array
    shaped: Network

    @classmethod
    def zeros(cls, basis: _Basis, outputs: int) -> Self:
        shapes = weight_shapes(len(basis.knots), outputs)
        ends = np.cumsum([np.prod(shape) for shape in shapes])
        numbers = np.zeros(ends[-1], np.float32)
        pieces = map(np.reshape, np.split(numbers, ends[:-1]), shapes)
        return cls(numbers, Network._make([basis.first_knot, basis.knots, *pieces]))


class _Adam(NamedTuple):
    basis: _Basis
    weights: _Flat
    averaged: _Flat
    gradient: _Flat
    mean: Array  # of the gradient, of late
    square: Array
    curves: Array  # `first` as the network uses it
    counters: Floats  # the steps taken, and the usual size of an error


class Trainer:
    """Least squares by Adam with weight decay (Kingma and Ba, 2015; Loshchilov and Hutter, 2019).

    Large errors are clipped. Targets are scaled, and the last layer makes up for each change of
    scale (van Hasselt and others, 2016). The result is a running average of the weights.
    """

    def __init__(
        self, sample: Floats, rng: np.random.Generator, outputs: int = 1, knots: int = MOST_KNOTS
    ) -> None:
        """Begin with knots that suit this sample of readings, and outputs of 0 everywhere."""
        self._adam = _blank(_Basis.of(sample, knots), outputs)
        self._knots = knots
        self._steps = specialise(_adam_steps)
        self._centre = 0.0
        self._spread = 0.0
        weights = self._adam.weights.shaped
        readings = sample.shape[1]
        weights.first[weights.first_knot[:-1]] = rng.normal(
            0, readings**-0.5, (readings, FIRST_UNITS)
        )
        weights.first_bias[:] = rng.normal(0, 0.3, FIRST_UNITS)
        weights.second[:] = rng.normal(0, FIRST_UNITS**-0.5, weights.second.shape)
        self._adam.averaged.numbers[:] = self._adam.weights.numbers

    @property
    def weight_count(self) -> int:
        return len(self._adam.mean)

    def network(self) -> Network:
        """Return the averaged weights as a network, in the targets' units."""
        weights = self._adam.averaged.shaped
        curves = np.empty_like(weights.first)
        self._draw_curves(self._adam.basis, weights.first, curves)
        hidden = (each.copy() for each in (weights.first_bias, weights.second, weights.second_bias))
        last = weights.last * np.float32(self._spread)
        last_bias = self._centre + self._spread * weights.last_bias.astype(float)
        return Network._make([weights.first_knot, weights.knots, curves, *hidden, last, last_bias])

    def fit(self, readings: Floats, targets: Floats, steps: int, rate: float, rng: Stream) -> None:
        """Take some steps toward the targets. Several outputs have a column each, and one scale."""
        self._rescale(float(targets.mean()), float(targets.std()))
        if self._spread:
            scaled = (targets.reshape(len(readings), -1) - self._centre) / self._spread
            self._steps(self._adam, readings, scaled, steps, rate, rng)

    def move_knots(self, sample: Floats) -> None:
        """Move the knots to suit another sample. The curves keep their heights at the new ones."""
        from scipy.interpolate import make_interp_spline

        old = self._adam
        curves = self.network().first
        new = _blank(_Basis.of(sample, self._knots), len(old.weights.shaped.last_bias))
        new.weights.numbers[new.curves.size :] = old.averaged.numbers[old.curves.size :]
        owner = owners(old.basis.first_knot)
        new_owner = owners(new.basis.first_knot)
        for j in range(sample.shape[1]):
            before = owner == j
            rows = np.flatnonzero(new_owner == j)
            knots = new.basis.knots[rows]
            scaled = new.basis.scaled[rows]
            heights = make_interp_spline(old.basis.knots[before], curves[before], k=1)(knots)
            slope = (heights[-2] - heights[1]) / (scaled[-2] - scaled[1] or 1.0)
            rises = np.diff(heights - np.outer(scaled, slope), axis=0)
            rises[[0, -1]] = 0  # beyond the sample, the slope goes on
            new.weights.shaped.first[rows] = np.vstack([slope, rises])
            drawn = slope * scaled[1] - new.basis.reached[rows[1:]] @ rises
            new.weights.shaped.first_bias[:] += heights[1] - drawn
        new.averaged.numbers[:] = new.weights.numbers
        new.counters[1] = old.counters[1]
        self._adam = new

    def _rescale(self, centre: float, spread: float) -> None:
        """Change the output's units, and not what it stands for."""
        if not self._spread:
            self._centre = centre
            self._spread = spread
            return
        centre = self._centre + RESCALING * (centre - self._centre)
        spread = self._spread + RESCALING * (spread - self._spread)
        for weights in (self._adam.weights.shaped, self._adam.averaged.shaped):
            weights.last[:] *= self._spread / spread
            biases = self._spread * weights.last_bias.astype(float)
            weights.last_bias[:] = (biases + self._centre - centre) / spread
        self._centre = centre
        self._spread = spread

    @functools.cached_property
    def _draw_curves(self) -> Any:
        return specialise(_draw_curves)


def last_layer(hidden: Array, targets: Floats) -> tuple[Array, Floats]:
    """Return a row of weights and a bias for each column of targets, by ridge regression."""
    both = np.column_stack([hidden, targets])
    centre = both.mean(axis=0)
    # In small blocks BLAS starts no threads, which would go on spinning beside ours.
    blocks = np.pad(both - centre, ((0, -len(both) % 32), (0, 0))).reshape(-1, 32, len(centre))
    products = np.zeros((SECOND_UNITS, len(centre)))
    for some in np.array_split(blocks, 1 + len(blocks) // 16):
        products += (some[..., :SECOND_UNITS].transpose(0, 2, 1) @ some).sum(axis=0)
    units = np.arange(SECOND_UNITS)
    products[units, units] += RIDGE * products[units, units].mean() + 1e-12 * len(both)
    for unit in units:  # Gauss and Jordan's elimination, since LAPACK would start them too
        row = products[unit] / products[unit, unit]
        products -= np.outer(products[:, unit], row)
        products[unit] = row
    weights = products[:, SECOND_UNITS:].T.astype(np.float32)
    return weights, centre[SECOND_UNITS:] - (weights * centre[:SECOND_UNITS]).sum(axis=1)


def _blank(basis: _Basis, outputs: int) -> _Adam:
    weights, averaged, gradient = (_Flat.zeros(basis, outputs) for _ in range(3))
    mean, square = (np.zeros_like(weights.numbers) for _ in range(2))
    curves = np.zeros_like(weights.shaped.first)
    return _Adam(basis, weights, averaged, gradient, mean, square, curves, np.array([0.0, 1.0]))


@vectorised
def _draw_curves(basis: _Basis, trained: Array, curves: Array) -> None:
    """A curve is slope * scaled + the rises so far, less the sample's mean of those rises."""
    height = stack_vector(FIRST_UNITS, curves)
    for j in range(len(basis.first_knot) - 1):
        low = basis.first_knot[j]
        high = basis.first_knot[j + 1]
        set_scaled(FIRST_UNITS, height, 0, trained[low])
        for knot in range(low + 1, high):
            add_scaled(FIRST_UNITS, height, -basis.reached[knot], trained[knot])
        for knot in range(low, high):
            add_scaled(FIRST_UNITS, height, np.float32(knot > low), trained[knot])
            set_scaled(FIRST_UNITS, curves[knot], 1, height)
            add_scaled(FIRST_UNITS, curves[knot], basis.scaled[knot], trained[low])


@vectorised
def _through_curves(basis: _Basis, gradient: Array) -> None:
    """Apply the transpose of `_draw_curves`, in place."""
    beyond = stack_vector(FIRST_UNITS, gradient)
    slope = stack_vector(FIRST_UNITS, gradient)
    for j in range(len(basis.first_knot) - 1):
        low = basis.first_knot[j]
        high = basis.first_knot[j + 1]
        set_scaled(FIRST_UNITS, beyond, 0, gradient[low])
        set_scaled(FIRST_UNITS, slope, 0, gradient[low])
        for knot in range(high - 1, low - 1, -1):
            add_scaled(FIRST_UNITS, slope, basis.scaled[knot], gradient[knot])
            add_scaled(FIRST_UNITS, beyond, 1, gradient[knot])
            set_scaled(FIRST_UNITS, gradient[knot], 1, beyond)
        for knot in range(low + 1, high):
            add_scaled(FIRST_UNITS, gradient[knot], -basis.reached[knot], beyond)
        set_scaled(FIRST_UNITS, gradient[low], 1, slope)


@vectorised
def add_gradient(
    network: Network, readings: Floats, targets: Floats, usual: float, total: Network
) -> float:
    """Add the gradient of one row's clipped squared error, and return its mean absolute error.

    The gradient is in units of the usual error.
    """
    one = stack_vector(FIRST_UNITS, total.last)
    by_one = stack_vector(FIRST_UNITS, total.last)
    two = stack_vector(SECOND_UNITS, total.last)
    by_two = stack_vector(SECOND_UNITS, total.last)
    write_layers(network, readings, one, two)
    set_scaled(SECOND_UNITS, by_two, 0, two)
    errors = 0.0
    for k in range(len(targets)):
        error = output_from(network, two, k) - targets[k]
        begins = np.uint64(k * SECOND_UNITS)
        pull = np.float32(max(-CLIPPED, min(error / usual, CLIPPED)) / BATCH)
        total.last_bias[k] += pull
        add_scaled(SECOND_UNITS, total.last[begins:], pull, two)
        add_scaled(SECOND_UNITS, by_two, pull, network.last[begins:])
        errors += abs(error)
    for k in range(len(network.second_bias)):
        by_two[k] *= np.float32(two[k] > 0)
    add_scaled(SECOND_UNITS, total.second_bias, 1, by_two)
    set_scaled(FIRST_UNITS, by_one, 0, one)
    active = rectify(FIRST_UNITS, one)
    while active:
        unit = lowest_bit(active)
        active = active & (active - np.uint64(1))
        add_scaled(SECOND_UNITS, total.second[unit], one[unit], by_two)
        by_one[unit] = dot_product(SECOND_UNITS, network.second[unit], by_two)
    add_scaled(FIRST_UNITS, total.first_bias, 1, by_one)
    for j in range(len(readings)):
        knot, share = _bracket(network, j, readings[j])
        add_scaled(FIRST_UNITS, total.first[knot], np.float32(1) - share, by_one)
        if share != 0:
            add_scaled(FIRST_UNITS, total.first[knot + np.uint64(1)], share, by_one)
    return errors / len(targets)


@vectorised
def _update(adam: _Adam, rate: float) -> None:
    """Take one step of Adam along the gradient, and clear it."""
    adam.counters[0] += 1
    of_mean = np.float32(rate / (1 - MOMENTUM ** adam.counters[0]))
    of_square = np.float32(1 / (1 - SQUARES_KEPT ** adam.counters[0]))
    weights = adam.weights.numbers
    averaged = adam.averaged.numbers
    gradient = adam.gradient.numbers
    kept = np.float32(1 - rate * DECAY)
    means = adam.mean
    squares = adam.square
    for k in range(len(weights)):
        slope = gradient[k] + np.float32(1e-15)  # or the running means would become subnormal
        means[k] += np.float32(1 - MOMENTUM) * (slope - means[k])
        squares[k] += np.float32(1 - SQUARES_KEPT) * (slope * slope - squares[k])
        size = np.sqrt(of_square * squares[k]) + np.float32(SMALL)
        weights[k] = kept * weights[k] - of_mean * means[k] / size
        averaged[k] += np.float32(FOLLOWING) * (weights[k] - averaged[k])
        gradient[k] = 0


@compiled
def _adam_steps(
    adam: _Adam, readings: Floats, targets: Floats, steps: int, rate: float, rng: Stream
) -> None:
    first_knot, knots, trained, first_bias, second, second_bias, last, bias = adam.weights.shaped
    network = Network(first_knot, knots, adam.curves, first_bias, second, second_bias, last, bias)
    for _ in range(steps):
        _draw_curves(adam.basis, trained, adam.curves)
        usual = adam.counters[1]
        errors = 0.0
        for _ in range(BATCH):
            row = int(uniform(rng) * len(targets))
            errors += add_gradient(
                network, readings[row], targets[row], usual, adam.gradient.shaped
            )
        adam.counters[1] = max(0.95 * usual + 0.05 * errors / BATCH, 1e-9)
        _through_curves(adam.basis, adam.gradient.shaped.first)
        _update(adam, rate)
