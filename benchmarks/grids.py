"""Real states on a grid, against QuantEcon and HARK; and how the work grows with the points."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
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
WARM_UP = 8  # seconds, after which every loop has been built with the model inlined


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
        RiskyStd=0.18,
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
    """Ours solves five times, to estimate its error. A new statement is also audited."""
    yield [
        *("model", "peer", "peer (s)", "ratio, same statement", "ratio, new statement"),
        *("our grid's error", "the peer's"),
    ]
    optimum = growth_value(Growth(), SHARES).max()
    for points in (201, 2_001):
        stated = partial(Growth, points=points)
        peer = partial(growth_by_quantecon, stated())
        yield [f"growth, {points:,} points", "QuantEcon", *_contest(stated, peer, optimum, repeats)]
    yield ["saving, 201 points", "HARK", *_contest(Saving, saving_by_hark, SAVING_OPTIMUM, repeats)]


def _contest(
    stated: Callable[[], Any], peer: Callable[[], float], optimum: float, repeats: int
) -> list[str]:
    env = stated()
    began = time.perf_counter()
    while time.perf_counter() - began < WARM_UP:
        adprun.solve(env)
    works = peer, lambda: adprun.solve(env).estimate, lambda: adprun.solve(stated()).estimate
    theirs, *ours = alternating(max(5, repeats), *works)
    errors = [f"{abs(work() / optimum - 1):.4%}" for work in (works[1], peer)]
    return [figure(theirs), *(figure(seconds / theirs) for seconds in ours), *errors]


def ten_times_the_points(repeats: int) -> Iterator[list[str]]:
    yield ["growth's points", "seconds", "peak memory (MB)"]
    for points in (201, 2_001, 20_001):
        seconds, megabytes = isolated(_solving_seconds, points, repeats)
        yield [f"{points:,}", figure(seconds), figure(megabytes)]


def _solving_seconds(points: int, repeats: int) -> float:
    return min(timed(lambda: adprun.solve(Growth(points=points)))[0] for _ in range(1 + repeats))
