"""Finding the best of several policies, on common paths."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from adprun.core.environment import Capability
from adprun.core.errors import InfeasibleError
from adprun.core.monitor import Monitor
from adprun.models.model import Model
from adprun.models.rules import declared_rules
from adprun.numerics.statistics import mean_interval
from adprun.policies.baselines import baselines, rule_policy
from adprun.policies.occupancy import OccupancyPolicy
from adprun.policies.stepping import StepPolicy
from adprun.policies.trials import Trials

HEAT_STEPS, FINAL_STEPS = 200_000, 4_000_000  # for each policy, at an effort of 1
FINALISTS = 4
MOST_CONSTANTS = 24


class Entrant(NamedTuple):
    name: str
    policy: StepPolicy
    parameters: Mapping[str, Any] = {}


class Placing(NamedTuple):
    entrant: Entrant
    value: float  # maximised
    error: float


def rule_entrants(model: Model, seed: int, effort: float, monitor: Monitor) -> list[Entrant]:
    """The model's rules, tuned, and its other baselines. With no rule, the constant actions too."""
    entrants, rules = [], declared_rules(model.env)
    for name, build in baselines(model).items():
        with suppress(InfeasibleError):
            if name in model.env.slow_rules and not (name in rules and rules[name].grids):
                continue  # it has nothing to tune, so it is slow at every step
            if name in rules:
                rule = rules[name]._replace(defaults={})
                policy, found = rule_policy(
                    model, rule, {}, seed, effort, Monitor(monitor.progress)
                )
                entrants.append(Entrant(name, policy, {"rule": name, **found}))
            elif isinstance(other := build(), StepPolicy):
                entrants.append(Entrant(name, other))
    if model.offers(Capability.OWN_STEP) and not rules:
        always = partial(OccupancyPolicy.always, actions=model.simulator.actions)
        labels = model.simulator.action_labels[:MOST_CONSTANTS]
        entrants += [Entrant(f"always {label}", always(k)) for k, label in enumerate(labels)]
    return entrants


def raced(
    model: Model, entrants: list[Entrant], seed: int, purpose: str, effort: float
) -> list[Placing]:
    """The best first. A short heat picks the finalists, who go on to longer paths."""

    def ranked(some: list[Entrant], name: str, steps: float) -> list[Placing]:
        trials = Trials(model, seed, f"{purpose} {name}", effort * steps)
        with np.errstate(invalid="ignore"):  # an infeasible policy's returns are infinite
            placings = [Placing(e, *mean_interval(trials.returns(e.policy))) for e in some]
        return sorted(placings, key=lambda placing: -placing.value)

    heat = ranked(entrants, "heat", HEAT_STEPS)
    return ranked([p.entrant for p in heat[:FINALISTS]], "final", FINAL_STEPS) + heat[FINALISTS:]
