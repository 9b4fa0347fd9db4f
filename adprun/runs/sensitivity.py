"""One policy on changed models: how far its value moves, and what solving again would gain.

Every model is scored with the same seed, so the changes are found path by path. The policy is held
fixed: one that looks ahead goes on believing the old numbers, and a rule goes on reading the old
settings. For a small change, the optimum moves as the fixed policy's value does (the envelope
theorem). So the change in an option's value with the first price is its delta.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from adprun.core.environment import Environment
from adprun.core.errors import InputError, either, notes_headed
from adprun.core.monitor import Monitor
from adprun.core.wording import meets_limits
from adprun.evaluation import Score, Scorer, scorer_class
from adprun.evaluation.gaps import difference
from adprun.models.arguments import has_world
from adprun.models.choices import as_plain
from adprun.models.model import Model
from adprun.models.restarting import Restart, restarted
from adprun.policies.batched import BatchPolicy
from adprun.policies.coded import FunctionPolicy, RulePolicy
from adprun.policies.policy import Policy
from adprun.policies.solution import Solution
from adprun.policies.storage import carried_over
from adprun.simulation.baselines import users_policy

# These say what the value means, so values at two levels could not be compared.
_FIXED = "criterion", "sense"


class Change(NamedTuple):
    """A setting at another level, and the environment that has it."""

    setting: str
    level: Any
    env: Environment


def changes_of(env: Environment, levels: Mapping[str, Any]) -> list[Change]:
    """Return a change for each level of each setting. All are checked before any work starts."""
    changes = []
    for setting, given in levels.items():
        is_many = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
        chosen = list(given) if is_many else [given]
        if not chosen:
            raise InputError(f"{setting} needs at least one level to try.")
        for level in chosen:
            plain = level.tolist() if isinstance(level, np.generic | np.ndarray) else level
            changes.append(Change(setting, plain, _changed(env, str(setting), plain)))
    return changes


def _changed(env: Environment, setting: str, level: Any) -> Environment:
    names = [name for name in env.setting_names() if name not in _FIXED]
    if setting == "world" and has_world(env):
        return restarted(env, Restart(world=level))
    if setting not in names:
        known = either([*names, *["world"] * has_world(env)])
        raise InputError(f"{setting} is not a setting that can be varied; try {known}.")
    return dataclasses.replace(env, **env.changed_by_check() | {setting: level})


def held_fixed(policy: Policy, model: Model) -> Policy:
    """Return a policy of one model, taking the same decisions on another."""
    if isinstance(policy, RulePolicy):
        return users_policy(partial(policy.rule.method, **policy.parameters), model)
    if isinstance(policy, FunctionPolicy):
        return users_policy(policy.function, model)
    return (
        policy.bound_to(model) if isinstance(policy, BatchPolicy) else carried_over(policy, model)
    )


def sensitivity_rows(
    scorer: Scorer,
    usual: Score,
    changes: Iterable[Change],
    solution_on: Callable[[Environment], Solution],
    at_work: Callable[[Model], AbstractContextManager[None]],
) -> list[dict[str, Any]]:
    """Return a row for each change.

    Args:
        scorer: That of the model as it is.
        usual: The policy's score there.
        changes: What to try.
        solution_on: Gives the same policy on a changed environment, with that one's model.
        at_work: Surrounds the work on a model, and puts its faults in the user's terms.
    """
    protocol = scorer.protocol
    rows = []
    for change in changes:
        label = f"{change.setting}={change.level}"
        try:
            solution = solution_on(change.env)
            model = solution._model
            assert model is not None
            with at_work(model), notes_headed(f"With {label}"):
                other = scorer_class(model)(model, protocol, scorer.seed, None, scorer.progress)
                score = other.score(solution, Monitor(scorer.progress(label)))
        except InputError as error:  # such as an action that is no longer feasible
            score = Score(evaluation="none", unresolved=str(error).rstrip("."))
        rows.append(_row(change, score, usual, scorer.model.sign))
    return rows


def _row(change: Change, score: Score, usual: Score, sign: float) -> dict[str, Any]:
    gain, error = difference(score, usual, sign)
    row = {
        "setting": change.setting,
        "level": change.level,
        "value": score.value,
        "value_error": score.value_error,
        "change": None if gain is None else sign * gain + 0.0,
        "change_error": error,
        "optimum": score.optimum,
        "bound": score.bound,
        "gap": score.gap_at_most if score.optimum is None else score.gap,
    }
    if score.grid_optimum is not None:
        row |= {"grid_optimum": score.grid_optimum, "grid_error": score.grid_error}
    if score.limits:
        row["meets_limits"] = meets_limits(vars(score))
    return row | ({"unresolved": score.unresolved} if score.unresolved else {})


def usual_levels(env: Environment, changes: Iterable[Change]) -> dict[str, Any]:
    """Return the level that each varied setting has in the model as it is."""
    levels = {change.setting: getattr(env, change.setting) for change in changes}
    return {name: as_plain(level() if callable(level) else level) for name, level in levels.items()}
