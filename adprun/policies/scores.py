"""A user's function that scores every action, with the arrays that it has learned.

It is stored as those arrays and the function's name. That is whole only if the function reads
nothing else that was learned, which two checks see to. Before it is stored, its module is run
afresh, and must give the same scores. And a few of its answers are stored with it, which the
function must give again when it is loaded.
"""

import copy
import importlib.util
import inspect
import io
import pkgutil
import sys
from collections.abc import Callable, Mapping
from contextlib import redirect_stdout, suppress
from functools import cached_property, reduce
from pathlib import Path
from typing import Any, Self

import numpy as np

from adprun.core.arrays import Array, Bools, Floats, Ints
from adprun.core.errors import InputError, must_fit
from adprun.core.settings import allow_imports_from
from adprun.models.model import Model
from adprun.policies.batched import BatchPolicy, are_close
from adprun.policies.policy import Policy

_SUPPLIED = "features", "index"  # by the model, to a function that has an argument of that name
_ARRAY = "array."  # the prefixes of the stored names
_EXAMPLE = "example."


class ScorePolicy(BatchPolicy):
    """A policy that takes the allowed action with the greatest score; the first, if several tie.

    Args:
        function: It is called as `function(states, stages, **arrays)`, with many states at once, as
            a sampler gives them. It returns a row for each state, with a score for each action. An
            argument named `features` or `index` gets what the sampler's method of that name gives.
            To be stored, the function must stand at the top level of a module.
        **arrays: All that was learned. They are copied, so learning may go on with the originals.

    Examples:
        >>> def scores(states, stages, speeds):
        ...     return -abs(states - speeds)
        >>> env = adprun.environment("queue", buffer=20)
        >>> policy = adprun.ScorePolicy(scores, speeds=[0, 2, 6, 20])
        >>> adprun.evaluate(env, policy).evaluation
        'exact'
    """

    kind = "scores"
    decision_work = 20

    def __init__(self, function: Callable[..., Any], /, **arrays: Any) -> None:
        if not callable(function):
            raise InputError(
                "ScorePolicy takes a function from states to scores, and then arrays by name; not "
                f"a {type(function).__name__} first."
            )
        self._function = function
        self._arrays = {name: _copied(name, array) for name, array in arrays.items()}

    def bound_to(self, model: Model) -> Self:
        if model is self._model:
            return self
        policy = type(self)(self._function, **self._arrays)
        policy._model = model
        if self._model is not None:
            policy._require_list(self._list_digest)
        return policy

    def scores(self, states: Floats, stages: Ints, allowed: Bools) -> Floats:
        return self._answer(self._function, self._inputs(states, stages))

    def _inputs(self, states: Floats, stages: Ints) -> dict[str, Array]:
        """Return what the function is given of these states."""
        inputs: dict[str, Array] = {"states": states, "stages": stages}
        if "features" in self._supplied:
            inputs["features"] = self.batches.features(states, stages)
        if "index" in self._supplied:
            inputs["index"] = self.batches.index(states)
        return inputs

    def _answer(self, function: Callable[..., Any], inputs: Mapping[str, Array]) -> Floats:
        leading = [inputs["states"], inputs["stages"]][: self._leading]
        supplied = {name: inputs[name] for name in self._supplied}
        return np.asarray(function(*leading, **supplied, **self._arrays), float)

    @cached_property
    def _supplied(self) -> list[str]:
        names = self._signature.parameters if self._signature else ()
        return [name for name in _SUPPLIED if name in list(names)[1:] and name not in self._arrays]

    @cached_property
    def _leading(self) -> int:
        """How many arguments it takes by position: the states, and perhaps the stages."""
        signature = self._signature
        if signature is None:
            return 2
        named = dict.fromkeys([*self._supplied, *self._arrays])
        others = [each for each in signature.parameters.values() if each.name not in named]
        has_default = len(others) > 1 and others[1].default is not others[1].empty
        for count in (1,) if has_default and others[1].name not in ("stage", "stages") else (2, 1):
            with suppress(TypeError):
                signature.bind(*range(count), **named)
                return count
        due = ", ".join(["states", "stages", *self._arrays])
        raise InputError(
            f"The policy's function must take ({due}), with the arrays under those names; but it "
            f"takes {signature}."
        )

    @cached_property
    def _signature(self) -> inspect.Signature | None:
        with suppress(TypeError, ValueError):
            return inspect.signature(self._function)
        return None

    # Storing it.

    def stored_form(self, model: Model) -> Policy:
        policy = self.bound_to(model)
        reason = policy._why_not_whole()
        return policy.stored_as_table(model, reason) if reason else policy

    def _why_not_whole(self) -> str:
        """Return why the name and the arrays would not give this policy again, or no text."""
        module, _, name = self._name.partition(":")
        if module == "__main__" or _resolved(self._name) is not self._function:
            return "its function cannot be imported by name; define it at the top of a module"
        if module.startswith("adprun."):
            return ""
        example = self._example
        try:
            fresh = reduce(getattr, name.split("."), _run_afresh(module))
            is_same = self._gives(fresh, example)
        except Exception:  # what it needs is not there until learning has run
            is_same = False
        return "" if is_same else "its function reads something learned that is not in its arrays"

    def arrays(self) -> dict[str, Any]:
        return {
            "function": self._name,
            "actions": self.batches.actions,
            "list_digest": self._list_digest,
            **{_ARRAY + name: array for name, array in self._arrays.items()},
            **{_EXAMPLE + name: array for name, array in self._example.items()},
        }

    @classmethod
    def restore(cls, arrays: Mapping[str, Array], model: Model) -> Self:
        name = str(arrays["function"])
        allow_imports_from(Path.cwd())
        if not callable(function := _resolved(name)):
            raise InputError(
                f"The policy's function {name} cannot be imported. Work in the folder that holds "
                "its module, or add that to PYTHONPATH."
            )
        policy = cls(function, **_under(_ARRAY, arrays))
        policy._model = model
        example = _under(_EXAMPLE, arrays)
        must_fit(arrays["actions"] == policy.batches.actions, "it has another number of actions")
        has_same_width = example["states"].shape[1] == policy.batches.width
        must_fit(has_same_width, "its states had other coordinates")
        policy._require_list(int(arrays["list_digest"]))
        with suppress(Exception):
            if policy._gives(function, example):
                return policy
        raise InputError(f"The function {name} has changed since the policy was stored.")

    @property
    def _name(self) -> str:
        module = getattr(self._function, "__module__", "")
        return f"{module}:{getattr(self._function, '__qualname__', '')}"

    @property
    def _example(self) -> dict[str, Array]:
        """The function's inputs and scores in a few states that were met, or else at the start."""
        starts = self.batches.simulator.starts[:4]
        vectors, times = self._met or (starts, np.zeros(len(starts), np.int64))
        inputs = self._inputs(self.batches.states(vectors), self.batches.stages(times, len(times)))
        return inputs | {"scores": self._answer(self._function, copy.deepcopy(inputs))}

    def _gives(self, function: Any, example: dict[str, Array]) -> bool:
        scores = self._answer(function, copy.deepcopy(example))
        stored = example["scores"]
        return scores.shape == stored.shape and bool(are_close(stored, scores).all())

    @property
    def _list_digest(self) -> int:
        """That of the model's list, if the function knows a state by its place there; else 0."""
        batches = self.batches
        is_one_hot = "features" in self._supplied and batches.feature_name == "one_hot"
        uses_list = "index" in self._supplied or is_one_hot or batches.has_numbered_states
        return batches.list_digest if uses_list else 0

    def _require_list(self, digest: int) -> None:
        is_same = digest == self._list_digest or (digest and digest == self.batches.list_digest)
        must_fit(is_same, "it numbers the states, and this model lists others")


def _copied(name: str, given: Any) -> Array:
    with suppress(TypeError, ValueError, RuntimeError):
        array = np.asarray(given).copy()
        if array.dtype.kind in "biuf":
            return array
    raise InputError(
        f"The policy's {name} must be an array of numbers, not {given!r:.40}. Give each array "
        "under a name of its own."
    )


def _under(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}


def _resolved(name: str) -> Any:
    """Return what "module:name" stands for, or None if it cannot be imported."""
    with suppress(Exception):
        return pkgutil.resolve_name(name)
    return None


def _run_afresh(name: str) -> Any:
    """Return a new copy of an imported module, as another process would have it."""
    spec = sys.modules[name].__spec__
    if spec is None or spec.loader is None:
        raise ImportError(name)
    module = importlib.util.module_from_spec(spec)
    with redirect_stdout(io.StringIO()):
        spec.loader.exec_module(module)
    return module
