"""Policies that learn nothing: a model's own rules, and those that any model has.

They are scored beside a run's policy, and the best of them is where a learner starts.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial, singledispatch
from typing import Any, TypeAlias

import numpy as np

from adprun.core.environment import Capability
from adprun.core.errors import InfeasibleError, InputError, either
from adprun.core.monitor import Monitor
from adprun.models.choices import Choices, action_grid
from adprun.models.declarations import Rule, checked_parameters, declared_rules
from adprun.models.model import FEW_STATES, Model
from adprun.policies.coded import RulePolicy
from adprun.policies.given import given_policy, tabulated
from adprun.policies.occupancy import ConstantPolicy, OccupancyPolicy
from adprun.policies.policy import Policy
from adprun.policies.stepping import StepPolicy, TablePolicy
from adprun.policies.values import NetworkValues
from adprun.simulation.asking import table_at_places
from adprun.simulation.race import Entrant
from adprun.simulation.tuning import tuned_parameters

# With up to this many actions, each enters a race as a constant policy. With more, one is searched
# for.
MOST_CONSTANTS = 24
# With more actions than this, the random policy is too slow for what it tells.
MOST_RANDOM = 200
# The search for the best constant gets this share of a rule's effort, and at most this work.
CONSTANT_EFFORT = 0.2
CONSTANT_WORK = 20_000_000
# A baseline's model is not counted beyond this many states, since exact tuning would not repay.
EXACTLY_TUNED_STATES = 100_000

# Each baseline by its name. It is built only if it is wanted, since that may mean tuning it.
Builders: TypeAlias = dict[str, Callable[[], Policy]]


def baselines(model: Model, parameter: float | None = None) -> Builders:
    """Return all of the model's: its own first. `parameter` is for those that have one."""
    builders: Builders = dict(model.env.baselines(model, parameter))
    for name, rule in declared_rules(model.env).items():
        builders.setdefault(name, partial(_at_defaults, model, rule))
    for name, build in general_baselines(model).items():
        builders.setdefault(name, build)
    return builders


@singledispatch
def general_baselines(model: Model) -> Builders:
    """Return those that every model of its kind has."""
    builders: Builders = {}
    if model.offers(Capability.SIMULATOR) and model.lists_actions:
        builders["random"] = partial(random_policy, model)
    if model.offers(Capability.OWN_STEP):
        builders["best_constant"] = lambda: best_constant(model, 0, 1.0, Monitor()).policy
        builders["myopic"] = lambda: NetworkValues.zero(model).greedy()
    elif model.offers(Capability.TABLE):
        builders["myopic"] = partial(_myopic, model)
    return builders


@singledispatch
def stand_ins(model: Model) -> tuple[str, ...]:
    """Return the general baselines that take time, and so only stand in for a missing rule."""
    return ("best_constant", "myopic") if model.offers(Capability.OWN_STEP) else ()


def compared_baselines(model: Model, knows_optimum: bool) -> Builders:
    """Return those that a run scores beside its policy."""
    declared = {*model.env.baselines(model, None), *declared_rules(model.env)}
    left_out = set(model.env.slow_rules)
    if knows_optimum or declared - left_out:
        left_out |= set(stand_ins(model)) - declared
    if model.offers(Capability.OWN_STEP) and model.simulator.actions > MOST_RANDOM:
        left_out |= {"random"} - declared
    return {name: build for name, build in baselines(model).items() if name not in left_out}


def baseline(model: Model, name: str | None, parameter: float | None = None) -> Policy:
    """Return the named baseline, or the model's first."""
    builders = baselines(model, parameter)
    if not builders:
        raise InputError("The model has no rule; mark one with @adprun.rule.")
    if name is not None and name not in builders:
        raise InputError(f"algo.policy must be {either(list(builders))} here, not {name!r}.")
    return builders[name or next(iter(builders))]()


def random_policy(model: Model) -> StepPolicy:
    """Return the policy that takes every feasible action with equal chance."""
    if model.offers(Capability.OWN_STEP) and not model.is_plain:
        return OccupancyPolicy(np.ones((1, 1, model.simulator.actions)))
    counts = np.diff(model.space.first_pair)
    return TablePolicy(np.repeat(1 / counts, counts)[None], model.space)


def _myopic(model: Model) -> Policy:
    """Return the table that takes the best immediate reward."""
    return TablePolicy(model.table.mdp.greedy(np.zeros(len(model.space)))[None], model.space)


def best_constant(model: Model, seed: int, effort: float, monitor: Monitor) -> Entrant:
    """Return the best action to take always. Its components are tuned as if they were a rule's."""
    labels = model.simulator.action_labels
    sizes, cells = action_grid(labels)
    if len(cells):  # the actions do not fill a grid, so they are searched as one list
        sizes = [len(labels)]

    def policy_for(places: dict[str, int]) -> ConstantPolicy:
        return ConstantPolicy(int(np.ravel_multi_index(list(places.values()), sizes)))

    grids = {str(axis): range(size) for axis, size in enumerate(sizes)}
    most_work = CONSTANT_WORK * max(effort, 0.5)
    places = tuned_parameters(
        grids, policy_for, model, seed, CONSTANT_EFFORT * effort, monitor, most_work
    )
    best = policy_for(places)
    return Entrant(f"always {labels[best.action]}", best)


def users_policy(given: Any, model: Model, name: str = "") -> Policy:
    """Return what `given_policy` does, except that a method marked as a rule is read as one."""
    method = given.func if isinstance(given, partial) else given
    if not hasattr(method, "rule_parameters"):
        return given_policy(model, given, name)
    owner = getattr(method, "__self__", model.env)
    rule = declared_rules(owner).get(method.__name__)
    if rule is None:
        raise InputError(f"{type(owner).__name__} has no rule {method.__name__}.")
    parameters = given.keywords if isinstance(given, partial) else {}
    return rule_policy(model, rule, parameters)[0]


def _at_defaults(model: Model, rule: Rule) -> Policy:
    """Return a rule as a baseline, whose tuning is reported to the model's listener."""
    is_listed = bool(rule.grids) and model.may_list(EXACTLY_TUNED_STATES)
    return rule_policy(model, rule, {}, monitor=Monitor(model.progress), is_listed=is_listed)[0]


def rule_policy(
    model: Model,
    rule: Rule,
    given: Mapping[str, Any],
    seed: int = 0,
    effort: float = 1.0,
    monitor: Monitor | None = None,
    is_listed: bool | None = None,
) -> tuple[StepPolicy, dict[str, Any]]:
    """Return a rule's policy and its parameters, tuning any that has no value and no default.

    If the model `is_listed`, exact values may guide the tuning. By default a small one is.
    """
    fixed = checked_parameters(rule, given)
    grids = {name: [fixed[name]] if name in fixed else grid for name, grid in rule.grids.items()}
    example = {name: grid[0] for name, grid in grids.items()}
    policy_for = rule_builder(model, rule, example)
    if is_listed is None:
        is_listed = any(len(grid) > 1 for grid in grids.values()) and model.fits(FEW_STATES)
    monitor = monitor or Monitor()
    found = tuned_parameters(grids, policy_for, model, seed, effort, monitor, is_listed=is_listed)
    return policy_for(found), found


@singledispatch
def rule_builder(
    model: Model, rule: Rule, example: dict[str, Any]
) -> Callable[[dict[str, Any]], StepPolicy]:
    """Return a function from the rule's parameters, which are like the example, to its policy."""
    if model.origin:  # the rule is asked in the true model's own terms
        policy_for = rule_builder(model.origin.model, rule, example)
        return lambda parameters: table_at_places(policy_for(parameters), model)
    if model.offers(Capability.OWN_STEP) and not model.is_plain:
        return RulePolicy(model, rule, example).with_parameters
    return partial(_tabulated_rule, model, rule)


def _tabulated_rule(model: Model, rule: Rule, parameters: dict[str, Any]) -> StepPolicy:
    """Return the rule as a table. An event model's rule may give positions in place of labels."""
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
    """Return the model's rules, tuned, and its other baselines, for a race.

    A model with no rule also enters constant actions. A baseline that is infeasible is left out.
    """
    rules = declared_rules(model.env)
    compared = compared_baselines(model, knows_optimum=True)
    entrants = []
    with monitor.aside() as tuning:
        for name in baselines(model):
            with suppress(InfeasibleError):
                if name in rules and (name in compared or rules[name].grids):
                    rule = rules[name]._replace(defaults={})
                    policy, found = rule_policy(model, rule, {}, seed, effort, tuning, False)
                    entrants.append(Entrant(name, policy, {"rule": name, **found}))
                elif name in compared and isinstance(other := compared[name](), StepPolicy):
                    entrants.append(Entrant(name, other))
        if rules or not stand_ins(model):
            return entrants
        if model.simulator.actions > MOST_CONSTANTS:
            return [*entrants, best_constant(model, seed, effort, tuning)]
    labels = enumerate(model.simulator.action_labels)
    return entrants + [Entrant(f"always {label}", ConstantPolicy(k)) for k, label in labels]
