"""Rules that learn nothing: an environment's own, and those that any model has."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from adprun.compiling.streams import generator
from adprun.core.environment import Capability
from adprun.core.errors import InputError, either
from adprun.core.monitor import Monitor
from adprun.models.model import Model
from adprun.models.rules import Rule, checked_parameters, declared_rules
from adprun.policies.functions import RulePolicy
from adprun.policies.given import given_policy, tabulated
from adprun.policies.occupancy import OccupancyPolicy
from adprun.policies.policy import Policy
from adprun.policies.slopes import SlopePolicy
from adprun.policies.stepping import StepPolicy, TablePolicy
from adprun.policies.tuning import tuned_parameters

NEWSVENDOR_PATHS = 20_000


def baselines(model: Model, parameter: float | None = None) -> dict[str, Callable[[], Policy]]:
    rules: dict[str, Callable[[], Policy]] = dict(model.env.baselines(model, parameter))
    for name, rule in declared_rules(model.env).items():
        rules.setdefault(name, partial(_at_defaults, model, rule))
    if model.offers(Capability.ASSET):
        rules.setdefault("newsvendor", lambda: _newsvendor(model))
    if model.offers(Capability.SIMULATOR):
        rules.setdefault("random", lambda: random_policy(model))
    if model.offers(Capability.TABLE) and not model.offers(Capability.OWN_STEP):
        rules.setdefault("myopic", lambda: _myopic(model))
    return rules


def baseline(model: Model, name: str | None, parameter: float | None = None) -> Policy:
    """The named rule, or the model's first."""
    rules = baselines(model, parameter)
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


def _newsvendor(model: Model) -> Policy:
    """Buy once, at the start, each unit that is expected to fetch more than it costs."""
    asset = model.asset
    paths = asset.draw(generator(0, "newsvendor"), NEWSVENDOR_PATHS)
    prices = paths.sell[:, 1:] * model.criterion.discount ** np.arange(1, asset.stages + 1)
    sold_by = np.minimum(np.cumsum(paths.demand[:, 1:], axis=1), asset.capacity)
    # Unit r fetches the price of the first stage by which r units have been asked for.
    drops = prices - np.column_stack([prices[:, 1:], np.zeros(len(prices))])
    by_count = np.bincount(sold_by.ravel(), drops.ravel(), asset.capacity + 1)
    slopes = asset.blank_slopes(1)
    slopes[0] = np.minimum.accumulate(np.cumsum(by_count[:0:-1])[::-1] / NEWSVENDOR_PATHS)
    return SlopePolicy(slopes, asset.step)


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
    """A plain class's rule deals in labels. An event model's deals in arrays and positions."""
    labels = model.forms.labels

    def choose(state: Any, stage: int) -> Any:
        arguments = *parameters.values(), *[stage] * rule.staged
        if labels is None:
            return rule.method(state, *arguments)
        position = rule.method(np.array(state), *arguments)
        return labels[int(position)] if 0 <= position < len(labels) else position

    return tabulated(model, choose, rule.staged)
