"""Small models with wild numbers, and their values in exact rational arithmetic."""

import math
from fractions import Fraction
from itertools import product

import numpy as np

DISCOUNT, HORIZON = 0.9375, 3


def wild_model(seed, criterion):
    """P and R, each (actions, states, states). Rewards repeat, so that there are ties."""
    rng = np.random.default_rng(seed)
    states, actions = rng.integers(2, 6), rng.integers(1, 4)
    sizes = 10.0 ** rng.choice([-12, -6, 0, 0, 3, 10, 20], 3) * rng.choice([1, 1, 0.3], 3)
    pool = np.concatenate([[0, 0], sizes, -sizes, -sizes if criterion == "total" else []])
    transitions, reward = np.zeros((2, actions, states, states))
    for row, earned in zip(
        transitions.reshape(-1, states), reward.reshape(-1, states), strict=True
    ):
        likeliest, *others = rng.permutation(states)[: rng.integers(1, 4)]
        row[others] = rng.choice([1e-12, 3e-12, 1e-6, 0.125, 0.3], len(others))
        row[likeliest] = 1 - row.sum()
        earned[:] = rng.choice(pool, states if rng.random() < 0.3 else 1)
    if criterion == "total":
        transitions[:, -1], reward[:, -1] = np.eye(states)[-1], 0
    return transitions, reward


def exact_rows(transitions, reward):
    """For each state and action, the chances and the mean reward."""

    def row(chances, earned):
        chances = [Fraction(p) / sum(map(Fraction, chances)) for p in chances]
        return chances, sum(p * Fraction(r) for p, r in zip(chances, earned, strict=True))

    by_action = [list(map(row, *parts)) for parts in zip(transitions, reward, strict=True)]
    return list(zip(*by_action, strict=True))


def solve(matrix, target):
    rows = [[*row, entry] for row, entry in zip(matrix, target, strict=True)]
    for k in range(len(rows)):
        pivot = next(i for i in range(k, len(rows)) if rows[i][k])
        rows[k], rows[pivot] = rows[pivot], rows[k]
        rows[k] = [Fraction(entry) / rows[k][k] for entry in rows[k]]
        for i in set(range(len(rows))) - {k}:
            rows[i] = [a - rows[i][k] * b for a, b in zip(rows[i], rows[k], strict=True)]
    return [row[-1] for row in rows]


def resolve(chain, reward, stopped=()):
    """v = reward + chain v, but v = reward in the stopped states."""
    size = range(len(chain))
    return solve(
        [[(i == j) - (i not in stopped) * chain[i][j] for j in size] for i in size], reward
    )


def chain_values(chain, reward, criterion):
    """A total that never settles is NaN."""
    size = range(len(chain))
    if criterion == "discounted":
        return resolve([[Fraction(DISCOUNT) * p for p in row] for row in chain], reward)
    reach = [{i} for i in size]
    for _, i in product(size, size):
        reach[i] |= {k for j in reach[i] for k in size if chain[j][k]}
    recurrent = {i for i in size if all(i in reach[j] for j in reach[i])}
    gain = [0] * len(chain)
    for i in recurrent:
        members = sorted(reach[i])
        balance = [[(j == k) - chain[j][k] for j in members] for k in members[1:]]
        law = solve([[1] * len(members), *balance], [1] + [0] * len(balance))
        gain[i] = sum(p * reward[j] for p, j in zip(law, members, strict=True))
    gain = resolve(chain, gain, recurrent)
    if criterion == "average":
        return gain
    totals = resolve(chain, [reward[i] * (i not in recurrent) for i in size], recurrent)
    for i in size:
        if any(reward[j] for j in reach[i] & recurrent):
            totals[i] = math.copysign(math.inf, gain[i]) if gain[i] else math.nan
    return totals


def rule_values(rows, rules, criterion):
    if criterion == "finite":
        return staged_values(rows, rules)
    chain, reward = zip(*(row[a] for row, a in zip(rows, rules[0], strict=True)), strict=True)
    return chain_values(chain, reward, criterion)


def staged_values(rows, rules=None):
    values = [0] * len(rows)
    for stage in reversed(range(HORIZON)):
        worth = [
            [r + sum(p * v for p, v in zip(chances, values, strict=True)) for chances, r in row]
            for row in rows
        ]
        values = [max(w) if rules is None else w[rules[stage][s]] for s, w in enumerate(worth)]
    return values


def optimal_values(rows, criterion):
    """Each state's best value, and whether some policy's total from it never settles."""
    if criterion == "finite":
        return staged_values(rows), [False] * len(rows)
    rules = product(*(range(len(row)) for row in rows))
    by_state = list(zip(*(rule_values(rows, [rule], criterion) for rule in rules), strict=True))
    best = [max((v for v in values if v == v), default=math.nan) for values in by_state]
    return best, [any(v != v for v in values) for values in by_state]
