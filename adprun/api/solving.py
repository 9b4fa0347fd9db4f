"""Solving a model, and scoring a policy on it or on changed ones."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

from adprun.algos import Algorithm
from adprun.api.models import NAME, at_work, model_for, policy_on, require_environment, step_policy
from adprun.core.environment import Capability, Environment, is_built_in
from adprun.core.errors import InputError, Note, note
from adprun.core.monitor import Monitor
from adprun.core.progress import Lines
from adprun.core.samples import Meter
from adprun.core.settings import Count, Natural, checked
from adprun.evaluation import Scorer, scorer_class
from adprun.evaluation.score import Evaluation, Score
from adprun.models.choices import as_plain
from adprun.models.events import EventModel
from adprun.models.model import Model
from adprun.models.plain import PlainEnvironment
from adprun.models.restarting import Restart, listed_law, restarted
from adprun.policies.batched import is_agent
from adprun.policies.mixture import Mixture
from adprun.policies.policy import Decider, Policy
from adprun.policies.solution import Solution
from adprun.policies.stepping import TablePolicy
from adprun.runs.catalogue import build, check_fit, defaults, files, read_yaml, target
from adprun.runs.run import is_exact_job
from adprun.runs.sensitivity import changes_of, held_fixed, sensitivity_rows
from adprun.simulation.baselines import users_policy

_EXPLORED = EventModel, PlainEnvironment  # whose states depend on the start


def solve(
    env: Environment,
    algo: str | Algorithm = "exact",
    /,
    *,
    seed: int = 0,
    max_samples: int | None = None,
    **settings: Any,
) -> Solution:
    """Run an algorithm, and return the policy that it finds.

    Args:
        env: The model.
        algo: A name or `module.Class`, as in `algo=`; or an `Algorithm` that you have built.
        seed: Fixes the algorithm's random numbers.
        max_samples: The most transitions that a sampling method may simulate.
        **settings: The named algorithm's, such as `tolerance`.

    Examples:
        >>> solution = adprun.solve(adprun.environment("queue"), "policy_iteration")
        >>> round(solution.estimate, 4), solution.stop
        (92.019, 'converged')
    """
    require_environment(env)
    if algo == "exact":  # it is positional, so that a setting of any name can be given
        algo = settings.pop("algo", algo)
    env_name = getattr(env, NAME, type(env).__name__)
    algo_name = algo if isinstance(algo, str) else type(algo).__name__
    if isinstance(algo, str):
        tuned = files("tuned").get(f"{env_name}-{algo}")
        configured = defaults("algo", algo) | (read_yaml(tuned)["algo"] if tuned else {}) | settings
        kind = target(configured, Algorithm)
        if max_samples is not None and "max_samples" in kind.setting_names():  # a user's own
            configured["max_samples"] = max_samples
            max_samples = None
        algo = build(kind, configured)
    elif not isinstance(algo, Algorithm):
        raise InputError(f"The algorithm must be a name or an adprun.Algorithm, not {algo!r}.")
    elif settings:
        raise InputError("Give settings to the algorithm's own constructor, or name the algorithm.")
    check_fit(env, algo, env_name, algo_name)
    lines = Lines()
    lines.advise(algo_name, algo.shortened_by())
    monitor = Monitor(lines(algo_name))
    monitor.takes_interrupt = True
    monitor.meter = Meter(checked("max_samples", max_samples, Count | None))
    with at_work(model := model_for(env, is_exact_job(algo))):
        return extensible(algo.run(model, checked("seed", seed, Natural), monitor), model)


def extensible(solution: Solution, model: Model | None) -> Solution:
    """Return the solution, able to solve its model again from a state that it does not list.

    That needs an exact solution, of a model whose states are those that its start reaches.
    """
    is_exact = solution.error is not None or solution.estimate_error is not None
    if not (model and is_exact and not model.limits and isinstance(model.env, _EXPLORED)):
        return solution
    if isinstance(model.env, PlainEnvironment) and is_built_in(type(model.env)):
        return solution  # ours list every state that makes sense
    return replace(solution, _solved_from=partial(_solved_from, model.env))


def _solved_from(env: Environment, state: Any, stage: int) -> Decider:
    """Return the optimal decisions of the model, solved again with this state among its own."""
    state = as_plain(state)
    try:
        with warnings.catch_warnings(action="ignore", category=Note):
            found = solve(restarted(env, Restart(also=[(state, stage)])))
    except InputError as error:
        raise InputError(f"The model cannot be in state {state!r}. {error}") from None
    note(f"The start does not reach state {state!r}, so the model was solved again from there.")
    return found._deciders[0]


def evaluate(
    env: Environment,
    policy: Any,
    method: str = "auto",
    /,
    *,
    seed: int = 0,
    start: Any = None,
    **settings: Any,
) -> Score:
    """Score a policy against the optimum, or against a bound on it.

    Args:
        env: The model. It may differ from the one that was solved.
        policy: A `Solution`; a function of the state, and perhaps the stage; a mapping from states
            to actions; a sequence with an action for each state; a DataFrame of both; a
            `ScorePolicy`; or an agent with `predict`, that was trained through `to_gym`.
        method: `auto`, `exact` or `monte_carlo`, as in `eval=method`.
        seed: Fixes the simulated paths.
        start: In place of the model's own: a state, a list of them, or a mapping to chances.
        **settings: Those of `eval`, such as `paths`, `max_states` and `bound`.

    Examples:
        >>> P = [[[0.9, 0.1], [0.0, 1.0]], [[1.0, 0.0], [0.8, 0.2]]]
        >>> env = adprun.from_arrays(P, [[5, 3], [0, -2]], discount=0.9)
        >>> round(adprun.evaluate(env, {0: 0, 1: 0}).gap, 3)
        0.665
    """
    seed = checked("seed", seed, Natural)
    protocol = build(Evaluation, defaults("eval", checked("method", method, str)) | settings)
    if protocol.vary:
        raise InputError("To try a policy on changed models, call adprun.sensitivity.")
    is_exact = start is None and is_exact_job(protocol=protocol) and _is_tabulated(policy)
    model, policy = (model_for(env, True), policy) if is_exact else starting_at(env, policy, start)
    return _scored(model, policy, protocol, seed)[1]


def _scored(
    model: Model, given: Any, protocol: Evaluation, seed: int
) -> tuple[Scorer, Score, Solution]:
    """Return a scorer, its score of what the user has given, and that as a solution."""
    watched = Lines()
    with at_work(model):
        scorer = scorer_class(model)(model, protocol, seed, progress=watched)
        policy = policy_on(model, given)
        is_its_own = isinstance(given, Solution) and given._model is model
        solution = (
            replace(given, policy=policy)
            if is_its_own
            else Solution(policy=policy, stop="converged")
        )
        return scorer, scorer.score(solution, Monitor(watched("scoring"))), solution


def sensitivity(env: Environment, policy: Any, /, **levels: Any) -> Any:
    """A DataFrame of how one policy fares on changed models, with one setting changed at a time.

    A row has the `setting` and its `level`; the policy's `value` there and its `change`, each with
    an error; and that model's `optimum` or `bound`. Its `gap` is what is lost by not solving again,
    or beside a bound the most that can be. All the models meet the same random numbers.

    Args:
        env: The model as it is.
        policy: Anything that `evaluate` takes. It is held fixed, and never sees the change.
        **levels: For each setting, a list of its other levels. `world` gives other first worlds.

    Examples:
        >>> env = adprun.environment("queue", buffer=9)
        >>> table = adprun.sensitivity(env, adprun.solve(env), discount=[0.9, 0.99])
        >>> table.level.tolist(), bool((table.gap >= 0).all())
        ([0.9, 0.99], True)
    """
    import pandas as pd

    require_environment(env)
    if not (changes := changes_of(env, levels)):
        raise InputError("sensitivity needs a setting and its levels, as in price=[4, 6].")
    protocol = build(Evaluation, defaults("eval", "auto"))
    is_exact = _is_tabulated(policy)
    scorer, usual, solution = _scored(model_for(env, is_exact), policy, protocol, seed=0)

    def solution_on(changed: Environment) -> Solution:
        with at_work(model := model_for(changed, is_exact)):
            if isinstance(policy, Solution | Policy) or not callable(policy):
                held = held_fixed(solution._usable_policy(), model)
            else:  # code has an answer in states that only the changed model reaches
                held = users_policy(policy, model)
        return Solution(policy=held, stop="converged", _work=solution._work, _model=model)

    frame = pd.DataFrame(sensitivity_rows(scorer, usual, changes, solution_on, at_work))
    return frame.astype(dict.fromkeys(frame.columns[2:9], float))


def _is_tabulated(given: Any) -> bool:
    """Return whether a policy is made a table in plain Python, on a model that is small."""
    policy = given.policy if isinstance(given, Solution) else given
    return isinstance(policy, TablePolicy | Mixture) or not (
        isinstance(policy, Policy) or is_agent(policy)
    )


def starting_at(env: Environment, policy: Any, start: Any) -> tuple[Model, Any]:
    """Return the model with another start, if one is given, and the policy to use there."""
    model = model_for(env)
    if start is None:
        return model, policy
    with at_work(model):
        if not model.can_restart:
            if not model.offers(Capability.TABLE):
                raise InputError("start= needs an event model, a plain class or a table.")
            table = step_policy(model, policy, "another start").tabulate(model)
            law = listed_law(model.space, start, "start")
            return model.with_table(model.table.starting_from(law)), table
    is_series = hasattr(start, "iloc")
    other = model_for(restarted(env, Restart(start.to_dict() if is_series else start)))
    if isinstance(policy, Solution) and policy._model is model and policy._solved_from:
        with at_work(other):
            if len(other.space) > len(model.space):
                note("The model's own start does not reach this one, so it was solved again.")
                return other, solve(other.env)
    return other, policy
