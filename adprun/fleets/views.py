"""A fleet's policy as a planner would read it: prices, priorities, and the worth of more."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from adprun.compiling.streams import stream
from adprun.core.arrays import Floats, Ints, group_argmax, group_max, owners
from adprun.core.environment import Capability
from adprun.core.errors import InputError
from adprun.core.monitor import Monitor, unwatched
from adprun.core.wording import brief, number, percent
from adprun.exact.proved import Task
from adprun.exact.solving import optimal_values
from adprun.fleets.joint import joint_table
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
from adprun.simulation.race import WARM_UP, Entrant, Race
from adprun.tables.space import action_labels

WALK_WORK, LIMIT_WORK = 5e6, 3e6
MOST_KINDS, MOST_STATES, MOST_LINKS = 6, 60, 4
REACH = 0.25  # of a limit, on each side of it


def fleet_charts(model: Model, policy: StepPolicy, *_: Any) -> list[Chart | Grid]:
    roster = roster_of(model)
    values = FleetValues(model, model.latest("prices") or priced_parts(model, 1.0, unwatched))
    tried = [
        _tried_limits(values, policy, link) for link in range(len(roster.links.names))[:MOST_LINKS]
    ]
    unit = "reward" if model.sign > 0 else "cost"
    kind = (
        "the optimum" if not model.offers(Capability.OWN_STEP) else f"the policy {_family(policy)}"
    )
    panels = [
        _limit_panel(name, unit, rows)
        for name, rows in zip(roster.links.names, tried, strict=False)
    ]
    rows = [
        (name, limit, number(bound), number(value, error), number(*gain) if limit != own else "")
        for name, own, found in zip(roster.links.names, roster.links.limits, tried, strict=False)
        for limit, bound, value, error, *gain in found
    ]
    columns = ["link", "limit", "bound", "value", "gain on today's limit"]
    return [
        _links(model, policy, usual_prices(values.priced)),
        Chart("limits", f"The value against each limit, for {kind}", panels),
        Grid("What a change of limit is worth", columns, rows),
        *_priorities(
            roster,
            policy
            if isinstance(policy, ScoredPolicy) and policy.deterministic
            else ScoredPolicy(model, values.table),
            policy,
        ),
    ]


def _family(policy: StepPolicy) -> str:
    if isinstance(policy, ResolvingPolicy):
        return "resolving"
    return "lagrangian" if policy.deterministic else "drawn"


def _links(model: Model, policy: StepPolicy, prices: Floats) -> Grid:
    """A link *binds* at a step if not even the least amount that any action uses is left."""
    roster, used = roster_of(model), _uses(model, policy)
    rows = []
    for link, (name, limit, is_exact) in enumerate(zip(*roster.links[:3], strict=True)):
        amounts = roster.arrays.uses[:, link]
        least = np.abs(amounts[amounts != 0]).min(initial=np.inf)
        binds = np.mean(used[:, link] + least > limit + roster.links.slack[link])
        shown = (
            brief(float(prices[link]), 4),
            brief(float(used[:, link].mean()), 4),
            percent(float(binds)),
        )
        rows.append((name, f"{'exactly' if is_exact else 'at most'} {limit:g}", *shown))
    columns = ["link", "limit", "price of a unit for a step", "mean use", "steps at which it binds"]
    return Grid("The links", columns, rows)


def _uses(model: Model, policy: StepPolicy) -> Floats:
    """Of each link, at each step of some paths."""
    roster, criterion = roster_of(model), model.criterion
    cost = step_cost(model) + (policy.call_cost if isinstance(policy, FleetPolicy) else 50)
    usual = (
        500 if criterion.kind == "average" else min(500, int(3 / (1 - criterion.discount + 1e-9)))
    )
    steps = criterion.horizon or usual
    walks = walk(
        model, policy, int(np.clip(WALK_WORK / cost / steps, 2, 40)), steps, stream(0, "picture")
    )
    kept = (walks.actions >= 0) & (walks.times >= WARM_UP * steps * (criterion.kind == "average"))
    if isinstance(policy, FleetPolicy):
        return roster.arrays.uses[walks.pairs[kept]].sum(axis=1)
    labels, states = (
        action_labels(model.space),
        model.places(walks.states[kept]) + roster.first_rows,
    )
    met = list(zip(walks.actions[kept], states, walks.times[kept], strict=True))[:3_000]
    used = [
        roster.arrays.uses[roster.pairs_of(labels[a], rows, t)].sum(axis=0) for a, rows, t in met
    ]
    return np.array(used or [0 * roster.links.limits])


def _tried_limits(values: FleetValues, policy: StepPolicy, link: int) -> list[tuple[float, ...]]:
    """Each limit, its bound, its value with the error, and its gain with the error."""
    model, roster = values.model, roster_of(values.model)
    own, amounts = roster.links.limits[link], roster.arrays.uses[:, link]
    step = 1.0 if not (amounts % 1).any() else 0.05 * abs(own) or np.abs(amounts).max()
    far, found = step * max(2, round(REACH * abs(own) / step)), {}
    for limit in (own, own - far, own - step, own + step, own + far):
        with suppress(InputError):  # the fleet might then have no feasible action
            limits = np.where(
                np.arange(len(roster.links.names)) == link, limit, roster.links.limits
            )
            other = _with_roster(model, roster.limited_to(limits))
            found[limit] = FleetValues(
                other, values.priced if limit == own else repriced(values.priced, limits)
            )
    if model.offers(Capability.OWN_STEP):
        measured = _simulated(found, _family(policy), own)
    else:
        optima = {limit: _optimum(each.model) for limit, each in found.items()}
        measured = {
            limit: (value, 0.0, value - optima[own], 0.0) for limit, value in optima.items()
        }
    return [
        (limit, model.signed(found[limit].priced.bound), model.signed(value), error, gain, spread)
        for limit, (value, error, gain, spread) in sorted(measured.items())
    ]


def _with_roster(model: Model, roster: Roster) -> Model:
    if model.offers(Capability.OWN_STEP):
        forms = model.forms._replace(simulator=lambda: roster.simulator, structure=roster)
    else:
        table = joint_table(roster, 4 * model.env.max_outcomes)  # type: ignore[attr-defined]
        if table is None:
            raise InputError("It is too large.")
        forms = model.forms._replace(table=lambda: table, structure=roster)
    return Model(model.env, 0, _forms=forms)


def _optimum(model: Model) -> float:
    task = Task(1e-6, model.space.start, 100_000, Monitor())
    return optimal_values(model, task).found.at(model.space.start)[0]


def _simulated(
    found: dict[float, FleetValues], family: str, own: float
) -> dict[float, tuple[float, ...]]:
    entrants: dict[float, Entrant] = {}
    for limit, values in found.items():
        offered = fleet_entrants(values)
        entrants[limit] = offered.get(family, offered["lagrangian"])
    usual = found[own]
    race = Race.affording(
        usual.model, 0, "limits", LIMIT_WORK, entrants[own].policy, usual, negligible=1e-6
    )
    placings = {
        limit: race.on(found[limit].model).run(entrants[limit], found[limit]) for limit in found
    }
    return {limit: (p.value, p.error, *p.gain_over(placings[own])) for limit, p in placings.items()}


def _limit_panel(name: str, unit: str, rows: list[tuple[float, ...]]) -> Panel:
    limits, bounds, values, errors = np.array(rows).T[:4]
    series = [
        Series("value", limits, values, values - errors, values + errors, style="marked"),
        Series("bound", limits, bounds, style="reference"),
    ]
    return Panel(f"limit on {name}", unit, series)


def _priorities(roster: Roster, scored: ScoredPolicy, policy: StepPolicy) -> Iterator[Chart | Grid]:
    """Of a few kinds, spread over those that there are."""
    firsts: Ints = np.unique(roster.members.kind, return_index=True)[1]
    shown = firsts[np.unique(np.linspace(0, len(firsts) - 1, MOST_KINDS).round().astype(int))]
    counts, rows, lines = np.bincount(roster.members.kind), [], dict[Any, list[Series]]()
    for member in shown.tolist():
        states, actions, gains = (own[:MOST_STATES] for own in priorities(scored, member, 0))
        others = counts[roster.members.kind[member]] - 1
        name = roster.members.name(member) + f" and {others} more" * bool(others)
        rows += [
            (name, str(s), str(a), float(g)) for s, a, g in zip(states, actions, gains, strict=True)
        ]
        names = tuple(str(s[0] if isinstance(s, tuple) and len(s) == 1 else s) for s in states)
        lines.setdefault(names, []).append(Series(name, range(len(states)), gains, style="marked"))
    source = "" if scored is policy else ", by the Lagrangian values"
    caption = f"Priorities{' at the first stage' * bool(roster.criterion.horizon)}{source}"
    panels = [
        Panel("state", "gain from using the links", own, x_ticks=names)
        for names, own in lines.items()
    ]
    yield Chart("policy", caption, panels)
    yield Grid(caption, ["members", "state", "best action that uses a link", "priority"], rows)


def priorities(
    policy: ScoredPolicy, member: int, stage: int
) -> tuple[list[Any], list[Any], Floats]:
    """A member's states that have a choice; in each, the best action among those that use more than
    the least, and what it gains on the best of the others."""
    roster, table, own = policy.roster, policy.table, policy.roster.table_of(member)
    rows = slice(roster.first_rows[member], roster.first_rows[member] + len(own.states))
    pairs, first = roster.pairs_at(stage, rows)
    version = (
        min(stage, len(table.scores) - 1) if not len(table.offsets) else len(table.offsets) * 3 // 4
    )
    owner, actions = owners(first), roster.arrays.action[pairs]
    scores = table.scores[version, rows.start + table.shift[member] + owner, actions]
    load = np.abs(roster.arrays.uses[pairs]).sum(axis=1)
    is_more = load > np.minimum.reduceat(load, first[:-1])[owner]
    using, idle = (np.where(mask, scores, -np.inf) for mask in (is_more, ~is_more))
    best, gains = (
        first[:-1] + group_argmax(using, first),
        group_max(using, first) - group_max(idle, first),
    )
    kept = np.flatnonzero(np.isfinite(gains))
    return [own.states[k] for k in kept], [own.actions[a] for a in actions[best[kept]]], gains[kept]


def priority_rows(
    policy: FleetPolicy, model: Model, found: Valuation | None, as_text: bool
) -> Iterator[Batch] | None:
    """None unless the policy is one of priorities."""
    stages, roster = range(policy.period), policy.roster
    count = len(stages) * np.diff(roster.first_row)[roster.members.kind].sum()
    if not (isinstance(policy, ScoredPolicy) and policy.deterministic) or count > MOST_ROWS // 10:
        return None

    def batch(member: int, stage: int) -> Batch:
        states, actions, gains = priorities(policy, member, stage)
        named = [list(map(str, own)) if as_text else own for own in (states, actions)]
        columns = {"member": [member] * len(states), "state": named[0], "action": named[1]}
        return (
            columns
            | {"priority": gains.tolist()}
            | ({"stage": [stage] * len(states)} if len(stages) > 1 else {})
        )

    return (batch(member, stage) for stage in stages for member in range(len(roster)))
