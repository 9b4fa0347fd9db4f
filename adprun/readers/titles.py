"""What a column's title says that the column holds."""

import re
from typing import Any

from adprun.readers.columns import plain_title

NEEDED = ("state", "action", "next_state", "probability", "reward")
OPTIONAL = ("stage", "duration", "terminal_reward")  # used only when env.columns asks for them
ROLES = (*NEEDED, "cost", *OPTIONAL)

# A file with a title from each of these is read by them alone, and nothing is guessed.
STANDARD = {
    "state": ("state", "idstatefrom", "fromstate", "statefrom"),
    "action": ("action", "idaction"),
    "next_state": ("nextstate", "idstateto", "tostate", "stateto"),
    "probability": ("probability", "prob"),
    "reward": ("reward", "cost"),
}
_COSTS = "cost costs loss losses expense expenses penalty"
_SYMBOLS = {
    "state": "s x i st xt s0",
    "action": "a u at ut",
    "next_state": "sprime xprime j y sp s1 s2 st1 xt1 snext",
    "probability": "p pr pij",
    "reward": "r c rt",
    "stage": "t k",
    "duration": "tau dt τ",
}
# The first role with one of the title's words is taken: "probability of next state" is a chance.
_WORDS = {
    "model": "idoutcome idmodel model scenario",
    "terminal_reward": "terminal salvage final",
    "probability": "probability probabilities prob proba probs chance chances likelihood",
    "reward": f"reward rewards profit profits payoff revenue income gain utility return {_COSTS}",
    "duration": "duration sojourn hours minutes days",
    "stage": "stage period epoch week month year day step time",
    "next_state": "next to new successor destination dest target resulting following after end",
    "action": "action actions decision decisions choice control",
    "state": "state states from current source origin start present before",
}


def role_of(cell: Any) -> str | None:
    plain = plain_title(cell)
    symbol = plain_title(re.sub("['\u2019\u2032]", "prime", str(cell)))
    for role, titles in STANDARD.items():
        if plain in titles:
            return "next_state" if role == "state" and symbol != plain else role
    matches = [role for role, symbols in _SYMBOLS.items() if symbol in symbols.split()]
    words = _words(cell) | {plain, plain.removesuffix("state")}
    matches += [role for role, known in _WORDS.items() if words & set(known.split())]
    if matches[:1] == ["terminal_reward"] and "state" in words:
        return "next_state"
    return "state" if {"from", "to"} <= words else next(iter(matches), None)


def is_cost(cell: Any) -> bool:
    return plain_title(cell) == "c" or bool(_words(cell) & set(_COSTS.split()))


def _words(cell: Any) -> set[str]:
    text = re.sub(r"[(\[].*?[)\]]", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(cell)))
    return set(re.findall(r"[^\W_]+", text.casefold()))
