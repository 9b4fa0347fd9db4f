"""Building, solving, scoring, querying and loading from Python, without Hydra's global state."""

import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from adprun.algos import Algorithm
from adprun.compiling.readings import Readings
from adprun.core.arrays import owners
from adprun.core.environment import Capability, Environment, is_built_in
from adprun.core.errors import InputError, Note, TooLargeError, note, require_memory
from adprun.core.monitor import Monitor
from adprun.core.progress import Lines
from adprun.core.samples import Meter
from adprun.core.settings import Count, Natural, checked
from adprun.envs.tabular import Frames, Matrices
from adprun.evaluation import Scorer, scorer_class
from adprun.evaluation.histories import path_columns
from adprun.evaluation.replay import replay_class
from adprun.evaluation.score import Evaluation, Score
from adprun.exact.chains import long_run_law
from adprun.exact.valuation import exact_at_ends, policy_values, with_phases
from adprun.models.choices import as_plain
from adprun.models.events import EventModel
from adprun.models.model import Model
from adprun.models.plain import PlainEnvironment
from adprun.models.restarting import Restart, listed_law, restarted
from adprun.policies.batched import BatchPolicy, is_agent
from adprun.policies.mixture import Mixture
from adprun.policies.policy import Decider, Policy, Valuation
from adprun.policies.rows import action_values, chosen_stages, worths_in_worlds
from adprun.policies.solution import Solution
from adprun.policies.stepping import StepPolicy, TablePolicy
from adprun.policies.storage import (
    POLICY_FILE,
    RESULT_FILE,
    carried_over,
    finished_run,
    read_policy,
    read_table,
)
from adprun.reports.files import read_json
from adprun.runs.catalogue import build, check_fit, defaults, files, read_yaml, target
from adprun.runs.request import home_of, seen_from
from adprun.runs.run import explaining, is_exact_job, model_of
from adprun.runs.sensitivity import changes_of, held_fixed, sensitivity_rows
from adprun.simulation.baselines import users_policy
from adprun.tables.index import index_states, locate_all
from adprun.tables.matrices import unpacked_program
from adprun.tables.space import action_labels, is_same_space, state_labels

_NAME = "_adprun_name"
_EXPLORED = EventModel, PlainEnvironment  # whose states depend on the start

BYTES_PER_ROW = 400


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
    _require_environment(env)
    if algo == "exact":  # it is positional, so that a setting of any name can be given
        algo = settings.pop("algo", algo)
    env_name = getattr(env, _NAME, type(env).__name__)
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
    with _at_work(model := model_for(env, is_exact_job(algo))):
        return _extensible(algo.run(model, checked("seed", seed, Natural), monitor), model)


def _extensible(solution: Solution, model: Model | None) -> Solution:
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
    model, policy = (model_for(env, True), policy) if is_exact else _starting_at(env, policy, start)
    return _scored(model, policy, protocol, seed)[1]


def _scored(
    model: Model, given: Any, protocol: Evaluation, seed: int
) -> tuple[Scorer, Score, Solution]:
    """Return a scorer, its score of what the user has given, and that as a solution."""
    watched = Lines()
    with _at_work(model):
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

    _require_environment(env)
    if not (changes := changes_of(env, levels)):
        raise InputError("sensitivity needs a setting and its levels, as in price=[4, 6].")
    protocol = build(Evaluation, defaults("eval", "auto"))
    is_exact = _is_tabulated(policy)
    scorer, usual, solution = _scored(model_for(env, is_exact), policy, protocol, seed=0)

    def solution_on(changed: Environment) -> Solution:
        with _at_work(model := model_for(changed, is_exact)):
            if isinstance(policy, Solution | Policy) or not callable(policy):
                held = held_fixed(solution._usable_policy(), model)
            else:  # code has an answer in states that only the changed model reaches
                held = users_policy(policy, model)
        return Solution(policy=held, stop="converged", _work=solution._work, _model=model)

    frame = pd.DataFrame(sensitivity_rows(scorer, usual, changes, solution_on, _at_work))
    return frame.astype(dict.fromkeys(frame.columns[2:9], float))


def _is_tabulated(given: Any) -> bool:
    """Return whether a policy is made a table in plain Python, on a model that is small."""
    policy = given.policy if isinstance(given, Solution) else given
    return isinstance(policy, TablePolicy | Mixture) or not (
        isinstance(policy, Policy) or is_agent(policy)
    )


def _starting_at(env: Environment, policy: Any, start: Any) -> tuple[Model, Any]:
    """Return the model with another start, if one is given, and the policy to use there."""
    model = model_for(env)
    if start is None:
        return model, policy
    with _at_work(model):
        if not model.can_restart:
            if not model.offers(Capability.TABLE):
                raise InputError("start= needs an event model, a plain class or a table.")
            table = _step_policy(model, policy, "another start").tabulate(model)
            law = listed_law(model.space, start, "start")
            return model.with_table(model.table.starting_from(law)), table
    is_series = hasattr(start, "iloc")
    other = model_for(restarted(env, Restart(start.to_dict() if is_series else start)))
    if isinstance(policy, Solution) and policy._model is model and policy._solved_from:
        with _at_work(other):
            if len(other.space) > len(model.space):
                note("The model's own start does not reach this one, so it was solved again.")
                return other, solve(other.env)
    return other, policy


def model_for(env: Environment, is_exact_job: bool = False) -> Model:
    """Return the environment's model, which is built again only after the user's code changes.

    An exact job may leave a small model uncompiled. The next job of another kind compiles it.
    """
    _require_environment(env)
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
def _at_work(model: Model) -> Iterator[None]:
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


def _require_environment(env: Any) -> None:
    if not isinstance(env, Environment):
        hint = (
            f"adprun.environment({env!r})" if isinstance(env, str) else "an instance of your class"
        )
        raise InputError(
            f"The first argument must be an environment, such as {hint}; not {env!r:.60}."
        )


def q_values(env: Environment, policy: Any, /, *, world: Any = None, stage: Any = None) -> Any:
    """A DataFrame of `state`, `action` and `q`: the worth of an action, if the policy comes next.

    A finite horizon adds `stage`. Under average reward they are relative values, r + P h - g.

    Args:
        env: The model, whose states must be few enough to list.
        policy: Anything that `evaluate` takes.
        world: For a model that has one: a world, or a list of them. It adds a column `world`. The
            Q-values are then the policy's fitted ones, which have no proved error.
        stage: Under a finite horizon: a stage, or a list of them. By default all.

    Examples:
        >>> P = [[[0.9, 0.1], [0.0, 1.0]], [[1.0, 0.0], [0.8, 0.2]]]
        >>> env = adprun.from_arrays(P, [[5, 3], [0, -2]], discount=0.9)
        >>> adprun.q_values(env, adprun.solve(env)).q.round(1).tolist()
        [43.1, 41.8, 31.8, 35.4]
    """
    import pandas as pd

    with _at_work(model := model_for(env)):
        wanted = chosen_stages(model, stage)
        if world is not None:
            return pd.DataFrame(worths_in_worlds(policy_on(model, policy), model, world, wanted))
        if model.offers(Capability.WORLD):
            raise InputError("The model has a world, so Q-values need world=, one or a list.")
        chosen = _step_policy(model, policy, "Q-values")
        space = model.space
        found = _valued_everywhere(model, chosen)
        states = owners(space.first_pair)
        live = ~np.zeros(len(states), bool) if space.terminal is None else ~space.terminal[states]
        labels = action_labels(space)
        columns = {
            "state": state_labels(space, states[live]),
            "action": [labels[action] for action in space.pair_actions()[live].tolist()],
        }
        frames = []
        for phase in wanted if space.layers is None else [0]:
            if (worth := action_values(model, found, phase)) is None:
                raise TooLargeError("The values of all the stages do not fit in memory.")
            stages = space.stages(phase)[states[live]]
            frame = pd.DataFrame({**columns, "q": model.signed(worth[live])})
            frame = frame.assign(stage=stages) if model.criterion.horizon else frame
            frames.append(frame[np.isin(stages, wanted)])
    return pd.concat(frames, ignore_index=True)


def _valued_everywhere(model: Model, policy: StepPolicy) -> Valuation:
    """Return the policy's values in each listed state, wherever it goes from there."""
    listed, table = policy.listed(model, also_from=model.space.coordinates)
    if table.period > 1 and model.criterion.kind != "finite":
        raise InputError(
            "The policy cycles with time, so a state and an action have no one Q-value."
        )
    found = exact_at_ends(listed, policy_values(listed, table.cycle))
    if listed is model:
        return Valuation(np.nan, np.nan, found.values, found.bias)
    if listed.space.layers is not None and model.space.layers is None:
        raise InputError(
            "Under a finite horizon, Q-values need a policy that takes promising actions."
        )
    positions = locate_all(
        listed.space.index or index_states(listed.space.coordinates), model.space.coordinates
    )
    bias = None if found.bias is None else found.bias[positions]
    return Valuation(np.nan, np.nan, found.values[..., positions], bias)


def stationary(env: Environment, policy: Any, /) -> Any:
    """A Series of the long-run share of time in each state, from the model's start.

    Args:
        env: The model, whose states must be few enough to list.
        policy: Anything that `evaluate` takes.

    Examples:
        >>> P = [[[0.9, 0.1], [0.0, 1.0]], [[1.0, 0.0], [0.8, 0.2]]]
        >>> env = adprun.from_arrays(P, [[5, 3], [0, -2]], discount=0.9)
        >>> adprun.stationary(env, {0: 0, 1: 1}).round(3).tolist()
        [0.889, 0.111]
    """
    import pandas as pd

    with _at_work(model := model_for(env)):
        listed, table = _step_policy(model, policy, "long-run law").listed(model)
        if listed.space.layers is not None or (
            table.period > 1 and model.criterion.kind == "finite"
        ):
            raise InputError(
                "The model or the policy depends on the stage, so it has no long-run law."
            )
        chain = with_phases([listed.table.mdp.chain(decisions) for decisions in table.cycle])
        start = np.pad(listed.space.start, (0, len(chain.reward) - len(listed.space)))
        shares = long_run_law(chain.transitions, start).reshape(table.period, -1).sum(axis=0)
    states = pd.Index(
        state_labels(listed.space, range(len(shares))), name="state", tupleize_cols=False
    )
    return pd.Series(shares, states, name="share")


def simulate(
    env: Environment,
    policy: Any,
    /,
    *,
    steps: int | None = None,
    paths: int = 1,
    seed: int = 0,
    start: Any = None,
    events: Any = None,
    world: Any = None,
) -> Any:
    """A DataFrame with a row a step: `path`, `step`, `state`, `action`, `reward`, `next_state`.

    A path stops where the process ends, and at a finite horizon, which is the default for `steps`.
    Rewards are not discounted. A terminal reward has a column of its own, on a path's last row.
    In continuous time a step is a tick of the clock, and `time` is when it is due on average.
    A model with a world has a column `world`. An event model has a column `event`, which `events=`
    can replay; at a tick of the clock at which nothing happens, it is empty. Each quantity of a
    measure or a limit has a column of its own.

    Args:
        env: The model.
        policy: Anything that `evaluate` takes.
        steps: The length of a path.
        paths: How many to draw.
        seed: Fixes them.
        start: In place of the model's own, as for `evaluate`.
        events: For an event model, one for each step: a history to replay in place of drawing.
        world: For a model that has one, its recorded numbers, to backtest on: a row for each
            stage. Several paths have a first axis of their own, or a column `path`.

    Examples:
        >>> P = [[[0.9, 0.1], [0.0, 1.0]], [[1.0, 0.0], [0.8, 0.2]]]
        >>> env = adprun.from_arrays(P, [[5, 3], [0, -2]], discount=0.9)
        >>> len(adprun.simulate(env, {0: 0, 1: 1}, steps=5, paths=2))
        10
    """
    import pandas as pd

    model, policy = _starting_at(env, policy, start)
    horizon = model.criterion.horizon
    seed = checked("seed", seed, Natural)
    if events is not None or world is not None:
        if paths != 1 or (events is not None and world is not None):
            raise InputError("events= replays one path, and world= those it holds; give one alone.")
        steps = None if steps is None else checked("steps", steps, Count)
        frames = map(pd.DataFrame, _replayed(model, policy, events, world, steps, seed))
        return pd.concat(
            [frame.assign(path=k) for k, frame in enumerate(frames)], ignore_index=True
        )
    if steps is None and not horizon:
        raise InputError("simulate needs steps=, the length of a path.")
    steps = min(checked("steps", horizon if steps is None else steps, Count), horizon or 2**62)
    paths = checked("paths", paths, Count)
    require_memory(BYTES_PER_ROW * paths * steps, f"{paths:,} paths of {steps:,} steps")
    with _at_work(model):
        return pd.DataFrame(path_columns(policy_on(model, policy), model, paths, steps, seed))


def _replayed(
    model: Model, given: Any, events: Any, worlds: Any, steps: int | None, seed: int
) -> list[dict[str, Any]]:
    """Return the columns of each path that follows the recorded events or worlds."""
    with _at_work(model):
        if not (isinstance(given, Solution) and given._model is model):
            given = Solution(policy=policy_on(model, given), stop="converged", _model=model)
        replay = replay_class(model)(model, given.act, np.random.default_rng(seed))
        if worlds is not None:
            return replay.of_worlds(worlds, steps)
        return [replay.of_events(events, steps)]


def _step_policy(model: Model, given: Any, wanted: str) -> StepPolicy:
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
    with _at_work(model := model_for(env)):
        return ModelEnv(model)


def load(folder: str | os.PathLike[str], /) -> Solution:
    """The Solution of a finished run, whose `act` takes the same decisions as it did then.

    The run's environment is built again, so a class of your own must still be importable. A policy
    that is a table can act without it, on the names of the states and actions.

    Args:
        folder: The one that the run printed.

    Examples:
        After `adprun env=queue algo=exact hydra.run.dir=outputs/queue`:

        >>> adprun.load("outputs/queue").stop
        'converged'
    """
    path = finished_run(checked("The folder", folder, str))
    result = read_json(path / RESULT_FILE)
    try:
        model, policy = _restored(path, result)
        kept = {name: result[name] for name in ("stop", "estimate", "estimate_error", "parameters")}
    except (KeyError, TypeError):
        raise InputError(f"{path / RESULT_FILE} is not a result that adprun wrote.") from None
    return _extensible(Solution(policy=policy, _model=model, **kept), model)


def load_sweep(*folders: str | os.PathLike[str]) -> Any:
    """The jobs of one sweep or several, as two DataFrames: `summary` and `traces`.

    `summary` has a row for each job, with the columns of summary.csv. `traces` has a row for each
    row of each job's trace. In both, jobs with the same `model` and `method` differ only in their
    seed. Whatever differs between the sweeps is treated as swept, with a warning.

    Args:
        *folders: Those that the sweeps printed.

    Examples:
        After `adprun -m env=queue algo=exact seed=0,1 hydra.sweep.dir=outputs/queues`:

        >>> adprun.load_sweep("outputs/queues").summary.seed.tolist()
        [0, 1]
    """
    from adprun.reports.jobs import merged
    from adprun.runs.summaries import Sweep, stored_jobs

    if not folders:
        raise InputError("load_sweep needs the folder of at least one sweep.")
    paths = [Path(checked("A sweep's folder", folder, str)).expanduser() for folder in folders]
    jobs, notes = merged(list(map(stored_jobs, paths)))
    for text in notes:
        note(text)
    return Sweep(jobs)


def _restored(folder: Path, result: Mapping[str, Any]) -> tuple[Model | None, Policy]:
    """Return a stored run's model and policy. A table does without a model that has changed."""
    table = read_table(folder / POLICY_FILE)
    try:
        model = _model(folder, result)
        with _at_work(model), warnings.catch_warnings(action="ignore", category=Note):
            policy = read_policy(folder / POLICY_FILE, model)
    except InputError:
        if table is None:
            raise
        return None, table
    same = table and isinstance(policy, TablePolicy) and is_same_space(table.space, policy.space)
    return (None, table) if table and not same else (model, policy)


def _model(folder: Path, result: Mapping[str, Any]) -> Model:
    settings = seen_from(home_of(folder), result["settings"]["env"])
    with warnings.catch_warnings(action="ignore", category=Note):  # the run has given them
        env = build(target(settings, Environment), settings)
        env.take_seed(result["seed"])
        return model_for(env)
