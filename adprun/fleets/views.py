"""A fleet's policy as a planner would read it: prices, priorities, and the worth of more.

A member's *priority* in a state is what its best action that uses the links gains over its best
that uses least. The worth of more is found by solving the fleet again with a few other limits on
each link.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from adprun.compiling.streams import stream
from adprun.core.arrays import Floats, Ints, group_argmax, group_max, owners
from adprun.core.environment import Capability
from adprun.core.errors import InputError
from adprun.core.monitor import unwatched
from adprun.core.wording import brief, number, percent
from adprun.exact.proved import Task
from adprun.exact.solving import optimal_values
from adprun.fleets.joint import joint_table
from adprun.fleets.planning import PlannedPolicy
from adprun.fleets.policy import FleetPolicy, ScoredPolicy
from adprun.fleets.prices import usual_prices
from adprun.fleets.race import fleet_entrants
from adprun.fleets.resolving import ResolvingPolicy
from adprun.fleets.statement import roster_of
from adprun.fleets.stepping import Roster
from adprun.fleets.values import FleetValues
from adprun.models.model import Model
from adprun.parts.solving import priced_parts, repriced
from adprun.policies.policy import Valuation
from adprun.policies.rows import MOST_ROWS, Batch
from adprun.policies.stepping import StepPolicy
from adprun.reports.page import Chart, Grid, Panel, Series
from adprun.simulation.paths import step_cost, walk
from adprun.simulation.race import WARM_UP, Entrant, Placing, Race
from adprun.tables.space import action_labels

# The work for the walks that show how the links are used, and for each other limit that is tried.
WALK_WORK = 5e6
LIMIT_WORK = 3e6
# A chart shows at most this many kinds of member, states of each, and links.
MOST_KINDS = 6
MOST_STATES = 60
MOST_LINKS = 4
# It picks its stage from this many, which are spread over the horizon.
TRIED_STAGES = 16
# The furthest limits that are tried lie this share of today's on each side of it.
REACH = 0.25


class _Trial(NamedTuple):
    """How the fleet does with one limit on a link. The bound and the value are in its own sense."""

    limit: float
    bound: float
    value: float
    error: float
    gain: float  # over today's limit
    gain_error: float


def fleet_charts(model: Model, policy: StepPolicy, *_: Any) -> list[Chart | Grid]:
    """Return the links' table, the worth of other limits, and the members' priorities."""
    roster = roster_of(model)
    values = FleetValues(model, model.latest("prices") or priced_parts(model, 1.0, unwatched))
    unit = "reward" if model.sign > 0 else "cost"
    is_large = model.offers(Capability.OWN_STEP)
    own_value = _value_of(policy, values) if is_large else None
    panels = []
    rows = []
    for link, name in enumerate(roster.links.names[:MOST_LINKS]):
        trials = _tried_limits(values, policy, link)
        today = roster.links.limits[link]
        panels.append(_limit_panel(name, unit, trials, today, own_value))
        for trial in trials:
            is_todays = trial.limit == today
            gain = "" if is_todays else number(trial.gain, trial.gain_error)
            value = number(trial.value, trial.error)
            rows.append((name, trial.limit, number(trial.bound), value, gain))
    subject = "the optimum"
    if is_large:
        subject = f"a {_entrant_name(policy)} policy made afresh from the bound's prices"
    columns = ["link", "capacity", "bound", "value", "gain on today's capacity"]
    return [
        _links_grid(model, policy, usual_prices(values.priced)),
        Chart("limits", f"The value against each capacity, for {subject}", panels),
        Grid("What a change of capacity is worth", columns, rows),
        *_priority_charts(policy, values),
    ]


def _entrant_name(policy: StepPolicy) -> str:
    """Return which of `fleet_entrants` is most like the policy, to stand for it at other limits."""
    if isinstance(policy, ResolvingPolicy):
        return "resolving"
    if isinstance(policy, PlannedPolicy):
        return "planned"
    return "lagrangian" if policy.deterministic else "drawn"


# How the links are used.


def _links_grid(model: Model, policy: StepPolicy, prices: Floats) -> Grid:
    """Return a row for each link. It *binds* if not even the least use of any action is left."""
    roster = roster_of(model)
    links = roster.links
    used = _uses(model, policy)
    rows = []
    for link, name in enumerate(links.names):
        limit = links.limits[link]
        amounts = roster.arrays.uses[:, link]
        least = np.abs(amounts[amounts != 0]).min(initial=np.inf)
        binds = np.mean(used[:, link] + least > limit + links.slack[link])
        terms = f"{'exactly' if links.equalities[link] else 'at most'} {limit:g}"
        price = brief(float(prices[link]), 4)
        mean_use = brief(float(used[:, link].mean()), 4)
        rows.append((name, terms, price, mean_use, percent(float(binds))))
    columns = [
        "link",
        "capacity",
        "price of a unit for a step",
        "mean use",
        "steps at which it binds",
    ]
    return Grid("The links", columns, rows)


def _uses(model: Model, policy: StepPolicy) -> Floats:
    """Return what is used of each link, in a row for each step of some paths."""
    roster = roster_of(model)
    criterion = model.criterion
    is_average = criterion.kind == "average"
    cost = step_cost(model) + (policy.call_cost if isinstance(policy, FleetPolicy) else 50)
    usual_steps = 500 if is_average else min(500, int(3 / (1 - criterion.discount + 1e-9)))
    steps = criterion.horizon or usual_steps
    paths = int(np.clip(WALK_WORK / cost / steps, 2, 40))
    walks = walk(model, policy, paths, steps, stream(0, "picture"))
    kept = (walks.actions >= 0) & (walks.times >= (WARM_UP * steps if is_average else 0))
    if isinstance(policy, FleetPolicy):
        return roster.arrays.uses[walks.pairs[kept]].sum(axis=1)

    # A small fleet's actions are numbers of the joint table, and are taken apart in Python.
    labels = action_labels(model.space)
    states = model.places(walks.states[kept]) + roster.first_rows
    met = list(zip(walks.actions[kept], states, walks.times[kept], strict=True))[:3_000]
    pairs = [roster.pairs_of(labels[action], rows, time) for action, rows, time in met]
    used = [roster.arrays.uses[of_step].sum(axis=0) for of_step in pairs]
    return np.array(used or [0 * roster.links.limits])


# The worth of more.


def _tried_limits(values: FleetValues, policy: StepPolicy, link: int) -> list[_Trial]:
    """Return a trial of today's limit on a link, and of a near and a far one on each side."""
    model = values.model
    roster = roster_of(model)
    today = roster.links.limits[link]
    amounts = roster.arrays.uses[:, link]
    are_whole = not (amounts % 1).any()
    near = 1.0 if are_whole else 0.05 * abs(today) or np.abs(amounts).max()
    far = near * max(2, round(REACH * abs(today) / near))
    solved = {}
    for limit in (today, today - far, today - near, today + near, today + far):
        limits = roster.links.limits.copy()
        limits[link] = limit
        with suppress(InputError):  # the fleet might then have no feasible action
            other = _with_roster(model, roster.limited_to(limits))
            priced = values.priced if limit == today else repriced(values.priced, limits)
            solved[limit] = FleetValues(other, priced)

    if model.offers(Capability.OWN_STEP):
        placings = _raced(solved, _entrant_name(policy), today)
        measured = {
            limit: (placing.value, placing.error, *placing.gain_over(placings[today]))
            for limit, placing in placings.items()
        }
    else:
        optima = {limit: _optimum(each.model) for limit, each in solved.items()}
        measured = {limit: (best, 0.0, best - optima[today], 0.0) for limit, best in optima.items()}
    return [
        _Trial(
            limit=limit,
            bound=model.signed(solved[limit].priced.bound),
            value=model.signed(value),
            error=error,
            gain=gain,
            gain_error=gain_error,
        )
        for limit, (value, error, gain, gain_error) in sorted(measured.items())
    ]


def _with_roster(model: Model, roster: Roster) -> Model:
    """Return the model of the same fleet with other limits, without reading its members again."""
    if model.offers(Capability.OWN_STEP):
        forms = model.forms._replace(simulator=lambda: roster.simulator, structure=roster)
    else:
        table = joint_table(roster, 4 * model.env.max_outcomes)  # type: ignore[attr-defined]
        if table is None:
            raise InputError("It is too large.")
        forms = model.forms._replace(table=lambda: table, structure=roster)
    return Model(model.env, most_values=0, _forms=forms)


def _optimum(model: Model) -> float:
    task = Task(tolerance=1e-6, start=model.space.start, max_iterations=100_000)
    return optimal_values(model, task).found.at(model.space.start)[0]


def _raced(solved: dict[float, FleetValues], name: str, today: float) -> dict[float, Placing]:
    """Return how the named policy does at each limit, all on the same paths."""
    entrants = {}
    for limit, values in solved.items():
        offered = fleet_entrants(values)
        entrants[limit] = offered.get(name, offered["lagrangian"])
    usual = solved[today]
    race = Race.affording(
        usual.model, 0, "limits", LIMIT_WORK, entrants[today].policy, usual, negligible=1e-6
    )
    return {
        limit: race.on(values.model).run(entrants[limit], values)
        for limit, values in solved.items()
    }


def _value_of(policy: StepPolicy, values: FleetValues) -> float:
    """Return the value of the run's own policy, whose prices may be poorer than the bound's."""
    model = values.model
    race = Race.affording(model, 0, "limits", LIMIT_WORK, policy, values, negligible=1e-6)
    return float(model.signed(race.run(Entrant("", policy), values).value))


def _limit_panel(
    name: str, unit: str, trials: list[_Trial], today: float, own_value: float | None
) -> Panel:
    limits, bounds, values, errors, _, _ = np.array(trials).T
    series = [
        Series("solved again", limits, values, values - errors, values + errors, style="marked"),
        Series("bound", limits, bounds, style="reference"),
    ]
    if own_value is not None:
        series.append(Series("this run's policy", [today], [own_value], style="marked"))
    return Panel(f"capacity of {name}", unit, series)


# Priorities.


def priorities(
    policy: ScoredPolicy, member: int, stage: int
) -> tuple[list[Any], list[Any], Floats]:
    """Return a member's states that have a choice, with the action and the priority of each."""
    roster = policy.roster
    table = policy.table
    labels = roster.table_of(member)
    first_row = roster.first_rows[member]
    pairs, first = roster.pairs_at(stage, slice(first_row, first_row + len(labels.states)))
    # Where the version depends on the state, a late one stands for them all.
    version = len(table.offsets) * 3 // 4 if len(table.offsets) else stage
    version = min(version, len(table.scores) - 1)
    state = owners(first)
    actions = roster.arrays.action[pairs]
    scores = table.scores[version, first_row + table.shift[member] + state, actions]

    load = np.abs(roster.arrays.uses[pairs]).sum(axis=1)
    uses_more = load > np.minimum.reduceat(load, first[:-1])[state]
    using = np.where(uses_more, scores, -np.inf)
    idle = np.where(uses_more, -np.inf, scores)
    best = actions[first[:-1] + group_argmax(using, first)]
    gains = group_max(using, first) - group_max(idle, first)
    kept = np.flatnonzero(np.isfinite(gains))
    return [labels.states[k] for k in kept], [labels.actions[k] for k in best[kept]], gains[kept]


def _has_priorities(policy: StepPolicy) -> TypeGuard[ScoredPolicy]:
    is_scored = isinstance(policy, ScoredPolicy) and not isinstance(policy, PlannedPolicy)
    return is_scored and policy.deterministic


def _priority_charts(policy: StepPolicy, values: FleetValues) -> list[Chart | Grid]:
    """Return the priorities of a few kinds: the policy's, or else those of the greedy one."""
    roster = roster_of(values.model)
    scored = policy if _has_priorities(policy) else ScoredPolicy(values.model, values.table)
    firsts: Ints = np.unique(roster.members.kind, return_index=True)[1]
    shown = firsts[np.unique(np.linspace(0, len(firsts) - 1, MOST_KINDS).round().astype(int))]
    counts = np.bincount(roster.members.kind)
    # Few states can be reached at the first stage, so show the one at which most have a choice.
    stages = np.unique(np.linspace(0, max(0, roster.criterion.horizon - 1), TRIED_STAGES).round())
    stage = max(
        map(int, stages),
        key=lambda when: sum(len(priorities(scored, member, when)[0]) for member in shown),
    )
    rows = []
    curves = {}  # the priority by the state's name, for each kind's name
    for member in shown.tolist():
        found = priorities(scored, member, stage)
        states, actions, gains = (column[:MOST_STATES] for column in found)
        others = counts[roster.members.kind[member]] - 1
        name = roster.members.name(member) + (f" and {others} more" if others else "")
        for state, action, gain in zip(states, actions, gains, strict=True):
            rows.append((name, str(state), str(action), float(gain)))
        ticks = [str(s[0] if isinstance(s, tuple) and len(s) == 1 else s) for s in states]
        curves[name] = dict(zip(ticks, gains, strict=True))
    when = f" at stage {stage}" if roster.criterion.horizon else ""
    source = "" if scored is policy else ", by the Lagrangian values"
    caption = f"Priorities{when}{source}"
    columns = ["members", "state", "best action that uses a link", "priority"]
    return [Chart("policy", caption, _priority_panels(curves)), Grid(caption, columns, rows)]


def _priority_panels(curves: dict[str, dict[str, float]]) -> list[Panel]:
    """Return the curves in panels. One joins the first panel that has all of its states."""
    lines: dict[tuple[str, ...], list[Series]] = {}
    for name, curve in sorted(curves.items(), key=lambda named: -len(named[1])):
        ticks = next((known for known in lines if curve.keys() <= set(known)), tuple(curve))
        places = [ticks.index(state) for state in curve]
        lines.setdefault(ticks, []).append(
            Series(name, places, list(curve.values()), style="marked")
        )
    return [
        Panel("state", "gain from using the links", series, x_ticks=ticks)
        for ticks, series in lines.items()
    ]


def priority_rows(
    policy: FleetPolicy, model: Model, found: Valuation | None, as_text: bool
) -> Iterator[Batch] | None:
    """Return every member's priorities as the rows of policy.csv; None if the policy has none."""
    roster = policy.roster
    stages = policy.period
    count = stages * np.diff(roster.first_row)[roster.members.kind].sum()
    if not _has_priorities(policy) or count > MOST_ROWS // 10:
        return None

    def batch(member: int, stage: int) -> Batch:
        states, actions, gains = priorities(policy, member, stage)
        columns: Batch = {
            "member": [member] * len(states),
            "state": list(map(str, states)) if as_text else states,
            "action": list(map(str, actions)) if as_text else actions,
            "priority": gains.tolist(),
        }
        if stages > 1:
            columns["stage"] = [stage] * len(states)
        return columns

    return (batch(member, stage) for stage in range(stages) for member in range(len(roster)))
