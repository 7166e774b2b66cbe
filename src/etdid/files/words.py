"""Doubts about text: whether NA is a value, and whether two spellings are one."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable

from etdid.errors import Guess

Quoting = Callable[[str], bool]  # Whether the file ever has this text in quotes.

_CODE = re.compile(r"[A-Z]{2,5}")
_WORLD_REGIONS = {"EMEA", "APAC", "LATAM", "MENA"}
_NEAR_NAMIBIA = {"AO", "BW", "ZA", "ZM", "ZW"}
_CONTINENTS = {"europe", "asia", "africa", "oceania"}
_STATES_ONLY = "AK CT DC FL HI IA KS MI ND NH NJ NM NV NY OH OK OR RI TX UT VT WA WI WV WY"
_STATES_OR_COUNTRIES = (
    "AL AR AZ CA CO DE GA ID IL IN KY LA MA MD ME MN MO MS MT NC NE PA PR SC SD TN VA"
)
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060\ufeff]")


def read_na(
    name: str, others: list[str], is_commonest: bool, quoting: Quoting | None
) -> tuple[bool, Guess | None]:
    """Whether NA is a value among this other text, as Namibia is, and any doubt of that."""
    codes = all(map(_CODE.fullmatch, others))
    if not codes and _CONTINENTS.isdisjoint(map(str.lower, others)):
        return False, None
    if quoting and quoting(others[0]) and not quoting("NA"):
        return False, None  # R quotes all text, and leaves a missing value bare.
    states = {*_STATES_ONLY.split(), *_STATES_OR_COUNTRIES.split()}
    are_states = states.issuperset(others) and not set(_STATES_ONLY.split()).isdisjoint(others)
    two_letters = codes and all(len(code) == 2 for code in others)
    if two_letters and not is_commonest and not _NEAR_NAMIBIA.isdisjoint(others):
        return True, None
    if (two_letters and not are_states) or not _WORLD_REGIONS.isdisjoint(others):
        return True, Guess(
            f"In {name}, NA is read as a value, like {others[0]}, and not as missing.",
            f"If it is missing, give read_panel na_values={{{name!r}: 'NA'}} (or use --na-values). "
            f"To confirm it, pass categorical={name!r} (--categorical).",
        )
    return False, Guess(
        f"In {name}, NA is read as missing, and not as a value like {others[0]}.",
        f"If it is a value, give read_panel categorical={name!r} (or use --categorical). "
        f"To confirm it, pass na_values={{{name!r}: 'NA'}} (--na-values).",
    )


def as_seen(text: str) -> str:
    """Text without the differences that a reader cannot see."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return " ".join(text.split())


def lookalikes(texts: Iterable[str]) -> list[list[str]]:
    """Groups of different texts that look the same, each with its plainest spelling first."""
    texts = list(texts)
    joined = f"|{'|'.join(texts)}|"
    if joined.isascii() and not any(odd in joined for odd in ("  ", " |", "| ", "\t", "\n")):
        return []
    groups = defaultdict(set)
    for text in texts:
        groups[as_seen(text)].add(text)
    return [
        sorted(group, key=lambda text: (text != seen, text))
        for seen, group in groups.items()
        if len(group) > 1
    ]


def one_spelling(texts: Iterable[str]) -> dict[str, str]:
    """For each text that only looks like another, that other."""
    return {variant: plainest for plainest, *variants in lookalikes(texts) for variant in variants}
