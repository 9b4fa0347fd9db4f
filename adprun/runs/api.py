"""Building, solving and scoring from Python, without Hydra's global state."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from adprun.algos import Algorithm
from adprun.compiling.readings import Readings, methods_of
from adprun.core.environment import Environment
from adprun.core.errors import InputError
from adprun.core.monitor import Monitor
from adprun.core.settings import Natural, checked
from adprun.envs.tabular import Frames, Matrices
from adprun.evaluation.score import Protocol, Score
from adprun.evaluation.scorer import scorer_class
from adprun.models.model import Model
from adprun.policies.baselines import users_policy
from adprun.policies.policy import Policy
from adprun.policies.solution import Solution
from adprun.policies.stepping import TablePolicy
from adprun.policies.storage import carried_over
from adprun.runs.catalogue import build, defaults, files, read_yaml, target
from adprun.runs.fitting import check_fit
from adprun.runs.run import explaining, model_of
from adprun.tables.matrices import unpacked_program

_NAME = "_adprun_name"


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
    setattr(env, _NAME, name)
    return env


def from_arrays(transitions: Any, rewards: Any = None, /, **settings: Any) -> Environment:
    """A model from P and R, dense or sparse; or from a QuantEcon DiscreteDP alone.

    A clean sparse matrix is not copied, so it must not change while the model is in use.

    Args:
        transitions: P. A matrix for each action, an array with three axes, or one matrix with a
            row for each state-action pair. A row of zeros marks an infeasible action.
        rewards: R, by state; by state and action; or shaped like P.
        **settings: `criterion`, `discount`, `horizon`, `sense`, `start` and `layout`, as for
            `env=tabular`; `s_indices` and `a_indices`, the state and action of each row of P;
            `staged`, if the first axis of P and R is the stage; and `terminal_reward`.

    Examples:
        >>> P = [[[0.9, 0.1], [0.0, 1.0]], [[1.0, 0.0], [0.8, 0.2]]]
        >>> env = adprun.from_arrays(P, [[5, 3], [0, -2]], discount=0.9)
        >>> adprun.solve(env).values.round(2).tolist()
        [43.08, 35.38]
    """
    if rewards is None:
        transitions, rewards, own = unpacked_program(transitions, settings.get("criterion"))
        settings = own | settings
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


def solve(
    env: Environment, algo: str | Algorithm = "exact", /, *, seed: int = 0, **settings: Any
) -> Solution:
    """Run an algorithm, and return the policy that it finds.

    Args:
        env: The model.
        algo: A name, as in `algo=name`; or an `Algorithm` that you have built.
        seed: Fixes the algorithm's random numbers.
        **settings: The named algorithm's, such as `tolerance`.

    Examples:
        >>> solution = adprun.solve(adprun.environment("queue"), "policy_iteration")
        >>> round(solution.estimate, 4), solution.stop
        (92.019, 'converged')
    """
    _require_environment(env)
    env_name = getattr(env, _NAME, type(env).__name__)
    algo_name = algo if isinstance(algo, str) else type(algo).__name__
    if isinstance(algo, str):
        tuned = files("tuned").get(f"{env_name}-{algo}")
        configured = defaults("algo", algo) | (read_yaml(tuned)["algo"] if tuned else {}) | settings
        algo = build(target(configured, Algorithm), configured)
    elif not isinstance(algo, Algorithm):
        raise InputError(f"The algorithm must be a name or an adprun.Algorithm, not {algo!r}.")
    elif settings:
        raise InputError("Give settings to the algorithm's own constructor, or name the algorithm.")
    check_fit(env, algo, env_name, algo_name)
    with explaining(model := model_for(env)):
        return algo.run(model, checked("seed", seed, Natural), Monitor())


def evaluate(
    env: Environment, policy: Any, method: str = "auto", /, *, seed: int = 0, **settings: Any
) -> Score:
    """Score a policy against the optimum, or against a bound on it.

    Args:
        env: The model. It may differ from the one that was solved.
        policy: A `Solution`; a function of the state, and perhaps the stage; a mapping from states
            to actions; a sequence with an action for each state; or a DataFrame of both.
        method: `auto`, `exact` or `monte_carlo`, as in `eval=method`.
        seed: Fixes the simulated paths.
        **settings: Those of `eval`, such as `paths`, `max_states` and `bound`.

    Examples:
        >>> P = [[[0.9, 0.1], [0.0, 1.0]], [[1.0, 0.0], [0.8, 0.2]]]
        >>> env = adprun.from_arrays(P, [[5, 3], [0, -2]], discount=0.9)
        >>> round(adprun.evaluate(env, {0: 0, 1: 0}).gap, 3)
        0.665
    """
    model, seed = model_for(env), checked("seed", seed, Natural)
    protocol = build(Protocol, defaults("eval", checked("method", method, str)) | settings)
    with explaining(model):
        scorer = scorer_class(model)(model, protocol, seed)
        if isinstance(policy, Solution) and policy._model is model:
            return scorer.score(replace(policy, policy=policy_on(model, policy)))
        return scorer.score(Solution(policy=policy_on(model, policy), stop="converged"))


def model_for(env: Environment) -> Model:
    _require_environment(env)

    def build() -> tuple[Model, Readings]:
        return model_of(env), Readings(env, methods_of(env))

    # A notebook may edit a constant, or define a helper again, and go on with the same object.
    model: Model = env.built_once(build, lambda built: bool(built[1].changed()))[0]
    return model


def policy_on(model: Model, given: Any) -> Policy:
    """Whatever the user gave as a policy, for this model."""
    if not isinstance(given, Solution | Policy):
        return users_policy(given, model)
    policy = given._usable_policy() if isinstance(given, Solution) else given
    own = isinstance(given, Solution) and given._model is model
    return policy if own and not isinstance(policy, TablePolicy) else carried_over(policy, model)


def _require_environment(env: Any) -> None:
    if not isinstance(env, Environment):
        hint = (
            f"adprun.environment({env!r})" if isinstance(env, str) else "an instance of your class"
        )
        raise InputError(
            f"The first argument must be an environment, such as {hint}; not {env!r:.60}."
        )
