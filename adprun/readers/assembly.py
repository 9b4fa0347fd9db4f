"""One list of outcomes from a file's sheets, with an account of whatever had to be guessed."""

from collections.abc import Mapping, Sequence

import numpy as np

from adprun.core.arrays import Floats, largest
from adprun.core.criterion import Sense
from adprun.core.errors import InputError, note
from adprun.readers.entries import KEYS, Entries, Vocabulary, group_numbers, joined, read_entries
from adprun.readers.layouts import Layout, layouts_of
from adprun.readers.source import Source
from adprun.readers.titles import NEEDED, is_cost, role_of
from adprun.tables.outcomes import RESCALED_SLACK

_SUGGESTED = ("stage", "duration", "terminal_reward")


def read_model(
    source: Source, given: Mapping[str, str], names: Vocabulary
) -> tuple[Entries, Sense]:
    moves, rewards = _chosen(source, layouts_of(source, given), given)
    used = [*moves, *rewards]
    for role, titles in (item for each in used for item in each.doubled.items()):
        raise InputError(
            f"{source.path} has more than one column for the {role}: {titles}. "
            f"Choose with env.columns={{{role}:TITLE}}"
            + (", or give a column of their difference." if role == "reward" else ".")
        )
    if len(used) > 1 or not used[0].is_standard:
        note(f"{source.path} was read as: {'; '.join(each.described() for each in used)}.")
    entries = _joined_sheets(
        source, [read_entries(source, each, names, _in_case(each)) for each in moves], moves
    )
    entries = _with_likely_stage(source, _in_fractions(source, entries), "stage" in given)
    if rewards:
        _look_up_rewards(
            entries, joined([read_entries(source, each, names, {}) for each in rewards])
        )
    senses = {each.is_cost for each in rewards or moves}
    if len(senses) > 1:
        raise InputError(f"{source.path} has rewards on one sheet and costs on another.")
    _note_left_out(source, used, staged="stage" in entries.columns)
    return entries, "min" if senses.pop() else "max"


def _chosen(
    source: Source, layouts: list[Layout], given: Mapping[str, str]
) -> tuple[list[Layout], list[Layout]]:
    """The sheets with transitions, and those with their rewards if they hold none themselves."""
    for role, title in given.items():
        if not any(role.replace("cost", "reward") in each.header.positions for each in layouts):
            titles = max((each.header.cells for each in layouts), key=len)
            raise InputError(
                f"env.columns names {title!r}, but {source.path} has only {list(titles)}."
            )
    moves = [
        each
        for each in layouts
        if each.has_transitions and (each.sheet or "action" in each.header.positions)
    ]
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
        missing = [
            role
            for role in NEEDED
            if role not in has and not (role == "action" and closest.sheet and unpaid)
        ]
        raise InputError(
            f"{source.path} needs a header with the columns {', '.join(NEEDED)}; it lacks "
            f"{', '.join(missing)}. Name a column with env.columns={{{missing[0]}:TITLE}}."
        )
    if len(rewards) > 1:
        raise InputError(
            f"{source.path} has rewards on each of {[each.sheet for each in rewards]}; keep one."
        )
    return moves, rewards


def _in_case(layout: Layout) -> dict[str, int]:
    """The columns that could explain why a state and action are listed twice."""
    roles = {role_of(title): list(layout.header.cells).index(title) for title in layout.left_out}
    return {role: roles[role] for role in ("stage", "model") if role in roles}


def _joined_sheets(source: Source, parts: list[Entries], layouts: list[Layout]) -> Entries:
    """Sheets make one model if they share states, and never give the same action twice."""
    entries = joined(parts)
    if len(parts) > 1:
        sheet = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        twice = group_numbers([entries.groups(), sheet]).max() > entries.groups().max()
        states = [np.union1d(part.columns["state"], part.columns["next_state"]) for part in parts]
        apart = any(sum(np.isin(own, other).any() for other in states) == 1 for own in states)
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


def _in_fractions(source: Source, entries: Entries) -> Entries:
    sums_to_100 = (_adds_up(entries, keys, 100) for keys in (KEYS, KEYS[1:]))
    if entries.columns["probability"].max() > 2 and any(sums_to_100):
        note(f"The probabilities in {source.path} sum to 100, so they were read as percentages.")
        entries.columns["probability"] /= 100
    return entries


def _with_likely_stage(source: Source, entries: Entries, staged: bool) -> Entries:
    """A stage that env.columns does not name counts only if the file makes no sense without it."""
    columns, keys = entries.columns, KEYS if staged else KEYS[1:]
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
    """By the state, and by whichever of the action, next state and stage the rewards have."""
    keys = [
        key for key in (*KEYS, "next_state") if key in rewards.columns and key in entries.columns
    ]
    group = group_numbers([np.concatenate([rewards.columns[k], entries.columns[k]]) for k in keys])
    own, wanted = group[: len(rewards)], group[len(rewards) :]
    for role in rewards.columns.keys() & {"reward", "duration"}:
        table = np.full(group.max() + 1, np.nan)
        table[own] = rewards.columns[role]
        rewards.refuse(table[own] != rewards.columns[role], f"another row gives a different {role}")
        entries.columns[role] = table[wanted]
        entries.refuse(np.isnan(table[wanted]), f"no {role} is given for this state and action")


def _note_left_out(source: Source, layouts: list[Layout], staged: bool) -> None:
    titles = dict.fromkeys(str(title).strip() for each in layouts for title in each.left_out)
    for title in titles:
        role = role_of(title)
        if not (role == "stage" and staged):
            use = role if role in (*_SUGGESTED, *NEEDED) else "ROLE"
            use = "cost" if use == "reward" and is_cost(title) else use
            setting = f"env.columns={{{use}:{title}}}"
            note(f"Column {title!r} of {source.path} was left out; {setting} would use it.")
