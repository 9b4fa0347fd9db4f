"""Policies that run in Python, and decide for many states at once.

Each gives a score to every action, and takes the allowed one with the greatest; a tie goes to the
lowest number. On listed states that makes a table, whose value is exact. To be simulated, it is
asked about many paths together (`simulation.lockstep`), and a compiled loop replays its answers.
"""

import inspect
from abc import abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from adprun.compiling.intrinsics import Callback, call_back
from adprun.compiling.loops import Code, compiled
from adprun.core.arrays import Array, Bools, Floats, Ints, largest, offsets, owners
from adprun.core.environment import Capability
from adprun.core.errors import InputError, TooLargeError, require_memory
from adprun.features.batches import Batches
from adprun.models.faults import POLICY_RAISED, WAITING, fail, users_line
from adprun.models.model import Model
from adprun.models.simulator import Options
from adprun.policies.policy import Decider, Policy, UnstorableError, acting
from adprun.policies.stepping import StepPolicy, TablePolicy

# A table is filled in batches of at most this many states, and this many scores.
BATCH_STATES = 50_000
BATCH_SCORES = 2_000_000
# This many states are asked about again, each alone. More would find a policy that is less often
# unsteady.
ASKED_ALONE = 16
# Scores that differ by less than this share of the largest are the same, but for rounding.
ROUNDING = 1e-4

_LOWEST = np.finfo(float).min


class Replay(NamedTuple):
    """A batch policy as compiled loops are given it."""

    actions: Array  # that were found beforehand, in the order in which they will be wanted
    calls: Ints  # one number: how many decisions it has given
    address: int  # of the Python function that decides once those have run out


class BatchPolicy(StepPolicy):
    """A subclass gives the scores, and has its model by the time that it is asked."""

    deterministic = True
    is_slow = True
    decision_work: ClassVar[float]  # for one state of a batch, in the steps of a small model

    _model: Model | None = None
    _met: tuple[Array, Ints] | None = None  # a few of the vectors and times that it was asked about

    @abstractmethod
    def scores(self, states: Floats, stages: Ints, allowed: Bools) -> Floats:
        """Return a row for each state, and a column for each action."""

    @property
    def batches(self) -> Batches:
        if self._model is None:
            raise InputError("This policy has no model yet; give it to adprun.evaluate with one.")
        return Batches.of(self._model)

    @property
    def period(self) -> int:
        return self.batches.simulator.horizon or 1

    def choices(self, vectors: Array, times: Ints, allowed: Bools) -> Ints:
        """Return the action in each of the simulator's states, all of which allow some."""
        scores = np.where(
            allowed, np.maximum(self._scores(vectors, times, allowed), _LOWEST), -np.inf
        )
        if np.isnan(scores.max()):
            state = self.batches.shown(vectors[np.isnan(scores).any(axis=1).argmax()])
            raise InputError(
                f"In state {state}, the policy gives an allowed action the score NaN. If its "
                "weights have overflowed, try smaller steps, or scale the states and rewards."
            )
        return scores.argmax(axis=1)

    def _scores(self, vectors: Array, times: Ints, allowed: Bools) -> Floats:
        """Return `scores` for the simulator's states, with any failure put in the user's terms."""
        batches = self.batches
        stages = times.astype(np.int64) * (batches.simulator.horizon > 0)
        try:
            scores = np.asarray(self.scores(batches.states(vectors), stages, allowed), float)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"The policy fails on a batch of {len(vectors)} state(s): {error} "
                f"({type(error).__name__}). See {users_line(error)}."
            ) from error
        if scores.shape != allowed.shape:
            raise InputError(
                "The policy must give a row of scores for each state, with a column for each "
                f"action. Here that is the shape {allowed.shape}, but it gave {scores.shape}."
            )
        return scores

    def try_at_start(self, model: Model) -> None:
        """Ask about a start, in a batch whose shape could not be mistaken for its transpose."""
        start = model.simulator.starts[[model.simulator.likeliest_start]]
        vectors = start.repeat(3 if self.batches.actions == 2 else 2, axis=0)
        times = np.zeros(len(vectors), np.int64)
        allowed = self.batches.allowed(vectors, times)
        if allowed.any():
            self.choices(vectors, times, allowed)

    def is_sound_in(self, states: Array, times: Ints) -> bool:
        rows = slice(None, None, 1 + len(states) // ASKED_ALONE)
        times = times[rows].astype(np.int64)
        self._require_steady(states[rows], times, self.batches.allowed(states[rows], times))
        return True

    def _require_steady(self, vectors: Array, times: Ints, allowed: Bools) -> None:
        """Refuse a policy whose scores for a state are not the same when it is asked alone.

        Its value would then belong to no one rule. One difference is let pass, since rounding may
        break an agent's tie another way.
        """
        live = np.flatnonzero(allowed.any(axis=1))
        if not len(live):
            return
        self._met = vectors[live], times[live]
        together = self._scores(*self._met, allowed[live])
        alone = np.vstack([self._scores(vectors[[k]], times[[k]], allowed[[k]]) for k in live])
        differs = (~are_close(together, alone) & allowed[live]).any(axis=1)
        if differs.sum() >= min(2, len(live)):
            state = self.batches.shown(vectors[live[differs.argmax()]])
            raise InputError(
                f"In state {state}, the policy gives other scores when it is asked again. It must "
                "not draw at random, and a state's row must not depend on the rest of the batch."
            )

    def tabulate(self, model: Model) -> TablePolicy:
        space = model.space
        rows = self.period if space.layers is None else 1
        require_memory(16 * rows * len(space), "A table of this policy")
        table = np.zeros((rows, len(space)), np.int32)
        choosing = np.flatnonzero(np.diff(space.first_pair) > 1)
        if not len(choosing):
            return TablePolicy(table, space)

        some = choosing[:: 1 + len(choosing) // ASKED_ALONE]
        allowed = _positions(model, some, self.batches.actions) >= 0
        self._require_steady(model.states[some], space.stages()[some], allowed)
        size = int(np.clip(BATCH_SCORES // self.batches.actions, 1, BATCH_STATES))
        for first in range(0, len(choosing), size):
            states = choosing[first : first + size]
            positions = _positions(model, states, self.batches.actions)
            for stage, rule in enumerate(table):
                times = space.stages(stage)[states] if rows == 1 else np.full(len(states), stage)
                ids = self.choices(model.states[states], times, positions >= 0)
                rule[states] = positions[np.arange(len(states)), ids].clip(0)
                model.progress(first * rows + (stage + 1) * len(states), rows * len(choosing))
        return TablePolicy(table, space)

    def decider(self, model: Model) -> Decider:
        if not model.offers(Capability.OWN_STEP):
            return self.tabulate(model).decider(model)

        def decide(state: Any, stage: int) -> dict[Any, float]:
            action = self._choice(model.vector_of(state).tolist(), stage)
            return {} if action is None else {model.simulator.action_labels[action]: 1.0}

        return decide

    def _choice(self, vector: list[int], time: int) -> int | None:
        """Return the action in one state, or None if it has ended."""
        question = np.array([vector], np.int64), np.array([time])
        allowed = self.batches.allowed(*question)
        return int(self.choices(*question, allowed)[0]) if allowed.any() else None

    def program(self, model: Model) -> tuple[Code, Any]:
        replay = Replay(np.zeros(0, np.int32), np.zeros(1, np.int64), self._callback.address)
        return acting(_replay), replay

    def work_done(self, data: Any) -> float:
        return float(data.calls[0]) * (self.decision_work + self.batches.actions / 4)

    @cached_property
    def _callback(self) -> Callback:
        def guarded(vector: list[int], time: int) -> int:
            """An error cannot pass through compiled code, so it waits for the next fault."""
            try:
                action = self._choice(vector, time)
            except (Exception, KeyboardInterrupt) as error:
                WAITING.append(error)
                return -1
            return -1 if action is None else action

        return Callback(guarded, self.batches.simulator.width)

    def stored_as_table(self, model: Model, reason: str) -> Policy:
        """Return its table, for a policy that cannot be stored as it is for this reason."""
        with suppress(TooLargeError):
            if model.may_list():
                return self.tabulate(model)
        raise UnstorableError(f"{reason}, and the states cannot be listed for a table")


def are_close(scores: Floats, others: Floats) -> Bools:
    """Return which scores are the same in both, but for rounding."""
    room = ROUNDING * largest(scores[np.isfinite(scores)])
    return np.isclose(scores, others, rtol=0, atol=room, equal_nan=True)


def _positions(model: Model, states: Ints, actions: int) -> Ints:
    """Return each action's position among those of some listed states, or -1 where it has none."""
    first_pair = model.space.first_pair
    first = offsets(first_pair[states + 1] - first_pair[states])
    row = owners(first)
    position = np.arange(first[-1]) - first[row]
    ids = model.action_ids[first_pair[states][row] + position]
    is_known = ids < actions  # a table's simulator leaves out those that only ended states have
    positions = np.full((len(states), actions), -1)
    positions[row[is_known], ids[is_known]] = position[is_known]
    return positions


@compiled
def _replay(policy: Replay, params: Any, state: Ints, time: int, work: Options) -> int:
    number = policy.calls[0]
    policy.calls[0] += 1
    if number < len(policy.actions):
        return int(policy.actions[number])
    action = call_back(policy.address, state, time)
    if action < 0:
        fail(POLICY_RAISED, state, time, -1, 0.0, -1)
    return int(action)


class AgentPolicy(BatchPolicy):
    """An outside agent, whose `predict` is as in Stable-Baselines3, on what `to_gym` shows it.

    Where it chooses an infeasible action, the feasible one with the nearest number is taken.
    """

    kind = "agent"
    decision_work = 100

    def __init__(self, agent: Any, model: Model) -> None:
        self._agent = agent
        self._model = model
        self._options = set()
        with suppress(TypeError, ValueError):
            parameters = inspect.signature(agent.predict).parameters
            self._options = set(parameters)
            if any(each.kind == each.VAR_KEYWORD for each in parameters.values()):
                self._options.add("deterministic")

    def bound_to(self, model: Model) -> Policy:
        return self if model is self._model else AgentPolicy(self._agent, model)

    def scores(self, states: Floats, stages: Ints, allowed: Bools) -> Floats:
        offered = {"deterministic": True, "action_masks": allowed.copy()}
        options = {name: value for name, value in offered.items() if name in self._options}
        answer = self._agent.predict(self.batches.observations(states, stages), **options)
        chosen = np.asarray(answer[0] if isinstance(answer, tuple) else answer)
        ids = np.arange(self.batches.actions)
        if chosen.size != len(states) or not np.isin(chosen, ids).all():
            raise InputError(
                f"The agent's predict must give an action from 0 to {ids[-1]} for each of "
                f"{len(states)} observation(s), and not {chosen!r:.60}."
            )
        return -np.abs(ids - chosen.reshape(-1, 1).astype(float))

    def stored_form(self, model: Model) -> Policy:
        return self.stored_as_table(model, "it is an agent of another library, which must save it")

    def arrays(self) -> dict[str, Any]:
        raise UnstorableError("it is an agent of another library")

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Policy:
        raise InputError("An agent is stored only as a table.")


def is_agent(given: Any) -> bool:
    """Return whether it has `predict`. One that can also be called is a policy function."""
    return callable(getattr(given, "predict", None)) and not callable(given)


def learned_policy(model: Model, where: str, given: Any) -> Policy:
    """Return what an algorithm has given as a policy, ready for this model; or say what is due."""
    if is_agent(given):
        given = AgentPolicy(given, model)
    if isinstance(given, Policy):
        policy = given.bound_to(model)
        if isinstance(policy, BatchPolicy):
            policy.try_at_start(model)
        return policy
    advice = (
        "Wrap the function, with the arrays that it needs: adprun.ScorePolicy(function, weights=w)."
        if callable(given)
        else "Give an adprun.ScorePolicy, an adprun.TablePolicy, or an agent that has predict."
    )
    raise InputError(f"{where} takes a policy, not a {type(given).__name__}. {advice}")
