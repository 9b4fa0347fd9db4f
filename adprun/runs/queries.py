"""What a policy does on a model: its Q-values, its paths and its long-run law."""

from typing import Any

import numpy as np

from adprun.core.arrays import owners
from adprun.core.environment import Capability, Environment
from adprun.core.errors import InputError, TooLargeError, require_memory
from adprun.core.settings import Count, Natural, checked
from adprun.evaluation.histories import path_columns
from adprun.models.model import Model
from adprun.policies.action_values import action_values
from adprun.policies.policy import Valuation
from adprun.policies.stepping import StepPolicy
from adprun.policies.valuation import exact_at_ends, policy_values, with_phases
from adprun.runs.api import model_for, policy_on
from adprun.runs.run import explaining
from adprun.tables.chains import long_run_law
from adprun.tables.index import index_states, locate_all
from adprun.tables.labels import action_labels, state_labels

BYTES_PER_ROW = 400


def q_values(env: Environment, policy: Any, /) -> Any:
    """A DataFrame of `state`, `action` and `q`: the worth of an action, if the policy comes next.

    A finite horizon adds `stage`. Under average reward they are relative values, r + P h - g.

    Args:
        env: The model, whose states must be few enough to list.
        policy: Anything that `evaluate` takes.

    Examples:
        >>> P = [[[0.9, 0.1], [0.0, 1.0]], [[1.0, 0.0], [0.8, 0.2]]]
        >>> env = adprun.from_arrays(P, [[5, 3], [0, -2]], discount=0.9)
        >>> adprun.q_values(env, adprun.solve(env)).q.round(1).tolist()
        [43.1, 41.8, 31.8, 35.4]
    """
    import pandas as pd

    with explaining(model := model_for(env)):
        chosen = _step_policy(model, policy, "Q-values")
        space, found = model.space, _valued_everywhere(model, chosen)
        states = owners(space.first_pair)
        live = ~np.zeros(len(states), bool) if space.terminal is None else ~space.terminal[states]
        labels = action_labels(space)
        columns = {
            "state": state_labels(space, states[live]),
            "action": [labels[action] for action in space.pair_actions()[live].tolist()],
        }
        frames = []
        for stage in range(model.rule_count):
            if (worth := action_values(model, found, stage)) is None:
                raise TooLargeError("The values of all the stages do not fit in memory.")
            stages = space.stages(stage)[states[live]]
            frame = pd.DataFrame({**columns, "q": model.signed(worth[live])})
            frames.append(frame.assign(stage=stages) if model.criterion.horizon else frame)
    return pd.concat(frames, ignore_index=True)


def _valued_everywhere(model: Model, policy: StepPolicy) -> Valuation:
    """The policy's values in each of the model's listed states, wherever it goes from them."""
    own, table = policy.listed(model, also_from=model.space.coordinates)
    if table.period > 1 and model.criterion.kind != "finite":
        raise InputError(
            "The policy cycles with time, so a state and an action have no one Q-value."
        )
    found = exact_at_ends(own, policy_values(own, table.cycle))
    if own is model:
        return Valuation(np.nan, np.nan, found.values, found.bias)
    if own.space.layers is not None and model.space.layers is None:
        raise InputError(
            "Under a finite horizon, Q-values need a policy that takes promising actions."
        )
    positions = locate_all(
        own.space.index or index_states(own.space.coordinates), model.space.coordinates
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

    with explaining(model := model_for(env)):
        own, table = _step_policy(model, policy, "long-run law").listed(model)
        if own.space.layers is not None or (table.period > 1 and model.criterion.kind == "finite"):
            raise InputError(
                "The model or the policy depends on the stage, so it has no long-run law."
            )
        chain = with_phases([own.table.mdp.chain(rule) for rule in table.cycle])
        start = np.pad(own.space.start, (0, len(chain.reward) - len(own.space)))
        shares = long_run_law(chain.transitions, start).reshape(table.period, -1).sum(axis=0)
    states = pd.Index(
        state_labels(own.space, range(len(shares))), name="state", tupleize_cols=False
    )
    return pd.Series(shares, states, name="share")


def simulate(
    env: Environment, policy: Any, /, *, steps: int | None = None, paths: int = 1, seed: int = 0
) -> Any:
    """A DataFrame with a row a step: `path`, `step`, `state`, `action`, `reward`, `next_state`.

    A path stops where the process ends, and at a finite horizon, which is the default for `steps`.
    Rewards are not discounted. A terminal reward has a column of its own, on a path's last row.
    In continuous time a step is a tick of the clock, and `time` is when it is due on average.

    Args:
        env: The model.
        policy: Anything that `evaluate` takes.
        steps: The length of a path.
        paths: How many to draw.
        seed: Fixes them.

    Examples:
        >>> P = [[[0.9, 0.1], [0.0, 1.0]], [[1.0, 0.0], [0.8, 0.2]]]
        >>> env = adprun.from_arrays(P, [[5, 3], [0, -2]], discount=0.9)
        >>> len(adprun.simulate(env, {0: 0, 1: 1}, steps=5, paths=2))
        10
    """
    import pandas as pd

    model, horizon = model_for(env), model_for(env).criterion.horizon
    if steps is None and not horizon:
        raise InputError("simulate needs steps=, the length of a path.")
    steps = min(checked("steps", horizon if steps is None else steps, Count), horizon or 2**62)
    paths, seed = checked("paths", paths, Count), checked("seed", seed, Natural)
    require_memory(BYTES_PER_ROW * paths * steps, f"{paths:,} paths of {steps:,} steps")
    with explaining(model):
        return pd.DataFrame(path_columns(policy_on(model, policy), model, paths, steps, seed))


def _step_policy(model: Model, given: Any, wanted: str) -> StepPolicy:
    policy = policy_on(model, given)
    if not (isinstance(policy, StepPolicy) and model.offers(Capability.BACKUP)):
        raise InputError(f"Only a model whose states can be listed has {wanted}; try simulate.")
    return policy
