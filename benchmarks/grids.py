"""Real states on a grid, against QuantEcon and HARK; and how the work grows with the points."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.stats
from scipy import sparse

import adprun
from benchmarks.timing import alternating, figure, isolated, timed
from examples.continuous import Growth
from examples.saving import Saving

SHARES = np.arange(1, 100) / 100
CELLS = 32  # for the peer, which then has about our error
SAVING_OPTIMUM = -16.8445


def growth_value(env: Growth, share: Any) -> Any:
    """Return the value of always saving one share, in closed form. The best share's is optimal."""
    slope = 1 / (1 - env.alpha * env.discount)
    a_step = np.log(1 - share) + env.discount * slope * env.alpha * np.log(share)
    return a_step / (1 - env.discount) + slope * np.log(env.first)


def growth_by_quantecon(env: Growth) -> float:
    """Return the grid's optimum, with the table built by vectorised NumPy."""
    from quantecon.markov import DiscreteDP

    (points,) = env.grid()
    edges = np.concatenate([[-np.inf], np.linspace(-3, 3, CELLS - 1), [np.inf]])
    chances = np.diff(scipy.stats.norm.cdf(edges))
    shocks = (
        math.exp(env.spread**2 / 2) * np.diff(scipy.stats.norm.cdf(edges - env.spread)) / chances
    )

    following = ((points[:, None] * SHARES) ** env.alpha).reshape(-1, 1) * shocks
    place = ((following - points[0]) / (points[1] - points[0])).clip(0, len(points) - 1)
    below = np.minimum(place.astype(np.int32), len(points) - 2)
    upper = (place - below) * chances
    entries = np.hstack([chances - upper, upper]).ravel()
    columns = np.hstack([below, below + 1]).ravel()
    first = np.arange(0, len(entries) + 1, 2 * CELLS)
    transitions = sparse.csr_matrix((entries, columns, first), (len(following), len(points)))

    rewards = np.log(points[:, None] * (1 - SHARES)).ravel()
    states, actions = np.divmod(np.arange(len(rewards)), len(SHARES))
    solved = DiscreteDP(rewards, transitions, env.discount, states, actions).solve("pi")
    return float(np.interp(env.first, points, solved.v))


def saving_by_hark() -> float:
    """Return the retiree's optimum by endogenous points, with the pension as the unit of money."""
    from HARK.ConsumptionSaving.ConsRiskyAssetModel import IndShockRiskyAssetConsumerType

    agent = IndShockRiskyAssetConsumerType(
        cycles=29,
        CRRA=4.0,
        DiscFac=0.97,
        Rfree=[1.01],
        RiskyAvg=1.05,
        RiskyStd=1.05 * math.sqrt(math.expm1(0.18**2)),
        RiskyCount=32,
        RiskyShareFixed=0.6,
        LivPrb=[1.0],
        PermGroFac=[1.0],
        PermShkStd=[0.0],
        TranShkStd=[0.0],
        PermShkCount=1,
        TranShkCount=1,
        UnempPrb=0.0,
        aXtraMax=75.0,
        aXtraCount=201,
        vFuncBool=True,
    )
    agent.solve()
    return float(3 * 2**3 * agent.solution[0].vFunc(26.0))


def against_peers(repeats: int) -> Iterator[list[str]]:
    """Each row times a new statement, once compiled. Ours includes estimating the grid's error."""
    yield ["model", "peer", "adprun (s)", "peer (s)", "ratio", "our grid's error", "the peer's"]
    optimum = growth_value(Growth(), SHARES).max()
    contests = [
        (f"growth, {points:,} points", "QuantEcon", Growth, points, optimum)
        for points in (201, 2_001)
    ]
    for name, peer_name, kind, points, truth in [
        *contests,
        ("saving, 201 points", "HARK", Saving, 201, SAVING_OPTIMUM),
    ]:

        def ours(kind: Any = kind, points: int = points) -> float:
            return adprun.solve(kind(points=points)).estimate

        def theirs(kind: Any = kind, points: int = points) -> float:
            return (
                growth_by_quantecon(Growth(points=points)) if kind is Growth else saving_by_hark()
            )

        seconds = alternating(max(5, repeats), ours, theirs)
        errors = [f"{abs(work() / truth - 1):.4%}" for work in (ours, theirs)]
        yield [name, peer_name, *map(figure, [*seconds, seconds[0] / seconds[1]]), *errors]


def ten_times_the_points(repeats: int) -> Iterator[list[str]]:
    yield ["growth's points", "seconds", "peak memory (MB)"]
    for points in (201, 2_001, 20_001):
        seconds, megabytes = isolated(_solving_seconds, points, repeats)
        yield [f"{points:,}", figure(seconds), figure(megabytes)]


def _solving_seconds(points: int, repeats: int) -> float:
    return min(timed(lambda: adprun.solve(Growth(points=points)))[0] for _ in range(1 + repeats))
