"""Questions about a policy: its Q-values, its long-run law and its paths."""

from typing import Any

import numpy as np

from adprun.api.models import at_work, model_for, policy_on, step_policy
from adprun.api.solving import starting_at
from adprun.core.arrays import owners
from adprun.core.environment import Capability, Environment
from adprun.core.errors import InputError, TooLargeError, require_memory
from adprun.core.settings import Count, Natural, checked
from adprun.evaluation.histories import path_columns
from adprun.evaluation.replay import replay_class
from adprun.exact.chains import long_run_law
from adprun.exact.valuation import exact_at_ends, policy_values, with_phases
from adprun.models.clock import enough_ticks
from adprun.models.model import Model
from adprun.policies.policy import Valuation
from adprun.policies.rows import action_values, chosen_stages, worths_in_worlds
from adprun.policies.solution import Solution
from adprun.policies.stepping import StepPolicy
from adprun.tables.index import index_states, locate_all
from adprun.tables.space import action_labels, state_labels

BYTES_PER_ROW = 400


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

    with at_work(model := model_for(env)):
        wanted = chosen_stages(model, stage)
        if world is not None:
            return pd.DataFrame(worths_in_worlds(policy_on(model, policy), model, world, wanted))
        if model.offers(Capability.WORLD):
            raise InputError("The model has a world, so Q-values need world=, one or a list.")
        chosen = step_policy(model, policy, "Q-values")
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

    with at_work(model := model_for(env)):
        listed, table = step_policy(model, policy, "long-run law").listed(model)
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
    In continuous time a step is a tick of the clock, and `time` is when it is due on average; or
    under a finite horizon, when it really comes.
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

    model, policy = starting_at(env, policy, start)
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
    if steps is None and model.clock and model.duration:
        steps = enough_ticks(model.clock * model.duration)
    if steps is None and not horizon:
        raise InputError("simulate needs steps=, the length of a path.")
    steps = min(checked("steps", horizon if steps is None else steps, Count), horizon or 2**62)
    paths = checked("paths", paths, Count)
    require_memory(BYTES_PER_ROW * paths * steps, f"{paths:,} paths of {steps:,} steps")
    with at_work(model):
        return pd.DataFrame(path_columns(policy_on(model, policy), model, paths, steps, seed))


def _replayed(
    model: Model, given: Any, events: Any, worlds: Any, steps: int | None, seed: int
) -> list[dict[str, Any]]:
    """Return the columns of each path that follows the recorded events or worlds."""
    with at_work(model):
        if not (isinstance(given, Solution) and given._model is model):
            given = Solution(policy=policy_on(model, given), stop="converged", _model=model)
        replay = replay_class(model)(model, given.act, np.random.default_rng(seed))
        if worlds is not None:
            return replay.of_worlds(worlds, steps)
        return [replay.of_events(events, steps)]
