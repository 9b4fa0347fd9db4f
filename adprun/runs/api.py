"""Building, solving and scoring from Python, without Hydra's global state."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from adprun.algos import Algorithm
from adprun.bounds import Limits
from adprun.core.environment import Environment
from adprun.core.errors import InputError
from adprun.core.monitor import Monitor
from adprun.core.settings import Natural, checked
from adprun.envs.tabular import Frames, Matrices
from adprun.evaluation.bounds import find_bound
from adprun.evaluation.optimum import Optimum, find_optimum
from adprun.evaluation.score import Protocol, Score
from adprun.evaluation.scorer import Scorer
from adprun.models.model import Model
from adprun.policies.given import given_policy
from adprun.policies.policy import Policy
from adprun.policies.solution import Solution
from adprun.policies.stepping import TablePolicy
from adprun.policies.storage import carried_over
from adprun.runs.catalogue import build, check_fit, defaults, files, read_yaml, target
from adprun.runs.run import explaining, model_of
from adprun.tables.matrices import unpacked_program

_NAME = "_adprun_name"


def environment(name: str, /, **settings: Any) -> Environment:
    """The environment that `env=name` gives, with some settings changed."""
    if not isinstance(name, str):
        raise InputError(f"An environment's name must be text, not {type(name).__name__}.")
    configured = defaults("env", name) | settings
    env = build(target(configured, Environment), configured)
    setattr(env, _NAME, name)
    return env


def from_arrays(transitions: Any, rewards: Any = None, /, **settings: Any) -> Environment:
    """A model from P and R, dense or sparse; or from a QuantEcon DiscreteDP alone.

    The settings are criterion, discount, horizon, sense, start and layout, as for env=tabular;
    s_indices and a_indices, for a row for each state-action pair; staged; and terminal_reward.
    """
    if rewards is None:
        transitions, rewards, own = unpacked_program(transitions, settings.get("criterion"))
        settings = own | settings
    return build(Matrices, {"transitions": transitions, "rewards": rewards, **settings})


def from_frame(frame: Any, /, **settings: Any) -> Environment:
    """A model from a DataFrame, in any layout that a file may have, with env=tabular's settings.

    A mapping from names to DataFrames stands for the sheets of a workbook.
    """
    sheets = frame if isinstance(frame, Mapping) and frame else {"": frame}
    if not all(hasattr(sheet, "itertuples") for sheet in sheets.values()):
        raise InputError(f"from_frame needs a pandas DataFrame, not {type(frame).__name__}.")
    copies = {str(name): sheet.copy() for name, sheet in sheets.items()}
    return build(Frames, defaults("env", "tabular") | settings | {"frames": copies})


def solve(
    env: Environment, algo: str | Algorithm = "exact", /, *, seed: int = 0, **settings: Any
) -> Solution:
    """Run an algorithm, named as in `algo=name` or built by the caller."""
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
    """Score a policy, as `eval=method` does. The environment may differ from the one solved.

    The policy is a Solution; a function of the state, and perhaps the stage; a mapping from states
    to actions; a sequence with an action for each state; or a DataFrame of states and actions.
    """
    model, seed = model_for(env), checked("seed", seed, Natural)
    protocol = build(Protocol, defaults("eval", checked("method", method, str)) | settings)
    with explaining(model):
        optimum = partial(_optimum, model, protocol.max_states)
        limits = Limits(protocol.max_states, protocol.bound_effort)
        bound = partial(model.once, ("bound", limits), partial(find_bound, model, limits))
        scorer = Scorer(model, protocol, seed, optimum, bound)
        if isinstance(policy, Solution) and policy._model is model:
            return scorer.score(replace(policy, policy=policy_on(model, policy)))
        return scorer.score(Solution(policy=policy_on(model, policy), stop="converged"))


def _optimum(model: Model, max_states: int) -> Optimum | None:
    return model.once(("optimum", max_states), lambda: find_optimum(model, max_states, Monitor()))


def model_for(env: Environment) -> Model:
    _require_environment(env)
    return env.built_once(lambda: model_of(env))


def policy_on(model: Model, given: Any) -> Policy:
    """Whatever the user gave as a policy, for this model."""
    if not isinstance(given, Solution | Policy):
        return given_policy(given, model)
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
