"""The accumulator that all the methods share, and the LSTD and LSPE steps on it.

A sample with share s, eligibility e, features phi and successor features phi' changes

    C to B + discount s e (phi - phi')',   B = (1 - s) C + (1 - discount) s e phi'.

Only the last term depends on the successor, and it has rank one. So `prepare` factorises one
matrix, L L', and each candidate then costs one triangular solve: its step is
L'^-1 (base + a pull + b z) with z = L^-1 (phi - phi') and two scalars a and b (Woodbury).
Steps are taken from the previous weights, so that rounding errors correct themselves.
"""

from typing import Literal, NamedTuple

import numpy as np

from adprun.compiling.loops import Code, compiled, constant, placeholder, reordered
from adprun.core.arrays import Floats

Update = Literal["lstd", "lspe", "none"]

# Up to this many features the loops are compiled for their exact number. That runs faster, and
# costs a compilation for each size.
UNROLLED_FEATURES = 8
# This share of the diagonal keeps the factorisation alive where sigma is lost to rounding.
DIAGONAL_FLOOR = 1e-14

_LSTD = constant()  # whether the step is LSTD's, and not LSPE's
_SOLVES = constant()  # whether there is a step at all, or only the means are kept
_SIZE = constant()  # the number of features, or 0 if the loops are not compiled for it


class Fit(NamedTuple):
    """The weights, the sample means, and the work space of a step. S weighs the equations."""

    weights: Floats
    columns: Floats  # of S^-1/2 C, one a row
    vector: Floats  # S^-1/2 y
    gram: Floats
    penalty: Floats
    mix: Floats  # S^-1/2; empty for the identity
    factor: Floats  # L, with reciprocals on the diagonal
    here: Floats  # phi
    eligibility: Floats
    mixed: Floats  # S^-1/2 e
    residual: Floats
    base: Floats
    pull: Floats
    seen: Floats  # L^-1 phi
    changes: Floats  # phi - phi', for each candidate
    whitened: Floats  # z, for each candidate


class Shared(NamedTuple):
    """The inner products that all candidates use."""

    mixed_mixed: float
    mixed_residual: float
    pull_pull: float
    pull_base: float
    pull_seen: float


def new_fit(weights: Floats, candidates: int, penalty: Floats, weighting: Floats | None) -> Fit:
    size = len(weights)
    mix: Floats = np.empty((0, size))
    if weighting is not None and not np.array_equal(weighting, np.eye(size)):
        mix = np.linalg.inv(np.linalg.cholesky(weighting))
    given = {"weights": np.array(weights, float), "penalty": penalty, "mix": mix}
    shapes = dict.fromkeys(("columns", "gram", "factor"), (size, size))
    shapes |= dict.fromkeys(("changes", "whitened"), (candidates, size))
    return Fit(**{name: np.zeros(shapes.get(name, size)) for name in Fit._fields} | given)


def update_code(update: Update, unrolled: int | None) -> Code:
    """Return what fills this module's constants, for one kind of step."""
    return {
        _LSTD: update == "lstd",
        _SOLVES: update != "none",
        _SIZE: unrolled if unrolled and unrolled <= UNROLLED_FEATURES else 0,
        _normal_equations: _lstd_equations if update == "lstd" else _lspe_equations,
    }


@placeholder
def _normal_equations(fit: Fit, share: float) -> None:
    """Write the lower triangle of L L', and `base` and `pull` before their solves."""


@compiled
def size(fit: Fit) -> int:
    return _SIZE if _SIZE else len(fit.weights)


@reordered
def _long_dot(one: Floats, other: Floats, length: int) -> float:
    total = 0.0
    for k in range(length):
        total += one[k] * other[k]
    return total


@compiled
def _head_dot(one: Floats, other: Floats, length: int) -> float:
    """Return the inner product of the first entries.

    SIMD on a handful of numbers that were just written costs more than it saves.
    """
    if not _SIZE:
        return _long_dot(one, other, length)
    total = 0.0
    for k in range(length):
        total += one[k] * other[k]
    return total


@compiled
def _dot(fit: Fit, one: Floats, other: Floats) -> float:
    return _head_dot(one, other, size(fit))


@compiled
def _lstd_equations(fit: Fit, share: float) -> None:
    for i in range(size(fit)):
        column = fit.columns[i]
        fit.base[i] = _dot(fit, column, fit.residual)
        fit.pull[i] = _dot(fit, column, fit.mixed)
        for j in range(i + 1):
            fit.factor[i, j] = fit.penalty[i, j] + _dot(fit, column, fit.columns[j])


@compiled
def _lspe_equations(fit: Fit, share: float) -> None:
    for i in range(size(fit)):
        fit.base[i] = fit.residual[i]
        fit.pull[i] = fit.mixed[i]
        for j in range(i + 1):
            fit.gram[i, j] += share * (fit.here[i] * fit.here[j] - fit.gram[i, j])
            fit.factor[i, j] = fit.gram[i, j] + fit.penalty[i, j]


@compiled
def _factorise(fit: Fit) -> None:
    """Replace the lower triangle of L L' by L (Cholesky), with reciprocals on the diagonal."""
    lower = fit.factor
    for j in range(size(fit)):
        pivot = lower[j, j] - _head_dot(lower[j], lower[j], j)
        reciprocal = 1 / np.sqrt(max(pivot, 0.0) + DIAGONAL_FLOOR * lower[j, j])
        lower[j, j] = reciprocal
        for i in range(j + 1, size(fit)):
            lower[i, j] = (lower[i, j] - _head_dot(lower[i], lower[j], j)) * reciprocal


@compiled
def _forward(fit: Fit, source: Floats, out: Floats) -> None:
    """Write L^-1 source."""
    for i in range(size(fit)):
        out[i] = (source[i] - _head_dot(fit.factor[i], out, i)) * fit.factor[i, i]


@compiled
def prepare(fit: Fit, share: float, discount: float, decay: float) -> Shared:
    """Take in the part of a sample that does not depend on the successor."""
    for i in range(size(fit)):
        fit.eligibility[i] = decay * fit.eligibility[i] + fit.here[i]
    for i in range(size(fit)):
        fit.mixed[i] = (
            _dot(fit, fit.mix[i], fit.eligibility) if len(fit.mix) else fit.eligibility[i]
        )
        fit.residual[i] = fit.vector[i] = (1 - share) * fit.vector[i]
    for j in range(size(fit)):
        column = fit.columns[j]
        weight = fit.weights[j]
        scale = (1 - discount) * share * fit.here[j]
        for i in range(size(fit)):
            entry = (1 - share) * column[i] + scale * fit.mixed[i]
            column[i] = entry
            fit.residual[i] -= entry * weight
    if not _SOLVES:
        return Shared(0.0, 0.0, 0.0, 0.0, 0.0)
    _normal_equations(fit, share)
    _factorise(fit)
    _forward(fit, fit.base, fit.base)
    _forward(fit, fit.pull, fit.pull)
    _forward(fit, fit.here, fit.seen)
    return Shared(
        _dot(fit, fit.mixed, fit.mixed),
        _dot(fit, fit.mixed, fit.residual),
        _dot(fit, fit.pull, fit.pull),
        _dot(fit, fit.pull, fit.base),
        _dot(fit, fit.pull, fit.seen),
    )


@compiled
def propose(
    fit: Fit, shared: Shared, candidate: int, reward: float, share: float, discount: float
) -> tuple[float, float, float]:
    """Return a candidate's r + discount phi' . w, less a term common to all; and its a and b."""
    if not _SOLVES:
        return 0.0, 0.0, 0.0
    change = fit.changes[candidate]
    z = fit.whitened[candidate]
    _forward(fit, change, z)
    surprise = reward - discount * _dot(fit, change, fit.weights)
    z_z = _dot(fit, z, z)
    z_pull = _dot(fit, z, fit.pull)
    z_base = _dot(fit, z, fit.base)
    a = share * surprise
    b = 0.0
    if _LSTD:
        a, b = _woodbury(shared, a, discount * share, z_z, z_pull, z_base)
    moved = a * (shared.pull_seen - z_pull) + b * (_dot(fit, z, fit.seen) - z_z) - z_base
    return surprise + discount * moved, a, b


@compiled
def _woodbury(
    shared: Shared, a: float, scale: float, z_z: float, z_pull: float, z_base: float
) -> tuple[float, float]:
    """Solve (I + pull u' + u pull' + c u u') step = target, for u = scale z and c = mixed . mixed.

    A name such as u_pull is the inner product of those two vectors.
    """
    u_u = scale * scale * z_z
    u_pull = scale * z_pull
    c = shared.mixed_mixed
    along = shared.mixed_residual + a * c  # target = base + a pull + along u
    u_target = scale * z_base + a * u_pull + along * u_u
    pull_target = shared.pull_base + a * shared.pull_pull + along * u_pull
    reciprocal = 1 / ((1 + u_pull) ** 2 + u_u * max(c - shared.pull_pull, 0.0))
    u_step = (u_target * (1 + u_pull) - u_u * pull_target) * reciprocal
    pull_step = (
        pull_target * (1 + u_pull + c * u_u) - (shared.pull_pull + c * u_pull) * u_target
    ) * reciprocal
    return a - u_step, scale * (along - pull_step - c * u_step)


@compiled
def commit(
    fit: Fit, candidate: int, reward: float, a: float, b: float, share: float, discount: float
) -> None:
    """Add the chosen candidate to the means, and take its step."""
    for j in range(size(fit)):
        fit.vector[j] += share * reward * fit.mixed[j]
        column = fit.columns[j]
        scale = discount * share * fit.changes[candidate, j]
        for i in range(size(fit)):
            column[i] += scale * fit.mixed[i]
    if not _SOLVES:
        return
    for back in range(size(fit)):
        i = size(fit) - 1 - back
        entry = fit.base[i] + a * fit.pull[i] + b * fit.whitened[candidate, i]
        for k in range(i + 1, size(fit)):
            entry -= fit.factor[k, i] * fit.base[k]
        fit.base[i] = entry * fit.factor[i, i]
        fit.weights[i] += fit.base[i]
