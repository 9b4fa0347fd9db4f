"""Simple rules on sixteen small models, beside trees of the same size; and the search's cost."""

import math
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.stats

import adprun
from benchmarks.drafts import Bench
from benchmarks.timing import figure, timed
from examples.american_put import AmericanPut
from examples.bus_engine import BusEngine
from examples.car_rental import CarRental
from examples.dual_sourcing import DualSourcing
from examples.joint_replenishment import Replenishment
from examples.perishable import Perishable
from examples.shelf import Shelf

SEEDS = 0, 1, 2
VISITS = 20_000  # that a tree is fitted to


class FixedCost(adprun.EventModel):
    """Stock with a fixed cost for each order, for which an (s, S) rule is optimal (Scarf, 1960)."""

    sense = "min"
    criterion = "average"

    def start(self) -> list[int]:
        return [0]

    def coordinate_names(self) -> list[str]:
        return ["stock"]

    def actions(self) -> adprun.Choices:
        return adprun.Choices(range(81))

    def allowed(self, state: Any, order: int) -> bool:
        return state[0] + order <= 80

    def events(self) -> Any:
        return scipy.stats.poisson(10)

    def transition(self, state: Any, order: int, demand: int) -> tuple[list[int], float]:
        stock = state[0] + order - demand
        return [max(stock, -40)], 64.0 * (order > 0) + max(stock, 0) + 9 * max(-stock, 0)


class Lake(adprun.PlainEnvironment):
    """Gymnasium's slippery 8 by 8 lake, with the column and the row as its state."""

    discount = 0.99

    def check(self) -> None:
        import gymnasium

        self.moves = gymnasium.make("FrozenLake-v1", map_name="8x8").unwrapped.P

    def coordinate_names(self) -> list[str]:
        return ["x", "y"]

    def start(self) -> tuple[int, int]:
        return 0, 0

    def actions(self, state: tuple[int, int]) -> list[str]:
        return ["left", "down", "right", "up"]

    def outcomes(self, state: tuple[int, int], move: str) -> list[tuple[float, Any, float]]:
        entries = self.moves[state[0] + 8 * state[1]][self.actions(state).index(move)]
        return [(chance, (to % 8, to // 8), reward) for chance, to, reward, _ in entries]


def _lost_sales(lead_time: int, penalty: int) -> tuple[str, Callable[[], Any]]:
    build = partial(adprun.environment, "lost_sales", lead_time=lead_time, penalty=penalty)
    return f"lost sales, lead {lead_time}, penalty {penalty}", build


BEDS: dict[str, Callable[[], Any]] = {
    **dict(_lost_sales(lead_time, penalty) for lead_time in (2, 4) for penalty in (4, 19)),
    "fixed cost": FixedCost,
    "dual sourcing, lead 4": partial(DualSourcing, lead_time=4),
    "perishable": Perishable,
    "bus engine": BusEngine,
    "parking": partial(adprun.environment, "parking"),
    "queue": partial(adprun.environment, "queue"),
    "criss-cross, 20 jobs": partial(adprun.environment, "queue_network", most_jobs=20),
    "pricing, 10 resources": partial(adprun.environment, "bdp", resources=10),
    "car rental": CarRental,
    "put, 50 steps": partial(AmericanPut, horizon=50),
    "joint replenishment": partial(Replenishment, demands=(1.5, 2.5)),
    "frozen lake": Lake,
}


def against_trees(repeats: int) -> Iterator[list[str]]:
    """Each row has the worst of three seeds. Every gap is exact."""
    yield ["model", "rule", "size", "gap", "seconds", "a tree's gap"]
    for name, build in BEDS.items():
        env = build()
        runs = [timed(partial(adprun.solve, env, "simple_rule", seed=seed)) for seed in SEEDS]
        gaps = [adprun.evaluate(env, solution).gap for _, solution in runs]
        found = runs[int(np.argmax(gaps))][1].parameters
        (rule,) = (each["rule"] for each in found["frontier"] if each["size"] == found["size"])
        seconds = min(seconds for seconds, _ in runs)
        tree = tree_gap(env, leaves=math.ceil((found["size"] + 2) / 3))
        text = "; ".join(map(str.strip, rule.splitlines())).replace(":;", ":")
        yield [name, f"`{text}`", str(found["size"]), f"{max(gaps):.2%}", figure(seconds), tree]


def tree_gap(env: Any, leaves: int) -> str:
    """Return the gap of scikit-learn's tree, fitted to the optimal policy's visits.

    A tree with L leaves has the size 3 L - 2, and this one is no smaller than our rule. An action
    that is not allowed is repaired as a rule's is, among the listed ones.
    """
    from sklearn.tree import DecisionTreeClassifier

    best = adprun.solve(env)
    horizon = env.objective().horizon
    steps = adprun.simulate(env, best, paths=VISITS // 200, steps=horizon or 200)
    pairs = adprun.q_values(env, best)
    labels = list(dict.fromkeys(pairs.action))

    def inputs(states: Any, stages: Any) -> Any:
        return np.column_stack([np.array(list(states), float).reshape(len(states), -1), stages])

    tree = DecisionTreeClassifier(max_leaf_nodes=max(2, leaves), random_state=0)
    tree.fit(inputs(steps.state, steps.step * bool(horizon)), list(map(labels.index, steps.action)))
    pairs["stage"] = pairs.get("stage", 0)
    wanted = tree.predict(inputs(pairs.state, pairs.stage))
    pairs["distance"] = [_distance(a, labels[k]) for a, k in zip(pairs.action, wanted, strict=True)]
    chosen = pairs.loc[pairs.groupby(["state", "stage"], sort=False).distance.idxmin()]
    with warnings.catch_warnings(action="ignore"):
        gap = adprun.evaluate(env, chosen[["state", "action", *["stage"] * bool(horizon)]]).gap
    return "unresolved" if gap is None else f"{gap:.2%}"


def _distance(one: Any, other: Any) -> float:
    if isinstance(one, str) or isinstance(other, str):
        return float(one != other)
    return float(np.abs(np.subtract(one, other)).sum())


def beside_learning(repeats: int) -> Iterator[list[str]]:
    """Seconds of processor time. Each command begins with nothing compiled."""
    yield ["work", "seconds", "beside the README's shelf", "cost"]
    seconds = {}
    for algo in ("auto", "simple_rule"):
        with tempfile.TemporaryDirectory() as folder:
            shelf = "env=examples.shelf.Shelf", "env.lead_time=10"
            seconds[algo], result = Bench(folder).run(*shelf, f"algo={algo}")
        cost = f"{result['value']:.4f} ± {result['value_error']:.4f}"
        yield [algo, figure(seconds[algo]), figure(seconds[algo] / seconds["auto"]), cost]

    # The search is what `simple_rule` takes beyond its teacher, which is a value network.
    env = Shelf(lead_time=10)
    for algo in ("value_network", "simple_rule"):
        adprun.solve(env, algo, effort=0.01)  # which compiles
        began = time.process_time()
        adprun.solve(env, algo)
        seconds[algo] = time.process_time() - began
    search = seconds["simple_rule"] - seconds["value_network"]
    yield ["the search alone", figure(search), figure(search / seconds["auto"]), ""]
