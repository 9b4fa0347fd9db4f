"""The best of a fleet's policies, by a race with its members' values as a control variate.

The *holder* is at first the policy that is greedy for those values. The other quick policies race
it together. Each slow one then races the holder alone, on fewer paths. A rival takes the holder's
place only if it beats it.
"""

from dataclasses import replace

from adprun.algos.auto import won_by
from adprun.algos.learning import cut_short
from adprun.bounds import LAGRANGIAN
from adprun.core.deadline import Deadline
from adprun.core.errors import note
from adprun.core.monitor import Monitor
from adprun.core.samples import SamplesSpentError, meter
from adprun.fleets.planning import planned_policy
from adprun.fleets.resolving import ResolvingPolicy, can_be_counted
from adprun.fleets.statement import roster_of
from adprun.fleets.values import FleetValues
from adprun.models.model import Model
from adprun.parts.solving import priced_parts
from adprun.policies.solution import Solution
from adprun.simulation.baselines import rule_entrants
from adprun.simulation.race import Entrant, Placing, Race, ranked

# The work for each policy in a heat, at an effort of 1. More tells closer policies apart.
RACE_WORK = 1e7
# About the most that all the heats take at that effort, by which max_samples sets it.
SAMPLES = 3e7
# The share of the effort with which the fleet's own rules are tuned. They seldom win.
RULES_EFFORT = 0.1
# After a short search, a policy that is further than this share from the bound gets a note.
WIDE_GAP = 0.02


def by_race(
    model: Model, effort: float, seed: int, monitor: Monitor, deadline: Deadline
) -> Solution:
    """Return the winner, with the bound that the prices prove."""
    limited_effort = deadline.limited(effort)
    with monitor.until(deadline):
        values = FleetValues(model, priced_parts(model, limited_effort, monitor.progress))
        try:
            placings = _placings(values, meter().afforded(limited_effort, SAMPLES), seed, monitor)
        except SamplesSpentError:
            return _with_prices(cut_short(Entrant("lagrangian", values.greedy())), values)
    winner = placings[0]
    shortfall = values.priced.bound - winner.value - winner.error
    if limited_effort < 1 and shortfall > WIDE_GAP * abs(values.priced.bound):
        advice = "algo.effort=1" if effort < 1 else "more algo.seconds"
        note(
            "The search for prices was cut short, and the policy is well short of their bound. "
            f"More effort may help: try {advice}."
        )
    return _with_prices(won_by(model, placings), values)


def _with_prices(solution: Solution, values: FleetValues) -> Solution:
    return replace(
        solution,
        bound=values.model.signed(values.priced.bound),
        bound_method=LAGRANGIAN,
        _value_function=values,
    )


def fleet_entrants(values: FleetValues) -> dict[str, Entrant]:
    """Return by name the policies that the prices suggest, with the greedy one first."""
    policies = {"lagrangian": values.greedy()}
    if values.priced.smoothing or values.priced.flows:  # the relaxed solution is known
        policies["drawn"] = values.drawing()
    if planned := planned_policy(values):
        policies["planned"] = planned
    elif can_be_counted(roster_of(values.model)):
        policies["resolving"] = ResolvingPolicy(values.model, values.table, values.settled_rows)
    return {name: Entrant(name, policy) for name, policy in policies.items()}


def _placings(values: FleetValues, effort: float, seed: int, monitor: Monitor) -> list[Placing]:
    """Race those policies and the fleet's rules, and return the placings with the winner first."""
    model = values.model
    greedy, *rivals = [
        *fleet_entrants(values).values(),
        *rule_entrants(model, seed, RULES_EFFORT * effort, monitor),
    ]

    def heat(holder: Entrant, rivals: list[Entrant], purpose: str) -> list[Placing]:
        slowest = rivals[0] if rivals[0].policy.is_slow else holder
        race = Race.affording(model, seed, purpose, effort * RACE_WORK, slowest.policy, values)
        held = race.run(holder, values)
        best, *rest = ranked(race.run(rival, values) for rival in rivals)
        monitor.spend(sum(placing.work for placing in (held, best, *rest)))
        return [best, held, *rest] if best.beats(held) else [held, best, *rest]

    placings = heat(greedy, [rival for rival in rivals if not rival.policy.is_slow], "quick")
    for rival in rivals:
        if rival.policy.is_slow and not monitor.deadline.has_passed():
            holder = placings[0].entrant
            first, second = heat(holder, [rival], f"against {rival.name}")
            placings = [*placings, second] if first.entrant is holder else [first, *placings]
    return placings
