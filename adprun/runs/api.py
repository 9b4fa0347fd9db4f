"""The same work from Python, without Hydra's global state."""

from typing import Any

from adprun.algos import Algorithm
from adprun.core.environment import Environment
from adprun.core.errors import InputError
from adprun.core.monitor import Monitor
from adprun.core.settings import Natural, checked
from adprun.envs.tabular import Matrices
from adprun.evaluation import Protocol, Score, Scorer, find_optimum
from adprun.models.model import Model
from adprun.policies.policy import Policy
from adprun.policies.solution import Solution
from adprun.policies.storage import carried_over
from adprun.runs.catalogue import build, check_fit, defaults, files, read_yaml, target
from adprun.runs.run import model_of, offering_alternatives

_NAME = "_adprun_name"


def environment(name: str, /, **settings: Any) -> Environment:
    """The environment that `env=name` gives, with some settings changed."""
    configured = defaults("env", name) | settings
    env = build(target(configured, Environment), configured)
    setattr(env, _NAME, name)
    return env


def from_arrays(transitions: Any, rewards: Any, /, **settings: Any) -> Environment:
    """A model from P and R, dense or sparse.

    The settings are criterion, discount, horizon, sense, start and layout, as for env=tabular.
    """
    return build(Matrices, {"transitions": transitions, "rewards": rewards, **settings})


def solve(
    env: Environment, algo: str | Algorithm = "exact", /, *, seed: int = 0, **settings: Any
) -> Solution:
    """Run an algorithm, named as in `algo=name` or built by the caller."""
    env_name = getattr(env, _NAME, type(env).__name__)
    algo_name = algo if isinstance(algo, str) else type(algo).__name__
    if isinstance(algo, str):
        tuned = files("tuned").get(f"{env_name}-{algo}")
        configured = defaults("algo", algo) | (read_yaml(tuned)["algo"] if tuned else {}) | settings
        algo = build(target(configured, Algorithm), configured)
    elif settings:
        raise InputError("Give settings to the algorithm's own constructor, or name the algorithm.")
    check_fit(env, algo, env_name, algo_name)
    with offering_alternatives(env):
        return algo.run(_model(env), checked("seed", seed, Natural), Monitor())


def evaluate(
    env: Environment,
    policy: Solution | Policy,
    method: str = "auto",
    /,
    *,
    seed: int = 0,
    **settings: Any,
) -> Score:
    """Score a policy, as `eval=method` does. The environment may differ from the one solved."""
    model, protocol = _model(env), build(Protocol, defaults("eval", method) | settings)
    chosen = policy.policy if isinstance(policy, Solution) else policy
    if chosen is None:
        raise InputError("The run diverged, so there is no policy to evaluate.")
    with offering_alternatives(env):
        scorer = Scorer(
            model,
            protocol,
            checked("seed", seed, Natural),
            lambda: find_optimum(model, protocol.max_states, Monitor()),
        )
        return scorer.score(Solution(policy=carried_over(chosen, model), stop="converged"))


def _model(env: Environment) -> Model:
    return env.in_use(lambda: model_of(env))
