"""A policy as one Python file that needs only NumPy.

    kinds      what is written for each kind of policy; `rules` writes a simple rule
    asking     the model's own part, such as which actions a state allows
    script     the file's text; `templates` has the functions that it may copy

No file is trusted for having been written. It is run here first, and must give the policy's own
answers in a sample of states. A few of those stay in it as a self-test.
"""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from adprun.compiling.streams import stream
from adprun.core.environment import Capability
from adprun.core.errors import InputError, TooLargeError, note
from adprun.core.files import replacing
from adprun.models.model import LISTED_STATES, Model, Situation
from adprun.policies.exporting.asking import Asker
from adprun.policies.exporting.kinds import Written, write_policy
from adprun.policies.exporting.rules import formula_text
from adprun.policies.exporting.script import NotPortableError, Script, literal, plain
from adprun.policies.exporting.templates import name_of
from adprun.policies.policy import Policy
from adprun.policies.simple import SimpleRule
from adprun.policies.stepping import StepPolicy, TablePolicy
from adprun.tables.space import action_labels, state_labels

# A file is checked in this many states, and keeps this many of them.
CHECKED = 400
KEPT = 5
# Networks work in single precision, so a value may differ by this share of the largest.
PRECISION = 1e-4
_MARK = '"""A policy exported by adprun.'
_SELF_TEST = """
# Running this file checks it against these answers of the policy that it was made from.
EXAMPLES = {examples}

if __name__ == "__main__":
    for arguments, answer in EXAMPLES:
        assert {test}, arguments
    print("The self-test passed.")
"""


class _Example(NamedTuple):
    arguments: dict[str, Any]
    answer: Any


class _File(NamedTuple):
    script: Script
    written: Written
    examples: list[_Example]

    @property
    def tolerance(self) -> float:
        return PRECISION * max(abs(example.answer) for example in self.examples)

    def text(self) -> str:
        test = "act(**arguments) == answer"
        if self.written.values:
            test = f"abs(value(**arguments) - answer) <= {self.tolerance:.1e}"
        varied = list({literal(each.answer): each for each in self.examples}.values())
        lines = (" ".join(literal(tuple(each)).splitlines()) for each in varied + self.examples)
        kept = list(dict.fromkeys(lines))[:KEPT]
        examples = "[\n" + "".join(f"    {line},\n" for line in kept) + "]"
        head = f'{_MARK} It needs only NumPy.\n\n{self.written.about}\n"""\n'
        return "\n".join(
            [head, self.script.text(), _SELF_TEST.format(examples=examples, test=test)]
        )


def export(policy: Policy, model: Model, path: Path) -> None:
    """Write the file, and beside it any large arrays. Only an earlier export is overwritten."""
    if path.suffix != ".py":
        raise InputError(f"The file's name must end in .py, unlike {path}.")
    beside = path.with_suffix(".npz")
    is_ours = path.is_file() and path.read_bytes().startswith(_MARK.encode())
    if path.exists() and not is_ours:
        raise InputError(f"{path} exists, and is not an export. Choose another name.")
    file = _checked_file(policy, model)
    had_arrays = is_ours and b"np.load(" in path.read_bytes()
    if file.script.arrays and beside.exists() and not had_arrays:
        raise InputError(f"{beside} exists, and would be lost. Choose another name.")
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as text:
        text.write(file.text())
        if file.script.arrays:
            with replacing(beside, "wb") as arrays:
                np.savez_compressed(arrays, allow_pickle=False, **file.script.arrays)


def rule_text(policy: SimpleRule, model: Model) -> str:
    """Return a simple rule as source that defines `act`; or if that cannot be, as its formula."""
    try:
        return _first_sound([policy], model, may_store_arrays=False).script.text()
    except NotPortableError as error:
        note(
            f"The rule is shown without its repair of actions that are not allowed, since {error}."
        )
        return formula_text(policy)


def _checked_file(policy: Policy, model: Model) -> _File:
    try:
        return _first_sound(_forms_of(policy, model), model, may_store_arrays=True)
    except NotPortableError as error:
        advice = (
            "" if model.offers(Capability.FLEET) else " algo=simple_rule may find one that can."
        )
        raise InputError(f"The policy cannot be exported, since {error}.{advice}") from None


def _forms_of(policy: Policy, model: Model) -> Iterator[Policy]:
    """Yield the policy in each form that may be written, the most useful first.

    A table can act by itself, so it comes before a value function.
    """
    if not isinstance(policy, StepPolicy):
        raise NotPortableError(f"a policy of the kind {policy.kind} does not act step by step")
    if not policy.is_slow:
        yield policy
    if not isinstance(policy, TablePolicy) and model.may_list(LISTED_STATES):
        with suppress(TooLargeError):
            yield policy.listed(model)[1]
    if policy.is_slow:
        yield policy


def _first_sound(forms: Any, model: Model, may_store_arrays: bool) -> _File:
    """Return the first file that gives the policy's own answers, or raise the first obstacle."""
    obstacles = []
    for policy in forms:
        for by_table in (False, True):
            script = Script()
            script.may_store_arrays = may_store_arrays
            try:
                written = write_policy(policy, Asker(model, script, by_table))
                file = _File(script, written, _examples(policy, model, written))
                _require_agreement(file)
            except NotPortableError as error:
                obstacles.append(error)
            else:
                return file
    raise obstacles[0]


def _require_agreement(file: _File) -> None:
    names: dict[str, Any] = {"ARRAYS": file.script.arrays, "__name__": "exported"}
    source = "\n".join(
        line for line in file.script.text().split("\n") if "np.load(" not in line[:25]
    )
    tolerance = file.tolerance if file.written.values else 0.0
    try:
        exec(compile(source, "<exported>", "exec"), names)
        for arguments, answer in file.examples:
            if file.written.values:
                agrees = abs(names["value"](**arguments) - answer) <= tolerance
            else:
                agrees = names["act"](**arguments) == answer
            if not agrees:
                raise ValueError(f"it answers differently for {arguments}")
    except Exception as error:
        raise NotPortableError(f"its code does not work apart from the model ({error})") from None


def _examples(policy: Any, model: Model, written: Written) -> list[_Example]:
    """Return the arguments and the right answer in some states from all over the model."""
    is_listed = isinstance(policy, TablePolicy) or not model.offers(Capability.OWN_STEP)
    if is_listed or (isinstance(policy, SimpleRule) and policy.vocabulary.is_tabular):
        return _listed_examples(policy.tabulate(model), model)
    simulator = model.simulator
    found = simulator.wandered(simulator.afforded(CHECKED, 20), stream(0, "examples"))
    horizon = model.criterion.horizon
    # A walk runs on to the horizon or to an end, so the start is needed too.
    states = np.vstack([simulator.starts[:KEPT], found.states])
    stages = np.append(np.zeros(len(states) - len(found.times), int), found.times * (horizon > 0))
    is_live = np.append(np.ones(len(states) - len(found.times), bool), ~found.ended)
    decide = None if written.values else policy.decider(model)
    examples = []
    for state, stage, lives in zip(
        states.tolist(), stages.clip(max=max(0, horizon - 1)).tolist(), is_live, strict=True
    ):
        label = model.label_of(state)
        beside: Any = simulator.world.label(state) if simulator.world else None
        if model.duration and beside >= model.duration:
            continue
        arguments = {"state": label, **({"stage": stage} if horizon else {})}
        arguments |= {"time" if model.duration else "world": beside} if simulator.world else {}
        if decide:
            chances = decide(Situation(label, beside) if simulator.world else label, stage)
            likeliest = max(chances, key=chances.__getitem__, default=None)
            examples.append(_Example(plain(arguments), plain(likeliest)))
        elif lives and written.values:
            examples.append(
                _Example(plain(arguments), float(written.values(np.array([state]), stage)[0]))
            )
    return examples


def _listed_examples(table: TablePolicy, model: Model) -> list[_Example]:
    space = table.space
    horizon = model.criterion.horizon
    count = len(space) if space.layers is None else int(space.layers[-2])
    rng = np.random.default_rng(0)
    states = rng.permutation(count)[:CHECKED]
    phases = rng.integers(horizon or table.period, size=len(states))
    stages = phases if space.layers is None else space.stages()[states]
    decisions = table.most_likely().cycle[stages % table.period, states]
    actions = space.pair_actions()[space.first_pair[states] + decisions].tolist()
    labels = action_labels(space)
    has_stages = horizon or table.period > 1
    return [
        _Example(
            {"state": _portable(state), **({"stage": stage} if has_stages else {})},
            plain(labels[action]),
        )
        for state, stage, action in zip(
            state_labels(space, states), stages.tolist(), actions, strict=True
        )
    ]


def _portable(state: Any) -> Any:
    """Return a state as Python's own types; or as its name, if that is how a table knows it."""
    return plain(state) if name_of(plain(state)) == name_of(state) else str(state)
