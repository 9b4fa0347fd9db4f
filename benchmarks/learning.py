"""The value network against DynaPlex's deep controlled learning, by time to the same cost."""

import tempfile
from collections.abc import Iterator

import adprun
from benchmarks.lost_sales import LostSales
from benchmarks.timing import figure, isolated, timed

LEAD_TIME, OPTIMUM = 6, 4.8725
GENERATIONS, SIZES = 3, {"n": 2_000, "m": 100, "h": 40}  # states, rollouts, and their length
EFFORTS = 0.003, 0.01, 0.03, 0.1, 0.3, 1.0

Result = tuple[float, float, float]  # seconds, cost, and its 95% error


def _theirs() -> list[Result]:
    """After each generation. It starts from a base-stock rule, which ours is not given."""
    import dynaplex
    from dynaplex.models import lost_sales

    demand = dynaplex.DiscreteDist.poisson(5.0)
    problem = lost_sales.LostSalesMDP(p=4.0, h=1.0, leadtime=LEAD_TIME, demand_dist=demand)
    judge = dynaplex.PolicyComparer(problem, number_of_trajectories=4_096, horizon=2_048)
    results, spent = [], 0.0
    with tempfile.TemporaryDirectory() as folder:
        learner = dynaplex.DCL(
            problem,
            lost_sales.BaseStockPolicy(problem),
            features=lost_sales.LostSalesFeaturizer,
            network=dynaplex.MLP(),
            root=folder,
            machine="laptop",  # its own plan for the cores at hand
            verbose=False,
            **SIZES,
        )
        for count in range(1, GENERATIONS + 1):
            spent += timed(lambda: learner.run(generations=count))[0]  # noqa: B023 - called at once
            found = judge.assess(learner.agent())
            results.append((spent, found.mean, 1.96 * found.error))
    return results


def _ours(effort: float) -> Result:
    env = LostSales(lead_time=LEAD_TIME)
    seconds, solution = timed(lambda: adprun.solve(env, "value_network", effort=effort))
    score = adprun.evaluate(env, solution, max_states=0, bound="none")
    return seconds, score.value, score.value_error


def lost_sales(repeats: int) -> Iterator[list[str]]:
    """One run each. Our effort goes up until the cost is surely as low as their lowest."""
    yield ["learner", "seconds", "cost", "gap", "their time / this"]
    theirs = isolated(_theirs)[0]
    their_seconds, their_cost, _ = min(theirs, key=lambda result: result[1])

    def row(name: str, result: Result) -> list[str]:
        seconds, cost, error = result
        figures = f"{cost:.4f} ± {error:.4f}", f"{cost / OPTIMUM - 1:.2%}"
        return [name, figure(seconds), *figures, figure(their_seconds / seconds)]

    for count, result in enumerate(theirs, 1):
        yield row(f"DynaPlex, generation {count}", result)
    isolated(_ours, 0.1)  # compiles
    for effort in EFFORTS:
        yield row(f"adprun, effort {effort}", result := isolated(_ours, effort)[0])
        if result[1] + result[2] <= their_cost:
            break
