"""Rules that learn nothing: an environment's own, and those that any model has."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial, singledispatch
from typing import Any

import numpy as np

from adprun.core.environment import Capability
from adprun.core.errors import InfeasibleError, InputError, either
from adprun.core.monitor import Monitor
from adprun.models.choices import Choices
from adprun.models.declarations import Rule, checked_parameters, declared_rules
from adprun.models.model import Model
from adprun.policies.coded import RulePolicy
from adprun.policies.given import given_policy, tabulated
from adprun.policies.occupancy import OccupancyPolicy
from adprun.policies.policy import Policy
from adprun.policies.stepping import StepPolicy, TablePolicy
from adprun.simulation.race import Entrant
from adprun.simulation.tuning import tuned_parameters

MOST_CONSTANTS = 24  # actions that enter a race as policies


def baselines(model: Model, parameter: float | None = None) -> dict[str, Callable[[], Policy]]:
    rules: dict[str, Callable[[], Policy]] = dict(model.env.baselines(model, parameter))
    for name, rule in declared_rules(model.env).items():
        rules.setdefault(name, partial(_at_defaults, model, rule))
    for name, build in general_baselines(model).items():
        rules.setdefault(name, build)
    return rules


@singledispatch
def general_baselines(model: Model) -> dict[str, Callable[[], Policy]]:
    """Those that every model of its kind has."""
    rules: dict[str, Callable[[], Policy]] = {}
    if model.offers(Capability.SIMULATOR) and model.lists_actions:
        rules["random"] = partial(random_policy, model)
    if model.offers(Capability.TABLE) and not model.offers(Capability.OWN_STEP):
        rules["myopic"] = partial(_myopic, model)
    return rules


def baseline(model: Model, name: str | None, parameter: float | None = None) -> Policy:
    """The named rule, or the model's first."""
    rules = baselines(model, parameter)
    if not rules:
        raise InputError("The model has no rule; mark one with @adprun.rule.")
    if name is not None and name not in rules:
        raise InputError(f"algo.policy must be {either(list(rules))} here, not {name!r}.")
    return rules[name or next(iter(rules))]()


def random_policy(model: Model) -> StepPolicy:
    """Every feasible action with equal chance."""
    if model.offers(Capability.OWN_STEP):
        return OccupancyPolicy(np.ones((1, 1, model.simulator.actions)))
    counts = np.diff(model.space.first_pair)
    return TablePolicy(np.repeat(1 / counts, counts)[None], model.space)


def _myopic(model: Model) -> Policy:
    """The best immediate reward."""
    return TablePolicy(model.table.mdp.greedy(np.zeros(len(model.space)))[None], model.space)


def users_policy(given: Any, model: Model, name: str = "") -> Policy:
    """As `given_policy`, but a method that is marked as a rule is read as one."""
    method, parameters = (given.func, given.keywords) if isinstance(given, partial) else (given, {})
    if not hasattr(method, "rule_parameters"):
        return given_policy(given, model, name)
    owner = getattr(method, "__self__", model.env)
    if (rule := declared_rules(owner).get(method.__name__)) is None:
        raise InputError(f"{type(owner).__name__} has no rule {method.__name__}.")
    return rule_policy(model, rule, parameters)[0]


def _at_defaults(model: Model, rule: Rule) -> Policy:
    return rule_policy(model, rule, {})[0]


def rule_policy(
    model: Model,
    rule: Rule,
    given: Mapping[str, Any],
    seed: int = 0,
    effort: float = 1.0,
    monitor: Monitor | None = None,
) -> tuple[StepPolicy, dict[str, Any]]:
    """The rule and its parameters. Those that are not given, and have no default, are tuned."""
    fixed = checked_parameters(rule, given)
    grids = {name: [fixed[name]] if name in fixed else grid for name, grid in rule.grids.items()}
    policy_for: Callable[[dict[str, Any]], StepPolicy] = partial(_tabulated_rule, model, rule)
    if model.offers(Capability.OWN_STEP):
        firsts = {name: grid[0] for name, grid in grids.items()}
        policy_for = RulePolicy(model, rule, firsts).with_parameters
    found = tuned_parameters(grids, policy_for, model, seed, effort, monitor or Monitor())
    return policy_for(found), found


def _tabulated_rule(model: Model, rule: Rule, parameters: dict[str, Any]) -> StepPolicy:
    """A plain class's rule deals in labels. An event model's may deal in positions."""
    labels = model.forms.labels

    def choose(state: Any, stage: int) -> Any:
        arguments = *parameters.values(), *[stage] * rule.staged
        if labels is None:
            return rule.method(state, *arguments)
        chosen = rule.method(np.array(state), *arguments)
        is_position = not isinstance(labels, Choices) and 0 <= chosen < len(labels)
        return labels[int(chosen)] if is_position else chosen

    return tabulated(model, choose, rule.staged)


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
