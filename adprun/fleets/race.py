"""The best of a fleet's policies, by a race with its members' values as a control variate."""

from dataclasses import replace

from adprun.algos.auto import won_by
from adprun.core.deadline import Deadline
from adprun.core.monitor import Monitor
from adprun.fleets.resolving import ResolvingPolicy, can_be_counted
from adprun.fleets.statement import roster_of
from adprun.fleets.values import FleetValues
from adprun.models.model import Model
from adprun.parts.solving import priced_parts
from adprun.policies.solution import Solution
from adprun.simulation.baselines import rule_entrants
from adprun.simulation.race import Entrant, Placing, Race, ranked

RACE_WORK = 1e7  # for each policy, at an effort of 1
RULES_EFFORT = 0.1


def fleet_entrants(values: FleetValues) -> dict[str, Entrant]:
    """Those that the prices suggest."""
    policies = {"lagrangian": values.greedy()}
    if values.priced.smoothing or values.priced.flows:
        policies["drawn"] = values.drawing()
    if can_be_counted(roster_of(values.model)):
        policies["resolving"] = ResolvingPolicy(values.model, values.table, values.settled_rows)
    return {name: Entrant(name, policy) for name, policy in policies.items()}


def fleet_race(
    model: Model, effort: float, seed: int, monitor: Monitor
) -> tuple[FleetValues, list[Placing]]:
    """The winner comes first. It is the greedy policy, unless another is clearly better."""
    values = FleetValues(model, priced_parts(model, effort, monitor.progress))
    entrants = [
        *fleet_entrants(values).values(),
        *rule_entrants(model, seed, RULES_EFFORT * effort, monitor),
    ]

    def heat(holder: Entrant, rivals: list[Entrant], purpose: str) -> list[Placing]:
        pace = rivals[0] if rivals[0].policy.is_slow else holder
        race = Race.affording(model, seed, purpose, effort * RACE_WORK, pace.policy, values)
        held, others = race.run(holder, values), ranked(race.run(own, values) for own in rivals)
        monitor.spend(sum(placing.work for placing in (held, *others)))
        return [others[0], held, *others[1:]] if others[0].beats(held) else [held, *others]

    placings = heat(entrants[0], [own for own in entrants[1:] if not own.policy.is_slow], "quick")
    for rival in (own for own in entrants if own.policy.is_slow):
        if not monitor.deadline.has_passed():
            holder = placings[0].entrant
            first, second = heat(holder, [rival], f"against {rival.name}")
            placings = [*placings, second] if first.entrant is holder else [first, *placings]
    return values, placings


def by_race(
    model: Model, effort: float, seed: int, monitor: Monitor, deadline: Deadline
) -> Solution:
    effort = deadline.limited(effort)
    with monitor.until(deadline):
        values, placings = fleet_race(model, effort, seed, monitor)
    return replace(
        won_by(model, placings),
        bound=model.signed(values.priced.bound),
        bound_method="Lagrangian",
        _value_function=values,
    )
