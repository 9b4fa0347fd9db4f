"""One list of outcomes from a file's sheets or arrays, with an account of whatever was guessed."""

import re
import unicodedata
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from adprun.core.arrays import Array, Floats, Ints, largest
from adprun.core.environment import Sense
from adprun.core.errors import InputError, note
from adprun.readers.columns import NEEDED, OPTIONAL, Column, Names, is_cost, role_of
from adprun.readers.entries import KEYS, Entries, Vocabulary, group_numbers, joined, read_entries
from adprun.readers.gathering import read_columns
from adprun.readers.layouts import Layout, layouts_of, with_reward_titles
from adprun.readers.source import Source
from adprun.tables.build import RESCALED_SLACK, Outcomes
from adprun.tables.space import Picked, matching

_NUMBER = re.compile(r"[-+]?(0|[1-9]\d{0,14})([.,]\d{1,15})?")

# What else a user can do about a column that is missing.
_OTHER_WAYS: dict[tuple[str, ...], str] = {
    ("reward",): ", or a second file with env.rewards.",
    ("probability",): "; or if each row is one step that was seen, set env.counts=true.",
}


def read_model(
    source: Source, given: Mapping[str, str], names: Vocabulary, paid: Source | None = None
) -> tuple[Entries, Sense, list[str]]:
    """Return the entries of a file's model, whether it has rewards or costs, and spare titles.

    `paid` is a second file, if the rewards stand in one.
    """
    layouts = layouts_of(source, given)
    try:
        return _model_in(source, layouts, given, names, paid)
    except InputError:
        if not all(layout.seems_headless for layout in layouts):
            raise
        raise InputError(
            f"{source.path} seems to have no header. Add one, or name its columns in order, as in "
            "env.header=[state,action,next_state,probability,reward]."
        ) from None


def _model_in(
    source: Source,
    layouts: list[Layout],
    given: Mapping[str, str],
    names: Vocabulary,
    paid: Source | None,
) -> tuple[Entries, Sense, list[str]]:
    if paid:
        paid = with_reward_titles(paid)
        layouts = [*layouts, _reward_layout(paid, layouts)]
    moves, rewards = _chosen(source, layouts, given)
    used = [*moves, *rewards]
    for role, titles in (item for each in used for item in each.doubled.items()):
        raise InputError(
            f"{source.path} has more than one column for the {role}: {titles}. "
            f"Choose with env.columns={{{role}:TITLE}}"
            + (", or give a column of their difference." if role == "reward" else ".")
        )
    entries = _joined_sheets(
        source, [read_entries(source, each, names, _in_case(each)) for each in moves], moves
    )
    if moves[0].is_log and not source.counts:
        _require_repeats(source, entries)
    if len(used) > 1 or not used[0].is_standard:
        note(f"{source.path} was read as: {'; '.join(each.described() for each in used)}.")
    if source.counts or all(each.has_counts for each in moves):
        _refuse_alike_actions(source, names.actions)
        _count_to_chances(source, entries, KEYS if "stage" in given else KEYS[1:])
    entries = _with_likely_stage(source, _in_fractions(source, entries), "stage" in given)
    _require_chances(source, entries, moves)
    _refuse_split_names(source, entries, names)
    if rewards:
        _look_up_rewards(
            entries, joined([read_entries(paid or source, each, names, {}) for each in rewards])
        )
    senses = {each.is_cost for each in rewards or moves}
    if len(senses) > 1:
        raise InputError(f"{source.path} has rewards on one sheet and costs on another.")
    _note_left_out(source, used, staged="stage" in entries.columns)
    spare = dict.fromkeys(str(title).strip() for each in moves for title in each.left_out)
    return entries, "min" if senses.pop() else "max", list(spare)


def _chosen(
    source: Source, layouts: list[Layout], given: Mapping[str, str]
) -> tuple[list[Layout], list[Layout]]:
    """Return the sheets with transitions, and those with their rewards if those stand apart."""
    for role, title in given.items():
        if not any(role.replace("cost", "reward") in each.header.positions for each in layouts):
            titles = max((each.header.cells for each in layouts), key=len)
            raise InputError(
                f"env.columns names {title!r}, but {source.path} has only {list(titles)}."
            )
    moves = [each for each in layouts if each.has_transitions]
    logs = [each for each in layouts if each.could_be_log]
    if not moves and len(logs) == 1 and (source.counts or not logs[0].has_spare_fractions):
        moves = [replace(logs[0], is_log=True)]
    if len(standard := [each for each in moves if each.is_standard]) == 1 < len(moves):
        others = [each.sheet for each in moves if not each.is_standard]
        note(f"Only sheet {standard[0].sheet!r} of {source.path} was read, and not {others}.")
        moves = standard
    unpaid = [each for each in moves if "reward" not in each.header.positions]
    rewards = [each for each in layouts if each.has_rewards_alone] if unpaid else []
    if not moves or (unpaid and (not rewards or len(unpaid) < len(moves))):
        closest = max(unpaid or layouts, key=lambda each: len(each.header.positions))
        has = {
            *closest.header.positions,
            *(("next_state", "probability") if closest.across else ()),
        }
        missing = [role for role in NEEDED if role not in has and not (role == "action" and unpaid)]
        missing = [role for role in missing if not (role == "probability" and closest.is_log)]
        raise InputError(
            f"{source.path} needs a header with the columns {', '.join(NEEDED)}; it lacks "
            f"{', '.join(missing)}. Name a column with env.columns={{{missing[0]}:TITLE}}"
            + _OTHER_WAYS.get(tuple(missing), ".")
        )
    if len(rewards) > 1:
        raise InputError(
            f"{source.path} has rewards on each of {[each.sheet for each in rewards]}; keep one."
        )
    return moves, rewards


def _reward_layout(paid: Source, others: list[Layout]) -> Layout:
    """Return the layout of a second file, which must hold the rewards that the first lacks."""
    if any("reward" in each.header.positions and not each.seems_headless for each in others):
        raise InputError("The model's file has rewards of its own, so leave env.rewards out.")
    found = [each for each in layouts_of(paid, {}) if each.has_rewards_alone]
    if len(found) != 1:
        raise InputError(f"{paid.path} needs the columns state and reward, and perhaps action.")
    return found[0]


def _require_repeats(source: Source, entries: Entries) -> None:
    """Refuse a file without chances, unless it is clearly a log: steps recur, and outcomes vary."""
    pairs = entries.groups(KEYS[1:]).max() + 1
    steps = entries.groups((*KEYS[1:], "next_state")).max() + 1
    if not pairs < steps < len(entries):
        raise InputError(
            f"{source.path} needs a header with the columns {', '.join(NEEDED)}; it lacks "
            "probability. Name a column with env.columns={probability:TITLE}; or if each row is "
            "one step that was seen, set env.counts=true."
        )


def _refuse_split_names(source: Source, entries: Entries, names: Vocabulary) -> None:
    """Name two spellings that differ only in case, if the chances do not add up."""
    for kind, known in (("states", names.states.numbers), ("actions", names.actions.numbers)):
        if len(set(map(str.casefold, known))) < len(known) and not _adds_up(entries, KEYS):
            spelt: dict[str, str] = {}
            name = next(each for each in known if spelt.setdefault(each.casefold(), each) != each)
            raise InputError(
                f"The chances in {source.path} do not sum to 1, and it has the {kind} "
                f"{spelt[name.casefold()]!r} and {name!r}. If those are one, spell them alike."
            )


def _in_case(layout: Layout) -> dict[str, int]:
    """Return the columns that could explain why a state and action are listed twice."""
    roles = {role_of(title): list(layout.header.cells).index(title) for title in layout.left_out}
    return {role: roles[role] for role in ("stage", "model") if role in roles}


def _joined_sheets(source: Source, parts: list[Entries], layouts: list[Layout]) -> Entries:
    """Return the sheets as one model, if they share states and never give an action twice."""
    entries = joined(parts)
    if len(parts) > 1:
        sheet = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        twice = group_numbers([entries.groups(), sheet]).max() > entries.groups().max()
        states = [np.union1d(part.columns["state"], part.columns["next_state"]) for part in parts]
        apart = any(
            sum(np.isin(of_sheet, other).any() for other in states) == 1 for of_sheet in states
        )
        if twice or apart:
            sheets = [each.sheet for each in layouts]
            raise InputError(
                f"{source.path} has a model on each of {sheets}; choose with env.sheet."
            )
    return entries


def _sums(entries: Entries, keys: Sequence[str]) -> Floats:
    return np.bincount(entries.groups(keys), entries.columns["probability"])


def _adds_up(entries: Entries, keys: Sequence[str], total: float = 1.0) -> bool:
    return largest(_sums(entries, keys) / total - 1) <= RESCALED_SLACK + 1e-12


def _refuse_alike_actions(source: Source, actions: Names) -> None:
    """Refuse two spellings of an action. Sums of chances would show the slip, but counts do not."""
    spelt: dict[str, str] = {}
    for name in actions.numbers:
        plain = unicodedata.normalize("NFKC", name).casefold().rstrip(". ")
        if (first := spelt.setdefault(plain, name)) != name:
            raise InputError(
                f"{source.path} has the actions {first!r} and {name!r}; spell one way."
            )


def _count_to_chances(source: Source, entries: Entries, keys: Sequence[str]) -> None:
    counts = entries.columns["probability"]
    totals = _sums(entries, keys)[entries.groups(keys)]
    entries.refuse(counts < 0, "a count cannot be negative")
    entries.refuse(totals == 0, "this state and action were never seen, so they have no chances")
    if not (counts % 1).any():  # weights with fractions say nothing of how much was seen
        entries.columns["seen"] = totals
    counts /= totals
    note(f"The counts in {source.path} were divided by their sum for each state and action.")


def _require_chances(source: Source, entries: Entries, layouts: list[Layout]) -> None:
    """Refuse sums that are wrong for a reason that a setting can mend, and name the setting."""
    chances = entries.columns["probability"]
    is_chain = not (layouts[0].sheet or "action" in layouts[0].header.positions)
    are_whole = chances.max() > 1 and not (chances % 1).any()
    if are_whole and not _adds_up(entries, KEYS):
        raise InputError(
            f"{entries.place(int(chances.argmax()))}: {chances.max():g} cannot be a probability. "
            "If the file holds counts of what was seen, set env.counts=true."
        )
    if is_chain and _sums(entries, KEYS).max() > 1.5:
        raise InputError(
            f"{source.path} needs a header with the columns {', '.join(NEEDED)}; it lacks action. "
            "Name a column with env.columns={action:TITLE}."
        )


def _in_fractions(source: Source, entries: Entries) -> Entries:
    sums_to_100 = (_adds_up(entries, keys, 100) for keys in (KEYS, KEYS[1:]))
    if entries.columns["probability"].max() > 2 and any(sums_to_100):
        note(f"The probabilities in {source.path} sum to 100, so they were read as percentages.")
        entries.columns["probability"] /= 100
    return entries


def _with_likely_stage(source: Source, entries: Entries, staged: bool) -> Entries:
    """Keep a stage that env.columns does not name only if the file needs it to make sense."""
    columns = entries.columns
    keys = KEYS if staged else KEYS[1:]
    if not ("model" in columns or ("stage" in columns and not staged)):
        return entries
    if not _adds_up(entries, keys):
        if "stage" in columns and _adds_up(entries, KEYS):
            entries.refuse(columns["stage"] < 0, "the stage is missing")
            note(f"The chances in {source.path} sum to 1 only stage by stage, so it was read so.")
            return entries
        if "model" in columns and _adds_up(entries, ("model", *KEYS)):
            raise InputError(
                f"{source.path} holds {len(np.unique(columns['model']))} models, told apart by a "
                "column such as idoutcome. Keep the rows of one of them."
            )
    return (
        entries
        if staged
        else Entries({k: v for k, v in columns.items() if k != "stage"}, entries.place)
    )


def _look_up_rewards(entries: Entries, rewards: Entries) -> None:
    """Give each entry its reward, by its state and whichever other keys the rewards have."""
    keys = [
        key for key in (*KEYS, "next_state") if key in rewards.columns and key in entries.columns
    ]
    group = group_numbers([np.concatenate([rewards.columns[k], entries.columns[k]]) for k in keys])
    given = group[: len(rewards)]
    wanted = group[len(rewards) :]
    for role in rewards.columns.keys() & {"reward", "duration", "discount"}:
        table = np.full(group.max() + 1, np.nan)
        table[given] = rewards.columns[role]
        rewards.refuse(
            table[given] != rewards.columns[role], f"another row gives a different {role}"
        )
        entries.columns[role] = table[wanted]
        entries.refuse(np.isnan(table[wanted]), f"no {role} is given for this state and action")


def _note_left_out(source: Source, layouts: list[Layout], staged: bool) -> None:
    titles = dict.fromkeys(str(title).strip() for each in layouts for title in each.left_out)
    for title in titles:
        role = role_of(title)
        if not (role == "stage" and staged):
            use = role if role in (*OPTIONAL, *NEEDED) else "ROLE"
            use = "cost" if use == "reward" and is_cost(title) else use
            setting = f"env.columns={{{use}:{title}}}"
            column = f"Column {title!r} of {source.path}"
            note(f"{column} was left out of the model; {setting} would use it.")


class Transitions(NamedTuple):
    outcomes: Outcomes
    sense: Sense  # that the header implies
    stage: Ints | None = None  # of each entry, from 0
    duration: Floats | None = None
    discount: Floats | None = None
    final: Floats | None = None  # each state's terminal reward
    spare: Sequence[str] = ()  # the titles of the columns that were left out


def read_transitions(
    source: Source, given: Mapping[str, str], paid: Source | None = None
) -> Transitions:
    """Return a file's outcomes.

    `given` says which title has which role, where the reader cannot tell.
    """
    known = Vocabulary(Names(), Names(), Names())
    entries, sense, spare = read_model(source, given, known, paid)
    names = list(known.states.numbers)
    columns = entries.columns
    _refuse_near_misses(names, entries)
    order, coordinates = _order(names, columns["state"])
    final = _terminal_column(entries, len(names))
    place = np.argsort(order).astype(np.int32)
    has_labels = source.frames is not None
    outcomes = Outcomes(
        place[columns.pop("state")],
        columns["action"],
        place[columns.pop("next_state")],
        columns["probability"],
        columns["reward"],
        [names[k] for k in order],
        list(known.actions.numbers),
        coordinates,
        origin=entries.place,
        state_labels=Picked(known.states.first_cells(), order) if has_labels else None,
        action_labels=known.actions.first_cells() if has_labels else None,
        seen=columns.get("seen"),
    )
    if "duration" in columns:
        entries.refuse(columns["duration"] <= 0, "a duration must be above 0")
    stage = (
        _stages(source, list(known.stages.numbers))[columns["stage"]]
        if "stage" in columns
        else None
    )
    timing = columns.get("duration"), columns.get("discount")
    final = None if final is None else final[order]
    return Transitions(outcomes, sense, stage, *timing, final, spare)


def _stages(source: Source, names: list[str]) -> Ints:
    """Return each name's stage.

    Numbers count from the least, and other names in the order in which they come.
    """
    numbers: Any = [_number(name) for name in names]
    if None in numbers and set(numbers) != {None}:
        odd = names[numbers.index(None)]
        raise InputError(f"{source.path}: the stage {odd!r} is not a number, as others are.")
    if None in numbers:
        note(f"The stages of {source.path} were taken in the order {', '.join(names[:12])}.")
        return np.arange(len(names))
    stages = np.array(numbers) - min(numbers)
    if not np.array_equal(np.unique(stages), np.arange(len(set(numbers)))):
        raise InputError(f"The stages of {source.path} must go up by 1, with none left out.")
    if min(numbers) != 0:
        note(f"In {source.path}, stage {min(numbers):g} was taken to be the first.")
    return stages.astype(int)


def _terminal_column(entries: Entries, states: int) -> Floats | None:
    if (given := entries.columns.get("terminal_reward")) is None:
        return None
    final = np.zeros(states)
    filled = ~np.isnan(given)
    state = entries.columns["state"]
    final[state[filled]] = given[filled]
    entries.refuse(filled & (final[state] != given), "the state has two terminal rewards")
    return final


def read_terminal_rewards(source: Source, states: Sequence[str], sense: Sense) -> Floats:
    """Return each state's terminal reward from a table. One that it leaves out is paid nothing."""
    names = Names()
    amounts = ("terminalreward", "terminalcost", "terminalvalue", "salvage", "salvagevalue")
    wanted = {
        "state": Column(("state",), names),
        "reward": Column((*amounts, "reward", "cost", "value"), infinite=True),
    }
    contents = read_columns(source, wanted)
    entries = Entries(contents.columns, contents.place)
    found = list(map(matching(states), names.numbers))
    positions = np.array([-1 if position is None else position for position in found])
    state = positions[contents.columns["state"]]
    entries.refuse(state < 0, "this is not a state of the model")
    title = contents.titles["reward"]
    if ("cost" in title and sense == "max") or ("reward" in title and sense == "min"):
        raise InputError(f"{source.path} and the model must both have rewards, or both costs.")
    final = _terminal_column(
        Entries({"state": state, "terminal_reward": contents.columns["reward"]}, contents.place),
        len(states),
    )
    assert final is not None
    return final


def _number(name: str) -> float | None:
    return float(name.replace(",", ".")) if _NUMBER.fullmatch(name) else None


def _order(names: list[str], state: Ints) -> tuple[Ints, Array | None]:
    """Return the states' order, and their coordinates if they are numbers.

    Numbers go by size, and names in the order of their rows, with terminal states last.
    """
    numbers = [_number(name) for name in names]
    if None not in numbers:
        order = np.argsort(np.array(numbers), kind="stable")
        return order, np.array(numbers)[order, None]
    first_row = np.full(len(names), len(state))
    np.minimum.at(first_row, state, np.arange(len(state)))
    return np.argsort(first_row, kind="stable"), None


def _refuse_near_misses(names: list[str], contents: Entries) -> None:
    """Refuse a next state spelt almost like a state, which would silently become terminal."""
    live = np.zeros(len(names), bool)
    live[contents.columns["state"]] = True
    if live.all():
        return

    def plainly(name: str) -> str | float:
        number = _number(name)
        return " ".join(name.casefold().split()) if number is None else number

    spelt = {plainly(names[k]): names[k] for k in np.flatnonzero(live)}
    for end in np.flatnonzero(~live):
        if meant := spelt.get(plainly(names[end])):
            entry = int((contents.columns["next_state"] == end).argmax())
            raise InputError(
                f"{contents.place(entry)}: next state {names[end]!r} has no rows, but {meant!r} "
                "does. Spell them alike, or give the terminal state a clearly different name."
            )


def read_archive(source: Source) -> tuple[Array, Array]:
    if not source.head().startswith(b"PK"):
        raise InputError(f"{source.path} is not an .npz archive; write it with numpy.savez.")
    try:
        with np.load(source.path, allow_pickle=False) as archive:
            names = {name.upper(): name for name in archive.files}
            if {"P", "R"} <= names.keys():
                return archive[names["P"]], archive[names["R"]]
    except (ValueError, OSError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(
            f"{source.path} is damaged or holds pickled objects, which are never loaded. "
            "Save P and R as plain numeric arrays."
        ) from None
    raise InputError(f"{source.path} must hold arrays named P and R, not {list(names.values())}.")
