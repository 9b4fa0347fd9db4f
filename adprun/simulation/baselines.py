"""Rules that learn nothing: an environment's own, and those that any model has."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial, singledispatch
from typing import Any

import numpy as np

from adprun.core.environment import Capability
from adprun.core.errors import InfeasibleError, InputError, either
from adprun.core.monitor import Monitor
from adprun.models.choices import Choices, action_grid
from adprun.models.declarations import Rule, checked_parameters, declared_rules
from adprun.models.model import Model
from adprun.policies.coded import RulePolicy
from adprun.policies.given import given_policy, tabulated
from adprun.policies.occupancy import ConstantPolicy, OccupancyPolicy
from adprun.policies.policy import Policy
from adprun.policies.stepping import StepPolicy, TablePolicy
from adprun.policies.values import NetworkValues
from adprun.simulation.race import Entrant
from adprun.simulation.tuning import tuned_parameters

MOST_CONSTANTS = 24  # actions that enter a race as policies
MOST_RANDOM = 200  # actions; asking about more at each step is too slow for what it tells
CONSTANT_EFFORT = 0.2  # of the search for the best, beside that for a rule's parameters
CONSTANT_WORK = 20_000_000  # the most that it may do at an effort of 1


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
    if model.offers(Capability.OWN_STEP):
        rules["best_constant"] = lambda: best_constant(model, 0, 1.0, Monitor()).policy
        rules["myopic"] = lambda: NetworkValues.zero(model).greedy()
    return rules


@singledispatch
def stand_ins(model: Model) -> tuple[str, ...]:
    """Return the general baselines that take time, and so only stand in for a missing rule."""
    return ("best_constant", "myopic") if model.offers(Capability.OWN_STEP) else ()


def compared_baselines(model: Model, knows_optimum: bool) -> dict[str, Callable[[], Policy]]:
    """Those that a run scores. The stand-ins take time, so they are a last resort."""
    own = {*model.env.baselines(model, None), *declared_rules(model.env)}
    left_out = set(model.env.slow_rules)
    if knows_optimum or own - left_out:
        left_out |= set(stand_ins(model)) - own
    if model.offers(Capability.OWN_STEP) and model.simulator.actions > MOST_RANDOM:
        left_out |= {"random"} - own
    return {name: rule for name, rule in baselines(model).items() if name not in left_out}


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


def best_constant(model: Model, seed: int, effort: float, monitor: Monitor) -> Entrant:
    """Each component of the action is tuned as a rule's parameter would be."""
    labels = model.simulator.action_labels
    sizes, cells = action_grid(labels)
    sizes = [len(labels)] if len(cells) else sizes

    def policy_for(places: dict[str, int]) -> ConstantPolicy:
        return ConstantPolicy(int(np.ravel_multi_index(list(places.values()), sizes)))

    grids = {str(axis): range(size) for axis, size in enumerate(sizes)}
    limits = CONSTANT_EFFORT * effort, monitor, CONSTANT_WORK * max(effort, 0.5)
    best = policy_for(tuned_parameters(grids, policy_for, model, seed, *limits))
    return Entrant(f"always {labels[best.action]}", best)


def users_policy(given: Any, model: Model, name: str = "") -> Policy:
    """As `given_policy`, but a method that is marked as a rule is read as one."""
    method, parameters = (given.func, given.keywords) if isinstance(given, partial) else (given, {})
    if not hasattr(method, "rule_parameters"):
        return given_policy(model, given, name)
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
    firsts = {name: grid[0] for name, grid in grids.items()}
    policy_for = rule_builder(model, rule, firsts)
    found = tuned_parameters(grids, policy_for, model, seed, effort, monitor or Monitor())
    return policy_for(found), found


@singledispatch
def rule_builder(
    model: Model, rule: Rule, example: dict[str, Any]
) -> Callable[[dict[str, Any]], StepPolicy]:
    """Return a function from the rule's parameters, which are like the example, to its policy."""
    if model.offers(Capability.OWN_STEP):
        return RulePolicy(model, rule, example).with_parameters
    return partial(_tabulated_rule, model, rule)


def _tabulated_rule(model: Model, rule: Rule, parameters: dict[str, Any]) -> StepPolicy:
    """A plain class's rule deals in labels. An event model's may deal in positions."""
    labels = model.forms.labels
    decide = rule.called_with(parameters, "state", "stage")

    def choose(state: Any, stage: int) -> Any:
        if labels is None:
            return decide(state, stage)
        chosen = decide(np.array(state), stage)
        is_position = not isinstance(labels, Choices) and 0 <= chosen < len(labels)
        return labels[int(chosen)] if is_position else chosen

    return tabulated(model, choose, rule.staged)


def rule_entrants(model: Model, seed: int, effort: float, monitor: Monitor) -> list[Entrant]:
    """The model's rules, tuned, and its other baselines. With no rule, the constant actions too."""
    entrants, rules = [], declared_rules(model.env)
    builders = compared_baselines(model, knows_optimum=True)
    with monitor.aside() as tuning:
        for name in baselines(model):
            with suppress(InfeasibleError):
                if name in rules and (name in builders or rules[name].grids):
                    rule = rules[name]._replace(defaults={})
                    policy, found = rule_policy(model, rule, {}, seed, effort, tuning)
                    entrants.append(Entrant(name, policy, {"rule": name, **found}))
                elif name in builders and isinstance(other := builders[name](), StepPolicy):
                    entrants.append(Entrant(name, other))
        if rules or not stand_ins(model):
            return entrants
        if model.simulator.actions > MOST_CONSTANTS:
            return [*entrants, best_constant(model, seed, effort, tuning)]
    labels = enumerate(model.simulator.action_labels)
    return entrants + [Entrant(f"always {label}", ConstantPolicy(k)) for k, label in labels]
