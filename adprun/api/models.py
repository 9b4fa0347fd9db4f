"""Building an environment, and the model that each call works on."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from adprun.compiling.readings import Readings
from adprun.core.environment import Capability, Environment
from adprun.core.errors import InputError
from adprun.core.progress import Lines
from adprun.envs.tabular import Frames, Matrices
from adprun.models.model import Model
from adprun.policies.batched import BatchPolicy
from adprun.policies.mixture import Mixture
from adprun.policies.policy import Policy
from adprun.policies.solution import Solution
from adprun.policies.stepping import StepPolicy, TablePolicy
from adprun.policies.storage import (
    carried_over,
)
from adprun.runs.catalogue import build, defaults, target
from adprun.runs.run import explaining, model_of
from adprun.simulation.baselines import users_policy
from adprun.tables.matrices import unpacked_program

NAME = "_adprun_name"  # the attribute in which an environment keeps the name it was built by


def environment(name: str, /, **settings: Any) -> Environment:
    """The environment that `env=name` gives, with some settings changed.

    Args:
        name: A name from `adprun list`, or `module.Class`.
        **settings: Those that `adprun env=NAME --help` shows. They are frozen once it is in use.

    Examples:
        >>> adprun.environment("queue", buffer=50).buffer
        50
    """
    if not isinstance(name, str):
        raise InputError(f"An environment's name must be text, not {type(name).__name__}.")
    configured = defaults("env", name) | settings
    env = build(target(configured, Environment), configured)
    setattr(env, NAME, name)
    return env


def from_arrays(transitions: Any, rewards: Any = None, /, **settings: Any) -> Environment:
    """A model from P and R, dense or sparse; or from a QuantEcon DiscreteDP alone.

    A clean sparse matrix is not copied, so it must not change while the model is in use.

    Args:
        transitions: P. A matrix for each action, in a list or by name in a dict; an array with
            three axes; or one matrix with a row for each state-action pair.
            A row of zeros marks an infeasible action.
        rewards: R, by state; by state and action; or shaped like P.
        **settings: `criterion`, `discount`, `horizon`, `sense`, `start` and `layout`, as for
            `env=tabular`, though `discount` may give one for each state;
            `s_indices` and `a_indices`, the state and action of each row of P;
            `staged`, if the first axis of P and R is the stage; `terminal_reward`; and `costs`,
            further arrays like R by name, which are measured, and may have limits in `at_most` or
            `at_least`.

    Examples:
        >>> P = [[[0.9, 0.1], [0.0, 1.0]], [[1.0, 0.0], [0.8, 0.2]]]
        >>> env = adprun.from_arrays(P, [[5, 3], [0, -2]], discount=0.9)
        >>> adprun.solve(env).values.round(2).tolist()
        [43.08, 35.38]
    """
    if np.ndim(settings.get("discount", 0)):
        settings["discounts"] = settings.pop("discount")
    if rewards is None:
        transitions, rewards, stated = unpacked_program(transitions, settings.get("criterion"))
        settings = stated | settings
    return build(Matrices, {"transitions": transitions, "rewards": rewards, **settings})


def from_frame(frame: Any, /, **settings: Any) -> Environment:
    """A model from a DataFrame, in any layout that a file may have.

    Args:
        frame: The DataFrame; or a mapping from names to DataFrames, like the sheets of a workbook.
        **settings: Those of `env=tabular`.

    Examples:
        >>> import pandas as pd
        >>> columns = ["state", "action", "next_state", "probability", "reward"]
        >>> rows = [("home", "rest", "home", 1, 1), ("home", "work", "home", 1, 2)]
        >>> adprun.solve(adprun.from_frame(pd.DataFrame(rows, columns=columns))).act("home")
        'work'
    """
    sheets = frame if isinstance(frame, Mapping) and frame else {"": frame}
    if not all(hasattr(sheet, "itertuples") for sheet in sheets.values()):
        raise InputError(f"from_frame needs a pandas DataFrame, not {type(frame).__name__}.")
    copies = {str(name): sheet.copy() for name, sheet in sheets.items()}
    return build(Frames, defaults("env", "tabular") | settings | {"frames": copies})


def model_for(env: Environment, is_exact_job: bool = False) -> Model:
    """Return the environment's model, which is built again only after the user's code changes.

    An exact job may leave a small model uncompiled. The next job of another kind compiles it.
    """
    require_environment(env)
    progress = Lines()("listing states")

    def build() -> Model:
        model = model_of(env, progress=progress, is_exact_job=is_exact_job)
        model.readings = Readings(env, model.statements)
        return model

    def is_stale(built: Any) -> bool:
        # A notebook may edit a constant, or define a helper again, and go on with the same object.
        return bool(built.readings.is_outdated() or not (is_exact_job or built.compile()))

    model: Model = env.built_once(build, is_stale)
    model.begin_job(progress)
    return model


@contextmanager
def at_work(model: Model) -> Iterator[None]:
    """Run a job on a model.

    A job may fill the model's own caches. What changes between two jobs is an edit.
    """
    try:
        with explaining(model):
            yield
    finally:
        model.readings = model.readings and model.readings.again()


def policy_on(model: Model, given: Any) -> Policy:
    """Return whatever the user gave as a policy, for this model."""
    if not isinstance(given, Solution | Policy):
        return users_policy(given, model)
    policy = given._usable_policy() if isinstance(given, Solution) else given
    if isinstance(policy, BatchPolicy):
        return policy.bound_to(model)
    is_its_own = isinstance(given, Solution) and given._model is model
    return (
        policy
        if is_its_own and not isinstance(policy, TablePolicy)
        else carried_over(policy, model)
    )


def require_environment(env: Any) -> None:
    if not isinstance(env, Environment):
        hint = (
            f"adprun.environment({env!r})" if isinstance(env, str) else "an instance of your class"
        )
        raise InputError(
            f"The first argument must be an environment, such as {hint}; not {env!r:.60}."
        )


def step_policy(model: Model, given: Any, wanted: str) -> StepPolicy:
    policy = policy_on(model, given)
    if isinstance(policy, Mixture):
        raise InputError(f"The policy tosses a coin at the start, so it has no one {wanted}.")
    if not (isinstance(policy, StepPolicy) and model.offers(Capability.BACKUP)):
        reason = model.forms.why_unlisted or "they hold real numbers, or are only simulated"
        raise InputError(
            f"Only a model whose states can be listed has {wanted}. This one's cannot be, since "
            f"{reason}; try simulate."
        )
    return policy


def to_gym(env: Environment | Model, /) -> Any:
    """A Gymnasium environment, with `action_masks()`, for agents from other libraries.

    An observation is a row of a sampler's `states`, with the stage last under a horizon. Actions
    are numbered from 0, and rewards are maximised. In place of an infeasible action, the feasible
    one with the nearest number is taken, and `info["action_taken"]` gives it. With no horizon, an
    episode is truncated after 5 / (1 - discount) steps, or after 1,000 if there is no discount.

    Args:
        env: The model; or within an algorithm, the `Model` that it was given.

    Examples:
        >>> game = adprun.to_gym(adprun.environment("queue"))
        >>> observation, info = game.reset(seed=0)
        >>> game.action_masks().tolist()
        [True, True, True, True]
    """
    try:
        from adprun.simulation.gym import ModelEnv
    except ModuleNotFoundError:
        raise InputError("to_gym needs Gymnasium: pip install gymnasium.") from None
    if isinstance(env, Model):
        return ModelEnv(env)
    with at_work(model := model_for(env)):
        return ModelEnv(model)
