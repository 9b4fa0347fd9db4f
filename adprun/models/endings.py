"""Where a process is meant to end, and where it has only run out of actions.

A model says the first with a method `ended(state)`. Any other state that allows nothing is then a
*dead end*, which is worth minus infinity, so that no policy may risk it. In a model without the
method, every state that allows nothing is an end.
"""

import inspect
from typing import Any, NamedTuple

from adprun.core.environment import Environment
from adprun.core.errors import InputError, note
from adprun.models.arguments import Signature, signature_of
from adprun.models.hooks import callers_of, is_marked

DEAD_END = "a dead end, where nothing is allowed though ended() is false"


class Ending(NamedTuple):
    """A model's method `ended`, and what follows from it."""

    signature: Signature
    stops: bool  # whether it stops the process itself; if not, the model's `allowed` does that
    has_dead_ends: bool  # whether there may be any


def ending_of(env: Environment, gate: str) -> Ending | None:
    """Return the model's `ended`, unless it has none, or has only a helper of that name.

    `gate` is the method that says what a state allows. A model that calls `ended` itself has its
    own use for it. That counts only if the gate calls it about the state.
    """
    method = getattr(env, "ended", None)
    if not inspect.ismethod(method) or not _is_about_a_state(method):
        return None
    callers = callers_of(env, "ended")
    try:
        signature = signature_of(method, ("state",), env)
    except InputError:
        if callers:
            return None
        raise
    gate_method = getattr(env, gate, None)
    if _is_ours(method):  # a subclass that allows less has ends that we know nothing of
        return (
            Ending(signature, stops=False, has_dead_ends=False) if _is_ours(gate_method) else None
        )
    if not callers:
        return Ending(signature, stops=True, has_dead_ends=gate_method is not None)
    gate_names = list(inspect.signature(gate_method).parameters)[:1] if gate_method else []
    if signature.name_of("state") not in ("state", *gate_names):
        return None
    if gate in callers:
        return Ending(signature, stops=False, has_dead_ends=True)
    note(
        f"{type(env).__name__}.ended is taken for a helper of {callers[0]}, so it does not end the "
        f"process. If it should, call it in {gate} too, and allow nothing where it is true."
    )
    return None


def _is_about_a_state(method: Any) -> bool:
    """Return whether it needs one argument besides a stage or a world, and is no rule or limit."""
    parameters = inspect.signature(method).parameters.values()
    needed = [each.name for each in parameters if each.default is each.empty]
    others = [name for name in needed if name not in ("stage", "world")]
    return (len(others) == 1 or len(needed) == 1) and not is_marked(method)


def _is_ours(method: object) -> bool:
    return str(getattr(method, "__module__", "")).startswith("adprun.")


def unmarked_end(state: str) -> str:
    """Return the warning for a model with no `ended` that ends in this state."""
    return (
        f"state {state}, which allows no action, so the process ends there at no cost. Define "
        "ended(state) to say where it is meant to end; any other such state is then avoided."
    )
